/* Messages for people, on standard error. */
#ifndef MUCKLE_UTIL_LOG_H
#define MUCKLE_UTIL_LOG_H

#include "base/error.h"

/* Writes "muckle: " and the text as one whole line, with control characters escaped. Any thread may call it. */
void muckle_log(const char *format, ...) MUCKLE_PRINTF(1);
/*
 * From now on lines start with the time in UTC instead, unless the journal adds its own. And while the reader is
 * stalled they are queued, then counted and dropped: a server that waited could not withdraw a stale key. Call it once.
 */
MUCKLE_MUST_USE muckle_result muckle_log_as_server(muckle_error *err);
/* Gives a server's last lines 2 s to leave. exit() calls it. */
void muckle_log_flush(void);

#endif

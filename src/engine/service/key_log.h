/* The log of who got which key ID. A line costs as much as a request, so requests that come close together share one.
 */
#ifndef MUCKLE_ENGINE_SERVICE_KEY_LOG_H
#define MUCKLE_ENGINE_SERVICE_KEY_LOG_H

#include "io/alarm.h"
#include "keyapi/request.h"

#define MUCKLE_KEY_LOG_LINES 8
#define MUCKLE_KEY_LOG_LINE_MAX 1900 /* within the log's own limit */

/* Starts as { 0 }. */
struct muckle_key_log {
    struct muckle_key_line {
        size_t heading_len, len;
        char text[MUCKLE_KEY_LOG_LINE_MAX + 1];
    } lines[MUCKLE_KEY_LOG_LINES];
    size_t count;
    uint64_t next_write;
};

/* For a request that got its keys. */
void muckle_key_log_add(struct muckle_key_log *log, const struct muckle_key_request *request);
/* Writes the lines if it is time to, or else sets the alarm. */
void muckle_key_log_run(struct muckle_key_log *log, struct muckle_alarm *alarm, uint64_t now);
void muckle_key_log_flush(struct muckle_key_log *log);

#endif

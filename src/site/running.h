/* For commands that work with or without a running daemon. */
#ifndef MUCKLE_SITE_RUNNING_H
#define MUCKLE_SITE_RUNNING_H

#include "engine/control.h"

/* Like muckle_control_ask_node(), but a daemon that is not running is no failure, and leaves `*answer` NULL. */
MUCKLE_MUST_USE muckle_result muckle_ask_if_running(json_t **answer, const char *config, const char *request,
                                                    muckle_error *err);
/* Has it read the files that a command has changed, and prints that it did. */
MUCKLE_MUST_USE muckle_result muckle_reload_if_running(const char *config, bool *runs, muckle_error *err);

#endif

/* The daemon's state as JSON, from which both `muckle status` and the metrics are made. docs/daemon.md lists it. */
#ifndef MUCKLE_DAEMON_STATUS_H
#define MUCKLE_DAEMON_STATUS_H

#include <jansson.h>

struct muckle_daemon;

/* NULL without memory. */
json_t *muckle_status_of(const struct muckle_daemon *daemon);

#endif

/* The daemon's state as JSON, from which both `muckle status` and the metrics are made. docs/daemon.md lists it. */
#ifndef MUCKLE_ENGINE_STATUS_STATUS_H
#define MUCKLE_ENGINE_STATUS_STATUS_H

#include <jansson.h>

#include "base/error.h"

struct muckle_daemon;
struct muckle_remote;

/* Each gives NULL without memory. The first leaves `peers` empty: as one tree, a hub's would take 4 KB for each. */
json_t *muckle_status_of(const struct muckle_daemon *daemon);
json_t *muckle_status_of_peer(const struct muckle_remote *remote);
/* Fails with the first cause that makes the node unhealthy. */
MUCKLE_MUST_USE muckle_result muckle_status_health(const struct muckle_daemon *daemon, muckle_error *why);
/* All of it, to be freed. */
char *muckle_status_text(const struct muckle_daemon *daemon);

#endif

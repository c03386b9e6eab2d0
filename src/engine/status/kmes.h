/* The health of each KME, and of each peer's QKD networks, as docs/daemon.md lists it. */
#ifndef MUCKLE_ENGINE_STATUS_KMES_H
#define MUCKLE_ENGINE_STATUS_KMES_H

#include <jansson.h>

#include "engine/channel/qkd_network.h"

json_t *muckle_kmes_status(const struct muckle_node *node);
json_t *muckle_networks_status(const struct muckle_remote *remote);
/* The network of the peer that has the fewest keys, of those that say; or NULL. */
const struct muckle_stock *muckle_least_stock(const struct muckle_remote *remote);
/* Fails while a peer's stages have to wait for their keys. */
muckle_result muckle_check_shortage(const struct muckle_remote *remote, muckle_error *why);

#endif

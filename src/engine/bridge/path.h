/* Where the bridge meets the daemon: a port on each link, and the path of keys for a peer that has `via`. */
#ifndef MUCKLE_ENGINE_BRIDGE_PATH_H
#define MUCKLE_ENGINE_BRIDGE_PATH_H

#include <jansson.h>

#include "engine/bridge/ask.h"

struct muckle_link_bridge {
    struct muckle_bridge_port port;
    struct muckle_remote *remote;
    struct muckle_bridge_path *path; /* to this peer, as its `via` last told it; or NULL */
};

void muckle_link_bridge_init(struct muckle_link_bridge *bridge, struct muckle_remote *remote);
void muckle_link_bridge_set_up(struct muckle_link_bridge *bridge, bool up);
void muckle_link_bridge_close(struct muckle_link_bridge *bridge);
/* Fails if the path to the peer is known to be broken, which a site that draws no key would not learn otherwise. */
muckle_result muckle_link_bridge_health(const struct muckle_link_bridge *bridge, muckle_error *err);
/* The names of the bridges that the peer's keys cross, nearest first, as far as they are known. */
json_t *muckle_link_bridge_names(const struct muckle_link_bridge *bridge);

/* For draws and the stock. What the bridge has drawn for us is fetched like any other key. */
extern const struct muckle_key_path muckle_bridged_path;

#endif

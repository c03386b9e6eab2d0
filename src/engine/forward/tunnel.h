/* One forwarded connection: a plain socket at our end, joined to a channel. docs/protocol-link.md has its stream. */
#ifndef MUCKLE_ENGINE_FORWARD_TUNNEL_H
#define MUCKLE_ENGINE_FORWARD_TUNNEL_H

#include "engine/channel/channel.h"

/* Starts as { 0 } but for `node`. */
struct muckle_tunnels {
    struct muckle_node *node;
    size_t open, shed; /* `shed` of them are ending, to make room */
    uint64_t opened, failed;
    struct muckle_budget complaints;
};

/* A client has connected to a forward's port. Takes over `fd`. */
void muckle_tunnel_open(struct muckle_tunnels *tunnels, const struct muckle_forward_settings *forward, int fd);
/* A peer has connected, and will name a service. */
void muckle_tunnel_adopt(struct muckle_tunnels *tunnels, struct muckle_channel *channel);

#endif

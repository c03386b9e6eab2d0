/* Takes connections from the network, and keeps those that are not yet authenticated, the strangers, within bounds. */
#ifndef MUCKLE_ENGINE_CHANNEL_LISTENER_H
#define MUCKLE_ENGINE_CHANNEL_LISTENER_H

#include "engine/channel/channel.h"

#define MUCKLE_COMPLAINTS_BURST 20 /* lines in the log, and then one a second */

struct muckle_listener_user {
    bool (*admits)(const char *purpose);
    /* The first stage was accepted: attach to the channel. */
    void (*adopt)(void *user, struct muckle_channel *channel, const muckle_stage *stage);
    /* A handshake in this peer's name failed, which anyone can bring about unless it is `verified`. May be NULL. */
    void (*refused)(struct muckle_remote *remote, const muckle_error *err, bool verified);
};

struct muckle_listener;

MUCKLE_MUST_USE muckle_result muckle_listener_new(struct muckle_listener **listener, struct muckle_node *node,
                                                  const struct muckle_addresses *addresses,
                                                  const struct muckle_listener_user *callbacks, void *user,
                                                  muckle_error *err);
/* Takes NULL. Ends the strangers' connections. `adopt` may call it. */
void muckle_listener_free(struct muckle_listener *listener);

/* Logs those of its addresses that it need not wait for. */
void muckle_listener_announce(const struct muckle_listener *listener, const struct muckle_addresses *addresses);
size_t muckle_listener_strangers(const struct muckle_listener *listener);
uint64_t muckle_listener_failures(const struct muckle_listener *listener);

#endif

/*
 * The QKD keys of a stage of ours that failed without spending them. They serve the next try with that peer, until they
 * are as old as `rekey`.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_SPARE_KEYS_H
#define MUCKLE_ENGINE_CHANNEL_SPARE_KEYS_H

#include "engine/channel/qkd_network.h"
#include "sources/source.h"

struct muckle_drawn_key {
    const struct muckle_network_state *network; /* NULL for no key */
    struct muckle_source_key key;
    uint64_t drawn_at;
    bool tried; /* a stage has taken it, so the peer may have fetched it */
};

/* False if it is not kept, as when it is too old. */
bool muckle_spare_key_keep(struct muckle_remote *remote, const struct muckle_drawn_key *drawn);
/* Moves the network's key to `drawn`, if there is one. */
bool muckle_spare_key_take(struct muckle_remote *remote, const struct muckle_network_state *network,
                           struct muckle_drawn_key *drawn);
void muckle_spare_keys_wipe(struct muckle_remote *remote);

#endif

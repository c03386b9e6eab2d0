/* The settings for one peer. */
#ifndef MUCKLE_PROTOCOL_PEER_H
#define MUCKLE_PROTOCOL_PEER_H

#include <muckle/muckle.h>

#include "pki/identity.h"
#include "protocol/choice.h"
#include "protocol/peer_trust.h"

/* QKD networks that are mixed, each by a tag made from its name. Unused places are 0, as all are for one network. */
struct muckle_network_set {
    uint32_t tags[MUCKLE_QKD_NETWORKS_MAX];
};

struct muckle_peer {
    muckle_config *config;
    char name[MUCKLE_NAME_MAX + 1];
    struct muckle_choice allowed[MUCKLE_TOPICS]; /* an empty choice of long-term keys allows all */
    bool hybrid_only;
    muckle_policy qkd, continuity;
    muckle_qkd_network *networks; /* one allocation, with the texts behind them */
    size_t network_count;
    struct muckle_network_set network_set;
    struct muckle_buffer psk;
    struct muckle_hash psk_id;       /* tells whether a stage ran under this PSK */
    struct muckle_peer_trust *trust; /* or NULL */
    struct muckle_chain known;
    bool remember;
    uint32_t resumption;
};

/* Whether the set has the network of this name. */
bool muckle_network_set_has(const struct muckle_network_set *set, const char *name);

/* NULL if out of memory. */
muckle_peer *muckle_peer_new(muckle_config *config, const char *name);
void muckle_peer_free(muckle_peer *peer);
MUCKLE_MUST_USE muckle_result muckle_peer_check(const muckle_peer *peer, muckle_error *err);

#endif

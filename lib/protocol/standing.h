/* What a stage rests on, and whether a peer's settings allow that. */
#ifndef MUCKLE_PROTOCOL_STANDING_H
#define MUCKLE_PROTOCOL_STANDING_H

#include "protocol/peer.h"

/* A full stage has its own; a resumed stage inherits its parent's. */
struct muckle_standing {
    unsigned mode;
    struct muckle_chain chain; /* the peer's, unless the mode is psk */
    struct muckle_hash psk_id; /* if the mode is psk */
    unsigned sources;
    struct muckle_network_set networks; /* whose keys went in */
    bool afresh;                        /* it started afresh, and only because continuity was not required */
    int64_t time;
};

void muckle_standing_copy(struct muckle_standing *to, const struct muckle_standing *from);

/* Checks the mode and the PSK. */
MUCKLE_MUST_USE muckle_result muckle_peer_allows_mode(const muckle_peer *peer, const struct muckle_standing *standing,
                                                      muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_peer_allows_resumption(const muckle_peer *peer, muckle_error *err);
/* Checks those, and QKD and continuity. `own_sources` are what a resumed stage adds. */
MUCKLE_MUST_USE muckle_result muckle_peer_allows(const muckle_peer *peer, const struct muckle_standing *standing,
                                                 unsigned own_sources, muckle_error *err);
/* Checks the chain against the trust, the name, the mode and the key policy. */
MUCKLE_MUST_USE muckle_result muckle_peer_verify(const muckle_peer *peer, const struct muckle_standing *standing,
                                                 int64_t now, struct muckle_identity **identity, muckle_error *err);
/* For new settings. The first checks as much as a stage under way knows, and the second all of an accepted one. */
MUCKLE_MUST_USE muckle_result muckle_peer_recheck(const muckle_peer *peer, const struct muckle_standing *standing,
                                                  int64_t now, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_peer_still_accepts(const muckle_peer *peer, const struct muckle_standing *standing,
                                                        unsigned own_sources, int64_t now, muckle_error *err);

/* The post-quantum algorithm. */
const char *muckle_long_term_algorithm(const struct muckle_keys *keys);

static inline bool muckle_is_hybrid(const struct muckle_keys *keys)
{
    return keys->kem[MUCKLE_CLASSICAL] != NULL || keys->sig[MUCKLE_CLASSICAL] != NULL;
}

/* The mode that these keys serve. */
static inline unsigned muckle_mode_of(const struct muckle_keys *keys)
{
    return keys->kem[MUCKLE_POST_QUANTUM] != NULL ? MUCKLE_MODE_KEM : MUCKLE_MODE_SIGNATURE;
}

#endif

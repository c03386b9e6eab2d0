/* A node's name, identities, trust and peers. */
#ifndef MUCKLE_PROTOCOL_CONFIG_H
#define MUCKLE_PROTOCOL_CONFIG_H

#include "pki/trust.h"
#include "protocol/peer.h"

struct muckle_config {
    atomic_uint holders;
    atomic_bool in_use;
    char name[MUCKLE_NAME_MAX + 1];
    struct muckle_identity *identities[MUCKLE_MODE_PSK + 1]; /* by the mode they serve */
    struct muckle_trust *trust;
    muckle_peer **peers; /* sorted by name */
    size_t peer_count, peer_capacity;
};

MUCKLE_MUST_USE muckle_result muckle_name_check(const char *name, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_config_changeable(const muckle_config *config, muckle_error *err);
/* Checks the configuration on its first use, and freezes it. */
MUCKLE_MUST_USE muckle_result muckle_config_use(muckle_config *config, muckle_error *err);
/* The same, for one that replaces another, whose name it must keep. */
MUCKLE_MUST_USE muckle_result muckle_config_follows(muckle_config *config, const char *old_name, muckle_error *err);
/* Takes a share, which muckle_config_free() gives up. */
muckle_config *muckle_config_hold(muckle_config *config);
/* `name` must be valid. */
MUCKLE_MUST_USE muckle_result muckle_config_find(const muckle_config *config, struct muckle_bytes name,
                                                 const muckle_peer **peer, muckle_error *err);

#endif

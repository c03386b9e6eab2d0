/* The QKD keys of one stage: one from each network that is set for the peer. */
#ifndef MUCKLE_PROTOCOL_QKD_KEYS_H
#define MUCKLE_PROTOCOL_QKD_KEYS_H

#include "protocol/state.h"

#define MUCKLE_ALL_NETWORKS ((1U << MUCKLE_QKD_NETWORKS_MAX) - 1)

struct muckle_handshake;

/* A key that m1 names. Its bytes are in the schedule, at the same index. */
struct muckle_named_key {
    const muckle_qkd_network *network; /* NULL if the responder is not in it */
    char id[MUCKLE_QKD_ID_MAX + 1];
    struct muckle_bytes name, binder; /* the responder's view of m1 */
};

/* It starts as { 0 }. */
struct muckle_qkd_keys {
    const muckle_peer *peer; /* as it was when the keys were asked for: its configuration may be replaced meanwhile */
    struct muckle_named_key named[MUCKLE_QKD_NETWORKS_MAX];
    size_t count;
    size_t due;      /* the open need is for this of the initiator's networks, or of the responder's named keys */
    bool mixes;      /* m1 has the extension for mixing */
    bool second_try; /* an earlier m1 has named one of the keys */
    unsigned spent;  /* a bit for each of the initiator's networks whose key must not serve another try */
    char blamed[MUCKLE_NAME_MAX + 1]; /* the network that a failure is about, for the alert; or empty */
};

/* qkd_keys.c. The first two set the stage's need, once its state is settled. */
void muckle_qkd_keys_draw(struct muckle_handshake *hs);
MUCKLE_MUST_USE muckle_result muckle_qkd_keys_fetch(struct muckle_handshake *hs);
/* NULL past the last that the stage will ask for. `id` becomes NULL for an initiator. */
const muckle_qkd_network *muckle_qkd_keys_wanted(const struct muckle_handshake *hs, size_t ahead, const char **id);
MUCKLE_MUST_USE muckle_result muckle_qkd_keys_give(struct muckle_handshake *hs, const char *id,
                                                   struct muckle_bytes key);
MUCKLE_MUST_USE muckle_result muckle_qkd_keys_lack(struct muckle_handshake *hs, const char *network, const char *why);
/* The initiator drops the keys that m2 does not use. `used` has a bit for each that m1 named. */
MUCKLE_MUST_USE muckle_result muckle_qkd_keys_follow_m2(struct muckle_handshake *hs, unsigned used);
/* The initiator got an alert in place of m2. `network` is what it names, if anything. */
void muckle_qkd_keys_refused(struct muckle_handshake *hs, muckle_result code, struct muckle_bytes network);
/* A bit for each named key that goes into the schedule. */
unsigned muckle_qkd_keys_used(const struct muckle_handshake *hs);
/* What the state and the standing keep of those. */
MUCKLE_MUST_USE muckle_result muckle_qkd_keys_record(const struct muckle_handshake *hs, struct muckle_key_ids *ids,
                                                     struct muckle_network_set *networks);
/* One allocation, with the texts behind the `*count` items. NULL for none, and without memory. */
muckle_stage_key *muckle_qkd_keys_report(const struct muckle_handshake *hs, size_t *count);
void muckle_qkd_keys_free(struct muckle_qkd_keys *keys);

/* qkd_keys_wire.c: the extension for mixing. In m1 it goes last, and its binders are filled in once it is in `body`. */
void muckle_mixing_write_m1(const struct muckle_qkd_keys *keys, struct muckle_buffer *extensions);
MUCKLE_MUST_USE muckle_result muckle_mixing_bind_m1(struct muckle_handshake *hs, struct muckle_buffer *body);
/* Takes m1's own `key_id` too. */
void muckle_mixing_read_m1(struct muckle_qkd_keys *keys, struct muckle_bytes key_id, struct muckle_bytes extensions,
                           struct muckle_reader *body);
void muckle_mixing_write_m2(const struct muckle_handshake *hs, struct muckle_buffer *extensions);
/* Gives the bits of the further keys that are used. */
unsigned muckle_mixing_read_m2(const struct muckle_qkd_keys *keys, struct muckle_bytes extensions,
                               struct muckle_reader *body);

#endif

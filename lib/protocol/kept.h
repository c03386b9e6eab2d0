/* What a connection's latest accepted stage rests on, kept to be judged again when the connection is gone. */
#ifndef MUCKLE_PROTOCOL_KEPT_H
#define MUCKLE_PROTOCOL_KEPT_H

#include "protocol/standing.h"

/* It starts as { 0 }, which holds no stage. It has no key, and shares its certificates. */
struct muckle_kept_stage {
    char own_name[MUCKLE_NAME_MAX + 1], peer_name[MUCKLE_NAME_MAX + 1];
    struct muckle_standing standing;
    struct muckle_chain own_chain;
    unsigned sources; /* its own, which a resumed stage adds to its parent's */
};

/* Replaces what was kept. The connection may have failed, but must have accepted a stage. */
void muckle_kept_stage_take(struct muckle_kept_stage *kept, const muckle_conn *conn);
void muckle_kept_stage_clear(struct muckle_kept_stage *kept);
/* Whether the connection's latest stage rests on the same things, so that any configuration judges the two alike. */
bool muckle_kept_stage_is_like(const struct muckle_kept_stage *kept, const muckle_conn *conn);
/* Judges as muckle_conn_set_config() does, and so freezes the configuration. No stage at all is refused. */
MUCKLE_MUST_USE muckle_result muckle_kept_stage_check(const struct muckle_kept_stage *kept, muckle_config *config,
                                                      int64_t now, muckle_error *err);
/* Whether the configuration's CRLs revoke the chain that this node showed. It need not trust its own root. */
bool muckle_kept_stage_revokes_us(const struct muckle_kept_stage *kept, muckle_config *config, int64_t now);

/* H(DER) of the certificate that authenticated the peer in the latest accepted stage; NULL with a PSK alone. */
const struct muckle_hash *muckle_conn_peer_leaf(const muckle_conn *conn);

#endif

/*
 * Seeding: one stage rids both chains of the empty state, since the other direction starts from a secret of this one.
 * "State" in docs/protocol.md has the rules, and proof/spin checks them.
 */
#ifndef MUCKLE_PROTOCOL_SEEDING_H
#define MUCKLE_PROTOCOL_SEEDING_H

#include <muckle/muckle.h>

#include "crypto/hash.h"
#include "protocol/wire.h"

/* What the extension in m1 and m2 says. It starts as { 0 }, which is a stage of the first release. */
struct muckle_seeding {
    bool shown;   /* m1 has the extension */
    bool open;    /* the initiator still accepts the empty state from the responder */
    bool offered; /* the initiator has no state to name, and offers a seed */
    uint8_t offer_id[MUCKLE_STAGE_ID_LEN];
    struct muckle_key offer; /* at the initiator */

    bool answered; /* m2 has the extension, so a receipt follows the stage */
    bool taken;    /* the stage starts from the offer */
};

MUCKLE_MUST_USE muckle_result muckle_seed(struct muckle_prf *prf, struct muckle_key *seed,
                                          const struct muckle_key *SecState);
MUCKLE_MUST_USE muckle_result muckle_state_id(struct muckle_prf *prf, uint8_t id[MUCKLE_STAGE_ID_LEN],
                                              const struct muckle_key *SecState);

/* Each is the whole `extensions` field of m1 or m2. */
void muckle_seeding_write_m1(const struct muckle_seeding *seeding, struct muckle_buffer *body);
void muckle_seeding_read_m1(struct muckle_seeding *seeding, struct muckle_reader *body);
void muckle_seeding_write_m2(const struct muckle_seeding *seeding, struct muckle_buffer *body);
void muckle_seeding_read_m2(struct muckle_seeding *seeding, struct muckle_reader *body);

#endif

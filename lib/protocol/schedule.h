/* The key schedule, under the paper's names. Each step hashes the transcript as it stands. */
#ifndef MUCKLE_PROTOCOL_SCHEDULE_H
#define MUCKLE_PROTOCOL_SCHEDULE_H

#include <muckle/muckle.h>

#include "crypto/hash.h"
#include "protocol/wire.h"

/* It starts as { 0 }, which leaves every source absent. */
struct muckle_schedule {
    struct muckle_prf prf;
    struct muckle_transcript transcript;

    struct muckle_key ss_c, ss_pq, k_q, old_SecState, ss_I, ss_R, bound_PSK; /* the sources */
    struct muckle_key further_k_q[MUCKLE_QKD_NETWORKS_MAX - 1];              /* of other networks, as m1 lists them */

    struct muckle_key k_c, k_pq, k0, k1, k2, k3, IHTS, RHTS, dHS;
    struct muckle_key AHS, IAHTS, RAHTS, dAHS;
    struct muckle_key MS, fk_I, fk_R;
    struct muckle_key IATS, RATS, SecState, EMS, RMS;
};

void muckle_schedule_free(struct muckle_schedule *s);

static inline struct muckle_key *muckle_schedule_k_q(struct muckle_schedule *s, size_t index)
{
    return index == 0 ? &s->k_q : &s->further_k_q[index - 1];
}

/* After m2, in every mode: the chain, up to dHS. */
MUCKLE_MUST_USE muckle_result muckle_schedule_chain(struct muckle_schedule *s);
/* Muckle#, after m4 and after m6: ss_I enters AHS, and ss_R enters MS. */
MUCKLE_MUST_USE muckle_result muckle_schedule_first_ak(struct muckle_schedule *s);
MUCKLE_MUST_USE muckle_result muckle_schedule_second_ak(struct muckle_schedule *s);
/* Muckle+ and Muckle, after m2: the chain, and MS straight from dHS. */
MUCKLE_MUST_USE muckle_result muckle_schedule_chain_to_master(struct muckle_schedule *s);
/* IF or RF. It also covers the note that comes before it in its message, which may be no bytes. */
MUCKLE_MUST_USE muckle_result muckle_schedule_finished(struct muckle_schedule *s, enum muckle_role sender,
                                                       struct muckle_bytes note, struct muckle_key *mac);
/* After the initiator's MAC: IATS. */
MUCKLE_MUST_USE muckle_result muckle_schedule_initiator_traffic(struct muckle_schedule *s);
/* After the last message: RATS, SecState, EMS and RMS. */
MUCKLE_MUST_USE muckle_result muckle_schedule_outputs(struct muckle_schedule *s);

/* Binds a PSK or an RMS to the two names in order, so that nothing can be reflected. */
MUCKLE_MUST_USE muckle_result muckle_schedule_bind_psk(struct muckle_schedule *s, struct muckle_bytes psk,
                                                       const char *initiator, const char *responder);

MUCKLE_MUST_USE muckle_result muckle_export(const struct muckle_key *EMS, struct muckle_bytes label,
                                            struct muckle_bytes context, uint8_t *key, size_t len);

#endif

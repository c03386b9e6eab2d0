/* Muckle, and resumption: the PSK or RMS enters MS. The responder's MAC comes first, so a replayed m1 moves no state.
 */
#include "protocol/handshake.h"

static const struct muckle_step steps[] = {
    { MUCKLE_INITIATOR, MUCKLE_IN_CLEAR, &muckle_m1, NULL },
    { MUCKLE_RESPONDER, MUCKLE_IN_CLEAR, &muckle_m2, muckle_schedule_chain_to_master },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_HS, &muckle_finished, NULL },
    { MUCKLE_INITIATOR, MUCKLE_UNDER_HS, &muckle_finished, muckle_schedule_initiator_traffic },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_HS, &muckle_finished, muckle_schedule_outputs },
};

const struct muckle_mode muckle_mode_psk = { steps, MUCKLE_COUNT(steps) };

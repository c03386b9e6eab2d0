/* Muckle#: each side proves who it is by decapsulating under its certified KEM keys. */
#include "protocol/handshake.h"

/* ss_I and ss_R are named after the side that encapsulates. The post-quantum secret comes first. */
static struct muckle_key *secret_of_step(struct muckle_handshake *hs)
{
    return hs->mode->steps[hs->at].sender == MUCKLE_INITIATOR ? &hs->schedule.ss_I : &hs->schedule.ss_R;
}

static muckle_result ciphertexts_write(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        const struct muckle_kem_key *pk = hs->other->keys.kem[half];
        if (pk != NULL)
            MUCKLE_TRY(muckle_kem_encaps(pk, body, secret_of_step(hs), hs->err));
    }
    return MUCKLE_OK;
}

static muckle_result ciphertexts_read(struct muckle_handshake *hs, struct muckle_reader *body)
{
    struct muckle_kem_key *const *sk = hs->own->keys.kem;
    struct muckle_bytes ct[MUCKLE_HALVES];

    for (size_t half = 0; half < MUCKLE_HALVES; half++)
        ct[half] = muckle_read(body, sk[half] != NULL ? sk[half]->kem->ct_len : 0);
    MUCKLE_TRY(muckle_handshake_check_read(hs, body));
    for (size_t half = 0; half < MUCKLE_HALVES; half++)
        if (sk[half] != NULL)
            MUCKLE_TRY(muckle_kem_decaps(sk[half], ct[half], secret_of_step(hs), hs->err));
    return MUCKLE_OK;
}

static const struct muckle_content ciphertexts = { "long-term ciphertexts", MUCKLE_MESSAGE_MAX, ciphertexts_write,
                                                   ciphertexts_read };

static const struct muckle_step steps[] = {
    { MUCKLE_INITIATOR, MUCKLE_IN_CLEAR, &muckle_m1, NULL },
    { MUCKLE_RESPONDER, MUCKLE_IN_CLEAR, &muckle_m2, muckle_schedule_chain },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_HS, &muckle_certificate, NULL },
    { MUCKLE_INITIATOR, MUCKLE_UNDER_HS, &ciphertexts, muckle_schedule_first_ak },
    { MUCKLE_INITIATOR, MUCKLE_UNDER_AHS, &muckle_certificate, NULL },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_AHS, &ciphertexts, muckle_schedule_second_ak },
    { MUCKLE_INITIATOR, MUCKLE_UNDER_AHS, &muckle_finished, muckle_schedule_initiator_traffic },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_AHS, &muckle_finished, muckle_schedule_outputs },
};

const struct muckle_mode muckle_mode_kem = { steps, MUCKLE_COUNT(steps) };

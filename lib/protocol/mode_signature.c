/* Muckle+: each side signs the transcript and its role, with both keys of a hybrid certificate. */
#include "protocol/handshake.h"

static muckle_result to_be_signed(struct muckle_handshake *hs, struct muckle_buffer *message)
{
    const char *role = hs->mode->steps[hs->at].sender == MUCKLE_INITIATOR ? "Muckle+ initiator" : "Muckle+ responder";
    struct muckle_hash so_far;

    MUCKLE_TRY(muckle_transcript_hash(&hs->schedule.transcript, &so_far));
    muckle_put(message, muckle_bytes_at(role, strlen(role) + 1));
    muckle_put(message, muckle_hash_bytes(&so_far));
    return muckle_buffer_result(message);
}

static muckle_result signatures_write(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    MUCKLE_BUFFER message = { 0 };

    MUCKLE_TRY(to_be_signed(hs, &message));
    for (size_t half = 0; half < MUCKLE_HALVES; half++)
        if (hs->own->keys.sig[half] != NULL)
            MUCKLE_TRY(muckle_sign(hs->own->keys.sig[half], muckle_buffer_bytes(&message), body));
    return MUCKLE_OK;
}

static muckle_result signatures_read(struct muckle_handshake *hs, struct muckle_reader *body)
{
    struct muckle_sig_key *const *pk = hs->other->keys.sig;
    struct muckle_bytes signatures[MUCKLE_HALVES];
    MUCKLE_BUFFER message = { 0 };

    for (size_t half = 0; half < MUCKLE_HALVES; half++)
        signatures[half] = muckle_read(body, pk[half] != NULL ? pk[half]->sig->sig_len : 0);
    MUCKLE_TRY(muckle_handshake_check_read(hs, body));
    MUCKLE_TRY(to_be_signed(hs, &message));
    for (size_t half = 0; half < MUCKLE_HALVES && pk[half] != NULL; half++) {
        muckle_result result =
            muckle_verify(pk[half]->sig, muckle_sig_public(pk[half]), muckle_buffer_bytes(&message), signatures[half]);
        if (result == MUCKLE_ERR_AUTH)
            return muckle_fail(hs->err, result,
                               "authentication failed: the %s signature is wrong, so '%s' lacks the private key of "
                               "its certificate",
                               pk[half]->sig->name, hs->peer->name);
        MUCKLE_TRY(result);
    }
    return MUCKLE_OK;
}

static const struct muckle_content signatures = { "signatures", MUCKLE_MESSAGE_MAX, signatures_write, signatures_read };

static const struct muckle_step steps[] = {
    { MUCKLE_INITIATOR, MUCKLE_IN_CLEAR, &muckle_m1, NULL },
    { MUCKLE_RESPONDER, MUCKLE_IN_CLEAR, &muckle_m2, muckle_schedule_chain_to_master },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_HS, &muckle_certificate, NULL },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_HS, &signatures, NULL },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_HS, &muckle_finished, NULL },
    { MUCKLE_INITIATOR, MUCKLE_UNDER_HS, &muckle_certificate, NULL },
    { MUCKLE_INITIATOR, MUCKLE_UNDER_HS, &signatures, NULL },
    { MUCKLE_INITIATOR, MUCKLE_UNDER_HS, &muckle_finished, muckle_schedule_initiator_traffic },
    { MUCKLE_RESPONDER, MUCKLE_UNDER_HS, &muckle_finished, muckle_schedule_outputs },
};

const struct muckle_mode muckle_mode_signature = { steps, MUCKLE_COUNT(steps) };

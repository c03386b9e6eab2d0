/* The sources that come from the application, SecState or RMS and k_q, and the policies on going without them. */
#include "crypto/library.h"
#include "protocol/handshake.h"

static muckle_result bind_psk(struct muckle_handshake *hs, struct muckle_bytes psk)
{
    bool initiator = hs->role == MUCKLE_INITIATOR;

    return muckle_schedule_bind_psk(&hs->schedule, psk, initiator ? hs->config->name : hs->peer->name,
                                    initiator ? hs->peer->name : hs->config->name);
}

/* For a full stage: the PSK, or the certificates that the peer need not send. */
static muckle_result take_credentials(struct muckle_handshake *hs)
{
    if (hs->standing.mode == MUCKLE_MODE_PSK)
        return bind_psk(hs, muckle_buffer_bytes(&hs->peer->psk));
    muckle_chain_copy(&hs->configured, &hs->peer->known);
    if (hs->peer->remember)
        muckle_state_remembered(hs->claim.state, &hs->remembered);
    return MUCKLE_OK;
}

static muckle_result take_ticket(struct muckle_handshake *hs, const uint8_t *id, bool draws_qkd_key)
{
    MUCKLE_DEFER(muckle_ticket_clear) struct muckle_ticket ticket = { 0 };
    const muckle_peer *peer = hs->peer;

    MUCKLE_TRY(muckle_peer_allows_resumption(peer, hs->err));
    if (!muckle_state_find_ticket(hs->claim.state, id, hs->now, peer->resumption, &ticket))
        return muckle_fail(hs->err, MUCKLE_ERR_RESUMPTION,
                           "cannot resume: %s stage with '%s' in the last %u s; run a full stage first",
                           id == NULL ? "no full" : "no such", peer->name, (unsigned)peer->resumption);
    if (muckle_peer_allows(peer, &ticket.standing, draws_qkd_key ? MUCKLE_SOURCE_QKD : 0, hs->err) != MUCKLE_OK) {
        hs->err->code = MUCKLE_ERR_RESUMPTION;
        return muckle_fail_in(hs->err, MUCKLE_ERR_RESUMPTION, "cannot resume");
    }
    memcpy(hs->state_id, ticket.id, sizeof ticket.id);
    muckle_standing_copy(&hs->standing, &ticket.standing);
    return bind_psk(hs, muckle_key_bytes(&ticket.RMS));
}

static bool initiator_draws_key(const struct muckle_handshake *hs)
{
    return hs->peer->qkd != MUCKLE_OFF && hs->resume != MUCKLE_RESUME_WITHOUT_QKD;
}

void muckle_handshake_state_settled(struct muckle_handshake *hs)
{
    if (hs->peer->qkd != MUCKLE_REQUIRED || !initiator_draws_key(hs))
        hs->flags |= MUCKLE_M1_QKD_OPTIONAL;
    hs->need = MUCKLE_NEED_WORK;
    if (initiator_draws_key(hs))
        muckle_qkd_keys_draw(hs);
}

static muckle_result initiate(struct muckle_handshake *hs, bool *harmless)
{
    const muckle_peer *peer = hs->peer;
    bool resumes = hs->resume != MUCKLE_RESUME_NO, unsaved = false;

    if (resumes) {
        muckle_result result = take_ticket(hs, hs->parent_named ? hs->state_id : NULL, initiator_draws_key(hs));
        *harmless = result == MUCKLE_ERR_RESUMPTION;
        MUCKLE_TRY(result);
    } else if (!muckle_claim_outbound(&hs->claim, &unsaved)) {
        *harmless = true;
        return muckle_fail(hs->err, MUCKLE_ERR_BUSY, "another stage with '%s' is under way", peer->name);
    }

    for (size_t topic = 0; topic < MUCKLE_SUITE_TOPICS; topic++)
        hs->suite[topic] = peer->allowed[topic].ids[0];
    if (hs->later)
        hs->flags |= MUCKLE_M1_LATER;
    if (resumes) {
        hs->suite[MUCKLE_TOPIC_MODE] = MUCKLE_MODE_PSK;
        hs->flags |= MUCKLE_M1_RESUMES;
    }
    muckle_handshake_choose_mode(hs);
    if (!resumes) {
        hs->continuity.binds = true;
        MUCKLE_TRY(take_credentials(hs));
    }
    /* Once we use a state the responder drops the one before, so a crash must not take us back to that. */
    if (unsaved)
        hs->need = MUCKLE_NEED_SAVE;
    else
        muckle_handshake_state_settled(hs);
    return MUCKLE_OK;
}

static muckle_result responder_qkd_need(struct muckle_handshake *hs)
{
    const muckle_peer *peer = hs->peer;

    hs->need = MUCKLE_NEED_WORK;
    if (hs->qkd.count == 0) {
        /* A resumed stage has passed this by its parent's standing. */
        if (peer->qkd == MUCKLE_REQUIRED && !muckle_handshake_resumes(hs))
            return muckle_fail(hs->err, MUCKLE_ERR_QKD_POLICY,
                               "QKD is required, but '%s' offers no QKD key; check its policy and its KME", peer->name);
    } else if (peer->qkd == MUCKLE_OFF) {
        if (!(hs->flags & MUCKLE_M1_QKD_OPTIONAL))
            return muckle_fail(hs->err, MUCKLE_ERR_QKD_POLICY,
                               "'%s' requires QKD, but it is off here; make the two policies agree", peer->name);
    } else {
        return muckle_qkd_keys_fetch(hs);
    }
    return MUCKLE_OK;
}

static muckle_result respond(struct muckle_handshake *hs)
{
    if (muckle_handshake_resumes(hs)) {
        MUCKLE_TRY(take_ticket(hs, hs->state_id, hs->qkd.count > 0));
    } else {
        MUCKLE_TRY(muckle_continuity_find_states(hs));
        MUCKLE_TRY(take_credentials(hs));
    }
    if (hs->schedule.bound_PSK.len > 0)
        MUCKLE_TRY(muckle_hello_mac_check(hs, MUCKLE_M1_PSK_MAC, hs->m1.body, hs->m1.psk_mac));
    /* The empty state is no secret, so its MAC proves nothing, and the other states that m1 names have no MAC. */
    hs->proven =
        (hs->continuity.uses == MUCKLE_USES_OUTBOUND && hs->continuity.U.len > 0) || hs->schedule.bound_PSK.len > 0;
    return responder_qkd_need(hs);
}

muckle_result muckle_handshake_set_state(struct muckle_handshake *hs, muckle_state *state, int64_t now, bool *harmless)
{
    MUCKLE_TRY(muckle_state_check_names(state, hs->peer, hs->err));
    hs->now = now;
    muckle_claim_end(&hs->claim);
    muckle_claim_start(&hs->claim, state);
    return hs->role == MUCKLE_INITIATOR ? initiate(hs, harmless) : respond(hs);
}

/* Finding the states that a full stage starts from, and whether an end may go without them. */
#include <errno.h>

#include "crypto/library.h"
#include "protocol/handshake.h"

/* The state came from a trust that the operator has replaced, as with a new card, so it is no reason to refuse. */
static bool root_was_replaced(const struct muckle_handshake *hs)
{
    MUCKLE_DEFER(muckle_chain_free) struct muckle_chain last = { 0 };
    MUCKLE_IDENTITY *identity = NULL;
    muckle_error err;

    if (hs->standing.mode == MUCKLE_MODE_PSK)
        return false;
    muckle_state_remembered(hs->claim.state, &last);
    /* The first check is for speed: its cache answers for a chain that is still trusted. */
    return last.count > 0 &&
           muckle_peer_trust_verify(hs->peer->trust, hs->config->trust, &last, hs->peer->name, hs->now, &identity,
                                    &err) == MUCKLE_ERR_UNTRUSTED &&
           muckle_peer_trust_lacks_root(hs->peer->trust, hs->config->trust, &last, hs->now) && errno != ENOMEM;
}

bool muckle_continuity_has_nothing_to_guard(const struct muckle_handshake *hs)
{
    return muckle_chains_are_open(&hs->continuity.chains) || root_was_replaced(hs);
}

static bool may_go_without(const struct muckle_handshake *hs)
{
    return hs->peer->continuity != MUCKLE_REQUIRED || muckle_continuity_has_nothing_to_guard(hs);
}

/* Before the peer is authenticated. So this is no ground for a reset, and must not read like one. */
static muckle_result refuse_unverified(const struct muckle_handshake *hs)
{
    const struct muckle_continuity *c = &hs->continuity;

    return muckle_fail(hs->err, MUCKLE_ERR_CONTINUITY,
                       "no common state with '%s', which %s; this is unverified, and may be forged, so ask its "
                       "operator",
                       hs->peer->name,
                       c->chains.peer_binds ? "answers as Muckle 1.0 does, though it ran a later version before"
                                            : "runs Muckle 1.0; one end has lost its state or came back from a backup");
}

/* SecState = F(U, "both chains", W) */
static muckle_result join_states(struct muckle_handshake *hs)
{
    struct muckle_continuity *c = &hs->continuity;

    hs->schedule.old_SecState = c->U;
    if (c->W.len == 0)
        return MUCKLE_OK;
    return muckle_f(&hs->schedule.prf, &hs->schedule.old_SecState, muckle_key_bytes(&c->U), "both chains",
                    muckle_key_bytes(&c->W));
}

static bool receipt_is_due(const struct muckle_continuity *c)
{
    return c->open || c->reseeds || c->uses == MUCKLE_USES_OFFER || c->U.len == 0;
}

/* As late as can be: a stage from the peer may end while we wait for a QKD key, and it changes what we can name. */
muckle_result muckle_continuity_name_states(struct muckle_handshake *hs)
{
    struct muckle_continuity *c = &hs->continuity;

    muckle_claim_chains(&hs->claim, &c->chains);
    c->open = muckle_chains_take_empty_state(&c->chains);
    if (may_go_without(hs))
        hs->flags |= MUCKLE_M1_MAY_START_AFRESH;
    hs->schedule.old_SecState = c->chains.outbound;
    return muckle_state_id(&hs->schedule.prf, hs->state_id, &c->chains.outbound);
}

muckle_result muckle_continuity_follow_m2(struct muckle_handshake *hs)
{
    struct muckle_continuity *c = &hs->continuity;
    bool afresh = muckle_continuity_afresh(c);

    if (c->uses == MUCKLE_USES_OFFER)
        MUCKLE_TRY(muckle_offer(&hs->schedule.prf, &c->U, &c->chains));
    else if (!afresh)
        c->U = c->uses == MUCKLE_USES_FORMER ? c->chains.former : c->chains.outbound;
    if (c->binds && !afresh && !c->reseeds)
        c->W = c->chains.inbound[c->bound];

    bool takes_nothing = (c->uses == MUCKLE_USES_OFFER || c->uses == MUCKLE_USES_FORMER || c->reseeds) && c->U.len == 0;
    if (takes_nothing || c->answered != receipt_is_due(c))
        return muckle_fail(hs->err, MUCKLE_ERR_MALFORMED, "the peer's m2 is malformed: its extensions do not fit m1");
    /* Our m1 was out of date when it arrived, so the responder's finding says nothing of either end. */
    if (afresh || c->reseeds)
        MUCKLE_TRY(muckle_claim_check_unmoved(&hs->claim, hs->err));
    bool drops_state = (afresh && !c->binds) || (c->chains.peer_binds && (!c->binds || c->reseeds));
    if (drops_state && !(hs->flags & MUCKLE_M1_MAY_START_AFRESH))
        return refuse_unverified(hs);
    return join_states(hs);
}

static muckle_result has_id(struct muckle_handshake *hs, const struct muckle_key *SecState, struct muckle_bytes id,
                            bool *has)
{
    uint8_t own[MUCKLE_STAGE_ID_LEN];

    MUCKLE_TRY(muckle_state_id(&hs->schedule.prf, own, SecState));
    *has = muckle_equal(MUCKLE_ARRAY(own), id);
    return MUCKLE_OK;
}

/* U is the first state that m1 names of the initiator's chain, and that we hold. */
static muckle_result find_U(struct muckle_handshake *hs, bool *found)
{
    struct muckle_continuity *c = &hs->continuity;
    const struct {
        enum muckle_own_state uses;
        struct muckle_bytes id;
    } named[] = {
        { MUCKLE_USES_OFFER, c->offer_id },
        { MUCKLE_USES_OUTBOUND, MUCKLE_ARRAY(hs->state_id) },
        { MUCKLE_USES_FORMER, c->former_id },
    };

    *found = false;
    for (size_t n = 0; n < MUCKLE_COUNT(named) && !*found; n++) {
        for (size_t i = 0; i < MUCKLE_INBOUND_STATES && named[n].id.len > 0 && !*found; i++) {
            MUCKLE_TRY(has_id(hs, &c->chains.inbound[i], named[n].id, found));
            c->U = c->chains.inbound[i];
            c->uses = named[n].uses;
        }
    }
    return MUCKLE_OK;
}

/* W is the first state that we would name of our own chain, and that m1 says it holds. */
static muckle_result find_W(struct muckle_handshake *hs, bool *found)
{
    struct muckle_continuity *c = &hs->continuity;
    MUCKLE_WIPED struct muckle_key offer = { 0 };
    const struct muckle_key *ours[] = { &offer, &c->chains.outbound, &c->chains.former };

    *found = false;
    MUCKLE_TRY(muckle_offer(&hs->schedule.prf, &offer, &c->chains));
    for (size_t n = 0; n < MUCKLE_COUNT(ours) && !*found; n++) {
        bool counts = ours[n]->len > 0 || ours[n] == &c->chains.outbound;
        for (unsigned i = 0; i < MUCKLE_INBOUND_STATES && counts && !*found; i++) {
            MUCKLE_TRY(has_id(hs, ours[n], c->inbound_ids[i], found));
            c->W = *ours[n];
            c->bound = i;
        }
    }
    return MUCKLE_OK;
}

muckle_result muckle_continuity_find_states(struct muckle_handshake *hs)
{
    struct muckle_continuity *c = &hs->continuity;
    bool found = false;

    muckle_claim_inbound(&hs->claim, &c->chains);
    MUCKLE_TRY(find_U(hs, &found));
    if (found && c->uses == MUCKLE_USES_OUTBOUND) {
        hs->schedule.old_SecState = c->U;
        MUCKLE_TRY(muckle_hello_mac_check(hs, MUCKLE_STATE_MAC, hs->m1.body, hs->m1.state_mac));
    }
    if (found && c->binds) {
        MUCKLE_TRY(find_W(hs, &found));
        /* Under Muckle 1.0 a chain that stood still could part unnoticed. The first stage that binds repairs it. */
        c->reseeds = !found && !c->chains.peer_binds && c->U.len > 0;
    }
    if (!found) {
        muckle_key_wipe(&c->W);
        c->bound = MUCKLE_NEWER;
        found = c->reseeds;
    }
    if (!found) {
        muckle_key_wipe(&c->U);
        c->uses = MUCKLE_USES_NONE;
    }
    if (!found && !c->binds && !(hs->flags & MUCKLE_M1_MAY_START_AFRESH))
        return refuse_unverified(hs);
    c->answered = receipt_is_due(c);
    return join_states(hs);
}

muckle_result muckle_continuity_check_m1(const struct muckle_handshake *hs)
{
    const struct muckle_continuity *c = &hs->continuity;

    if (c->binds || !(muckle_continuity_afresh(c) || c->chains.peer_binds) || may_go_without(hs))
        return MUCKLE_OK;
    return refuse_unverified(hs);
}

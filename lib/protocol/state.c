#include "protocol/state.h"

#include "crypto/library.h"

void muckle_ticket_clear(struct muckle_ticket *ticket)
{
    muckle_chain_free(&ticket->standing.chain);
    muckle_wipe(ticket, sizeof *ticket);
}

/* Erases the tickets past the first `most`, and those out of date. A clock set far back counts against one too. */
static void prune_tickets(muckle_state *state, size_t most, int64_t now, uint32_t max_age)
{
    for (struct muckle_ticket **link = &state->tickets, *ticket; (ticket = *link) != NULL;) {
        int64_t time = ticket->standing.time;
        uint64_t age = now > time ? (uint64_t)now - (uint64_t)time : (uint64_t)time - (uint64_t)now;
        if (most > 0 && max_age > 0 && age <= max_age) {
            most--;
            link = &ticket->older;
        } else {
            *link = ticket->older;
            muckle_ticket_clear(ticket);
            muckle_release(ticket, sizeof *ticket);
        }
    }
}

void muckle_state_free(muckle_state *state)
{
    if (state == NULL || atomic_fetch_sub(&state->holders, 1) != 1)
        return;
    prune_tickets(state, 0, 0, 0);
    muckle_chain_free(&state->remembered);
    muckle_buffer_free(&state->used_ids);
    CRYPTO_THREAD_lock_free(state->lock);
    muckle_release(state, sizeof *state);
}

bool muckle_state_find_ticket(muckle_state *state, const uint8_t *id, int64_t now, uint32_t max_age,
                              struct muckle_ticket *ticket)
{
    MUCKLE_LOCKED(state->lock);

    prune_tickets(state, MUCKLE_TICKETS_MAX, now, max_age);
    for (const struct muckle_ticket *kept = state->tickets; kept != NULL; kept = kept->older) {
        if (id == NULL || memcmp(id, kept->id, sizeof kept->id) == 0) {
            memcpy(ticket->id, kept->id, sizeof kept->id);
            ticket->RMS = kept->RMS;
            muckle_standing_copy(&ticket->standing, &kept->standing);
            return true;
        }
    }
    return false;
}

void muckle_state_remembered(muckle_state *state, struct muckle_chain *chain)
{
    MUCKLE_LOCKED(state->lock);

    muckle_chain_copy(chain, &state->remembered);
}

static muckle_result check_unused(const muckle_state *state, const char *id, uint8_t uuid[MUCKLE_UUID_LEN],
                                  muckle_error *err)
{
    if (!muckle_parse_uuid(uuid, muckle_text(id)))
        return muckle_fail(err, MUCKLE_ERR_QKD, "the QKD key's ID is not a UUID");
    for (size_t at = 0; at < state->used_ids.len; at += MUCKLE_UUID_LEN)
        if (memcmp(state->used_ids.data + at, uuid, MUCKLE_UUID_LEN) == 0)
            return muckle_fail(err, MUCKLE_ERR_QKD_REUSED,
                               "QKD key %s was used before: this is a replay, or the KME hands out keys twice", id);
    return MUCKLE_OK;
}

muckle_result muckle_state_check_key_id(muckle_state *state, const char *id, muckle_error *err)
{
    MUCKLE_LOCKED(state->lock);
    uint8_t uuid[MUCKLE_UUID_LEN];

    return check_unused(state, id, uuid, err);
}

static muckle_result use_key_id(muckle_state *state, const char *id, muckle_error *err)
{
    uint8_t uuid[MUCKLE_UUID_LEN];

    MUCKLE_TRY(check_unused(state, id, uuid, err));
    muckle_put(&state->used_ids, MUCKLE_ARRAY(uuid));
    if (state->used_ids.failed) {
        state->used_ids.failed = false; /* the list is whole, and later stages may find memory */
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    if (state->used_ids.len > MUCKLE_USED_IDS_MAX * MUCKLE_UUID_LEN)
        muckle_buffer_drop(&state->used_ids, MUCKLE_UUID_LEN);
    return MUCKLE_OK;
}

void muckle_claim_start(struct muckle_claim *claim, muckle_state *state)
{
    atomic_fetch_add(&state->holders, 1);
    claim->state = state;
}

void muckle_claim_end(struct muckle_claim *claim)
{
    if (claim->outbound) {
        MUCKLE_LOCKED(claim->state->lock);
        claim->state->outbound_busy = false;
    }
    muckle_state_free(claim->state);
    *claim = (struct muckle_claim){ 0 };
}

bool muckle_claim_outbound(struct muckle_claim *claim, struct muckle_key *SecState, bool *unsaved)
{
    muckle_state *state = claim->state;
    MUCKLE_LOCKED(state->lock);

    if (state->outbound_busy)
        return false;
    state->outbound_busy = claim->outbound = true;
    *SecState = state->outbound;
    *unsaved = state->outbound_unsaved;
    return true;
}

void muckle_claim_inbound(struct muckle_claim *claim, struct muckle_key SecStates[MUCKLE_INBOUND_STATES])
{
    MUCKLE_LOCKED(claim->state->lock);

    claim->turn = ++claim->state->last_turn;
    memcpy(SecStates, claim->state->inbound, sizeof claim->state->inbound);
}

void muckle_claim_saved(const struct muckle_claim *claim)
{
    MUCKLE_LOCKED(claim->state->lock);

    if (claim->outbound)
        claim->state->outbound_unsaved = false;
}

static muckle_result superseded(const muckle_state *state, muckle_error *err)
{
    return muckle_fail(err, MUCKLE_ERR_SUPERSEDED, "another stage from '%s' was accepted while this one ran",
                       state->peer_name);
}

/* The initiator gave this stage up before it began the later one, so accepting it would drop the state in use. */
static muckle_result check_turn(const struct muckle_claim *claim, muckle_error *err)
{
    return claim->turn != 0 && claim->turn < claim->state->accepted_turn ? superseded(claim->state, err) : MUCKLE_OK;
}

muckle_result muckle_claim_check(const struct muckle_claim *claim, muckle_error *err)
{
    MUCKLE_LOCKED(claim->state->lock);

    return check_turn(claim, err);
}

static bool holds_inbound(const muckle_state *state, const struct muckle_key *SecState)
{
    return muckle_equal(muckle_key_bytes(&state->inbound[MUCKLE_NEWER]), muckle_key_bytes(SecState)) ||
           muckle_equal(muckle_key_bytes(&state->inbound[MUCKLE_OLDER]), muckle_key_bytes(SecState));
}

static void advance_chain(const struct muckle_claim *claim, const struct muckle_commit *commit)
{
    muckle_state *state = claim->state;

    if (claim->outbound) {
        state->outbound = *commit->SecState;
        state->outbound_unsaved = true;
    } else {
        state->inbound[MUCKLE_OLDER] = *commit->old_SecState;
        state->inbound[MUCKLE_NEWER] = *commit->SecState;
        state->accepted_turn = claim->turn;
    }
}

static muckle_result commit_full(const struct muckle_claim *claim, const struct muckle_commit *commit,
                                 struct muckle_ticket *ticket, muckle_error *err)
{
    muckle_state *state = claim->state;

    MUCKLE_TRY(check_turn(claim, err));
    if (!claim->outbound && !commit->standing->afresh && !holds_inbound(state, commit->old_SecState))
        return superseded(state, err);
    if (commit->qkd_key_id[0] != '\0')
        MUCKLE_TRY(use_key_id(state, commit->qkd_key_id, err));

    advance_chain(claim, commit);
    if (!commit->peer->remember)
        muckle_chain_free(&state->remembered);
    else if (commit->standing->chain.count > 0)
        muckle_chain_copy(&state->remembered, &commit->standing->chain);

    if (ticket != NULL) {
        *ticket = (struct muckle_ticket){ .older = state->tickets, .RMS = *commit->RMS };
        memcpy(ticket->id, commit->id, sizeof ticket->id);
        muckle_standing_copy(&ticket->standing, commit->standing);
        state->tickets = ticket;
    }
    prune_tickets(state, MUCKLE_TICKETS_MAX, commit->standing->time, commit->peer->resumption);
    return MUCKLE_OK;
}

muckle_result muckle_claim_commit(const struct muckle_claim *claim, const struct muckle_commit *commit,
                                  muckle_error *err)
{
    MUCKLE_LOCKED(claim->state->lock);

    if (!claim->outbound && claim->turn == 0)
        return commit->qkd_key_id[0] == '\0' ? MUCKLE_OK : use_key_id(claim->state, commit->qkd_key_id, err);

    struct muckle_ticket *ticket = NULL;
    if (commit->RMS != NULL && (ticket = muckle_alloc(sizeof *ticket)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_result result = commit_full(claim, commit, ticket, err);
    if (result != MUCKLE_OK)
        muckle_release(ticket, sizeof *ticket);
    return result;
}

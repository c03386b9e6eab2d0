#include "protocol/state.h"

#include "crypto/library.h"
#include "protocol/config.h"

/* A resumption that was begun from a ticket before it retired has this long to arrive. */
#define RETIRED_TICKET_SECONDS 10

static uint64_t distance(int64_t a, int64_t b)
{
    return a > b ? (uint64_t)a - (uint64_t)b : (uint64_t)b - (uint64_t)a;
}

void muckle_ticket_clear(struct muckle_ticket *ticket)
{
    muckle_chain_free(&ticket->standing.chain);
    muckle_wipe(ticket, sizeof *ticket);
}

/* Erases the tickets past the first `most`, and those out of date. A clock set far back counts against one too. */
static void prune_tickets(muckle_state *state, size_t most, int64_t now, uint32_t max_age)
{
    for (struct muckle_ticket **link = &state->tickets, *ticket; (ticket = *link) != NULL;) {
        bool retired = ticket->retired_at != 0 && distance(now, ticket->retired_at) > RETIRED_TICKET_SECONDS;
        if (most > 0 && max_age > 0 && distance(now, ticket->standing.time) <= max_age && !retired) {
            most--;
            link = &ticket->older;
        } else {
            *link = ticket->older;
            muckle_ticket_clear(ticket);
            muckle_release(ticket, sizeof *ticket);
        }
    }
}

/* Or an old copy of the peer, which two stages shut out, could still resume. */
static void retire_tickets(muckle_state *state, int64_t now)
{
    size_t newer = 0;

    for (struct muckle_ticket *ticket = state->tickets; ticket != NULL; ticket = ticket->older)
        if (newer++ >= 2 && ticket->retired_at == 0)
            ticket->retired_at = now;
}

muckle_state *muckle_state_hold(muckle_state *state)
{
    atomic_fetch_add(&state->holders, 1);
    return state;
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

muckle_result muckle_state_check_names(const muckle_state *state, const muckle_peer *peer, muckle_error *err)
{
    if (strcmp(state->own_name, peer->config->name) != 0 || strcmp(state->peer_name, peer->name) != 0)
        return muckle_fail(err, MUCKLE_ERR_STATE,
                           "the state belongs to node '%s' with peer '%s', not to node '%s' with peer '%s'",
                           state->own_name, state->peer_name, peer->config->name, peer->name);
    return MUCKLE_OK;
}

void muckle_state_tokens(muckle_state *state, struct muckle_tokens *tokens)
{
    MUCKLE_LOCKED(state->lock);

    *tokens = state->tokens;
}

bool muckle_state_is_current(muckle_state *state)
{
    MUCKLE_LOCKED(state->lock);

    return state->current;
}

void muckle_state_set_current(muckle_state *state)
{
    MUCKLE_LOCKED(state->lock);

    state->current = true;
}

bool muckle_state_reset(muckle_state *state)
{
    MUCKLE_LOCKED(state->lock);

    muckle_chains_wipe(&state->chains);
    muckle_key_wipe(&state->tokens.key);
    muckle_chain_free(&state->remembered);
    muckle_buffer_free(&state->used_ids);
    prune_tickets(state, 0, 0, 0);
    state->moves++;
    return state->tokens.held_count > 0;
}

static bool has_used(const muckle_state *state, const uint8_t key_id[MUCKLE_UUID_LEN])
{
    for (size_t at = 0; at < state->used_ids.len; at += MUCKLE_UUID_LEN)
        if (memcmp(state->used_ids.data + at, key_id, MUCKLE_UUID_LEN) == 0)
            return true;
    return false;
}

bool muckle_state_has_used(muckle_state *state, const uint8_t key_id[MUCKLE_UUID_LEN])
{
    MUCKLE_LOCKED(state->lock);

    return has_used(state, key_id);
}

static muckle_result use_key_ids(muckle_state *state, const struct muckle_commit *commit, muckle_error *err)
{
    const struct muckle_key_ids *ids = commit->key_ids;
    size_t most = commit->peer->network_count * MUCKLE_USED_IDS_MAX * MUCKLE_UUID_LEN;

    if (ids->count == 0)
        return MUCKLE_OK;
    for (size_t i = 0; i < ids->count; i++)
        if (has_used(state, ids->items[i]))
            return muckle_fail(err, MUCKLE_ERR_QKD_REUSED,
                               "the QKD key was used before, by a stage that ran meanwhile");
    muckle_put(&state->used_ids, muckle_bytes_at(ids->items, ids->count * MUCKLE_UUID_LEN));
    if (state->used_ids.failed) {
        state->used_ids.failed = false; /* the list is whole, and later stages may find memory */
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    /* A peer has no network if QKD was turned off while the stage ran. */
    if (most > 0 && state->used_ids.len > most)
        muckle_buffer_drop(&state->used_ids, state->used_ids.len - most);
    return MUCKLE_OK;
}

void muckle_claim_start(struct muckle_claim *claim, muckle_state *state)
{
    claim->state = muckle_state_hold(state);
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

bool muckle_claim_outbound(struct muckle_claim *claim, bool *unsaved)
{
    muckle_state *state = claim->state;
    MUCKLE_LOCKED(state->lock);

    if (state->outbound_busy)
        return false;
    state->outbound_busy = claim->outbound = true;
    *unsaved = state->outbound_unsaved;
    return true;
}

void muckle_claim_chains(struct muckle_claim *claim, struct muckle_chains *chains)
{
    MUCKLE_LOCKED(claim->state->lock);

    claim->moves = claim->state->moves;
    *chains = claim->state->chains;
}

void muckle_claim_inbound(struct muckle_claim *claim, struct muckle_chains *chains)
{
    MUCKLE_LOCKED(claim->state->lock);

    claim->turn = ++claim->state->last_turn;
    claim->moves = claim->state->moves;
    *chains = claim->state->chains;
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

muckle_result muckle_claim_check_unmoved(const struct muckle_claim *claim, muckle_error *err)
{
    MUCKLE_LOCKED(claim->state->lock);

    return claim->moves == claim->state->moves ? MUCKLE_OK : superseded(claim->state, err);
}

static bool same(const struct muckle_key *a, const struct muckle_key *b)
{
    return muckle_equal(muckle_key_bytes(a), muckle_key_bytes(b));
}

static bool holds_inbound(const struct muckle_chains *chains, const struct muckle_key *SecState)
{
    return same(&chains->inbound[MUCKLE_NEWER], SecState) || same(&chains->inbound[MUCKLE_OLDER], SecState);
}

static void fill(struct muckle_key *place, const struct muckle_key *SecState)
{
    if (place->len == 0)
        *place = *SecState;
}

/*
 * A stage from the empty state may be overtaken by one that does away with that state. It could be a thief's, so it
 * counts only where a thief could as well start afresh.
 */
static bool keeps_continuity(const struct muckle_claim *claim, const struct muckle_commit *commit)
{
    const struct muckle_chains *chains = &claim->state->chains;
    const struct muckle_key *U = &commit->continuity->U;

    /* The end agreed to start afresh for the chains that it had at m1. */
    if (muckle_continuity_afresh(commit->continuity))
        return claim->moves == claim->state->moves || muckle_chains_are_open(chains);
    if (commit->continuity->reseeds && claim->moves != claim->state->moves)
        return false;
    if (U->len == 0 && commit->peer->continuity != MUCKLE_REQUIRED)
        return true;
    return claim->outbound ? U->len > 0 || chains->outbound.len == 0 : holds_inbound(chains, U);
}

static void advance_outbound(muckle_state *state, const struct muckle_commit *commit)
{
    const struct muckle_continuity *c = commit->continuity;
    struct muckle_chains *chains = &state->chains;

    chains->former = c->U;
    chains->outbound = *commit->SecState;
    state->outbound_unsaved = true;
    if (c->reseeds)
        muckle_key_wipe(&chains->inbound[MUCKLE_NEWER]);
    if (c->reseeds || muckle_continuity_afresh(c))
        muckle_key_wipe(&chains->inbound[MUCKLE_OLDER]);
    for (size_t i = 0; i < MUCKLE_INBOUND_STATES && c->answered; i++)
        fill(&chains->inbound[i], commit->seed);
    /* The peer has stored the newer state, so only a copy of it could want the older. */
    if (c->W.len > 0 && same(&c->W, &chains->inbound[MUCKLE_NEWER]))
        chains->inbound[MUCKLE_OLDER] = c->W;
}

static void advance_inbound(muckle_state *state, const struct muckle_commit *commit)
{
    const struct muckle_continuity *c = commit->continuity;
    struct muckle_chains *chains = &state->chains;

    /* After an overtaken stage the older state stays: it is the seed, which the peer may go on from. */
    if (holds_inbound(chains, &c->U)) {
        /* Whoever made the state that this stage displaces may be a thief, and must not come back by resuming. */
        if (c->U.len == 0 && chains->inbound[MUCKLE_NEWER].len > 0)
            prune_tickets(state, 0, 0, 0);
        chains->inbound[MUCKLE_OLDER] = c->U;
    }
    chains->inbound[MUCKLE_NEWER] = *commit->SecState;
    if (c->reseeds) {
        muckle_key_wipe(&chains->outbound);
        muckle_key_wipe(&chains->former);
    } else if (!c->open && c->U.len > 0) {
        fill(&chains->outbound, commit->seed); /* this makes up for a receipt that was lost */
    }
    /* As above: the peer has stored our outbound state. */
    if (c->W.len > 0 && same(&c->W, &chains->outbound))
        muckle_key_wipe(&chains->former);
}

void muckle_state_take_receipt(muckle_state *state, const struct muckle_key *SecState, const struct muckle_key *seed)
{
    MUCKLE_LOCKED(state->lock);

    if (!same(&state->chains.inbound[MUCKLE_NEWER], SecState))
        return;
    fill(&state->chains.inbound[MUCKLE_OLDER], SecState);
    fill(&state->chains.outbound, seed);
    state->moves++;
}

static muckle_result commit_full(const struct muckle_claim *claim, const struct muckle_commit *commit,
                                 struct muckle_ticket *ticket, muckle_error *err)
{
    const struct muckle_continuity *c = commit->continuity;
    muckle_state *state = claim->state;

    MUCKLE_TRY(check_turn(claim, err));
    if (!keeps_continuity(claim, commit))
        return superseded(state, err);
    MUCKLE_TRY(use_key_ids(state, commit, err));

    /* From here on, a stage afresh is a first contact. */
    if (muckle_continuity_afresh(c) && !muckle_chains_are_open(&state->chains)) {
        muckle_chains_wipe(&state->chains);
        prune_tickets(state, 0, 0, 0);
    }
    if (claim->outbound) {
        advance_outbound(state, commit);
    } else {
        advance_inbound(state, commit);
        state->accepted_turn = claim->turn;
    }
    state->chains.peer_binds = c->binds && !c->reseeds;
    state->current = true;
    state->moves++;
    muckle_tokens_advance(&state->tokens, &c->next_token_key, commit->standing->time, &c->received);
    muckle_chain_copy(&state->remembered, &commit->standing->chain);

    if (ticket != NULL) {
        *ticket = (struct muckle_ticket){ .older = state->tickets, .RMS = *commit->RMS };
        memcpy(ticket->id, commit->id, sizeof ticket->id);
        muckle_standing_copy(&ticket->standing, commit->standing);
        state->tickets = ticket;
    }
    if (commit->peer->continuity == MUCKLE_REQUIRED)
        retire_tickets(state, commit->standing->time);
    prune_tickets(state, MUCKLE_TICKETS_MAX, commit->standing->time, commit->peer->resumption);
    return MUCKLE_OK;
}

muckle_result muckle_claim_commit(const struct muckle_claim *claim, const struct muckle_commit *commit,
                                  muckle_error *err)
{
    MUCKLE_LOCKED(claim->state->lock);

    if (!claim->outbound && claim->turn == 0)
        return use_key_ids(claim->state, commit, err);

    struct muckle_ticket *ticket = NULL;
    if (commit->RMS != NULL && (ticket = muckle_alloc(sizeof *ticket)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_result result = commit_full(claim, commit, ticket, err);
    if (result != MUCKLE_OK)
        muckle_release(ticket, sizeof *ticket);
    return result;
}

/*
 * The notes in a stage's last two messages, where both ends bind. An ordinary stage's carry tokens. A stage afresh runs
 * to its end even if it is refused, so that each end learns from an authenticated peer why they have no common state.
 */
#include "crypto/library.h"
#include "protocol/handshake.h"

static bool proves_tokens(const struct muckle_handshake *hs)
{
    return hs->continuity.binds && muckle_continuity_afresh(&hs->continuity);
}

static muckle_result write_proofs(struct muckle_handshake *hs, struct muckle_buffer *out)
{
    MUCKLE_TOKENS tokens = { 0 };

    muckle_state_tokens(hs->claim.state, &tokens);
    return muckle_tokens_prove(&tokens, &hs->schedule.prf, &hs->schedule.dHS, out);
}

static muckle_result read_proofs(struct muckle_handshake *hs, struct muckle_reader *proofs)
{
    MUCKLE_TOKENS tokens = { 0 };

    muckle_state_tokens(hs->claim.state, &tokens);
    return muckle_tokens_check(&tokens, &hs->schedule.prf, &hs->schedule.dHS, proofs, &hs->continuity.behind);
}

/* The responder's proofs come this early because the initiator must decide first. */
muckle_result muckle_notes_write_m3(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    MUCKLE_BUFFER proofs = { 0 }, extensions = { 0 };

    if (proves_tokens(hs)) {
        MUCKLE_TRY(write_proofs(hs, &proofs));
        MUCKLE_TRY(muckle_buffer_result(&proofs));
        muckle_extension_write(&extensions, MUCKLE_EXTENSION_BINDING, muckle_buffer_bytes(&proofs));
    }
    muckle_put_sized(body, muckle_buffer_bytes(&extensions), 2);
    return muckle_buffer_result(&extensions);
}

muckle_result muckle_notes_read_m3(struct muckle_handshake *hs, struct muckle_reader *body)
{
    struct muckle_reader proofs = { 0 };
    bool found = muckle_extension_find(muckle_read_sized(body, 2), MUCKLE_EXTENSION_BINDING, &proofs, body);

    if (found && proves_tokens(hs))
        MUCKLE_TRY(read_proofs(hs, &proofs));
    body->failed |= found != proves_tokens(hs) || proofs.failed;
    return MUCKLE_OK;
}

/* A state that has moved on since it was loaded is no backup's, whatever the peer can prove. */
static void judge(struct muckle_handshake *hs)
{
    struct muckle_continuity *c = &hs->continuity;
    bool excused =
        (c->behind && !muckle_state_is_current(hs->claim.state)) || muckle_continuity_has_nothing_to_guard(hs);

    hs->standing.afresh = !excused;
    c->ours.refuses = !excused && hs->peer->continuity == MUCKLE_REQUIRED;
    c->ours.condition = muckle_chains_are_open(&c->chains) ? MUCKLE_HAS_NO_STATE
                        : c->behind                        ? MUCKLE_IS_BEHIND
                                                           : MUCKLE_HAS_STATE;
}

muckle_result muckle_notes_write(struct muckle_handshake *hs, struct muckle_buffer *note)
{
    struct muckle_continuity *c = &hs->continuity;
    MUCKLE_TOKENS tokens = { 0 };

    muckle_state_tokens(hs->claim.state, &tokens);
    /* After a backup, tokens above the count are out, so the key must go. */
    if (muckle_continuity_afresh(c) || muckle_tokens_key_is_due(&tokens, hs->now)) {
        c->next_token_key.len = MUCKLE_TOKEN_KEY_LEN;
        MUCKLE_TRY(muckle_random(c->next_token_key.bytes, c->next_token_key.len));
    }
    if (!muckle_continuity_afresh(c))
        return muckle_tokens_issue(&tokens, &hs->schedule.prf, note);
    judge(hs);
    muckle_put_int(note, c->ours.refuses, 1);
    muckle_put_int(note, c->ours.condition, 1);
    return hs->role == MUCKLE_INITIATOR ? write_proofs(hs, note) : MUCKLE_OK;
}

muckle_result muckle_notes_read(struct muckle_handshake *hs, struct muckle_reader *note)
{
    struct muckle_continuity *c = &hs->continuity;

    if (muckle_continuity_afresh(c)) {
        uint64_t refuses = muckle_read_int(note, 1), condition = muckle_read_int(note, 1);
        note->failed |= refuses > 1 || condition > MUCKLE_IS_BEHIND;
        c->theirs = (struct muckle_verdict_afresh){ refuses != 0, (enum muckle_condition)condition };
        if (hs->role == MUCKLE_RESPONDER)
            MUCKLE_TRY(read_proofs(hs, note));
    } else if (note->left > 0) {
        muckle_token_read(&c->received, note);
    }
    return muckle_handshake_check_read(hs, note);
}

muckle_result muckle_notes_verdict(const struct muckle_handshake *hs)
{
    static const char *const causes[] = {
        [MUCKLE_HAS_NO_STATE] = "has lost its state, or was reset",
        [MUCKLE_IS_BEHIND] = "came back from a backup, or is an old copy",
    };
    const struct muckle_verdict_afresh *ours = &hs->continuity.ours, *theirs = &hs->continuity.theirs;
    const char *peer = hs->peer->name, *own = hs->config->name;

    if (!muckle_notes_refuse(hs))
        return MUCKLE_OK;
    if (ours->refuses && ours->condition == MUCKLE_IS_BEHIND)
        return muckle_fail(hs->err, MUCKLE_ERR_CONTINUITY,
                           "no common state: '%s' has had later stages with this node's keys. Either this machine was "
                           "restored from a snapshot, or a copy of it has used its keys. If it was a copy, give this "
                           "node new keys. Then restart Muckle here",
                           peer);
    if (ours->refuses && theirs->condition != MUCKLE_HAS_STATE)
        return muckle_fail(hs->err, MUCKLE_ERR_CONTINUITY,
                           "no common state: '%s' %s. If its operator confirms this, run here: muckle reset %s. If "
                           "not, someone else has its keys",
                           peer, causes[theirs->condition], peer);
    if (theirs->refuses && theirs->condition == MUCKLE_IS_BEHIND)
        return muckle_fail(hs->err, MUCKLE_ERR_CONTINUITY,
                           "no common state: '%s' has an older state than this node, and has not restarted since its "
                           "last stage. Ask its operator to restart Muckle",
                           peer);
    if (!ours->refuses && ours->condition != MUCKLE_HAS_STATE)
        return muckle_fail(hs->err, MUCKLE_ERR_CONTINUITY,
                           "no common state: this node, '%s', %s. Ask the operator of '%s' to run: muckle reset %s",
                           own, causes[ours->condition], peer, own);
    return muckle_fail(hs->err, MUCKLE_ERR_CONTINUITY,
                       "no common state with '%s', and it is unknown which end has the newer state. One end may have "
                       "been restored from a backup that is over a month old. If either operator confirms this, run "
                       "'muckle reset %s' here, and 'muckle reset %s' there",
                       peer, peer, own);
}

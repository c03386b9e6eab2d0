#include "protocol/tokens.h"

#include "crypto/library.h"

#define PROOF_LEN 16

void muckle_token_write(const struct muckle_token *token, struct muckle_buffer *out)
{
    muckle_put_int(out, token->key_time, 8);
    muckle_put_int(out, token->count, 8);
    muckle_put(out, MUCKLE_ARRAY(token->secret));
}

void muckle_token_read(struct muckle_token *token, struct muckle_reader *r)
{
    token->key_time = muckle_read_int(r, 8);
    token->count = muckle_read_int(r, 8);
    muckle_copy(token->secret, muckle_read(r, sizeof token->secret));
    r->failed |= token->count == 0;
}

static muckle_result secret_for(const struct muckle_tokens *tokens, struct muckle_prf *prf, uint64_t count,
                                struct muckle_key *secret)
{
    uint8_t encoded[8];

    muckle_store_int(encoded, count, sizeof encoded);
    MUCKLE_TRY(muckle_f(prf, secret, muckle_key_bytes(&tokens->key), "token", MUCKLE_ARRAY(encoded)));
    secret->len = MUCKLE_TOKEN_LEN;
    return MUCKLE_OK;
}

static muckle_result proof_of(struct muckle_bytes secret, struct muckle_prf *prf, const struct muckle_key *dHS,
                              struct muckle_key *proof)
{
    MUCKLE_TRY(muckle_f(prf, proof, secret, "token proof", muckle_key_bytes(dHS)));
    proof->len = PROOF_LEN;
    return MUCKLE_OK;
}

muckle_result muckle_tokens_issue(const struct muckle_tokens *tokens, struct muckle_prf *prf, struct muckle_buffer *out)
{
    MUCKLE_WIPED struct muckle_key secret = { 0 };
    struct muckle_token token = { .key_time = tokens->key_time, .count = tokens->count + 1 };

    if (tokens->key.len == 0)
        return MUCKLE_OK;
    MUCKLE_TRY(secret_for(tokens, prf, token.count, &secret));
    muckle_copy(token.secret, muckle_key_bytes(&secret));
    muckle_token_write(&token, out);
    muckle_wipe(&token, sizeof token);
    return MUCKLE_OK;
}

/* A clock that was set far back must not keep a key in service. */
bool muckle_tokens_key_is_due(const struct muckle_tokens *tokens, int64_t now)
{
    uint64_t time = (uint64_t)now, age = time > tokens->key_time ? time - tokens->key_time : tokens->key_time - time;

    return tokens->key.len == 0 || age >= MUCKLE_TOKEN_KEY_AGE;
}

/* The token takes the place of the one under the same key, or else of the oldest if there is no room. */
static void hold(struct muckle_tokens *tokens, const struct muckle_token *token)
{
    size_t at = 0;

    while (at < tokens->held_count && at < MUCKLE_TOKENS_HELD - 1 && tokens->held[at].key_time != token->key_time)
        at++;
    if (at == tokens->held_count)
        tokens->held_count++;
    memmove(tokens->held + 1, tokens->held, at * sizeof *token);
    tokens->held[0] = *token;
}

void muckle_tokens_advance(struct muckle_tokens *tokens, const struct muckle_key *next_key, int64_t now,
                           const struct muckle_token *received)
{
    tokens->count++;
    if (next_key->len > 0) {
        tokens->key = *next_key;
        /* The time names the key, so it must differ from the last. */
        tokens->key_time = tokens->key_time - (uint64_t)now < MUCKLE_TOKENS_HELD ? tokens->key_time + 1 : (uint64_t)now;
        tokens->count = 0;
    }
    if (received->count > 0)
        hold(tokens, received);
}

muckle_result muckle_tokens_prove(const struct muckle_tokens *tokens, struct muckle_prf *prf,
                                  const struct muckle_key *dHS, struct muckle_buffer *out)
{
    for (const struct muckle_token *token = tokens->held; token < tokens->held + tokens->held_count; token++) {
        struct muckle_key proof;
        MUCKLE_TRY(proof_of(MUCKLE_ARRAY(token->secret), prf, dHS, &proof));
        muckle_put_int(out, token->count, 8);
        muckle_put(out, muckle_key_bytes(&proof));
    }
    return MUCKLE_OK;
}

muckle_result muckle_tokens_check(const struct muckle_tokens *tokens, struct muckle_prf *prf,
                                  const struct muckle_key *dHS, struct muckle_reader *proofs, bool *behind)
{
    MUCKLE_WIPED struct muckle_key secret = { 0 }, right = { 0 };

    proofs->failed |= proofs->left > MUCKLE_TOKENS_HELD * (8 + PROOF_LEN);
    while (proofs->left > 0 && !proofs->failed) {
        uint64_t count = muckle_read_int(proofs, 8);
        struct muckle_bytes proof = muckle_read(proofs, PROOF_LEN);
        if (tokens->key.len == 0 || count <= tokens->count)
            continue;
        MUCKLE_TRY(secret_for(tokens, prf, count, &secret));
        MUCKLE_TRY(proof_of(muckle_key_bytes(&secret), prf, dHS, &right));
        *behind |= muckle_equal(proof, muckle_key_bytes(&right));
    }
    return MUCKLE_OK;
}

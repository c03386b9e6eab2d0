/*
 * Tokens, by which a node learns that its state is a backup's. At each stage it gives the peer a token for its next
 * count. A peer that proves a token above the count has therefore seen a later stage than this state has.
 */
#ifndef MUCKLE_PROTOCOL_TOKENS_H
#define MUCKLE_PROTOCOL_TOKENS_H

#include "crypto/buffer.h"
#include "crypto/hash.h"

#define MUCKLE_TOKEN_LEN 16
#define MUCKLE_TOKEN_KEY_LEN 32
/* A copy of the state has the key, and can make tokens until it is replaced. So a key serves for a day, */
#define MUCKLE_TOKEN_KEY_AGE 86400
/* and the peer keeps the last token of this many keys. That limits the age of a backup. */
#define MUCKLE_TOKENS_HELD 32

struct muckle_token {
    uint64_t key_time; /* when the issuer made its key, which also names the key */
    uint64_t count;    /* 0 for no token */
    uint8_t secret[MUCKLE_TOKEN_LEN];
};

/* It starts as { 0 }. */
struct muckle_tokens {
    struct muckle_key key; /* ours alone; empty until the first stage */
    uint64_t key_time, count;
    size_t held_count;
    struct muckle_token held[MUCKLE_TOKENS_HELD]; /* from the peer, newest first */
};
#define MUCKLE_TOKENS MUCKLE_DEFER(muckle_tokens_wipe) struct muckle_tokens

static inline void muckle_tokens_wipe(struct muckle_tokens *tokens)
{
    muckle_wipe(tokens, sizeof *tokens);
}

/* Writes the token for the next count, or nothing if there is no key yet. */
MUCKLE_MUST_USE muckle_result muckle_tokens_issue(const struct muckle_tokens *tokens, struct muckle_prf *prf,
                                                  struct muckle_buffer *out);
bool muckle_tokens_key_is_due(const struct muckle_tokens *tokens, int64_t now);
/* For an accepted stage. `next_key` may be empty, and `received` no token. */
void muckle_tokens_advance(struct muckle_tokens *tokens, const struct muckle_key *next_key, int64_t now,
                           const struct muckle_token *received);

/* Proofs hold for the one stage whose dHS they cover. The second reads all that is left, and says if one is ahead. */
MUCKLE_MUST_USE muckle_result muckle_tokens_prove(const struct muckle_tokens *tokens, struct muckle_prf *prf,
                                                  const struct muckle_key *dHS, struct muckle_buffer *out);
MUCKLE_MUST_USE muckle_result muckle_tokens_check(const struct muckle_tokens *tokens, struct muckle_prf *prf,
                                                  const struct muckle_key *dHS, struct muckle_reader *proofs,
                                                  bool *behind);

/* The same layout on the wire and in a stored state. */
void muckle_token_write(const struct muckle_token *token, struct muckle_buffer *out);
void muckle_token_read(struct muckle_token *token, struct muckle_reader *r);

#endif

/* H, F and MAC: SHA-384 and HMAC-SHA-384. */
#ifndef MUCKLE_CRYPTO_HASH_H
#define MUCKLE_CRYPTO_HASH_H

#include <openssl/types.h>

#include "base/bytes.h"
#include "base/error.h"

#define MUCKLE_HASH_LEN 48
#define MUCKLE_KEY_MAX 80 /* the secrets of a post-quantum KEM and of P-384 */

struct muckle_hash {
    uint8_t bytes[MUCKLE_HASH_LEN];
};

/* A secret: an output of F, or of one or two KEMs. An absent one is empty. */
struct muckle_key {
    size_t len;
    uint8_t bytes[MUCKLE_KEY_MAX];
};
#define MUCKLE_WIPED MUCKLE_DEFER(muckle_key_wipe)

static inline void muckle_key_wipe(struct muckle_key *key)
{
    muckle_wipe(key, sizeof *key);
}

static inline struct muckle_bytes muckle_key_bytes(const struct muckle_key *key)
{
    return muckle_bytes_at(key->bytes, key->len);
}

static inline struct muckle_bytes muckle_hash_bytes(const struct muckle_hash *hash)
{
    return MUCKLE_ARRAY(hash->bytes);
}

MUCKLE_MUST_USE muckle_result muckle_digest(struct muckle_hash *out, struct muckle_bytes data);

/* A running H. It starts as { 0 }. */
struct muckle_transcript {
    EVP_MD_CTX *context, *copy; /* a hash so far is finished in the copy */
    bool hashed;                /* nothing has been added since */
    struct muckle_hash so_far;
};
MUCKLE_MUST_USE muckle_result muckle_transcript_add(struct muckle_transcript *t, struct muckle_bytes data);
MUCKLE_MUST_USE muckle_result muckle_transcript_hash(struct muckle_transcript *t, struct muckle_hash *out);
void muckle_transcript_free(struct muckle_transcript *t);

/* An HMAC context for many calls; it starts as { 0 }. It holds its last key until it is freed. */
struct muckle_prf {
    EVP_MAC_CTX *context;
    struct muckle_key key;
};
#define MUCKLE_PRF MUCKLE_DEFER(muckle_prf_free) struct muckle_prf
void muckle_prf_free(struct muckle_prf *prf);

/* F(k, label, x) = HMAC(k, label || 0x00 || x). `out` may be the key or x. */
MUCKLE_MUST_USE muckle_result muckle_f(struct muckle_prf *prf, struct muckle_key *out, struct muckle_bytes k,
                                       const char *label, struct muckle_bytes x);
MUCKLE_MUST_USE muckle_result muckle_mac(struct muckle_prf *prf, struct muckle_key *out, struct muckle_bytes k,
                                         struct muckle_bytes message);

#endif

/* AES-256-GCM and ChaCha20-Poly1305, keyed by a traffic secret that counts its own nonces. */
#ifndef MUCKLE_CRYPTO_AEAD_H
#define MUCKLE_CRYPTO_AEAD_H

#include "crypto/buffer.h"
#include "crypto/hash.h"

#define MUCKLE_AEAD_KEY_LEN 32
#define MUCKLE_AEAD_IV_LEN 12
#define MUCKLE_AEAD_TAG_LEN 16

/* The numbers are those on the wire. */
enum {
    MUCKLE_AES_256_GCM = 1,
    MUCKLE_CHACHA20_POLY1305 = 2
};

/* NULL if there is none. */
const char *muckle_aead_name(unsigned aead);

/* It starts as { 0 }, and serves one direction: it only seals, or only opens. */
struct muckle_traffic {
    EVP_CIPHER_CTX *context;
    uint8_t iv[MUCKLE_AEAD_IV_LEN];
    uint64_t counter;
};

/* key = F(S, "key", "")[0:32] and iv = F(S, "iv", "")[0:12] */
MUCKLE_MUST_USE muckle_result muckle_traffic_keys(struct muckle_prf *prf, const struct muckle_key *secret,
                                                  struct muckle_key *key, struct muckle_key *iv);
MUCKLE_MUST_USE muckle_result muckle_traffic_start(struct muckle_traffic *t, struct muckle_prf *prf, unsigned aead,
                                                   const struct muckle_key *secret);
void muckle_traffic_free(struct muckle_traffic *t);

/* Appends the ciphertext of plain || trailer, and the tag. No input may point into `out`. */
MUCKLE_MUST_USE muckle_result muckle_seal(struct muckle_traffic *t, struct muckle_bytes associated,
                                          struct muckle_bytes plain, struct muckle_bytes trailer,
                                          struct muckle_buffer *out);
/* Appends the plaintext, or appends nothing and gives MUCKLE_ERR_AUTH. */
MUCKLE_MUST_USE muckle_result muckle_open(struct muckle_traffic *t, struct muckle_bytes associated,
                                          struct muckle_bytes sealed, struct muckle_buffer *out);

#endif

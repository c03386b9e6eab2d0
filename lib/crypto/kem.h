/* Every KEM behind one interface. The curves are KEMs too: a ciphertext is a fresh public key. */
#ifndef MUCKLE_CRYPTO_KEM_H
#define MUCKLE_CRYPTO_KEM_H

#include "crypto/buffer.h"
#include "crypto/hash.h"

/* This project's UUID arc, for keys that have no standard OID. */
#define MUCKLE_OID_ARC "2.25.53982438875742786613639046376978658843"
#define MUCKLE_KEM_SEED_MAX 112

struct muckle_kem;

/* Once made, a key does not change, so threads may share it. */
struct muckle_kem_key {
    const struct muckle_kem *kem;
    void *inner; /* the implementation's own form */
    bool has_secret;
    const uint8_t *pk; /* kem->pk_len bytes: own_pk, unless they are borrowed */
    uint8_t own_pk[];
};

/* Buffers have the lengths that the table states. MUCKLE_ERR_MALFORMED is for a key or ciphertext that is invalid. */
struct muckle_kem_ops {
    /* Sets inner and own_pk. The seed is NULL for a KEM whose seed_len is 0, which then draws its own key. */
    muckle_result (*from_seed)(struct muckle_kem_key *key, const uint8_t *seed);
    /* Checks pk, and may set inner: a hub holds one for each peer. NULL if any bytes will do. */
    muckle_result (*from_public)(struct muckle_kem_key *key);
    /* Sets inner from a private key that OpenSSL has read. NULL for a KEM that it does not know. */
    muckle_result (*from_pkey)(struct muckle_kem_key *key, EVP_PKEY *pkey);
    muckle_result (*encaps)(const struct muckle_kem_key *key, uint8_t *ct, uint8_t *ss);
    muckle_result (*decaps)(const struct muckle_kem_key *key, const uint8_t *ct, uint8_t *ss);
    /* Wipes and frees inner, which may be NULL. */
    void (*free)(struct muckle_kem_key *key);
};

struct muckle_kem {
    const char *name, *alias;
    uint16_t id;             /* on the wire */
    const char *oid, *curve; /* of a long-term key; the second only for a NIST curve */
    bool classical;
    bool quick; /* an operation takes tens of microseconds, on any processor of today */
    size_t pk_len, ct_len, ss_len, seed_len;
    const struct muckle_kem_ops *ops;
    const void *params; /* for ops */
};

/* Each gives NULL if there is none. Names and aliases match in any letter case. */
const struct muckle_kem *muckle_kem_at(size_t index);
const struct muckle_kem *muckle_kem_by_name(struct muckle_bytes name);
const struct muckle_kem *muckle_kem_by_id(uint64_t id);
const struct muckle_kem *muckle_kem_by_oid(const char *oid); /* for a NIST curve, the curve's */

MUCKLE_MUST_USE muckle_result muckle_kem_generate(struct muckle_kem_key **key, const struct muckle_kem *kem);
/* A wrong length is MUCKLE_ERR_MALFORMED, with a text in err. */
MUCKLE_MUST_USE muckle_result muckle_kem_from_seed(struct muckle_kem_key **key, const struct muckle_kem *kem,
                                                   struct muckle_bytes seed, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_kem_from_public(struct muckle_kem_key **key, const struct muckle_kem *kem,
                                                     struct muckle_bytes pk, muckle_error *err);
/* The same with no copy, so `pk` must outlast the key. */
MUCKLE_MUST_USE muckle_result muckle_kem_borrow_public(struct muckle_kem_key **key, const struct muckle_kem *kem,
                                                       struct muckle_bytes pk, muckle_error *err);
/* For a private key with no seed: P-384's, or ML-KEM's when it is stored expanded. */
MUCKLE_MUST_USE muckle_result muckle_kem_from_pkey(struct muckle_kem_key **key, const struct muckle_kem *kem,
                                                   EVP_PKEY *pkey);
void muckle_kem_key_free(struct muckle_kem_key **key);
#define MUCKLE_KEM_KEY MUCKLE_DEFER(muckle_kem_key_free) struct muckle_kem_key

/* Both append: the ciphertext to ct, and the secret to ss, so that two KEMs can fill one. */
MUCKLE_MUST_USE muckle_result muckle_kem_encaps(const struct muckle_kem_key *key, struct muckle_buffer *ct,
                                                struct muckle_key *ss, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_kem_decaps(const struct muckle_kem_key *key, struct muckle_bytes ct,
                                                struct muckle_key *ss, muckle_error *err);

static inline struct muckle_bytes muckle_kem_public(const struct muckle_kem_key *key)
{
    return muckle_bytes_at(key->pk, key->kem->pk_len);
}

extern const struct muckle_kem muckle_x25519, muckle_p384, muckle_ml_kem_512, muckle_ml_kem_768, muckle_ml_kem_1024;
extern const struct muckle_kem muckle_hqc_kem_1, muckle_hqc_kem_3, muckle_hqc_kem_5;
extern const struct muckle_kem muckle_frodo_kem_640, muckle_frodo_kem_976, muckle_frodo_kem_1344;

#endif

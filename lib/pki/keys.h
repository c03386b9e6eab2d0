/* Long-term keys of either sort, KEM or signing, and their public form, the SubjectPublicKeyInfo. */
#ifndef MUCKLE_PKI_KEYS_H
#define MUCKLE_PKI_KEYS_H

#include "crypto/kem.h"
#include "crypto/signature.h"
#include "pki/label.h"

enum {
    MUCKLE_POST_QUANTUM,
    MUCKLE_CLASSICAL,
    MUCKLE_HALVES
};

/* Either KEM keys or signing keys. The post-quantum half is always there, and the classical one if hybrid. */
struct muckle_keys {
    struct muckle_kem_key *kem[MUCKLE_HALVES];
    struct muckle_sig_key *sig[MUCKLE_HALVES];
};
#define MUCKLE_KEYS MUCKLE_DEFER(muckle_keys_free) struct muckle_keys
void muckle_keys_free(struct muckle_keys *keys);

/* A row of the two tables. `name` is NULL for an algorithm that is absent or unknown. */
struct muckle_key_type {
    const struct muckle_kem *kem; /* P-384 has both, until muckle_key_type_beside() has chosen */
    const struct muckle_sig *sig;
    const char *name, *oid, *curve;
    size_t half, pk_len, seed_len;
    struct muckle_bytes id; /* the AlgorithmIdentifier that it was read from, if any */
};
struct muckle_key_type muckle_key_type_of(const struct muckle_kem *kem, const struct muckle_sig *sig);
/* A classical key has the sort of its post-quantum partner. The result has no name if it cannot. */
struct muckle_key_type muckle_key_type_beside(struct muckle_key_type classical, const struct muckle_key_type *pq);
/* The classical algorithms that can stand beside this one. */
struct muckle_label muckle_partners_label(const struct muckle_key_type *pq);
/* Whether it can be a certificate's usual key, which OpenSSL must be able to read. */
bool muckle_key_type_stands_alone(const struct muckle_key_type *type);

/* Reads an AlgorithmIdentifier. Of ours, only the NIST curves have a parameter. */
MUCKLE_MUST_USE muckle_result muckle_key_type_read(struct muckle_key_type *type, struct muckle_reader *r);
void muckle_key_type_put(struct muckle_buffer *out, const struct muckle_key_type *type);

/* A public key, borrowed and not yet imported. */
struct muckle_public {
    struct muckle_key_type type;
    struct muckle_bytes pk;
    bool compressed; /* a point on one of our curves, in a form that only OpenSSL reads: the type has no name */
};

/* MUCKLE_ERR_MALFORMED, with no text, for bad DER or a wrong length. An unknown algorithm is no failure. */
MUCKLE_MUST_USE muckle_result muckle_public_read(struct muckle_public *key, struct muckle_bytes spki);
void muckle_public_put(struct muckle_buffer *out, const struct muckle_public *key);
bool muckle_public_equal(const struct muckle_public *a, const struct muckle_public *b);
/* The algorithms, and one fingerprint: the first 24 bytes of H(post-quantum key || classical key). One may be absent.
 */
struct muckle_label muckle_pair_label(const struct muckle_public pair[MUCKLE_HALVES]);
struct muckle_label muckle_keys_label(const struct muckle_keys *keys);

struct muckle_public muckle_keys_public(const struct muckle_keys *keys, size_t half);
/* Fills the key's half, which must be empty. MUCKLE_ERR_MALFORMED, with no text, for a key that is invalid. */
MUCKLE_MUST_USE muckle_result muckle_keys_import(struct muckle_keys *keys, const struct muckle_public *key);
/* The same, but the key's bytes must outlast `keys`. */
MUCKLE_MUST_USE muckle_result muckle_keys_borrow(struct muckle_keys *keys, const struct muckle_public *key);

#endif

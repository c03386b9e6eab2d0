/* ML-DSA, EdDSA and ECDSA behind one interface. */
#ifndef MUCKLE_CRYPTO_SIGNATURE_H
#define MUCKLE_CRYPTO_SIGNATURE_H

#include <openssl/types.h>

#include "crypto/buffer.h"

#define MUCKLE_SIG_SEED_LEN 32 /* of ML-DSA and Ed25519 */

struct muckle_sig;
/* The key and the signature have the lengths that the row states. */
typedef muckle_result muckle_verifier(const struct muckle_sig *sig, struct muckle_bytes pk, struct muckle_bytes message,
                                      struct muckle_bytes signature);

struct muckle_sig {
    const char *name;
    const char *oid;
    bool classical;
    size_t pk_len, sig_len, seed_len;
    const char *curve, *digest; /* ECDSA's alone, whose keys have no seed: the curve's OID, and the hash */
    muckle_verifier *verify;
};

/* Once made, a key does not change, so threads may share it. */
struct muckle_sig_key {
    const struct muckle_sig *sig;
    EVP_PKEY *pkey; /* a private key's alone */
    uint8_t pk[];   /* sig->pk_len bytes */
};

/* Each gives NULL if there is none. Names match in any letter case. */
const struct muckle_sig *muckle_sig_at(size_t index);
const struct muckle_sig *muckle_sig_by_name(struct muckle_bytes name);
const struct muckle_sig *muckle_sig_by_oid(const char *oid); /* for a NIST curve, the curve's */

/* A wrong length is MUCKLE_ERR_MALFORMED. */
MUCKLE_MUST_USE muckle_result muckle_sig_from_seed(struct muckle_sig_key **key, const struct muckle_sig *sig,
                                                   struct muckle_bytes seed);
MUCKLE_MUST_USE muckle_result muckle_sig_from_public(struct muckle_sig_key **key, const struct muckle_sig *sig,
                                                     struct muckle_bytes pk);
/* Takes its own reference. */
MUCKLE_MUST_USE muckle_result muckle_sig_from_pkey(struct muckle_sig_key **key, const struct muckle_sig *sig,
                                                   EVP_PKEY *pkey);
void muckle_sig_key_free(struct muckle_sig_key **key);

/* Appends sig_len bytes. ML-DSA and EdDSA are pure, with an empty context; ECDSA gives r || s. */
MUCKLE_MUST_USE muckle_result muckle_sign(const struct muckle_sig_key *key, struct muckle_bytes message,
                                          struct muckle_buffer *signature);
/* MUCKLE_ERR_AUTH for a signature that is wrong. */
MUCKLE_MUST_USE muckle_result muckle_verify(const struct muckle_sig *sig, struct muckle_bytes pk,
                                            struct muckle_bytes message, struct muckle_bytes signature);

static inline struct muckle_bytes muckle_sig_public(const struct muckle_sig_key *key)
{
    return muckle_bytes_at(key->pk, key->sig->pk_len);
}

extern const struct muckle_sig muckle_ed25519, muckle_ed448, muckle_ecdsa_p256, muckle_ecdsa_p384;
extern const struct muckle_sig muckle_ml_dsa_44, muckle_ml_dsa_65, muckle_ml_dsa_87;

#endif

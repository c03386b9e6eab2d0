/*
 * What we take from AWS-LC, on plain bytes. AWS-LC has OpenSSL's names, so sealed.c is linked with it into one object
 * that shows these functions alone (cmake/AwsLc.cmake). No type of either library may appear here.
 */
#ifndef MUCKLE_AWS_LC_SEALED_H
#define MUCKLE_AWS_LC_SEALED_H

#include "base/bytes.h"
#include "base/error.h"

#define MUCKLE_ML_KEM_SEED_LEN 64
#define MUCKLE_ML_KEM_SECRET_LEN 32 /* of the shared secret, and of the randomness m */

/* The lengths of ML-KEM's parts. That of ek names the parameter set. */
struct muckle_ml_kem_lengths {
    size_t ek, dk, ct;
};

const char *muckle_aws_lc_version(void);

void muckle_aws_lc_x25519_public(uint8_t *pk, const uint8_t *sk);
/* MUCKLE_ERR_MALFORMED for a point of low order. */
MUCKLE_MUST_USE muckle_result muckle_aws_lc_x25519(uint8_t *ss, const uint8_t *sk, const uint8_t *pk);

MUCKLE_MUST_USE muckle_result muckle_aws_lc_ml_kem_keygen(struct muckle_ml_kem_lengths len, uint8_t *ek, uint8_t *dk,
                                                          const uint8_t *seed);
MUCKLE_MUST_USE muckle_result muckle_aws_lc_ml_kem_encaps(struct muckle_ml_kem_lengths len, uint8_t *ct, uint8_t *ss,
                                                          const uint8_t *ek, const uint8_t *m);
MUCKLE_MUST_USE muckle_result muckle_aws_lc_ml_kem_decaps(struct muckle_ml_kem_lengths len, uint8_t *ss,
                                                          const uint8_t *dk, const uint8_t *ct);

/* Ed25519 or ML-DSA, by the key's length. MUCKLE_ERR_AUTH for a signature that is wrong. */
MUCKLE_MUST_USE muckle_result muckle_aws_lc_verify(struct muckle_bytes pk, struct muckle_bytes message,
                                                   struct muckle_bytes signature);

#endif

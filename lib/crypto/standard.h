/* The standard algorithms, which a library implements: OpenSSL, or for some of them AWS-LC (lib/aws_lc/). */
#ifndef MUCKLE_CRYPTO_STANDARD_H
#define MUCKLE_CRYPTO_STANDARD_H

#include "crypto/kem.h"
#include "crypto/signature.h"

/* This build's choice, for what both libraries offer. */
#ifdef MUCKLE_AWS_LC
#define MUCKLE_CHOSEN(name) muckle_##name##_by_aws_lc
#else
#define MUCKLE_CHOSEN(name) muckle_##name##_by_openssl
#endif

extern const struct muckle_kem_ops muckle_x25519_by_openssl, muckle_ml_kem_by_openssl, muckle_p384_by_openssl;
extern const struct muckle_kem_ops muckle_x25519_by_aws_lc, muckle_ml_kem_by_aws_lc;
muckle_verifier muckle_verify_by_openssl, muckle_verify_by_aws_lc;

/* OpenSSL's form of a public key saves time at each use, and with ML-KEM takes 8 kB. So only this many keep it. */
#define MUCKLE_IMPORTED_MAX 128

/* For both: the modulus check of FIPS 203, 7.2. */
MUCKLE_MUST_USE muckle_result muckle_ml_kem_check(struct muckle_kem_key *key);

#endif

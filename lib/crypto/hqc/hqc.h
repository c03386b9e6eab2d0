/* HQC, after the specification of 2025-08-22; docs/kems.md says which variant exactly. Every function is deterministic,
 * trusts its buffers to have the lengths in the parameters, and leaves no secret on the stack. */
#ifndef MUCKLE_CRYPTO_HQC_HQC_H
#define MUCKLE_CRYPTO_HQC_HQC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "crypto/machine/cpu.h"

enum {
    MUCKLE_HQC_SEED_LEN = 32, /* also of theta, K and H(pk) */
    MUCKLE_HQC_SALT_LEN = 16,
    MUCKLE_HQC_MAX_K = 32,
    MUCKLE_HQC_MAX_N1 = 90,
    MUCKLE_HQC_MAX_WEIGHT = 149,
    MUCKLE_HQC_MAX_PK_LEN = 7237,
    MUCKLE_HQC_MAX_CT_LEN = 14421,
    MUCKLE_HQC_POLY_BYTES = 7424, /* the longest vector, rounded up to four of the widest registers */
};

struct muckle_hqc_params {
    uint32_t n;
    uint32_t n_reciprocal; /* floor(2^32 / n), so that no remainder needs a division */
    size_t n_len;          /* bytes of a full vector */
    size_t n1;             /* Reed-Solomon symbols: k + 2 delta */
    size_t n2;             /* bits for each symbol: copies of a 128-bit Reed-Muller word */
    size_t k;
    size_t delta;
    size_t w;
    size_t wr;
    uint8_t g[64]; /* the Reed-Solomon generator, from g_0 up and without its leading 1 */
    size_t pk_len;
    size_t ct_len;
};

extern const struct muckle_hqc_params muckle_hqc_1, muckle_hqc_3, muckle_hqc_5;

/* An element of GF(2)[X]/(X^n - 1), in the byte order of the wire and zero from bit n on. */
struct muckle_hqc_poly {
    uint8_t bytes[MUCKLE_HQC_POLY_BYTES];
};

struct muckle_hqc_public_key {
    struct muckle_hqc_poly h;
    struct muckle_hqc_poly s;
    const struct muckle_hqc_params *params;
    uint8_t pk_hash[MUCKLE_HQC_SEED_LEN];
    uint8_t pk[MUCKLE_HQC_MAX_PK_LEN];
};

struct muckle_hqc_private_key {
    struct muckle_hqc_public_key public_key;
    struct muckle_hqc_poly y; /* kept, so that decapsulation never runs the rejection sampler */
    uint8_t seed_dk[MUCKLE_HQC_SEED_LEN];
    uint8_t sigma[MUCKLE_HQC_MAX_K];
};

/* seed is seed_kem. */
void muckle_hqc_keygen(enum muckle_cpu_path path, const struct muckle_hqc_params *params,
                       struct muckle_hqc_private_key *key, const uint8_t *seed);

/* Returns false if s has a bit set past its n bits, as no generated key does. */
__attribute__((warn_unused_result)) bool muckle_hqc_import(enum muckle_cpu_path path,
                                                           const struct muckle_hqc_params *params,
                                                           struct muckle_hqc_public_key *key, const uint8_t *pk);

/* random is m || salt. */
void muckle_hqc_encaps(enum muckle_cpu_path path, const struct muckle_hqc_public_key *key, uint8_t *ct, uint8_t *ss,
                       const uint8_t *random);

/* Never fails: a ciphertext that is not honest gives a secret that its sender cannot know. */
void muckle_hqc_decaps(enum muckle_cpu_path path, const struct muckle_hqc_private_key *key, uint8_t *ss,
                       const uint8_t *ct);

#endif

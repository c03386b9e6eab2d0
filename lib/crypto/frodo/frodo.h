/* FrodoKEM, salted, with SHAKE; docs/kems.md says which variant exactly. Every function is deterministic, trusts its
 * buffers to have the lengths in the parameters, and leaves no secret on the stack. */
#ifndef MUCKLE_CRYPTO_FRODO_FRODO_H
#define MUCKLE_CRYPTO_FRODO_FRODO_H

#include <stddef.h>
#include <stdint.h>

#include "crypto/keccak/keccak.h"
#include "crypto/machine/cpu.h"

enum {
    MUCKLE_FRODO_NBAR = 8,
    MUCKLE_FRODO_SEED_A_LEN = 16,
    MUCKLE_FRODO_MAX_N = 1344,
    MUCKLE_FRODO_MAX_LEN = 32,
    MUCKLE_FRODO_MAX_PK_LEN = 21520,
    MUCKLE_FRODO_MAX_CT_LEN = 21696,
    /* Entries from one row of a matrix to the next: the longest row, and a cache line for Keccak to run over. */
    MUCKLE_FRODO_STRIDE = MUCKLE_FRODO_MAX_N + 32,
};

struct muckle_frodo_params {
    size_t n;
    unsigned d;                    /* q = 2^D */
    unsigned b;                    /* message bits in one matrix entry */
    size_t len;                    /* bytes of s, mu, k, pkh and ss; seedSE and the salt have twice as many */
    enum muckle_keccak_function f; /* the hash for everything but A */
    size_t cdf_len;
    uint16_t cdf[12]; /* the noise table, less its last entry, which no sample exceeds */
    size_t pk_len;
    size_t ct_len;
};

extern const struct muckle_frodo_params muckle_frodo_640, muckle_frodo_976, muckle_frodo_1344;

/* An 8 x n matrix, or the transpose of an n x 8 one. Entries are reduced modulo q only when they are packed. */
struct muckle_frodo_matrix {
    uint16_t row[MUCKLE_FRODO_NBAR][MUCKLE_FRODO_STRIDE];
};

struct muckle_frodo_public_key {
    const struct muckle_frodo_params *params;
    uint8_t pkh[MUCKLE_FRODO_MAX_LEN];
    uint8_t pk[MUCKLE_FRODO_MAX_PK_LEN];
};

struct muckle_frodo_private_key {
    struct muckle_frodo_public_key public_key;
    uint8_t s[MUCKLE_FRODO_MAX_LEN];
    struct muckle_frodo_matrix s_transposed;
};

/* seed is s || seedSE || z. */
void muckle_frodo_keygen(enum muckle_cpu_path path, const struct muckle_frodo_params *params,
                         struct muckle_frodo_private_key *key, const uint8_t *seed);

/* Every string of the right length is a public key. */
void muckle_frodo_import(enum muckle_cpu_path path, const struct muckle_frodo_params *params,
                         struct muckle_frodo_public_key *key, const uint8_t *pk);

/* random is mu || salt. */
void muckle_frodo_encaps(enum muckle_cpu_path path, const struct muckle_frodo_public_key *key, uint8_t *ct, uint8_t *ss,
                         const uint8_t *random);

/* Never fails: a ciphertext that is not honest gives a secret that its sender cannot know. */
void muckle_frodo_decaps(enum muckle_cpu_path path, const struct muckle_frodo_private_key *key, uint8_t *ss,
                         const uint8_t *ct);

#endif

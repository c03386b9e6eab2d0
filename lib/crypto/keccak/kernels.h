/* The part of Keccak that exists once for each instruction set. */
#ifndef MUCKLE_CRYPTO_KECCAK_KERNELS_H
#define MUCKLE_CRYPTO_KECCAK_KERNELS_H

#include "crypto/keccak/keccak.h"

enum {
    MUCKLE_KECCAK_ROUNDS = 24,
    MUCKLE_SHAKE128_LANES = MUCKLE_SHAKE128_RATE / 8,
};

/* Eight states, lane by lane, so that a vector holds the same lane of neighbouring states. */
struct muckle_keccak_x8 {
    uint64_t lanes[MUCKLE_KECCAK_LANES][8];
};

struct muckle_keccak_kernels {
    void (*permute)(uint64_t *lanes);
    void (*permute_pair)(uint64_t *first, uint64_t *second);
    /* Squeezes eight SHAKE128 states that have absorbed their padding. Lays out the streams as muckle_shake128_x8. */
    void (*squeeze_x8)(uint8_t *out, size_t stride, size_t len, const struct muckle_keccak_x8 *states);
};

extern const struct muckle_keccak_kernels muckle_keccak_portable, muckle_keccak_avx2, muckle_keccak_avx512;
extern const uint64_t muckle_keccak_round_constants[MUCKLE_KECCAK_ROUNDS];

#endif

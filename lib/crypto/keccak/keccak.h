/* SHA-3 and SHAKE (FIPS 202) for FrodoKEM and HQC. OpenSSL's cannot run several states side by side, which is where
 * FrodoKEM spends its time. */
#ifndef MUCKLE_CRYPTO_KECCAK_KECCAK_H
#define MUCKLE_CRYPTO_KECCAK_KECCAK_H

#include <stddef.h>
#include <stdint.h>

#include "crypto/machine/cpu.h"

enum muckle_keccak_function {
    MUCKLE_SHAKE128,
    MUCKLE_SHAKE256,
    MUCKLE_SHA3_256,
    MUCKLE_SHA3_512,
};

enum {
    MUCKLE_KECCAK_LANES = 25,
    MUCKLE_SHAKE128_RATE = 168,
    MUCKLE_SHAKE128_X8_INPUT_BYTES = 18,
    MUCKLE_SHAKE128_X8_SLACK = 24,
};

/* A sponge: init, absorb any number of times, finish, then squeeze any number of times. */
struct muckle_keccak {
    uint64_t lanes[MUCKLE_KECCAK_LANES];
    const struct muckle_keccak_kernels *kernels;
    size_t rate;
    size_t position;
    uint8_t suffix;
};

void muckle_keccak_init(struct muckle_keccak *sponge, enum muckle_cpu_path path, enum muckle_keccak_function function);
void muckle_keccak_absorb(struct muckle_keccak *sponge, const uint8_t *in, size_t len);
void muckle_keccak_finish(struct muckle_keccak *sponge);
void muckle_keccak_squeeze(struct muckle_keccak *sponge, uint8_t *out, size_t len);

/* A sponge with input waiting. A vector permutes two states in about the time of one, so it absorbs that input almost
 * for free while another sponge is squeezed. It starts as a fresh sponge; `end` may move on as more input is ready. */
struct muckle_keccak_passenger {
    struct muckle_keccak sponge;
    const uint8_t *next, *end;
};

/* As muckle_keccak_squeeze, and the passenger, unless NULL, takes a block of its input at each permutation. */
void muckle_keccak_squeeze_with(struct muckle_keccak *sponge, uint8_t *out, size_t len,
                                struct muckle_keccak_passenger *passenger);
/* Absorbs what still waits, and gives the passenger's sponge for ordinary use. */
struct muckle_keccak *muckle_keccak_catch_up(struct muckle_keccak_passenger *passenger);

/* Eight SHAKE128 streams at once, from eight inputs of MUCKLE_SHAKE128_X8_INPUT_BYTES that lie end to end. Stream i
 * goes to out + i * stride, which needs room for len rounded up to the rate, plus MUCKLE_SHAKE128_X8_SLACK. */
void muckle_shake128_x8(enum muckle_cpu_path path, uint8_t *out, size_t stride, size_t len, const uint8_t *in);

#endif

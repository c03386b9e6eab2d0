/* The part of HQC that is compiled once for each instruction set. */
#ifndef MUCKLE_CRYPTO_HQC_KERNELS_H
#define MUCKLE_CRYPTO_HQC_KERNELS_H

#include "crypto/hqc/hqc.h"

/* A vector of low weight, as the distinct positions of its ones. Every n is below 2^16. */
struct muckle_hqc_support {
    size_t weight;
    uint16_t position[(MUCKLE_HQC_MAX_WEIGHT + 7) / 8 * 8];
};

struct muckle_hqc_kernels {
    /* out += a * b */
    void (*add_product)(const struct muckle_hqc_params *params, struct muckle_hqc_poly *out,
                        const struct muckle_hqc_poly *a, const struct muckle_hqc_poly *b);
    /* out += the vector with that support */
    void (*add_support)(const struct muckle_hqc_params *params, struct muckle_hqc_poly *out,
                        const struct muckle_hqc_support *support);
    /* The n1 symbols whose repeated Reed-Muller words are nearest to the blocks of `noisy`. */
    void (*decode_reed_muller)(const struct muckle_hqc_params *params, uint8_t *symbols, const uint8_t *noisy);
};

extern const struct muckle_hqc_kernels muckle_hqc_portable, muckle_hqc_avx2, muckle_hqc_avx512;

#endif

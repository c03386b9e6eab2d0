/* The part of FrodoKEM that is compiled once for each instruction set. The kernels work in whole vectors, so they read
 * and write entries past column n, up to the next multiple of 32. */
#ifndef MUCKLE_CRYPTO_FRODO_KERNELS_H
#define MUCKLE_CRYPTO_FRODO_KERNELS_H

#include "crypto/frodo/frodo.h"

struct muckle_frodo_kernels {
    /* Turns uniform words into noise, in place. */
    void (*sample)(const struct muckle_frodo_params *params, uint16_t *words, size_t count);
    /* out += x * transpose(y), where out is 8 x 8, row by row. One of x and y must be zero past column n. */
    void (*add_product_transposed)(uint16_t *out, const struct muckle_frodo_matrix *x,
                                   const struct muckle_frodo_matrix *y, size_t n);
    /* out += (eight columns of s, from `first`) * rows. */
    void (*add_product)(struct muckle_frodo_matrix *out, const struct muckle_frodo_matrix *s, size_t first,
                        const struct muckle_frodo_matrix *rows, size_t n);
};

extern const struct muckle_frodo_kernels muckle_frodo_portable, muckle_frodo_avx2, muckle_frodo_avx512;

#endif

/* The kernels of kernels.h, for vectors of any width. */

#include "crypto/kernel/vector.h"

enum {
    NBAR = MUCKLE_FRODO_NBAR
};

KERNEL void sample(const struct muckle_frodo_params *params, uint16_t *words, size_t count)
{
    for (size_t j = 0; j < count; j += LANES_16) {
        vec_u16 r = *(vec_u16 *)&words[j];
        vec_u16 negative = -(r & 1);
        vec_u16 magnitude = { 0 };

        for (size_t i = 0; i < params->cdf_len; i++) {
            magnitude += (params->cdf[i] - (r >> 1)) >> 15;
        }
        *(vec_u16 *)&words[j] = (magnitude ^ negative) - negative;
    }
}

KERNEL_INLINE uint16_t sum_of_lanes(vec_u16 x)
{
    uint16_t sum = 0;

    for (size_t i = 0; i < LANES_16; i++) {
        sum = (uint16_t)(sum + x[i]);
    }
    return sum;
}

KERNEL void add_product_transposed(uint16_t *out, const struct muckle_frodo_matrix *x,
                                   const struct muckle_frodo_matrix *y, size_t n)
{
    for (size_t i = 0; i < NBAR; i++, out += NBAR) {
        vec_u16 sums[NBAR] = { 0 };

        for (size_t j = 0; j < n; j += LANES_16) {
            UNROLLED
            for (size_t k = 0; k < NBAR; k++) {
                sums[k] += *(const vec_u16 *)&x->row[i][j] * *(const vec_u16 *)&y->row[k][j];
            }
        }
        UNROLLED
        for (size_t k = 0; k < NBAR; k++) {
            out[k] = (uint16_t)(out[k] + sum_of_lanes(sums[k]));
        }
    }
}

KERNEL void add_product(struct muckle_frodo_matrix *out, const struct muckle_frodo_matrix *s, size_t first,
                        const struct muckle_frodo_matrix *rows, size_t n)
{
    for (size_t i = 0; i < NBAR; i++) {
        vec_u16 factors[NBAR];

        UNROLLED
        for (size_t k = 0; k < NBAR; k++) {
            factors[k] = (vec_u16){ 0 } + s->row[i][first + k];
        }
        for (size_t j = 0; j < n; j += LANES_16) {
            vec_u16 sum = *(vec_u16 *)&out->row[i][j];

            UNROLLED
            for (size_t k = 0; k < NBAR; k++) {
                sum += factors[k] * *(const vec_u16 *)&rows->row[k][j];
            }
            *(vec_u16 *)&out->row[i][j] = sum;
        }
    }
}

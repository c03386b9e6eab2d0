/* The kernels of kernels.h, for vectors of any width. */

#include "crypto/machine/endian.h"
#include "crypto/machine/vector.h"

enum {
    NBAR = MUCKLE_FRODO_NBAR,
    GROUP = VECTOR_BYTES == 64 ? 2 : 1, /* output rows that share each load; AVX-512 has the registers for two */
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

/* Halves the lanes of two vectors by adding neighbours: a's sums go to the low half of every 2 * `bits` bits, and b's
 * to the high half. */
KERNEL_INLINE vec_u16 fold(vec_u16 a, vec_u16 b, unsigned bits, uint64_t low_halves)
{
    vec_u64 a_sums = (vec_u64)(a + (vec_u16)((vec_u64)a >> bits));
    vec_u64 b_sums = (vec_u64)(b + (vec_u16)((vec_u64)b << bits));

    return (vec_u16)((a_sums & low_halves) | (b_sums & ~low_halves));
}

/* out[k] += the sum of the lanes of x[k], for four vectors. */
KERNEL_INLINE void add_lanes(uint16_t *out, const vec_u16 *x)
{
    typedef uint16_t four __attribute__((vector_size(8), aligned(1), may_alias));
    union {
        vec_u16 whole;
        four parts[VECTOR_BYTES / 8];
    } folded = { fold(fold(x[0], x[1], 16, 0x0000FFFF0000FFFF), fold(x[2], x[3], 16, 0x0000FFFF0000FFFF), 32,
                      0xFFFFFFFF) };
    four sum = folded.parts[0];

    UNROLLED
    for (size_t i = 1; i < VECTOR_BYTES / 8; i++) {
        sum += folded.parts[i];
    }
    *(four *)out += MUCKLE_BIG_ENDIAN ? (four){ sum[3], sum[2], sum[1], sum[0] } : sum;
}

KERNEL void add_product_transposed(uint16_t *out, const struct muckle_frodo_matrix *x,
                                   const struct muckle_frodo_matrix *y, size_t n)
{
    for (size_t i = 0; i < NBAR; i += GROUP) {
        vec_u16 sums[GROUP * NBAR];

        UNROLLED
        for (size_t t = 0; t < GROUP * NBAR; t++) {
            sums[t] = (vec_u16){ 0 };
        }
        for (size_t j = 0; j < n; j += LANES_16) {
            UNROLLED
            for (size_t t = 0; t < GROUP * NBAR; t++) {
                sums[t] += *(const vec_u16 *)&x->row[i + t / NBAR][j] * *(const vec_u16 *)&y->row[t % NBAR][j];
            }
        }
        UNROLLED
        for (size_t t = 0; t < GROUP * NBAR; t += 4) {
            add_lanes(out + NBAR * i + t, sums + t);
        }
    }
}

KERNEL void add_product(struct muckle_frodo_matrix *out, const struct muckle_frodo_matrix *s, size_t first,
                        const struct muckle_frodo_matrix *rows, size_t n)
{
    for (size_t i = 0; i < NBAR; i += GROUP) {
        vec_u16 factors[GROUP * NBAR];

        UNROLLED
        for (size_t t = 0; t < GROUP * NBAR; t++) {
            factors[t] = (vec_u16){ 0 } + s->row[i + t / NBAR][first + t % NBAR];
        }
        for (size_t j = 0; j < n; j += LANES_16) {
            vec_u16 sums[GROUP] = { 0 };

            UNROLLED
            for (size_t t = 0; t < GROUP * NBAR; t++) {
                sums[t / NBAR] += factors[t] * *(const vec_u16 *)&rows->row[t % NBAR][j];
            }
            UNROLLED
            for (size_t g = 0; g < GROUP; g++) {
                *(vec_u16 *)&out->row[i + g][j] += sums[g];
            }
        }
    }
}

/* Arithmetic in GF(2)[X]/(X^n - 1), for vectors of any width. The including file supplies multiply_1, the product of
 * two polynomials of one vector each. */

#include "crypto/machine/endian.h"

enum {
    POLY_VECTORS = MUCKLE_HQC_POLY_BYTES / VECTOR_BYTES
};

/* out (2 len vectors) = a * b (len vectors each) */
typedef void multiply_fn(vec_u64 *out, const vec_u64 *a, const vec_u64 *b, size_t len, vec_u64 *scratch);

/* One level of Karatsuba's method. It takes 4 ceil(len / 2) vectors of scratch and hands on the rest. */
KERNEL_INLINE void karatsuba(vec_u64 *out, const vec_u64 *a, const vec_u64 *b, size_t len, vec_u64 *scratch,
                             multiply_fn *multiply_half)
{
    const size_t high = len / 2;
    const size_t low = len - high;
    vec_u64 *a_sum = scratch;
    vec_u64 *b_sum = scratch + low;
    vec_u64 *middle = scratch + 2 * low;

    a_sum[low - 1] = a[low - 1];
    b_sum[low - 1] = b[low - 1];
#pragma GCC unroll 2
    for (size_t i = 0; i < high; i++) {
        a_sum[i] = a[i] ^ a[low + i];
        b_sum[i] = b[i] ^ b[low + i];
    }
    multiply_half(middle, a_sum, b_sum, low, scratch + 4 * low);
    multiply_half(out, a, b, low, scratch + 4 * low);
    multiply_half(out + 2 * low, a + low, b + low, high, scratch + 4 * low);
#pragma GCC unroll 2
    for (size_t i = 0; i < low; i++) {
        vec_u64 shared = out[low + i] ^ out[2 * low + i];
        vec_u64 top = low + i < 2 * high ? out[3 * low + i] : (vec_u64){ 0 };

        out[low + i] = shared ^ middle[i] ^ out[i];
        out[2 * low + i] = shared ^ middle[low + i] ^ top;
    }
}

/* Not through karatsuba(): gcc -Og cannot inline through two function pointers, and stops. */
KERNEL_INLINE void multiply_up_to_2(vec_u64 *out, const vec_u64 *a, const vec_u64 *b, size_t len, vec_u64 *scratch)
{
    vec_u64 middle[2];

    (void)scratch;
    if (len == 1) {
        multiply_1(out, *a, *b);
        return;
    }
    multiply_1(middle, a[0] ^ a[1], b[0] ^ b[1]);
    multiply_1(out, a[0], b[0]);
    multiply_1(out + 2, a[1], b[1]);
    vec_u64 shared = out[1] ^ out[2];
    out[1] = shared ^ middle[0] ^ out[0];
    out[2] = shared ^ middle[1] ^ out[3];
}

/* The last two levels are spelt out with constant lengths, so that they become straight code. */
KERNEL void multiply(vec_u64 *out, const vec_u64 *a, const vec_u64 *b, size_t len, vec_u64 *scratch)
{
    vec_u64 registers[8];

    if (len > 4) {
        karatsuba(out, a, b, len, scratch, multiply);
    } else if (len == 4) {
        karatsuba(out, a, b, 4, registers, multiply_up_to_2);
    } else if (len == 3) {
        karatsuba(out, a, b, 3, registers, multiply_up_to_2);
    } else {
        multiply_up_to_2(out, a, b, len, scratch);
    }
}

KERNEL void add_product(const struct muckle_hqc_params *params, struct muckle_hqc_poly *out,
                        const struct muckle_hqc_poly *a, const struct muckle_hqc_poly *b)
{
    _Alignas(64) uint8_t product[2 * MUCKLE_HQC_POLY_BYTES];
    _Alignas(64) vec_u64 scratch[4 * (POLY_VECTORS + 8)]; /* halving rounds up at fewer than eight levels */
    const size_t last = params->n / 64;                   /* the word that holds bit n; no n is a multiple of 64 */
    const unsigned shift = params->n % 64;

    multiply((vec_u64 *)product, (const vec_u64 *)a->bytes, (const vec_u64 *)b->bytes,
             (params->n_len + VECTOR_BYTES - 1) / VECTOR_BYTES, scratch);

    for (size_t i = 0; i <= last; i++) { /* X^n = 1 */
        const uint8_t *wrapped = product + 8 * (last + i);
        uint64_t word = muckle_load_le64(product + 8 * i) ^ muckle_load_le64(wrapped) >> shift ^
                        muckle_load_le64(wrapped + 8) << (64 - shift);

        word &= i < last ? UINT64_MAX : (UINT64_C(1) << shift) - 1;
        muckle_store_le64(out->bytes + 8 * i, muckle_load_le64(out->bytes + 8 * i) ^ word);
    }
}

/* Offers every position to every word, since a position must not become an address. */
KERNEL void add_support(const struct muckle_hqc_params *params, struct muckle_hqc_poly *out,
                        const struct muckle_hqc_support *support)
{
    enum {
        GROUP = 4
    }; /* vectors that share the loads of one position */
    uint32_t word[MUCKLE_HQC_MAX_WEIGHT];
    uint32_t bit[MUCKLE_HQC_MAX_WEIGHT];
    vec_u32 index[GROUP];

    for (size_t j = 0; j < support->weight; j++) {
        word[j] = support->position[j] / 32U;
        bit[j] = muckle_le32(UINT32_C(1) << support->position[j] % 32U);
    }
    for (uint32_t i = 0; i < GROUP * LANES_32; i++) {
        index[i / LANES_32][i % LANES_32] = i;
    }
    for (size_t done = 0; done < params->n_len; done += sizeof index) {
        vec_u32 ones[GROUP] = { 0 };

        for (size_t j = 0; j < support->weight; j++) {
            UNROLLED
            for (size_t i = 0; i < GROUP; i++) {
                ones[i] |= (vec_u32)(index[i] == word[j]) & bit[j];
            }
        }
        UNROLLED
        for (size_t i = 0; i < GROUP; i++) {
            ((vec_u32 *)(out->bytes + done))[i] ^= ones[i];
            index[i] += GROUP * LANES_32;
        }
    }
}

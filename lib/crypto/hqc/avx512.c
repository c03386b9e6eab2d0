#include "crypto/hqc/kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define VECTOR_BYTES 64
#define VECTOR_TARGET MUCKLE_TARGET_AVX512
#include "crypto/machine/vector.h"

/* The low and the high vector of x * X^(64 words). */
#define SHIFTED_LOW(x, words) _mm512_alignr_epi64(x, _mm512_setzero_si512(), 8 - (words))
#define SHIFTED_HIGH(x, words) _mm512_alignr_epi64(_mm512_setzero_si512(), x, 8 - (words))

/* All four 128-bit quarters of a, times each quarter of b in turn, in three carry-less products. */
KERNEL_INLINE void multiply_1(vec_u64 *out, vec_u64 a_words, vec_u64 b_words)
{
    const __m512i a = (__m512i)a_words;
    const __m512i b = (__m512i)b_words;
    const __m512i a_sums = a ^ _mm512_shuffle_epi32(a, _MM_PERM_BADC);
    const __m512i quarters[4] = {
        _mm512_shuffle_i64x2(b, b, 0x00),
        _mm512_shuffle_i64x2(b, b, 0x55),
        _mm512_shuffle_i64x2(b, b, 0xAA),
        _mm512_shuffle_i64x2(b, b, 0xFF),
    };
    __m512i at[9] = { 0 }; /* at[i] belongs i words up */

    UNROLLED
    for (size_t i = 0; i < 4; i++) {
        __m512i b_sums = quarters[i] ^ _mm512_shuffle_epi32(quarters[i], _MM_PERM_BADC);
        __m512i low = _mm512_clmulepi64_epi128(a, quarters[i], 0x00);
        __m512i high = _mm512_clmulepi64_epi128(a, quarters[i], 0x11);

        at[2 * i] ^= low;
        at[2 * i + 1] = _mm512_clmulepi64_epi128(a_sums, b_sums, 0x00) ^ low ^ high;
        at[2 * i + 2] = high;
    }
    out[0] = (vec_u64)(at[0] ^ SHIFTED_LOW(at[1], 1) ^ SHIFTED_LOW(at[2], 2) ^ SHIFTED_LOW(at[3], 3) ^
                       SHIFTED_LOW(at[4], 4) ^ SHIFTED_LOW(at[5], 5) ^ SHIFTED_LOW(at[6], 6) ^ SHIFTED_LOW(at[7], 7));
    out[1] =
        (vec_u64)(at[8] ^ SHIFTED_HIGH(at[1], 1) ^ SHIFTED_HIGH(at[2], 2) ^ SHIFTED_HIGH(at[3], 3) ^
                  SHIFTED_HIGH(at[4], 4) ^ SHIFTED_HIGH(at[5], 5) ^ SHIFTED_HIGH(at[6], 6) ^ SHIFTED_HIGH(at[7], 7));
}

#include "crypto/hqc/hadamard.inc"
#include "crypto/hqc/ring.inc"

const struct muckle_hqc_kernels muckle_hqc_avx512 = { add_product, add_support, decode_reed_muller };
#endif

#include "crypto/hqc/kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define VECTOR_BYTES 32
#define VECTOR_TARGET MUCKLE_TARGET_AVX2
#include "crypto/machine/vector.h"

KERNEL_INLINE void multiply_128(__m128i out[2], __m128i a, __m128i b)
{
    __m128i low = _mm_clmulepi64_si128(a, b, 0x00);
    __m128i high = _mm_clmulepi64_si128(a, b, 0x11);
    __m128i sums = _mm_unpacklo_epi64(a, b) ^ _mm_unpackhi_epi64(a, b);
    __m128i middle = _mm_clmulepi64_si128(sums, sums, 0x01) ^ low ^ high;

    out[0] = low ^ _mm_slli_si128(middle, 8);
    out[1] = high ^ _mm_srli_si128(middle, 8);
}

KERNEL_INLINE void multiply_1(vec_u64 *out, vec_u64 a, vec_u64 b)
{
    __m128i a0 = _mm256_castsi256_si128((__m256i)a);
    __m128i a1 = _mm256_extracti128_si256((__m256i)a, 1);
    __m128i b0 = _mm256_castsi256_si128((__m256i)b);
    __m128i b1 = _mm256_extracti128_si256((__m256i)b, 1);
    __m128i low[2];
    __m128i high[2];
    __m128i middle[2];

    multiply_128(low, a0, b0);
    multiply_128(high, a1, b1);
    multiply_128(middle, a0 ^ a1, b0 ^ b1);
    __m128i shared = low[1] ^ high[0];
    out[0] = (vec_u64)_mm256_set_m128i(shared ^ middle[0] ^ low[0], low[0]);
    out[1] = (vec_u64)_mm256_set_m128i(high[1], shared ^ middle[1] ^ high[1]);
}

#include "crypto/hqc/hadamard.inc"
#include "crypto/hqc/ring.inc"

const struct muckle_hqc_kernels muckle_hqc_avx2 = { add_product, add_support, decode_reed_muller };
#endif

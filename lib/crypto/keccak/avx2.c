#include "crypto/keccak/kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define VECTOR_BYTES 32
#define VECTOR_TARGET MUCKLE_TARGET_AVX2
#include "crypto/machine/vector.h"

typedef uint64_t lane_x4 __attribute__((vector_size(32)));

/* One state is fastest in the integer registers, with BMI's and-not and rotation. */
#define LANE uint64_t
#define NAME(name) x1_##name
#include "crypto/keccak/permutation.inc"

/* AVX2 has no rotation, but one by whole bytes is a shuffle. */
KERNEL_INLINE lane_x4 rotate_x4(lane_x4 x, unsigned bits)
{
    const uint64_t low = ROTATE_LANE(UINT64_C(0x0706050403020100), bits);
    const uint64_t high = low + 0x0808080808080808;

    if (bits == 8 || bits == 56) {
        return (lane_x4)_mm256_shuffle_epi8((__m256i)x, (__m256i)(lane_x4){ low, high, low, high });
    }
    return ROTATE_LANE(x, bits);
}

#define ROTATE rotate_x4
#define LANE lane_x4
#define LANE_IS_VECTOR
#define NAME(name) x4_##name
#include "crypto/keccak/permutation.inc"

KERNEL void permute(uint64_t *lanes)
{
    x1_permute(lanes);
}

KERNEL void permute_pair(uint64_t *first, uint64_t *second)
{
    lane_x4 state[MUCKLE_KECCAK_LANES];

    UNROLLED
    for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
        state[i] = (lane_x4){ first[i], second[i] };
    }
    x4_permute(state);
    UNROLLED
    for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
        first[i] = state[i][0];
        second[i] = state[i][1];
    }
}

/* Transposes four lanes of four states into 32 bytes of each stream. */
KERNEL_INLINE void store_lanes(uint8_t *out, size_t stride, const lane_x4 *lanes)
{
    __m256i even_low = _mm256_unpacklo_epi64((__m256i)lanes[0], (__m256i)lanes[1]);
    __m256i odd_low = _mm256_unpackhi_epi64((__m256i)lanes[0], (__m256i)lanes[1]);
    __m256i even_high = _mm256_unpacklo_epi64((__m256i)lanes[2], (__m256i)lanes[3]);
    __m256i odd_high = _mm256_unpackhi_epi64((__m256i)lanes[2], (__m256i)lanes[3]);

    *(vec_u64 *)out = (vec_u64)_mm256_permute2x128_si256(even_low, even_high, 0x20);
    *(vec_u64 *)(out + stride) = (vec_u64)_mm256_permute2x128_si256(odd_low, odd_high, 0x20);
    *(vec_u64 *)(out + 2 * stride) = (vec_u64)_mm256_permute2x128_si256(even_low, even_high, 0x31);
    *(vec_u64 *)(out + 3 * stride) = (vec_u64)_mm256_permute2x128_si256(odd_low, odd_high, 0x31);
}

KERNEL void squeeze_x8(uint8_t *out, size_t stride, size_t len, const struct muckle_keccak_x8 *states)
{
    for (size_t stream = 0; stream < 8; stream += 4, out += 4 * stride) {
        lane_x4 state[MUCKLE_KECCAK_LANES];

        UNROLLED
        for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
            state[i] = *(const vec_u64 *)&states->lanes[i][stream];
        }
        for (size_t done = 0; done < len; done += MUCKLE_SHAKE128_RATE) {
            x4_permute(state);
            UNROLLED
            for (size_t i = 0; i < MUCKLE_SHAKE128_LANES; i += 4) {
                store_lanes(out + done + 8 * i, stride, state + i);
            }
        }
    }
}

const struct muckle_keccak_kernels muckle_keccak_avx2 = { permute, permute_pair, squeeze_x8 };
#endif

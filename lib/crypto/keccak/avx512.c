#include "crypto/keccak/kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define VECTOR_BYTES 64
#define VECTOR_TARGET MUCKLE_TARGET_AVX512
#include "crypto/machine/vector.h"

typedef uint64_t lane_x2 __attribute__((vector_size(16)));
typedef uint64_t lane_x8 __attribute__((vector_size(64)));

/* Any function of three inputs is one instruction, given its truth table. */
#define XOR3(a, b, c) TERNARY(a, b, c, 0x96)
#define CHI(a, b, c) TERNARY(a, b, c, 0xD2)

/* Even one state gains from vector registers: all 25 lanes fit in them. */
#define TERNARY(a, b, c, table) ((lane_x2)_mm_ternarylogic_epi64((__m128i)(a), (__m128i)(b), (__m128i)(c), table))
#define LANE lane_x2
#define LANE_IS_VECTOR
#define NAME(name) x2_##name
#include "crypto/keccak/permutation.inc"
#undef TERNARY

#define TERNARY(a, b, c, table) ((lane_x8)_mm512_ternarylogic_epi64((__m512i)(a), (__m512i)(b), (__m512i)(c), table))
#define LANE lane_x8
#define LANE_IS_VECTOR
#define NAME(name) x8_##name
#include "crypto/keccak/permutation.inc"

KERNEL void permute_pair(uint64_t *first, uint64_t *second)
{
    lane_x2 state[MUCKLE_KECCAK_LANES];

    UNROLLED
    for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
        state[i] = (lane_x2){ first[i], second[i] };
    }
    x2_permute(state);
    UNROLLED
    for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
        first[i] = state[i][0];
        second[i] = state[i][1];
    }
}

KERNEL void permute(uint64_t *lanes)
{
    lane_x2 state[MUCKLE_KECCAK_LANES];

    UNROLLED
    for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
        state[i] = (lane_x2){ lanes[i], 0 };
    }
    x2_permute(state);
    UNROLLED
    for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
        lanes[i] = state[i][0];
    }
}

/* Transposes eight lanes of eight states into 64 bytes of each stream: three passes that part even from odd. */
KERNEL_INLINE void store_lanes(uint8_t *out, size_t stride, const lane_x8 *lanes)
{
    __m512i pairs[8];
    __m512i quads[8];

    UNROLLED
    for (size_t i = 0; i < 4; i++) {
        pairs[i] = _mm512_unpacklo_epi64((__m512i)lanes[2 * i], (__m512i)lanes[2 * i + 1]);
        pairs[i + 4] = _mm512_unpackhi_epi64((__m512i)lanes[2 * i], (__m512i)lanes[2 * i + 1]);
    }
    UNROLLED
    for (size_t i = 0; i < 4; i++) {
        quads[i] = _mm512_shuffle_i64x2(pairs[2 * i], pairs[2 * i + 1], 0x88);
        quads[i + 4] = _mm512_shuffle_i64x2(pairs[2 * i], pairs[2 * i + 1], 0xDD);
    }
    UNROLLED
    for (size_t i = 0; i < 4; i++) {
        _mm512_storeu_si512(out + i * stride, _mm512_shuffle_i64x2(quads[2 * i], quads[2 * i + 1], 0x88));
        _mm512_storeu_si512(out + (i + 4) * stride, _mm512_shuffle_i64x2(quads[2 * i], quads[2 * i + 1], 0xDD));
    }
}

KERNEL void squeeze_x8(uint8_t *out, size_t stride, size_t len, const struct muckle_keccak_x8 *states)
{
    lane_x8 state[MUCKLE_KECCAK_LANES];

    UNROLLED
    for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
        state[i] = *(const vec_u64 *)states->lanes[i];
    }
    for (size_t done = 0; done < len; done += MUCKLE_SHAKE128_RATE) {
        x8_permute(state);
        UNROLLED
        for (size_t i = 0; i < MUCKLE_SHAKE128_LANES; i += 8) {
            store_lanes(out + done + 8 * i, stride, state + i);
        }
    }
}

const struct muckle_keccak_kernels muckle_keccak_avx512 = { permute, permute_pair, squeeze_x8 };
#endif

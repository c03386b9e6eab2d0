/* What a kernel is written in. The including file says how wide its vectors are and which instructions it may use:
 *
 *     #define VECTOR_BYTES 32
 *     #define VECTOR_TARGET MUCKLE_TARGET_AVX2
 *
 * Without them it gets 16 bytes, which the compiler maps to SSE2, NEON or plain integers. */
#ifndef MUCKLE_CRYPTO_MACHINE_VECTOR_H
#define MUCKLE_CRYPTO_MACHINE_VECTOR_H

#include <stdint.h>

#include "crypto/machine/cpu.h"

#ifndef VECTOR_BYTES
#define VECTOR_BYTES 16
#define VECTOR_TARGET
#endif

/* A pointer to one of these may point into any array, at any alignment. */
#define VECTOR_TYPE __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias))
typedef uint8_t vec_u8 VECTOR_TYPE;
typedef int8_t vec_i8 VECTOR_TYPE;
typedef uint16_t vec_u16 VECTOR_TYPE;
typedef int16_t vec_i16 VECTOR_TYPE;
typedef uint32_t vec_u32 VECTOR_TYPE;
typedef uint64_t vec_u64 VECTOR_TYPE;

enum {
    LANES_16 = VECTOR_BYTES / 2,
    LANES_32 = VECTOR_BYTES / 4,
};

#define KERNEL static VECTOR_TARGET
#define KERNEL_INLINE static inline __attribute__((always_inline)) VECTOR_TARGET

/* Unrolling a short loop in full lets the arrays that it indexes live in registers. */
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 32")
#endif

#endif

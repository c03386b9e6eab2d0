/* Working on secrets without branching on them, and without leaving them behind. */
#ifndef MUCKLE_CRYPTO_MACHINE_SECRET_H
#define MUCKLE_CRYPTO_MACHINE_SECRET_H

#include <stddef.h>
#include <stdint.h>

/* Marks a value that derives from secrets and yet may steer a branch. docs/kems.md justifies each use. */
#ifdef MUCKLE_CHECK_CONSTANT_TIME
#include <valgrind/memcheck.h>
#define MUCKLE_DECLASSIFY(variable) ((void)VALGRIND_MAKE_MEM_DEFINED(&(variable), sizeof(variable)))
#else
#define MUCKLE_DECLASSIFY(variable) ((void)0)
#endif

/* Hides a value from the optimiser, which could otherwise see that a mask has two values and branch on it. */
static inline uint32_t muckle_ct_barrier(uint32_t x)
{
    __asm__("" : "+r"(x));
    return x;
}

/* All ones if the lowest bit of x is set, else zero. */
static inline uint32_t muckle_ct_mask_bit(uint32_t x)
{
    return muckle_ct_barrier(0U - (muckle_ct_barrier(x) & 1U));
}

/* All ones if x is not zero, else zero. */
static inline uint32_t muckle_ct_mask_nonzero(uint32_t x)
{
    return muckle_ct_mask_bit((x | (0U - x)) >> 31);
}

/* All ones if a < b, else zero. Both are below 2^31. */
static inline uint32_t muckle_ct_mask_less(uint32_t a, uint32_t b)
{
    return muckle_ct_mask_bit((a - b) >> 31);
}

static inline uint32_t muckle_ct_select(uint32_t mask, uint32_t if_set, uint32_t if_clear)
{
    return if_clear ^ (mask & (if_set ^ if_clear));
}

/* All ones if the two strings differ anywhere, else zero. */
uint32_t muckle_ct_mask_differs(const uint8_t *a, const uint8_t *b, size_t len);

/* Overwrites out with in if the mask is all ones. Reads and writes the same bytes either way. */
void muckle_ct_copy_if(uint32_t mask, uint8_t *out, const uint8_t *in, size_t len);

/* An operation on secrets is a function with this attribute, whose caller then calls muckle_wipe_stack(). Unlike
 * wiping variables by name, that also reaches whatever the compiler spilled from registers. */
#define MUCKLE_OWN_FRAME __attribute__((noinline))

enum {
    MUCKLE_WIPED_STACK_BYTES = 128 * 1024
};

/* Zeroes MUCKLE_WIPED_STACK_BYTES of stack below the caller's frame. */
void muckle_wipe_stack(void);

#endif

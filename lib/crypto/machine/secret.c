#include "crypto/machine/secret.h"

#include <string.h>

#include "crypto/machine/endian.h"

uint32_t muckle_ct_mask_differs(const uint8_t *a, const uint8_t *b, size_t len)
{
    uint32_t difference = 0;
    size_t i = 0;

    /* The barrier keeps the compiler from leaving early once the answer is settled. */
    for (; i + 8 <= len; i += 8) {
        uint64_t word = muckle_load_le64(a + i) ^ muckle_load_le64(b + i);
        difference = muckle_ct_barrier(difference | (uint32_t)(word | word >> 32));
    }
    for (; i < len; i++) {
        difference = muckle_ct_barrier(difference | (uint32_t)(a[i] ^ b[i]));
    }
    return muckle_ct_mask_nonzero(difference);
}

void muckle_ct_copy_if(uint32_t mask, uint8_t *out, const uint8_t *in, size_t len)
{
    for (size_t i = 0; i < len; i++) {
        out[i] = (uint8_t)muckle_ct_select(muckle_ct_barrier(mask), in[i], out[i]);
    }
}

MUCKLE_OWN_FRAME void muckle_wipe_stack(void)
{
    uint8_t stack[MUCKLE_WIPED_STACK_BYTES];

    memset(stack, 0, sizeof stack);
    __asm__ volatile("" : : "r"(stack) : "memory"); /* as far as the compiler knows, this reads the zeros */
}

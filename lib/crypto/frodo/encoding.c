#include "crypto/frodo/encoding.h"

#include <string.h>

#include "crypto/machine/endian.h"
#include "crypto/machine/secret.h"
#include "crypto/machine/vector.h"

/* Eight entries are two words of 4D bits. The first and the last eight of their D bytes are each one big-endian word,
 * and the two overlap when D = 15. A constant d lets the compiler fix every shift. */
KERNEL_INLINE void pack(unsigned d, uint8_t *out, const uint16_t *entries, size_t count)
{
    const uint64_t mask = (1U << d) - 1;

    for (const uint16_t *e = entries; e < entries + count; e += 8, out += d) {
        uint64_t high = (e[0] & mask) << 3 * d | (e[1] & mask) << 2 * d | (e[2] & mask) << d | (e[3] & mask);
        uint64_t low = (e[4] & mask) << 3 * d | (e[5] & mask) << 2 * d | (e[6] & mask) << d | (e[7] & mask);

        muckle_store_le64(out, __builtin_bswap64(high << (64 - 4 * d)));
        muckle_store_le64(out + d - 8, __builtin_bswap64(high << 2 * d << 2 * d | low));
    }
}

KERNEL_INLINE void unpack(unsigned d, uint16_t *entries, const uint8_t *in, size_t count)
{
    const uint64_t mask = (1U << d) - 1;

    for (uint16_t *e = entries; e < entries + count; e += 8, in += d) {
        uint64_t high = __builtin_bswap64(muckle_load_le64(in)) >> (64 - 4 * d);
        uint64_t low = __builtin_bswap64(muckle_load_le64(in + d - 8));

        UNROLLED
        for (unsigned i = 0; i < 4; i++) {
            e[i] = (uint16_t)(high >> (3 - i) * d & mask);
            e[i + 4] = (uint16_t)(low >> (3 - i) * d & mask);
        }
    }
}

void muckle_frodo_pack(const struct muckle_frodo_params *params, uint8_t *out, const uint16_t *entries, size_t count)
{
    if (params->d == 15) {
        pack(15, out, entries, count);
    } else {
        pack(16, out, entries, count);
    }
}

void muckle_frodo_unpack(const struct muckle_frodo_params *params, uint16_t *entries, const uint8_t *in, size_t count)
{
    if (params->d == 15) {
        unpack(15, entries, in, count);
    } else {
        unpack(16, entries, in, count);
    }
}

void muckle_frodo_add_encoded(const struct muckle_frodo_params *params, uint16_t *square, const uint8_t *mu)
{
    for (size_t t = 0, bit = 0; t < MUCKLE_FRODO_SQUARE; t++) {
        for (unsigned place = params->d - params->b; place < params->d; place++, bit++) {
            square[t] = (uint16_t)(square[t] + (muckle_ct_mask_bit((uint32_t)mu[bit / 8] >> bit % 8) & 1U << place));
        }
    }
}

void muckle_frodo_decode(const struct muckle_frodo_params *params, uint8_t *mu, const uint16_t *square)
{
    memset(mu, 0, params->len);
    for (size_t t = 0, bit = 0; t < MUCKLE_FRODO_SQUARE; t++) {
        uint32_t rounded = square[t] + (1U << (params->d - params->b - 1));

        for (unsigned place = params->d - params->b; place < params->d; place++, bit++) {
            mu[bit / 8] |= (uint8_t)(muckle_ct_mask_bit(rounded >> place) & 1U << bit % 8);
        }
    }
}

/* Little-endian loads and stores that cost one instruction where the processor allows it. */
#ifndef MUCKLE_CRYPTO_MACHINE_ENDIAN_H
#define MUCKLE_CRYPTO_MACHINE_ENDIAN_H

#include <stdint.h>
#include <string.h>

#define MUCKLE_BIG_ENDIAN (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__)

/* Each converts in both directions between the processor's order and little-endian. */
static inline uint16_t muckle_le16(uint16_t x)
{
    return MUCKLE_BIG_ENDIAN ? __builtin_bswap16(x) : x;
}

static inline uint32_t muckle_le32(uint32_t x)
{
    return MUCKLE_BIG_ENDIAN ? __builtin_bswap32(x) : x;
}

static inline uint64_t muckle_le64(uint64_t x)
{
    return MUCKLE_BIG_ENDIAN ? __builtin_bswap64(x) : x;
}

static inline uint16_t muckle_load_le16(const uint8_t *in)
{
    uint16_t x;
    memcpy(&x, in, sizeof x);
    return muckle_le16(x);
}

static inline uint64_t muckle_load_le64(const uint8_t *in)
{
    uint64_t x;
    memcpy(&x, in, sizeof x);
    return muckle_le64(x);
}

static inline void muckle_store_le64(uint8_t *out, uint64_t x)
{
    x = muckle_le64(x);
    memcpy(out, &x, sizeof x);
}

#endif

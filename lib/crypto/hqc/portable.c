#include "crypto/hqc/kernels.h"
#include "crypto/machine/endian.h"
#include "crypto/machine/vector.h"

/* A carry-less product from integer products. With only every fourth bit of each factor kept, at most eight ones meet
 * in a column, so their sum never carries into the next column that counts. */
KERNEL_INLINE uint64_t multiply_32(uint32_t a, uint32_t b)
{
    const uint64_t every_fourth = 0x1111111111111111;
    uint64_t product = 0;

    UNROLLED
    for (unsigned column = 0; column < 4; column++) {
        uint64_t sum = 0;

        UNROLLED
        for (unsigned i = 0; i < 4; i++) {
            sum ^= (a & every_fourth << i) * (b & every_fourth << (column - i) % 4);
        }
        product |= sum & every_fourth << column;
    }
    return product;
}

static void multiply_64(uint64_t out[2], uint64_t a, uint64_t b)
{
    uint64_t low = multiply_32((uint32_t)a, (uint32_t)b);
    uint64_t high = multiply_32((uint32_t)(a >> 32), (uint32_t)(b >> 32));
    uint64_t middle = multiply_32((uint32_t)(a ^ a >> 32), (uint32_t)(b ^ b >> 32)) ^ low ^ high;

    out[0] = low ^ middle << 32;
    out[1] = high ^ middle >> 32;
}

static void multiply_1(vec_u64 *out, vec_u64 a, vec_u64 b)
{
    uint64_t low[2];
    uint64_t high[2];
    uint64_t middle[2];

    multiply_64(low, muckle_le64(a[0]), muckle_le64(b[0]));
    multiply_64(high, muckle_le64(a[1]), muckle_le64(b[1]));
    multiply_64(middle, muckle_le64(a[0] ^ a[1]), muckle_le64(b[0] ^ b[1]));
    out[0] = (vec_u64){ muckle_le64(low[0]), muckle_le64(low[1] ^ middle[0] ^ low[0] ^ high[0]) };
    out[1] = (vec_u64){ muckle_le64(high[0] ^ middle[1] ^ low[1] ^ high[1]), muckle_le64(high[1]) };
}

#include "crypto/hqc/hadamard.inc"
#include "crypto/hqc/ring.inc"

const struct muckle_hqc_kernels muckle_hqc_portable = { add_product, add_support, decode_reed_muller };

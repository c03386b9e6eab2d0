#include "crypto/keccak/kernels.h"
#include "crypto/machine/endian.h"
#include "crypto/machine/vector.h"

#define LANE uint64_t
#define NAME(name) x1_##name
#include "crypto/keccak/permutation.inc"

static void permute(uint64_t *lanes)
{
    x1_permute(lanes);
}

static void permute_pair(uint64_t *first, uint64_t *second)
{
    permute(first);
    permute(second);
}

static void squeeze_x8(uint8_t *out, size_t stride, size_t len, const struct muckle_keccak_x8 *states)
{
    for (size_t stream = 0; stream < 8; stream++, out += stride) {
        uint64_t state[MUCKLE_KECCAK_LANES];

        for (size_t i = 0; i < MUCKLE_KECCAK_LANES; i++) {
            state[i] = states->lanes[i][stream];
        }
        for (size_t done = 0; done < len; done += MUCKLE_SHAKE128_RATE) {
            permute(state);
            for (size_t i = 0; i < MUCKLE_SHAKE128_LANES; i++) {
                muckle_store_le64(out + done + 8 * i, state[i]);
            }
        }
    }
}

const struct muckle_keccak_kernels muckle_keccak_portable = { permute, permute_pair, squeeze_x8 };

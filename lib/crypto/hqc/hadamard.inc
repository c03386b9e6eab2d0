/* Decoding the repeated RM(1,7) code, for vectors of any width. Each lane works on a block of its own, so nothing
 * crosses lanes, not even the search for the peak. */

#include "crypto/machine/endian.h"

enum {
    PLACES = 128
};

/* f_t: over the copies, +1 for each zero at place t and -1 for each one. */
KERNEL void sum_copies(vec_i16 *f, const uint8_t *noisy, size_t block_len, size_t blocks)
{
    for (size_t t = 0; t < PLACES; t++) {
        f[t] = (vec_i16){ 0 };
    }
    for (size_t at = 0; at < block_len; at += 2) {
        uint16_t words[LANES_16] = { 0 };

        for (size_t lane = 0; lane < blocks; lane++) {
            words[lane] = muckle_load_le16(noisy + lane * block_len + at);
        }
        vec_u16 bits = *(vec_u16 *)words;
        UNROLLED
        for (size_t t = 0; t < 16; t++) {
            f[8 * at % PLACES + t] += (vec_i16)(bits << (15 - t)) >> 15 | 1;
        }
    }
}

KERNEL void hadamard_transform(vec_i16 *f)
{
    for (size_t span = 1; span < PLACES; span *= 2) {
        for (size_t start = 0; start < PLACES; start += 2 * span) {
            for (size_t t = start; t < start + span; t++) {
                vec_i16 difference = f[t] - f[t + span];

                f[t] += f[t + span];
                f[t + span] = difference;
            }
        }
    }
}

/* The smallest a with the largest |W_a|, plus 128 where that W_a is negative. */
KERNEL_INLINE vec_i16 find_peak(const vec_i16 *w)
{
    vec_i16 peak = { 0 };
    vec_i16 symbol = { 0 };

    for (int a = 0; a < PLACES; a++) {
        vec_i16 negative = w[a] >> 15;
        vec_i16 magnitude = (w[a] ^ negative) - negative;
        vec_i16 higher = (peak - magnitude) >> 15;

        peak ^= higher & (peak ^ magnitude);
        symbol ^= higher & (symbol ^ ((negative & 128) | (int16_t)a));
    }
    return symbol;
}

KERNEL void decode_reed_muller(const struct muckle_hqc_params *params, uint8_t *symbols, const uint8_t *noisy)
{
    const size_t block_len = params->n2 / 8;
    _Alignas(64) vec_i16 f[PLACES];

    for (size_t first = 0; first < params->n1; first += LANES_16) {
        const size_t blocks = params->n1 - first < LANES_16 ? params->n1 - first : LANES_16;

        sum_copies(f, noisy + first * block_len, block_len, blocks);
        hadamard_transform(f);
        vec_i16 peaks = find_peak(f);
        for (size_t lane = 0; lane < blocks; lane++) {
            symbols[first + lane] = (uint8_t)peaks[lane];
        }
    }
}

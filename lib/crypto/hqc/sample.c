#include "crypto/hqc/sample.h"

#include <string.h>

#include "crypto/machine/endian.h"
#include "crypto/machine/secret.h"
#include "crypto/machine/vector.h"

enum {
    CANDIDATES = 1 << 24,
    NO_POSITION = 0xFFFF,
};

uint32_t muckle_hqc_remainder(const struct muckle_hqc_params *params, uint32_t c)
{
    uint32_t quotient = (uint32_t)((uint64_t)c * params->n_reciprocal >> 32); /* right, or one too small */
    uint32_t rest = c - quotient * params->n;

    return rest - (params->n & ~muckle_ct_mask_less(rest, params->n));
}

void muckle_hqc_sample_uniform(const struct muckle_hqc_params *params, struct muckle_hqc_poly *out,
                               struct muckle_keccak *stream)
{
    memset(out, 0, sizeof *out);
    muckle_keccak_squeeze(stream, out->bytes, params->n_len);
    out->bytes[params->n_len - 1] &= muckle_hqc_last_byte_mask(params);
}

/* All ones if the support, whose unused entries hold NO_POSITION, has that position. */
static uint32_t mask_contains(const struct muckle_hqc_support *support, uint16_t position)
{
    vec_i16 equal = { 0 };

    for (size_t i = 0; i < support->weight; i += LANES_16) {
        equal |= *(const vec_u16 *)&support->position[i] == position;
    }
    uint64_t any = ((vec_u64)equal)[0] | ((vec_u64)equal)[1];
    return muckle_ct_mask_nonzero((uint32_t)(any | any >> 32));
}

void muckle_hqc_sample_key(const struct muckle_hqc_params *params, struct muckle_hqc_support *out,
                           struct muckle_keccak *stream)
{
    const uint32_t limit = CANDIDATES - muckle_hqc_remainder(params, CANDIDATES);

    for (size_t i = 0; i < sizeof out->position / sizeof out->position[0]; i++) {
        out->position[i] = NO_POSITION;
    }
    for (out->weight = 0; out->weight < params->w;) {
        uint8_t bytes[3];

        muckle_keccak_squeeze(stream, bytes, sizeof bytes);
        uint32_t c = bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16;
        uint16_t position = (uint16_t)muckle_hqc_remainder(params, c);
        uint32_t keep = muckle_ct_mask_less(c, limit) & ~mask_contains(out, position);

        /* That a draw was thrown away says nothing about the positions that were kept. */
        MUCKLE_DECLASSIFY(keep);
        if (keep != 0) {
            out->position[out->weight++] = position;
        }
    }
}

void muckle_hqc_sample_enc(const struct muckle_hqc_params *params, struct muckle_hqc_support *out,
                           struct muckle_keccak *stream)
{
    uint32_t words[MUCKLE_HQC_MAX_WEIGHT];
    uint16_t taken[sizeof out->position / sizeof out->position[0]] = { 0 }; /* all ones where a later p_j is equal */

    *out = (struct muckle_hqc_support){ .weight = params->wr };
    muckle_keccak_squeeze(stream, (uint8_t *)words, params->wr * sizeof words[0]);
    for (uint32_t i = 0; i < params->wr; i++) {
        out->position[i] = (uint16_t)(i + ((uint64_t)muckle_le32(words[i]) * (params->n - i) >> 32));
    }
    for (size_t j = params->wr; j-- > 0;) {
        uint16_t position = (uint16_t)muckle_ct_select(muckle_ct_barrier(taken[j]), (uint32_t)j, out->position[j]);

        for (size_t i = 0; i < j; i += LANES_16) {
            *(vec_i16 *)&taken[i] |= *(const vec_u16 *)&out->position[i] == position;
        }
        words[j] = position;
    }
    for (size_t i = 0; i < params->wr; i++) {
        out->position[i] = (uint16_t)words[i];
    }
}

/* Drawing vectors from a stream. */
#ifndef MUCKLE_CRYPTO_HQC_SAMPLE_H
#define MUCKLE_CRYPTO_HQC_SAMPLE_H

#include "crypto/hqc/kernels.h"
#include "crypto/keccak/keccak.h"

/* The bits of a full vector's last byte that belong to it. No n is a multiple of eight. */
static inline uint8_t muckle_hqc_last_byte_mask(const struct muckle_hqc_params *params)
{
    return (uint8_t)((1U << params->n % 8) - 1);
}

/* c mod n, for c < 2^24, without a division. */
uint32_t muckle_hqc_remainder(const struct muckle_hqc_params *params, uint32_t c);

void muckle_hqc_sample_uniform(const struct muckle_hqc_params *params, struct muckle_hqc_poly *out,
                               struct muckle_keccak *stream);

/* Weight w, by rejection. Its time shows which draws were thrown away, so it serves key generation alone. */
void muckle_hqc_sample_key(const struct muckle_hqc_params *params, struct muckle_hqc_support *out,
                           struct muckle_keccak *stream);

/* Weight wr, with the same work for every stream. */
void muckle_hqc_sample_enc(const struct muckle_hqc_params *params, struct muckle_hqc_support *out,
                           struct muckle_keccak *stream);

#endif

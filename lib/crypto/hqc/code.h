/* HQC's error-correcting code: Reed-Solomon outside, repeated Reed-Muller inside. A word has n1 n2 bits. */
#ifndef MUCKLE_CRYPTO_HQC_CODE_H
#define MUCKLE_CRYPTO_HQC_CODE_H

#include "crypto/hqc/hqc.h"

void muckle_hqc_encode(const struct muckle_hqc_params *params, uint8_t *word, const uint8_t *m);
void muckle_hqc_decode(enum muckle_cpu_path path, const struct muckle_hqc_params *params, uint8_t *m,
                       const uint8_t *noisy);

#endif

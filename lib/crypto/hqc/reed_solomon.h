/* HQC's outer code: n1 symbols of GF(256), 2 delta check symbols and then the message. */
#ifndef MUCKLE_CRYPTO_HQC_REED_SOLOMON_H
#define MUCKLE_CRYPTO_HQC_REED_SOLOMON_H

#include "crypto/hqc/hqc.h"

void muckle_hqc_rs_encode(const struct muckle_hqc_params *params, uint8_t *codeword, const uint8_t *m);

/* Corrects up to delta wrong symbols. With more, m is arbitrary; nothing tells the cases apart, not even the time. */
void muckle_hqc_rs_decode(const struct muckle_hqc_params *params, uint8_t *m, const uint8_t *received);

#endif

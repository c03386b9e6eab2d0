/* Matrix entries to and from bytes. */
#ifndef MUCKLE_CRYPTO_FRODO_ENCODING_H
#define MUCKLE_CRYPTO_FRODO_ENCODING_H

#include "crypto/frodo/frodo.h"

/* Entries in an 8 x 8 matrix, which is kept as a flat array, row by row. */
enum {
    MUCKLE_FRODO_SQUARE = MUCKLE_FRODO_NBAR * MUCKLE_FRODO_NBAR
};

/* Pack and Unpack. Eight entries take D bytes; count is a multiple of eight. */
void muckle_frodo_pack(const struct muckle_frodo_params *params, uint8_t *out, const uint16_t *entries, size_t count);
void muckle_frodo_unpack(const struct muckle_frodo_params *params, uint16_t *entries, const uint8_t *in, size_t count);

/* square += Encode(mu), and mu = Decode(square). */
void muckle_frodo_add_encoded(const struct muckle_frodo_params *params, uint16_t *square, const uint8_t *mu);
void muckle_frodo_decode(const struct muckle_frodo_params *params, uint8_t *mu, const uint16_t *square);

#endif

/* What the two ends tell each other in each stage, and the keys that follow: see docs/protocol-macsec.md. */
#ifndef MUCKLE_KEEPER_OUTPUTS_MACSEC_OFFER_H
#define MUCKLE_KEEPER_OUTPUTS_MACSEC_OFFER_H

#include "keeper/outputs/macsec/device.h"

/* It has no padding, and travels as it lies in memory. */
struct muckle_macsec_offer {
    uint8_t sci[MUCKLE_MACSEC_SCI_LEN], suite[8];
    uint8_t number; /* of the association that its sender will send under */
    /* The keeper draws it and uses it once. So no key comes twice, even if the engine repeats itself. */
    uint8_t nonce[16];
};

MUCKLE_MUST_USE muckle_result muckle_macsec_offer_make(struct muckle_macsec_offer *offer,
                                                       const struct muckle_macsec_device *device, muckle_error *err);
/* Fails unless the bytes are an offer that goes with ours. */
MUCKLE_MUST_USE muckle_result muckle_macsec_offer_read(struct muckle_macsec_offer *theirs, struct muckle_bytes bytes,
                                                       const struct muckle_macsec_offer *ours, muckle_error *err);
/* The key of one direction, all but its ID. */
MUCKLE_MUST_USE muckle_result muckle_macsec_derive(struct muckle_macsec_key *key, struct muckle_bytes exported,
                                                   const struct muckle_macsec_offer *sender,
                                                   const struct muckle_macsec_offer *receiver);

#endif

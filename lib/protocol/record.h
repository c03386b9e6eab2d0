/* Records: one direction's keys, their ratchet, and the frames they protect. */
#ifndef MUCKLE_PROTOCOL_RECORD_H
#define MUCKLE_PROTOCOL_RECORD_H

#include <muckle/muckle.h>

#include "crypto/aead.h"
#include "protocol/wire.h"

/* At most 2^28 blocks under a key, where AES-GCM is good for 2^34.5. */
#define MUCKLE_RECORDS_PER_KEY 65536
#define MUCKLE_RECORD_OVERHEAD (1 + MUCKLE_AEAD_TAG_LEN)

/* The last byte of a record's plaintext. */
enum muckle_record_kind {
    MUCKLE_RECORD_DATA = 1,
    MUCKLE_RECORD_CLOSE = 2,
    MUCKLE_RECORD_CLOSE_ACK = 3,
    MUCKLE_RECORD_ALERT = 4,
    MUCKLE_RECORD_STAGE = 5,
    MUCKLE_RECORD_SWITCH = 6,
    MUCKLE_RECORD_ASK = 7,
    MUCKLE_RECORD_RECEIPT = 8,
};

/* It starts as { 0 }. */
struct muckle_direction {
    unsigned aead;
    struct muckle_key secret;
    struct muckle_traffic traffic;
};

MUCKLE_MUST_USE muckle_result muckle_direction_start(struct muckle_direction *d, struct muckle_prf *prf, unsigned aead,
                                                     const struct muckle_key *secret);
void muckle_direction_free(struct muckle_direction *d);

static inline bool muckle_direction_ready(const struct muckle_direction *d)
{
    return d->traffic.context != NULL;
}

/* Appends a whole frame, or nothing. */
MUCKLE_MUST_USE muckle_result muckle_record_write(struct muckle_direction *d, enum muckle_record_kind kind,
                                                  struct muckle_bytes payload, struct muckle_buffer *out);
/*
 * Takes input up to the end of a record. `partial` keeps one that comes in pieces. Appends its payload to `out` and
 * sets `kind`, which stays 0 if the record is not whole yet.
 */
MUCKLE_MUST_USE muckle_result muckle_record_read(struct muckle_direction *d, struct muckle_reader *input,
                                                 struct muckle_buffer *partial, unsigned *kind,
                                                 struct muckle_buffer *out, muckle_error *err);

#endif

/* The little DER that OpenSSL cannot do for us: keys that it does not know, and a TBS with fields left out. */
#ifndef MUCKLE_PKI_DER_H
#define MUCKLE_PKI_DER_H

#include "crypto/buffer.h"

enum {
    MUCKLE_DER_BOOLEAN = 0x01,
    MUCKLE_DER_INTEGER = 0x02,
    MUCKLE_DER_BITS = 0x03,
    MUCKLE_DER_OCTETS = 0x04,
    MUCKLE_DER_OID = 0x06,
    MUCKLE_DER_UTC_TIME = 0x17,
    MUCKLE_DER_GENERAL_TIME = 0x18,
    MUCKLE_DER_SEQUENCE = 0x30,
    MUCKLE_DER_SET = 0x31,
    MUCKLE_DER_IMPLICIT_0 = 0x80,
    MUCKLE_DER_EXPLICIT_0 = 0xa0,
    MUCKLE_DER_EXPLICIT_1 = 0xa1,
    MUCKLE_DER_EXPLICIT_3 = 0xa3,
};

struct muckle_der {
    uint8_t tag; /* 0 once the reader has failed */
    struct muckle_bytes whole, content;
};

/* Lengths must be definite and as short as can be. */
struct muckle_der muckle_der_next(struct muckle_reader *r);
/* The content of the next element, which must have this tag. */
struct muckle_bytes muckle_der_read(struct muckle_reader *r, uint8_t tag);
/* A reader of the content of the next element, which must be a SEQUENCE; if not, both readers fail. */
struct muckle_reader muckle_der_enter(struct muckle_reader *r);
/* The bytes of a BIT STRING with no unused bits. */
struct muckle_bytes muckle_der_read_bits(struct muckle_reader *r);

#define MUCKLE_OID_TEXT_MAX 128
/* Writes an OID's content with dots, or "" if it can be none of ours. False if it is malformed. */
MUCKLE_MUST_USE bool muckle_der_oid_text(char text[MUCKLE_OID_TEXT_MAX], struct muckle_bytes oid);

/* All of the next element, whose lengths may also be indefinite or padded, as in the PKCS#7 and #12 of some writers. */
struct muckle_bytes muckle_ber_next(struct muckle_reader *r);
/* A reader of the content of such an element, which must have this tag; if not, both readers fail. */
struct muckle_reader muckle_ber_enter(struct muckle_reader *r, uint8_t tag);

static inline bool muckle_der_more(const struct muckle_reader *r)
{
    return !r->failed && r->left > 0;
}

/* Puts a tag and a length before all that was written since b->len was `start`. */
void muckle_der_wrap(struct muckle_buffer *b, size_t start, uint8_t tag);
void muckle_der_put(struct muckle_buffer *b, uint8_t tag, struct muckle_bytes content);
void muckle_der_put_bits(struct muckle_buffer *b, struct muckle_bytes bits);

#endif

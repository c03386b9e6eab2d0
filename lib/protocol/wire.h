/* Frames: a type, a 24-bit length and a body. docs/protocol.md has every layout. */
#ifndef MUCKLE_PROTOCOL_WIRE_H
#define MUCKLE_PROTOCOL_WIRE_H

#include "crypto/buffer.h"

#define MUCKLE_PROTOCOL_VERSION 1
#define MUCKLE_HEADER_LEN 4

/* A handshake message has its number as its type. */
enum {
    MUCKLE_FRAME_ALERT = 0x40,
    MUCKLE_FRAME_RECORD = 0x41
};

enum muckle_role {
    MUCKLE_INITIATOR,
    MUCKLE_RESPONDER
};

static inline void muckle_header_write(uint8_t header[MUCKLE_HEADER_LEN], unsigned type, size_t body_len)
{
    header[0] = (uint8_t)type;
    muckle_store_int(header + 1, body_len, MUCKLE_HEADER_LEN - 1);
}

static inline size_t muckle_header_body_len(const uint8_t header[MUCKLE_HEADER_LEN])
{
    return (size_t)header[1] << 16 | (size_t)header[2] << 8 | header[3];
}

/* Moves input to b until b holds `len` bytes, and says whether it does. */
bool muckle_gather(struct muckle_buffer *b, size_t len, struct muckle_reader *input);

enum muckle_extension {
    MUCKLE_EXTENSION_SEEDING = 0x0010,
    MUCKLE_EXTENSION_BINDING = 0x0011,
    MUCKLE_EXTENSION_MIXING = 0x0012
};

/* `extensions` is what an `extensions` field holds, without its length. */
void muckle_extension_write(struct muckle_buffer *extensions, enum muckle_extension type, struct muckle_bytes value);
/* Skips the others. Fails `body` if the field is malformed, or has this extension twice. */
bool muckle_extension_find(struct muckle_bytes extensions, enum muckle_extension wanted, struct muckle_reader *value,
                           struct muckle_reader *body);

#endif

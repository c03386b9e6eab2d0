/* Padded standard base64 that may hold keys: no branch or index depends on a digit. */
#ifndef MUCKLE_BASE_BASE64_H
#define MUCKLE_BASE_BASE64_H

#include "base/bytes.h"

/* The length of the text for len bytes, and the room that it takes with its NUL. */
#define MUCKLE_BASE64_LEN(len) (((len) + 2) / 3 * 4)
#define MUCKLE_BASE64_SIZE(len) (MUCKLE_BASE64_LEN(len) + 1)

void muckle_base64_encode(char *out, struct muckle_bytes bytes);
/* False unless `text` holds exactly `len` bytes. */
bool muckle_base64_decode_exact(uint8_t *out, size_t len, struct muckle_bytes text);
/* As people write it: skips white space, and takes missing padding. False for other text, or over `size` bytes. */
bool muckle_base64_decode(uint8_t *out, size_t size, size_t *len, struct muckle_bytes text);

#endif

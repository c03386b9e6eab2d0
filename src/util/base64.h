/* Base64 for keys, on libcrypto. */
#ifndef MUCKLE_UTIL_BASE64_H
#define MUCKLE_UTIL_BASE64_H

#include "base/bytes.h"

/* The room that the text for len bytes takes, with its NUL. */
#define MUCKLE_BASE64_SIZE(len) (((len) + 2) / 3 * 4 + 1)

void muckle_base64_encode(char *out, struct muckle_bytes bytes);
/* Skips white space, and takes missing padding. False for any other text, or more than `size` bytes. */
bool muckle_base64_decode(uint8_t *out, size_t size, size_t *len, struct muckle_bytes text);

#endif

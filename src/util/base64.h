/* Base64 as people write it. */
#ifndef MUCKLE_UTIL_BASE64_H
#define MUCKLE_UTIL_BASE64_H

#include "base/base64.h"

/* Skips white space, and takes missing padding. False for any other text, or more than `size` bytes. */
bool muckle_base64_decode(uint8_t *out, size_t size, size_t *len, struct muckle_bytes text);

#endif

/* Text as editors save it. */
#ifndef MUCKLE_UTIL_UNICODE_H
#define MUCKLE_UTIL_UNICODE_H

#include "crypto/buffer.h"

bool muckle_has_bom(struct muckle_bytes text);
/* Turns UTF-16 or UTF-32 into UTF-8, and drops a byte-order mark. Refuses text with a NUL in it. */
MUCKLE_MUST_USE muckle_result muckle_to_utf8(struct muckle_buffer *text, muckle_error *err);
/* Puts a NUL behind the end, which the length does not count. */
MUCKLE_MUST_USE muckle_result muckle_end_with_nul(struct muckle_buffer *text, muckle_error *err);

#endif

/* A buffer that holds a text file. */
#ifndef MUCKLE_UTIL_UNICODE_H
#define MUCKLE_UTIL_UNICODE_H

#include "base/encoding.h"
#include "crypto/buffer.h"

/* Decodes it as its byte-order mark says, and drops the mark. Refuses text with a NUL in it. */
MUCKLE_MUST_USE muckle_result muckle_to_utf8(struct muckle_buffer *text, muckle_error *err);
/* Puts a NUL behind the end, which the length does not count. */
MUCKLE_MUST_USE muckle_result muckle_end_with_nul(struct muckle_buffer *text, muckle_error *err);

#endif

/* Text as editors save it. Only a byte-order mark tells us that a file is UTF-16 or UTF-32. */
#ifndef MUCKLE_BASE_ENCODING_H
#define MUCKLE_BASE_ENCODING_H

#include "base/bytes.h"
#include "base/error.h"

/* The room that the UTF-8 of a file needs. It is never 0. */
#define MUCKLE_UTF8_ROOM(file_len) ((file_len) / 2 * 3 + 1)
/* The message for text that holds zero bytes. */
#define MUCKLE_ZEROS_IN_TEXT \
    "this is not text, or it is UTF-16 with no byte-order mark; convert that with: iconv -f UTF-16LE -t UTF-8"

bool muckle_has_bom(struct muckle_bytes file);
/* Writes a file that has a mark as UTF-8 without the mark, and any other as it is. */
MUCKLE_MUST_USE muckle_result muckle_decode_by_bom(uint8_t *out, size_t *len, struct muckle_bytes file,
                                                   muckle_error *err);

#endif

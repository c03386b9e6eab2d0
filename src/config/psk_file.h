/* The file that holds a pre-shared key for mode psk. */
#ifndef MUCKLE_CONFIG_PSK_FILE_H
#define MUCKLE_CONFIG_PSK_FILE_H

#include "crypto/buffer.h"

/* Both append to `out`: a file's content with a new random key, and the key in a file's content. */
MUCKLE_MUST_USE muckle_result muckle_psk_generate(struct muckle_buffer *out, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_psk_parse(struct muckle_buffer *out, const char *text, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_psk_read(struct muckle_buffer *out, const char *path, muckle_error *err);

#endif

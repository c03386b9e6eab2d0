/* Passphrases never travel on a command line. Both calls fill an empty buffer, and put a NUL behind its end. */
#ifndef MUCKLE_UTIL_PASSPHRASE_H
#define MUCKLE_UTIL_PASSPHRASE_H

#include "crypto/buffer.h"

#define MUCKLE_PASSPHRASE_LINE_MAX 1023

/* The first line of a private file or a pipe. An empty one is an error. */
MUCKLE_MUST_USE muckle_result muckle_passphrase_read(struct muckle_buffer *out, const char *path, muckle_error *err);
/* Asks on the terminal, without echo; twice if `confirm`. With no terminal, the error names --passphrase-file. */
MUCKLE_MUST_USE muckle_result muckle_passphrase_ask(struct muckle_buffer *out, const char *prompt, bool confirm,
                                                    muckle_error *err);

#endif

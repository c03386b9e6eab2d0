/* The names that a leaf stands for, kept apart from it so that checking one costs no parsing. */
#ifndef MUCKLE_PKI_NAMES_H
#define MUCKLE_PKI_NAMES_H

#include "pki/x509.h"

/* Lists the DNS names or, where there is none, the common names. `from_dns` may be NULL. */
MUCKLE_MUST_USE muckle_result muckle_names_read(struct muckle_buffer *names, bool *from_dns,
                                                const struct muckle_x509 *leaf, muckle_error *err);
/* Letter case is ignored, and a wildcard matches nothing. A NULL name passes. */
MUCKLE_MUST_USE muckle_result muckle_names_check(const struct muckle_buffer *names, const char *name,
                                                 muckle_error *err);
struct muckle_label muckle_names_label(const struct muckle_buffer *names);

#endif

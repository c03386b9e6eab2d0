/*
 * Loading a `crl` file so that no revocation is lost. A node keeps the newest list of each CA's key in its state
 * folder, as DER, and goes on heeding it when an older one is copied over the file.
 */
#ifndef MUCKLE_CONFIG_CRL_FILES_H
#define MUCKLE_CONFIG_CRL_FILES_H

#include "config/settings.h"

/* Adds all of the content's CRLs, or none. */
typedef muckle_result muckle_add_crls_fn(void *to, const void *content, size_t len, muckle_error *err);

/*
 * Only a node that runs keeps lists, and so only a caller within MUCKLE_COPYING_TO. Where a copy stands in for the
 * file, what the file holds now is added too, if it is sound.
 */
MUCKLE_MUST_USE muckle_result muckle_crl_file_load(void *to, muckle_add_crls_fn *add, const struct muckle_settings *s,
                                                   const char *path, muckle_error *err);

#endif

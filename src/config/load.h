/* From settings to the libraries' objects, reading the files that they name. Errors start with file and line. */
#ifndef MUCKLE_CONFIG_LOAD_H
#define MUCKLE_CONFIG_LOAD_H

#include <muckle/qkd.h>

#include "config/settings.h"

#define MUCKLE_CREDENTIAL_FILE_MAX ((size_t)1 << 20)
#define MUCKLE_CRL_FILE_MAX ((size_t)4 << 20)

/* Each gives a complete and checked object, or NULL with the failure. */
MUCKLE_MUST_USE muckle_result muckle_load_config(muckle_config **config, const struct muckle_settings *settings,
                                                 muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_load_qkd(muckle_qkd **qkd, const struct muckle_settings *settings,
                                              const struct muckle_kme_settings *kme, muckle_error *err);

#endif

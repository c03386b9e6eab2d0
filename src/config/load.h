/* From settings to the libraries' objects, reading the files that they name. Errors start with file and line. */
#ifndef MUCKLE_CONFIG_LOAD_H
#define MUCKLE_CONFIG_LOAD_H

#include <muckle/qkd.h>

#include "config/settings.h"

#define MUCKLE_CREDENTIAL_FILE_MAX ((size_t)1 << 20)
#define MUCKLE_CRL_REMEDY "Copy that CA's CRL here and name it in 'crl'. To skip the check, set 'crl = none'"
#define MUCKLE_CRL_FILE_MAX ((size_t)4 << 20)

/* Each gives a complete and checked object, or NULL with the failure. */
MUCKLE_MUST_USE muckle_result muckle_load_config(muckle_config **config, const struct muckle_settings *settings,
                                                 muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_load_qkd(muckle_qkd **qkd, const struct muckle_settings *settings,
                                              const struct muckle_kme_settings *kme, muckle_error *err);
/* All that a node loads at its start, to be freed at once. It opens no port and no state file. */
MUCKLE_MUST_USE muckle_result muckle_load_all(const struct muckle_settings *settings, muckle_error *err);
/* load_crls.c, for muckle_load_config(). Fails if a CA that is known to revoke has no CRL. */
MUCKLE_MUST_USE muckle_result muckle_require_crls(const muckle_config *config, const struct muckle_settings *settings,
                                                  muckle_error *err);
/* One of the node's own certificate or key files, opened with `key_passphrase_file` if that is set. */
MUCKLE_MUST_USE muckle_result muckle_read_own_file(struct muckle_buffer *file, const struct muckle_node_settings *node,
                                                   const char *what, const char *path, unsigned flags,
                                                   muckle_error *err);

/* The common name in a client's TLS certificate, escaped; empty if there is none. */
struct muckle_sae_name {
    char text[MUCKLE_SAE_ID_MAX + 1];
};
struct muckle_sae_name muckle_sae_name(const muckle_qkd *qkd);

#endif

/* What the subcommands of `muckle pki` share. */
#ifndef MUCKLE_CLI_PKI_H
#define MUCKLE_CLI_PKI_H

#include "ca/folder.h"
#include "cli/cli.h"
#include "pki/pem.h"
#include "util/file.h"

#define MUCKLE_CA_OPTION(target)                                                \
    {                                                                           \
        "ca", "DIR", "the folder of the CA", .required = true, .text = (target) \
    }
#define MUCKLE_PASSPHRASE_OPTION(target)                                                               \
    {                                                                                                  \
        "passphrase-file", "FILE", "read the CA's passphrase from this file or pipe", .text = (target) \
    }
#define MUCKLE_DAYS_OPTION(help, target)                                          \
    {                                                                             \
        "days", "N", (help), .number = (target), .min = 1, .max = MUCKLE_DAYS_MAX \
    }

/* A certificate, CRL or public file; "-" is standard input. An empty file is an error. */
MUCKLE_MUST_USE muckle_result muckle_pki_read(struct muckle_buffer *out, const char *what, const char *path,
                                              muckle_error *err);

extern const struct muckle_command muckle_pki_root_command, muckle_pki_intermediate_command, muckle_pki_issue_command;
extern const struct muckle_command muckle_pki_keygen_command, muckle_pki_public_command;
extern const struct muckle_command muckle_pki_revoke_command, muckle_pki_crl_command, muckle_pki_list_command;
extern const struct muckle_command muckle_pki_verify_command, muckle_pki_show_command;

#endif

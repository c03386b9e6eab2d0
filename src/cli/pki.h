/* What the subcommands of `muckle pki` share. */
#ifndef MUCKLE_CLI_PKI_H
#define MUCKLE_CLI_PKI_H

#include "cli/cli.h"
#include "pki/pem.h"

#define MUCKLE_DAYS_MAX 36500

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
/* Puts the path before the text of a failure. */
MUCKLE_MUST_USE static inline muckle_result muckle_about(const char *path, muckle_result result, muckle_error *err)
{
    return result == MUCKLE_OK ? MUCKLE_OK : muckle_fail_in(err, result, "%s", path);
}
/* Like muckle_finish(), but a name or algorithm that the library refuses counts as a wrong call. */
int muckle_pki_finish(const struct muckle_call *call, muckle_result result, const muckle_error *err);

extern const struct muckle_command muckle_pki_root_command, muckle_pki_intermediate_command, muckle_pki_issue_command;
extern const struct muckle_command muckle_pki_keygen_command, muckle_pki_public_command;
extern const struct muckle_command muckle_pki_revoke_command, muckle_pki_crl_command, muckle_pki_list_command;
extern const struct muckle_command muckle_pki_verify_command, muckle_pki_show_command;

#endif

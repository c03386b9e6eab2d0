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
#define MUCKLE_UNLOCK_OPTION(target)                                                                    \
    {                                                                                                   \
        "passphrase-file", "FILE", "read the passphrase of a key or of PKCS#12 from this file or pipe", \
            .text = &(target)->path                                                                     \
    }
#define MUCKLE_DAYS_OPTION(help, target)                                          \
    {                                                                             \
        "days", "N", (help), .number = (target), .min = 1, .max = MUCKLE_DAYS_MAX \
    }

/* A certificate, CRL or public file; "-" is standard input. An empty file is an error. */
MUCKLE_MUST_USE muckle_result muckle_pki_read(struct muckle_buffer *out, const char *what, const char *path,
                                              muckle_error *err);

/* If the file is a card, replaces it by the card's certificate, and gives its name and fingerprint in `label`. */
MUCKLE_MUST_USE muckle_result muckle_pki_open_card(struct muckle_buffer *file, struct muckle_label *label,
                                                   muckle_error *err);

/* A passphrase that is fetched once, when a file first needs it. It starts as { 0 }. */
struct muckle_unlocker {
    const char *path; /* of the passphrase */
    bool ask;         /* on the terminal, if there is no path */
    struct muckle_buffer passphrase;
};
#define MUCKLE_UNLOCKER MUCKLE_DEFER(muckle_unlocker_free) struct muckle_unlocker
void muckle_unlocker_free(struct muckle_unlocker *unlocker);
/* As muckle_pki_read(), and opens what is under a passphrase if one is to be had. */
MUCKLE_MUST_USE muckle_result muckle_pki_read_unlocked(struct muckle_buffer *out, const char *what, const char *path,
                                                       struct muckle_unlocker *unlocker, muckle_error *err);

extern const struct muckle_command muckle_pki_root_command, muckle_pki_intermediate_command, muckle_pki_issue_command;
extern const struct muckle_command muckle_pki_keygen_command, muckle_pki_public_command, muckle_pki_unpack_command;
extern const struct muckle_command muckle_pki_revoke_command, muckle_pki_crl_command, muckle_pki_list_command;
extern const struct muckle_command muckle_pki_verify_command, muckle_pki_show_command;

#endif

/* muckle sae add and remove: a router's credentials and its sections, in one step. */
#ifndef MUCKLE_SITE_SAES_H
#define MUCKLE_SITE_SAES_H

#include "ca/sae_folder.h"
#include "config/settings.h"
#include "util/file.h"

struct muckle_sae_order {
    const char *config, *id;
    struct muckle_texts allow; /* each is FAR_ID@PEER */
    bool psk, classical_tls;
    uint64_t days;

    /* These make the key service, or must agree with the one that there is. */
    const char *listen;
    struct muckle_texts hosts;
    bool rsa;
};

/* All or nothing, with the reload of a running daemon. An SAE that is there already gains the partners that it lacks.
 */
MUCKLE_MUST_USE muckle_result muckle_sae_add(const struct muckle_sae_order *order, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_sae_remove(const char *config, const char *id, muckle_error *err);

/* sae_files.c. Where the credentials of an SAE are, or would go. */
struct muckle_sae_files {
    char folder[PATH_MAX]; /* of the CA; `sae` beside the configuration, unless the key service names another */
    bool is_usual;         /* it is that one */
    bool has_ca_key;
    char name[3 * MUCKLE_SERVED_ID_MAX + 1]; /* of the SAE's own folder in it */
    char own[PATH_MAX], cert[PATH_MAX], key[PATH_MAX], psk[PATH_MAX];
};
MUCKLE_MUST_USE muckle_result muckle_sae_files_find(struct muckle_sae_files *files, const struct muckle_settings *s,
                                                    const char *id, muckle_error *err);
/* Lets the daemon's user read a new secret file, or pass through a folder. */
MUCKLE_MUST_USE muckle_result muckle_open_to_daemon(const struct muckle_settings *s, const char *path,
                                                    muckle_error *err);

/* sae_sheet.c. Prints what to enter in the router, and what to run at each far site. */
void muckle_print_sae_sheet(const struct muckle_settings *s, const struct muckle_sae_settings *sae,
                            const struct muckle_sae_files *files);

#endif

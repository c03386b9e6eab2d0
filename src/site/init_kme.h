/* What `init` writes for one KME: its section, and copies of the QKD operator's files. */
#ifndef MUCKLE_SITE_INIT_KME_H
#define MUCKLE_SITE_INIT_KME_H

#include <limits.h>

#include "config/card.h"
#include "site/init.h"

struct muckle_init_file {
    char name[MUCKLE_NAME_MAX + 16];
    char path[PATH_MAX]; /* empty if this node has no such file */
    const char *what;
    struct muckle_buffer content;
    bool secret, in_place; /* the latter is there already, with this content */
};

enum muckle_init_kme_file {
    MUCKLE_INIT_KME_CA,
    MUCKLE_INIT_SAE_CERT,
    MUCKLE_INIT_SAE_KEY,
    MUCKLE_INIT_SAE_PASSPHRASE,
    MUCKLE_INIT_KME_FILES
};

/* Reads and tests the files, and appends the section. `network` gets the name, which may be empty, and the SAE ID. */
MUCKLE_MUST_USE muckle_result muckle_init_plan_kme(struct muckle_init_file files[MUCKLE_INIT_KME_FILES],
                                                   struct muckle_buffer *section, struct muckle_card_network *network,
                                                   struct muckle_arena *arena, const struct muckle_init_order *order,
                                                   size_t index, muckle_error *err);

#endif

/* A new node: its configuration, keys and card, with copies of the credentials for its KME. */
#ifndef MUCKLE_SITE_INIT_H
#define MUCKLE_SITE_INIT_H

#include <stdio.h>

#include "config/card.h"

#define MUCKLE_INIT_KMES_MAX MUCKLE_CARD_NETWORKS_MAX

struct muckle_init_kme {
    const char *network; /* its name; one KME needs none */
    struct muckle_texts urls;
    const char *protocol, *ca, *server_name, *sae_cert, *sae_key, *sae_passphrase_file, *sae_id;
};

/* As the user typed it. What was not given is NULL or empty; with no KME, the node goes without QKD. */
struct muckle_init_order {
    const char *config, *name;
    struct muckle_texts addresses;
    const char *listen;
    struct muckle_init_kme kmes[MUCKLE_INIT_KMES_MAX];
    size_t kme_count;
    const char *wireguard, *wireguard_key, *macsec;
};

/* Refuses a place that has a configuration already. */
MUCKLE_MUST_USE muckle_result muckle_init_check_place(const char *config, muckle_error *err);
/* Makes all or nothing, and tells `report` what it wrote and what to run next. */
MUCKLE_MUST_USE muckle_result muckle_init(const struct muckle_init_order *order, FILE *report, muckle_error *err);

#endif

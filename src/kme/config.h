/* The simulator's configuration file, checked and with its names resolved. */
#ifndef MUCKLE_KME_CONFIG_H
#define MUCKLE_KME_CONFIG_H

#include "util/ini.h"

#define MUCKLE_KME_HELD_MAX 262144 /* undelivered keys in the whole network */

struct muckle_kme_tls {
    struct muckle_ini_head head;
    const char *certificate, *key, *passphrase_file, *client_ca;
};

struct muckle_kme_limits {
    struct muckle_ini_head head;
    uint64_t connections, undelivered, key_lifetime;
};

struct muckle_kme_metrics {
    struct muckle_ini_head head;
    const char *listen;
    struct muckle_address address;
};

struct muckle_kme_node {
    struct muckle_ini_head head;
    const char *listen;
    struct muckle_texts sae;
    struct muckle_address address;
};

struct muckle_kme_link {
    struct muckle_ini_head head;
    const char *from, *to;
    uint64_t rate, store, fill, delay;
    bool down, corrupt;
    bool unlimited; /* it has no rate */
    size_t ends[2]; /* indexes of nodes */
};

struct muckle_kme_sae {
    const char *id;
    size_t node;
};

/* Starts as { 0 }. */
struct muckle_kme_config {
    struct muckle_ini ini;
    const struct muckle_kme_tls *tls;
    const struct muckle_kme_limits *limits;
    struct muckle_kme_metrics *metrics; /* or NULL */
    struct muckle_kme_node *nodes;
    struct muckle_kme_link *links;
    struct muckle_kme_sae *saes; /* sorted by ID */
    size_t node_count, link_count, sae_count;
};

/* Free `config` after a failure too. `content` has no data to have the file read. */
muckle_result muckle_kme_config_read(struct muckle_kme_config *config, const char *path, struct muckle_bytes content,
                                     muckle_error *err);
void muckle_kme_config_free(struct muckle_kme_config *config);
/* Fails unless `next` differs in links and limits alone. */
muckle_result muckle_kme_config_may_follow(const struct muckle_kme_config *config, const struct muckle_kme_config *next,
                                           muckle_error *err);

/* Each gives NULL if there is none of that name. */
const struct muckle_kme_node *muckle_kme_find_node(const struct muckle_kme_config *config, const char *name);
const struct muckle_kme_link *muckle_kme_find_link(const struct muckle_kme_config *config, const char *name);
const struct muckle_kme_sae *muckle_kme_find_sae(const struct muckle_kme_config *config, const char *id);

#endif

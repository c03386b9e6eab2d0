#include "kme/config.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "util/nearest.h"

enum {
    TLS,
    LIMITS,
    METRICS,
    NODE,
    LINK
};
enum {
    NODES_MAX = 4096,
    LINKS_MAX = 16384,
    NODE_SAES_MAX = 65536,
    STORE_MAX = 1000000000
};

static const struct muckle_ini_setting tls_settings[] = {
    { MUCKLE_INI(struct muckle_kme_tls, certificate, PATH), .required = true },
    { MUCKLE_INI(struct muckle_kme_tls, key, PATH) },
    { MUCKLE_INI(struct muckle_kme_tls, passphrase_file, PATH) },
    { MUCKLE_INI(struct muckle_kme_tls, client_ca, PATH), .required = true },
};

static const struct muckle_ini_setting limit_settings[] = {
    { MUCKLE_INI(struct muckle_kme_limits, connections, NUMBER), .min = 1, .max = 65536 },
    { MUCKLE_INI(struct muckle_kme_limits, undelivered, NUMBER), .min = 1, .max = MUCKLE_KME_HELD_MAX },
    { MUCKLE_INI(struct muckle_kme_limits, key_lifetime, DURATION), .min = 1, .max = MUCKLE_DAY },
};

static const struct muckle_ini_setting metrics_settings[] = {
    { MUCKLE_INI(struct muckle_kme_metrics, listen, TEXT), .required = true,
      .max = sizeof(struct muckle_address_text) - 1 },
};

static const struct muckle_ini_setting node_settings[] = {
    { MUCKLE_INI(struct muckle_kme_node, listen, TEXT), .max = sizeof(struct muckle_address_text) - 1 },
    { MUCKLE_INI(struct muckle_kme_node, sae, TEXTS), .max = NODE_SAES_MAX },
};

static const struct muckle_ini_setting link_settings[] = {
    { MUCKLE_INI(struct muckle_kme_link, from, TEXT), .required = true },
    { MUCKLE_INI(struct muckle_kme_link, to, TEXT), .required = true },
    { MUCKLE_INI(struct muckle_kme_link, rate, RATE), .max = UINT64_C(1000000000000) },
    { MUCKLE_INI(struct muckle_kme_link, store, NUMBER), .min = 1, .max = STORE_MAX },
    { MUCKLE_INI(struct muckle_kme_link, fill, NUMBER), .max = STORE_MAX },
    { MUCKLE_INI(struct muckle_kme_link, delay, DURATION), .max = MUCKLE_HOUR },
    { MUCKLE_INI(struct muckle_kme_link, down, BOOL) },
    { MUCKLE_INI(struct muckle_kme_link, corrupt, BOOL) },
};

static const struct muckle_kme_limits default_limits = {
    .connections = 4096,
    .undelivered = 4096,
    .key_lifetime = 5 * MUCKLE_MINUTE,
};
static const struct muckle_kme_link default_link = { .store = 1000 };

static const struct muckle_ini_section sections[] = {
    [TLS] = { "tls", MUCKLE_INI_UNNAMED, 1, 1, MUCKLE_INI_RECORD(struct muckle_kme_tls, tls_settings) },
    [LIMITS] = { "limits", MUCKLE_INI_UNNAMED, 0, 1, MUCKLE_INI_RECORD(struct muckle_kme_limits, limit_settings),
                 .defaults = &default_limits },
    [METRICS] = { "metrics", MUCKLE_INI_UNNAMED, 0, 1, MUCKLE_INI_RECORD(struct muckle_kme_metrics, metrics_settings) },
    [NODE] = { "node", MUCKLE_INI_NAMED, 1, NODES_MAX, MUCKLE_INI_RECORD(struct muckle_kme_node, node_settings) },
    [LINK] = { "link", MUCKLE_INI_NAMED, 0, LINKS_MAX, MUCKLE_INI_RECORD(struct muckle_kme_link, link_settings),
               .defaults = &default_link },
};

const struct muckle_kme_node *muckle_kme_find_node(const struct muckle_kme_config *config, const char *name)
{
    return muckle_ini_find(&config->ini, NODE, name);
}

const struct muckle_kme_link *muckle_kme_find_link(const struct muckle_kme_config *config, const char *name)
{
    return muckle_ini_find(&config->ini, LINK, name);
}

static int compare_saes(const void *a, const void *b)
{
    return strcmp(((const struct muckle_kme_sae *)a)->id, ((const struct muckle_kme_sae *)b)->id);
}

const struct muckle_kme_sae *muckle_kme_find_sae(const struct muckle_kme_config *config, const char *id)
{
    return bsearch(&(struct muckle_kme_sae){ .id = id }, config->saes, config->sae_count, sizeof *config->saes,
                   compare_saes);
}

/* Port 0 asks for a free port, which no other address in the program may do. */
static muckle_result parse_listen(struct muckle_address *address, const char *text, muckle_error *err)
{
    const char *colon = strrchr(text, ':'), *port = colon != NULL ? colon + 1 : text;
    struct muckle_address_text stand_in;

    if (strcmp(port, "0") != 0)
        return muckle_parse_address(address, text, "127.0.0.1", err);
    snprintf(stand_in.text, sizeof stand_in.text, "%.*s1", (int)(port - text), text);
    MUCKLE_TRY(muckle_parse_address(address, stand_in.text, "127.0.0.1", err));
    address->port = 0;
    return MUCKLE_OK;
}

static muckle_result check_node(const struct muckle_ini *ini, struct muckle_kme_node *node, muckle_error *err)
{
    if (node->listen == NULL && node->sae.count > 0)
        return muckle_ini_fail(ini, &node->head, NULL, err,
                               "the SAEs of node '%s' cannot reach it; add a line such as: listen = 127.0.0.1:8443",
                               node->head.name);
    if (node->listen != NULL && parse_listen(&node->address, node->listen, err) != MUCKLE_OK) {
        muckle_ini_locate(ini, &node->head, "listen", err);
        return MUCKLE_ERR_CONFIG;
    }
    for (size_t i = 0; i < node->sae.count; i++)
        if (strlen(node->sae.items[i]) > MUCKLE_SAE_ID_MAX)
            return muckle_ini_fail(ini, &node->head, "sae", err, "an SAE ID has at most %d bytes", MUCKLE_SAE_ID_MAX);
    return MUCKLE_OK;
}

static muckle_result list_saes(struct muckle_kme_config *config, muckle_error *err)
{
    size_t count = 0;

    for (size_t n = 0; n < config->node_count; n++)
        count += config->nodes[n].sae.count;
    if (count == 0)
        return muckle_ini_fail(&config->ini, &config->nodes[0].head, NULL, err,
                               "no node has an SAE to serve; add a line such as: sae = alice");
    config->saes = muckle_arena_alloc(&config->ini.arena, count * sizeof *config->saes);
    if (config->saes == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t n = 0; n < config->node_count; n++)
        for (size_t i = 0; i < config->nodes[n].sae.count; i++)
            config->saes[config->sae_count++] = (struct muckle_kme_sae){ config->nodes[n].sae.items[i], n };
    qsort(config->saes, count, sizeof *config->saes, compare_saes);
    for (const struct muckle_kme_sae *sae = config->saes + 1; sae < config->saes + count; sae++)
        if (compare_saes(sae - 1, sae) == 0)
            return muckle_ini_fail(&config->ini, &config->nodes[sae->node].head, "sae", err,
                                   "SAE '%s' is already listed in node '%s'; an SAE belongs to one node", sae->id,
                                   config->nodes[sae[-1].node].head.name);
    return MUCKLE_OK;
}

static muckle_result find_end(const struct muckle_kme_config *config, struct muckle_kme_link *link, size_t end,
                              muckle_error *err)
{
    struct muckle_nearest nearest = { .typed = end == 0 ? link->from : link->to };
    const struct muckle_kme_node *node = muckle_kme_find_node(config, nearest.typed);

    if (node != NULL) {
        link->ends[end] = (size_t)(node - config->nodes);
        return MUCKLE_OK;
    }
    for (size_t n = 0; n < config->node_count; n++)
        muckle_nearest_offer(&nearest, config->nodes[n].head.name);
    return muckle_ini_fail(&config->ini, &link->head, end == 0 ? "from" : "to", err,
                           "there is no node '%s'; did you mean '%s'?", nearest.typed, nearest.best);
}

static muckle_result check_link(const struct muckle_kme_config *config, struct muckle_kme_link *link, muckle_error *err)
{
    const struct muckle_ini *ini = &config->ini;

    MUCKLE_TRY(find_end(config, link, 0, err));
    MUCKLE_TRY(find_end(config, link, 1, err));
    if (link->ends[0] == link->ends[1])
        return muckle_ini_fail(ini, &link->head, "to", err, "a link joins two different nodes; name another");
    link->unlimited = muckle_ini_line(&link->head, "rate") == 0;
    if (muckle_ini_line(&link->head, "fill") == 0)
        link->fill = link->store;
    if (link->fill > link->store)
        return muckle_ini_fail(ini, &link->head, "fill", err, "the store holds only %llu keys; raise 'store'",
                               (unsigned long long)link->store);
    if (link->unlimited && link->fill < link->store)
        return muckle_ini_fail(
            ini, &link->head, "fill", err,
            "a link without a rate is always full; set 'rate' too (with rate = 0, the link makes no new keys)");
    return MUCKLE_OK;
}

muckle_result muckle_kme_config_read(struct muckle_kme_config *config, const char *path, struct muckle_bytes content,
                                     muckle_error *err)
{
    const struct muckle_ini_records *records = config->ini.records;

    MUCKLE_TRY(content.data != NULL
                   ? muckle_ini_parse(&config->ini, path, content, sections, MUCKLE_COUNT(sections), err)
                   : muckle_ini_read(&config->ini, path, sections, MUCKLE_COUNT(sections), err));
    config->tls = records[TLS].items;
    config->limits = records[LIMITS].count > 0 ? records[LIMITS].items : &default_limits;
    config->metrics = records[METRICS].count > 0 ? records[METRICS].items : NULL;
    config->nodes = records[NODE].items;
    config->node_count = records[NODE].count;
    config->links = records[LINK].items;
    config->link_count = records[LINK].count;
    if (config->metrics != NULL)
        MUCKLE_TRY(muckle_ini_at(&config->ini, &config->metrics->head, "listen",
                                 parse_listen(&config->metrics->address, config->metrics->listen, err), err));
    for (size_t i = 0; i < config->node_count; i++)
        MUCKLE_TRY(check_node(&config->ini, &config->nodes[i], err));
    for (size_t i = 0; i < config->link_count; i++)
        MUCKLE_TRY(check_link(config, &config->links[i], err));
    return list_saes(config, err);
}

void muckle_kme_config_free(struct muckle_kme_config *config)
{
    muckle_ini_free(&config->ini);
    *config = (struct muckle_kme_config){ 0 };
}

/* What differs that a running simulator cannot change, or NULL. */
static const char *fixed_difference(const struct muckle_kme_config *a, const struct muckle_kme_config *b)
{
    if (!muckle_same_text(a->tls->certificate, b->tls->certificate) || !muckle_same_text(a->tls->key, b->tls->key) ||
        !muckle_same_text(a->tls->passphrase_file, b->tls->passphrase_file) ||
        !muckle_same_text(a->tls->client_ca, b->tls->client_ca))
        return "the TLS files";
    if (a->limits->connections != b->limits->connections)
        return "the limit on connections";
    if (!muckle_same_text(a->metrics != NULL ? a->metrics->listen : NULL,
                          b->metrics != NULL ? b->metrics->listen : NULL))
        return "the address of the metrics";
    for (size_t i = 0; i < a->node_count; i++)
        if (a->node_count != b->node_count || !muckle_same_text(a->nodes[i].head.name, b->nodes[i].head.name) ||
            !muckle_same_text(a->nodes[i].listen, b->nodes[i].listen))
            return "the nodes";
    for (size_t i = 0; i < a->sae_count; i++)
        if (a->sae_count != b->sae_count || !muckle_same_text(a->saes[i].id, b->saes[i].id) ||
            a->saes[i].node != b->saes[i].node)
            return "the SAEs";
    return NULL;
}

muckle_result muckle_kme_config_may_follow(const struct muckle_kme_config *config, const struct muckle_kme_config *next,
                                           muckle_error *err)
{
    const char *difference = fixed_difference(config, next);

    if (difference != NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s: %s changed, which needs a restart", next->ini.path, difference);
    return MUCKLE_OK;
}

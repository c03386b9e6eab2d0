#include "engine/status/kmes.h"

#include "engine/link/link.h"

#define SHORTAGE                                                                                                     \
    "a shortage of QKD keys: stages wait for them, since the link makes fewer than are used; raise 'rekey', or let " \
    "routers draw less"

static const char *const health_names[] = {
    [MUCKLE_NETWORK_UNKNOWN] = "unknown", [MUCKLE_NETWORK_UP] = "up",         [MUCKLE_NETWORK_DOWN] = "down",
    [MUCKLE_NETWORK_EMPTY] = "empty",     [MUCKLE_NETWORK_FAULTY] = "faulty", [MUCKLE_NETWORK_LACKING] = "faulty",
};

static size_t network_count(const struct muckle_remote *remote)
{
    return remote->settings->qkd != MUCKLE_OFF ? remote->settings->network_count : 0;
}

static bool has_count(const struct muckle_network_state *network)
{
    return network != NULL && network->stock.known && network->stock.count >= 0;
}

const struct muckle_stock *muckle_least_stock(const struct muckle_remote *remote)
{
    const struct muckle_stock *least = NULL;

    for (size_t i = 0; i < network_count(remote); i++) {
        const struct muckle_network_state *network = muckle_network_find(remote, i);
        if (has_count(network) && (least == NULL || network->stock.keys < least->keys))
            least = &network->stock;
    }
    return least;
}

muckle_result muckle_check_shortage(const struct muckle_remote *remote, muckle_error *why)
{
    for (size_t i = 0; i < network_count(remote); i++) {
        const struct muckle_network_state *network = muckle_network_find(remote, i);
        if (network != NULL && muckle_network_is_short(network))
            return muckle_fail(why, MUCKLE_ERR_QKD, "key manager %.200s has for peer %s " SHORTAGE,
                               remote->settings->networks[i].kme->url, remote->name);
    }
    return MUCKLE_OK;
}

/* Whether the latest stage that both ends hold has a key from it. */
static bool went_in(const struct muckle_remote *remote, const char *name)
{
    const struct muckle_standing *stage = &remote->keying->kept.standing;

    if (stage->networks.tags[0] != 0)
        return muckle_network_set_has(&stage->networks, name);
    return (stage->sources & MUCKLE_SOURCE_QKD) && network_count(remote) == 1;
}

json_t *muckle_networks_status(const struct muckle_remote *remote)
{
    json_t *all = json_array();

    for (size_t i = 0; i < network_count(remote); i++) {
        const struct muckle_kme_settings *kme = remote->settings->networks[i].kme;
        const struct muckle_network_state *network = muckle_network_find(remote, i);
        bool is_short = network != NULL && muckle_network_is_short(network);
        const char *cause = network != NULL ? network->cause : NULL;
        /* clang-format off */
        json_array_append_new(all, json_pack("{ss ss ss sb ss? so? sb}",
            "name", kme->head.name,
            "kind", kme->kind,
            "state", health_names[network != NULL ? network->health : MUCKLE_NETWORK_UNKNOWN],
            "mixed_in", went_in(remote, kme->head.name),
            "reason", cause == NULL && is_short ? SHORTAGE : cause,
            "stock", has_count(network) ? json_integer(network->stock.count) : NULL,
            "shortage", is_short));
        /* clang-format on */
    }
    return all;
}

/* What the peers of one KME see. */
struct tally {
    const char *cause;
    json_int_t troubled, short_of_keys;
};

static json_t *kme_status(const struct muckle_node *node, const struct muckle_kme_settings *kme, struct tally tally)
{
    static const struct muckle_kme_record unused;
    const struct muckle_kme_record *record = muckle_kme_record_find(node, kme->head.name);

    if (record == NULL || kme->peer_count == 0)
        record = &unused;
    bool down = record->outage.code != MUCKLE_OK;
    const char *cause = down ? record->outage.text : tally.cause;
    /* clang-format off */
    return json_pack("{ss ss ss so? ss? sb sI sI sI sI sI}",
        "name", kme->head.name,
        "protocol", muckle_source_names[kme->protocol],
        "kind", kme->kind,
        "reachable", record->heard ? json_boolean(!down) : NULL,
        "reason", cause == NULL && tally.short_of_keys > 0 ? SHORTAGE : cause,
        "shortage", tally.short_of_keys > 0,
        "peers_without_keys", tally.troubled,
        "drawn", (json_int_t)record->drawn,
        "fetched", (json_int_t)record->fetched,
        "failures", (json_int_t)record->failures,
        "late_stages", (json_int_t)record->empty_draws);
    /* clang-format on */
}

json_t *muckle_kmes_status(const struct muckle_node *node)
{
    const struct muckle_settings *settings = node->setup->settings;
    struct tally tallies[MUCKLE_NODE_KMES_MAX] = { 0 };
    json_t *all = json_array();

    for (size_t p = 0; p < settings->peer_count; p++) {
        for (size_t i = 0; i < network_count(node->remotes[p]); i++) {
            const struct muckle_network_state *network = muckle_network_find(node->remotes[p], i);
            struct tally *tally = &tallies[settings->peers[p].networks[i].kme - settings->kmes];
            if (network == NULL)
                continue;
            tally->troubled += muckle_network_is_troubled(network);
            tally->short_of_keys += muckle_network_is_short(network);
            tally->cause = tally->cause != NULL ? tally->cause : network->cause;
        }
    }
    for (size_t i = 0; i < settings->kme_count; i++)
        json_array_append_new(all, kme_status(node, &settings->kmes[i], tallies[i]));
    return all;
}

#include "engine/bridge/path.h"

#include <stdlib.h>

#include "engine/channel/qkd_network.h"
#include "engine/link/link.h"

#define UNAVAILABLE 503

static struct muckle_remote *remote_of(const struct muckle_bridge_port *port)
{
    return MUCKLE_OWNER(port, struct muckle_link_bridge, port)->remote;
}

static const struct muckle_settings *settings_of(const struct muckle_bridge_port *port)
{
    return remote_of(port)->node->setup->settings;
}

static struct muckle_bridge_port *find_port(const struct muckle_node *node, const char *name)
{
    const struct muckle_remote *remote = muckle_node_remote(node, name);

    return remote != NULL && remote->keying != NULL ? &remote->keying->bridge.port : NULL;
}

static struct muckle_bridge_port *port_of(const struct muckle_bridge_port *port, const char *name)
{
    return find_port(remote_of(port)->node, name);
}

static void say(struct muckle_bridge_port *port, unsigned type, struct muckle_bytes body)
{
    muckle_link_talk_say(remote_of(port)->keying, type, body);
}

/* A reload may come in the middle of an ask. */
static muckle_result call_kme(struct muckle_bridge_port *port, struct muckle_kme_call *call, muckle_error *err)
{
    const struct muckle_peer_settings *peer = remote_of(port)->settings;

    if (peer == NULL || peer->qkd == MUCKLE_OFF || peer->via_name != NULL || peer->network_count != 1)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the settings of '%s' have changed", port->name);
    return muckle_kme_call_start(call, remote_of(port), 0, err);
}

void muckle_link_bridge_init(struct muckle_link_bridge *bridge, struct muckle_remote *remote)
{
    static const struct muckle_bridge_host host = { settings_of, port_of, say, call_kme, muckle_kme_call_cancel };

    bridge->remote = remote;
    muckle_bridge_port_init(&bridge->port, &host, remote->node->loop, remote->name);
}

/* A site that only listens draws no key, so nothing else would show it what has become of the path. */
void muckle_link_bridge_set_up(struct muckle_link_bridge *bridge, bool up)
{
    const struct muckle_peer_settings *peer = bridge->remote->settings;
    const struct muckle_node *node = bridge->remote->node;

    if (bridge->port.up == up)
        return;
    muckle_bridge_port_set_up(&bridge->port, up);
    for (size_t i = 0; peer != NULL && peer->is_bridge && i < node->setup->settings->peer_count; i++)
        if (node->remotes[i]->settings->via == peer)
            muckle_networks_refresh(node->remotes[i], 0);
}

void muckle_link_bridge_close(struct muckle_link_bridge *bridge)
{
    if (bridge->remote != NULL)
        muckle_bridge_port_close(&bridge->port);
    free(bridge->path);
}

muckle_result muckle_link_bridge_health(const struct muckle_link_bridge *bridge, muckle_error *err)
{
    const struct muckle_network_state *network = muckle_network_find(bridge->remote, 0);

    if (network == NULL || bridge->remote->settings->via_name == NULL || network->cause == NULL)
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_QKD, "%s", network->cause);
}

json_t *muckle_link_bridge_names(const struct muckle_link_bridge *bridge)
{
    const struct muckle_bridge_path *path = bridge->path;
    const char *via = bridge->remote->settings->via_name;
    json_t *names = json_array();

    if (via != NULL)
        json_array_append_new(names, json_string(via));
    for (size_t i = 1; via != NULL && path != NULL && strcmp(path->names[0], via) == 0 && i < path->count; i++)
        json_array_append_new(names, json_string(path->names[i]));
    return names;
}

/* A draw, or a question about the stock. */
struct crossing {
    struct muckle_kme_call *call;
    struct muckle_alarm *alarm;
    struct muckle_bridge_ask ask;
};

static void free_crossing(struct crossing *crossing)
{
    muckle_bridge_ask_clear(&crossing->ask);
    muckle_alarm_free(crossing->alarm);
    free(crossing);
}

static void give_state(struct muckle_kme_call *call, const struct muckle_bridge_ask *ask)
{
    struct muckle_link_bridge *bridge = &call->remote->keying->bridge;

    *call->query.report = (struct muckle_qkd_report){
        .status = { .key_size = (int64_t)8 * MUCKLE_QKD_KEY_LEN,
                    .stored_key_count = ask->stock != MUCKLE_BRIDGE_NO_STOCK ? (int64_t)ask->stock : -1,
                    .max_key_count = -1,
                    .max_key_per_request = MUCKLE_BRIDGE_KEYS_MAX,
                    .max_key_size = (int64_t)8 * MUCKLE_QKD_KEY_LEN,
                    .min_key_size = (int64_t)8 * MUCKLE_QKD_KEY_LEN,
                    .max_sae_id_count = -1,
                    .source_kme_id = "",
                    .target_kme_id = "",
                    .master_sae_id = "",
                    .slave_sae_id = "" },
    };
    if (bridge->path != NULL || (bridge->path = malloc(sizeof *bridge->path)) != NULL)
        *bridge->path = ask->path;
}

static void give_keys(struct muckle_qkd_query *query, const struct muckle_bridge_ask *ask)
{
    const struct muckle_bridge_key *keys = muckle_bridge_keys(&ask->keys);

    query->number = muckle_bridge_key_count(&ask->keys);
    query->key_len = sizeof keys->bytes;
    for (size_t i = 0; i < query->number; i++) {
        memcpy(query->ids[i], keys[i].far_id, sizeof keys->far_id);
        memcpy(query->keys + i * query->key_len, keys[i].bytes, query->key_len);
    }
}

static void run(void *owner)
{
    struct crossing *crossing = owner;
    struct muckle_kme_call *call = crossing->call;

    if (!muckle_bridge_ask_run(&crossing->ask))
        return;
    muckle_error err = crossing->ask.err;
    call->query.met_empty = crossing->ask.empty;
    call->query.http_status = err.code == MUCKLE_OK ? 200 : crossing->ask.empty ? UNAVAILABLE : 0;
    if (err.code == MUCKLE_OK && call->query.call == MUCKLE_QKD_STATUS)
        give_state(call, &crossing->ask);
    else if (err.code == MUCKLE_OK)
        give_keys(&call->query, &crossing->ask);
    free_crossing(crossing);
    muckle_kme_call_end(call, err.code != MUCKLE_OK ? &err : NULL);
}

static muckle_result start(struct muckle_kme_call *call, muckle_error *err)
{
    const struct muckle_qkd_query *query = &call->query;
    const struct muckle_peer_settings *peer = call->remote->settings;
    const struct muckle_node *node = call->remote->node;
    struct muckle_bridge_port *port = find_port(node, peer->via_name);
    struct muckle_bridge_terms terms = { .once = query->once,
                                         .patience =
                                             muckle_bridge_shorten(muckle_node_settings(node)->handshake_timeout) };
    struct crossing *crossing;

    if (peer->via == NULL)
        return muckle_fail(err, MUCKLE_ERR_QKD, "its bridge '%s' is not among the peers; add it, or change 'via'",
                           peer->via_name);
    if (port == NULL)
        return muckle_fail(err, MUCKLE_ERR_QKD, "only 'muckle daemon' can get keys through bridge '%s'",
                           peer->via_name);
    if (query->call == MUCKLE_QKD_ENC_KEYS) {
        if (!query->lenient && (query->number != 1 || query->key_len != MUCKLE_QKD_KEY_LEN))
            return muckle_fail(err, MUCKLE_ERR_INTERNAL,
                               "a bridge gives only keys of 256 bits, and cannot promise more than one for a request");
        terms.count = muckle_min(query->number, MUCKLE_BRIDGE_KEYS_MAX);
    }
    if ((crossing = calloc(1, sizeof *crossing)) == NULL ||
        (crossing->alarm = muckle_alarm_new(node->loop, run, crossing)) == NULL) {
        free(crossing);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    snprintf(terms.origin, sizeof terms.origin, "%s", muckle_node_settings(node)->name);
    snprintf(terms.far, sizeof terms.far, "%s", peer->head.name);
    /* The IDs come from another network, and may equal those of our own. */
    call->query.peer = peer->head.name;
    crossing->call = call;
    call->work = crossing;
    muckle_bridge_ask_begin(&crossing->ask, port, &terms, crossing->alarm);
    return MUCKLE_OK;
}

static void cancel(struct muckle_kme_call *call)
{
    free_crossing(call->work);
}

const struct muckle_key_path muckle_bridged_path = { start, cancel };

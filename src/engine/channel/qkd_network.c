#include "engine/channel/qkd_network.h"

#include <stdlib.h>

#include "engine/channel/broker.h"
#include "engine/channel/first_keys.h"
#include "engine/channel/kme_call.h"
#include "engine/channel/pads.h"

#define RECHECK_MS 2000 /* a network that is down or empty */
#define LATE_WINDOW 0xFU

struct muckle_qkd_networks {
    struct muckle_node *node;
    struct muckle_alarm *alarm;
    struct muckle_list kmes, troubled;
    struct muckle_first_keys *first_keys;
};

struct muckle_stock_ask {
    struct muckle_kme_call call;
    struct muckle_qkd_report report;
    struct muckle_kme_client *client; /* that counts it */
    bool follows_draw;                /* a whole draw lies between the last status and this one */
};

/* FNV-1a. It only tells one reading of our own settings from another. */
static uint64_t fold(uint64_t hash, const char *text)
{
    do
        hash = (hash ^ (uint8_t)*text) * UINT64_C(0x100000001b3);
    while (*text++ != '\0');
    return hash;
}

uint64_t muckle_kme_identity(const struct muckle_kme_settings *kme)
{
    return fold(fold(fold(fold(kme->protocol + 1, kme->head.name), kme->url), kme->sae_id), kme->kind);
}

static const struct muckle_network_settings *settings_at(const struct muckle_remote *remote, size_t index)
{
    const struct muckle_peer_settings *peer = remote->settings;

    return peer != NULL && peer->qkd != MUCKLE_OFF && index < peer->network_count ? &peer->networks[index] : NULL;
}

static uint64_t identity_of(const struct muckle_network_settings *settings)
{
    return fold(muckle_kme_identity(settings->kme), settings->sae_id);
}

size_t muckle_network_index(const struct muckle_network_state *network)
{
    size_t index = 0;

    while (index < MUCKLE_NETWORKS_MAX && muckle_network_find(network->remote, index) != network)
        index++;
    return index;
}

static struct muckle_kme_record *find_record(const struct muckle_qkd_networks *networks, const char *name)
{
    MUCKLE_EACH (item, &networks->kmes) {
        struct muckle_kme_record *kme = MUCKLE_OWNER(item, struct muckle_kme_record, link);
        if (strcmp(kme->name, name) == 0)
            return kme;
    }
    return NULL;
}

const struct muckle_kme_record *muckle_kme_record_find(const struct muckle_node *node, const char *name)
{
    return find_record(node->qkd_networks, name);
}

struct muckle_network_state *muckle_network_find(const struct muckle_remote *remote, size_t index)
{
    const struct muckle_network_settings *settings = settings_at(remote, index);

    if (settings == NULL)
        return NULL;
    uint64_t identity = identity_of(settings);
    MUCKLE_EACH (item, &remote->qkd_networks) {
        struct muckle_network_state *network = MUCKLE_OWNER(item, struct muckle_network_state, link);
        if (network->identity == identity)
            return network;
    }
    return NULL;
}

struct muckle_network_state *muckle_network_of(struct muckle_remote *remote, size_t index, muckle_error *err)
{
    const struct muckle_network_settings *settings = settings_at(remote, index);
    struct muckle_qkd_networks *networks = remote->node->qkd_networks;
    struct muckle_network_state *network = muckle_network_find(remote, index);

    if (settings == NULL)
        muckle_error_set(err, MUCKLE_ERR_QKD, "no key manager is set for '%s'", remote->name);
    if (settings == NULL || network != NULL)
        return network;
    struct muckle_kme_record *kme = find_record(networks, settings->kme->head.name);
    if (kme == NULL && (kme = calloc(1, sizeof *kme)) != NULL) {
        snprintf(kme->name, sizeof kme->name, "%s", settings->kme->head.name);
        muckle_list_append(&networks->kmes, &kme->link);
    }
    if (kme == NULL || (network = calloc(1, sizeof *network)) == NULL) {
        muckle_explain(err, MUCKLE_ERR_MEMORY);
        return NULL;
    }
    network->remote = remote;
    network->kme = kme;
    network->identity = identity_of(settings);
    muckle_list_init(&network->calls);
    muckle_list_append(&remote->qkd_networks, &network->link);
    return network;
}

bool muckle_network_is_troubled(const struct muckle_network_state *network)
{
    return network->health > MUCKLE_NETWORK_UP;
}

bool muckle_network_is_short(const struct muckle_network_state *network)
{
    return __builtin_popcount(network->late_stages & LATE_WINDOW) >= 2;
}

static void set_health(struct muckle_network_state *network, enum muckle_network_health health, const muckle_error *why)
{
    struct muckle_node *node = network->remote->node;

    free(network->cause);
    network->cause = why != NULL ? strdup(why->text) : NULL;
    network->code = why != NULL ? why->code : MUCKLE_OK;
    network->health = health;
    if (health != MUCKLE_NETWORK_DOWN && health != MUCKLE_NETWORK_EMPTY) {
        muckle_list_remove(&network->trouble_link);
    } else if (!muckle_listed(&network->trouble_link) && node->folder.exclusive) {
        muckle_list_append(&node->qkd_networks->troubled, &network->trouble_link);
        muckle_alarm_by(node->qkd_networks->alarm, muckle_node_now(node) + RECHECK_MS);
    }
}

static int64_t in_plain_keys(int64_t count, int64_t bits)
{
    const int64_t most = INT32_MAX, plain = (int64_t)8 * MUCKLE_QKD_KEY_LEN;

    if (count < 0)
        return -1;
    return (count < most ? count : most) * (bits > 0 && bits < most ? bits : plain) / plain;
}

static void take_stock(struct muckle_stock *stock, const struct muckle_qkd_report *report, bool follows_draw)
{
    const muckle_qkd_status *status = &report->status;

    if (stock->ever_known && status->stored_key_count != stock->count)
        stock->trust = MUCKLE_COUNT_LIVE;
    else if (follows_draw && stock->trust == MUCKLE_COUNT_UNPROVEN)
        stock->trust = MUCKLE_COUNT_CONSTANT;
    stock->count = status->stored_key_count;
    stock->keys = in_plain_keys(status->stored_key_count, status->key_size);
    stock->capacity = in_plain_keys(status->max_key_count, status->key_size);
    stock->batch = status->max_key_per_request;
    stock->min_bits = status->min_key_size;
    stock->max_bits = status->max_key_size;
    stock->maker = report->maker;
    stock->known = stock->ever_known = true;
}

static void note_status(const struct muckle_kme_call *call)
{
    struct muckle_network_state *network = call->state;
    const struct muckle_qkd_report *report = call->query.report;
    bool explained = report->obstacle[0] != '\0';
    muckle_error why;

    take_stock(&network->stock, report, network->asking != NULL && network->asking->follows_draw);
    if (call->path == &muckle_direct_path) {
        network->kme->maker_known_for = muckle_kme_identity(call->network->kme);
        network->kme->ours = report->maker != MUCKLE_QKD_OTHER_MAKER;
    }
    if (network->health == MUCKLE_NETWORK_FAULTY)
        return;
    if (network->stock.count == 0 && (explained || network->stock.trust == MUCKLE_COUNT_LIVE)) {
        if (call->path != &muckle_direct_path)
            muckle_error_set(&why, MUCKLE_ERR_QKD,
                             "a network on the path over a bridge has no key in stock; the bridge's status says which");
        else
            muckle_error_set(&why, MUCKLE_ERR_QKD,
                             "key manager %.200s has no key in stock for '%s'%s%s; check the QKD link",
                             call->network->kme->url, call->network->sae_id, explained ? ": " : "", report->obstacle);
        set_health(network, MUCKLE_NETWORK_EMPTY, &why);
    } else if (network->health == MUCKLE_NETWORK_EMPTY ? network->stock.count > 0
                                                       : network->health != MUCKLE_NETWORK_LACKING) {
        set_health(network, MUCKLE_NETWORK_UP, NULL);
    }
}

static void note_keys(const struct muckle_kme_call *call)
{
    struct muckle_network_state *network = call->state;
    bool drawn = call->query.call == MUCKLE_QKD_ENC_KEYS;
    /* A key that was fetched tells nothing of the stock. */
    bool still_empty = !drawn && network->health == MUCKLE_NETWORK_EMPTY && network->stock.known &&
                       network->stock.count == 0 && network->stock.trust != MUCKLE_COUNT_CONSTANT;

    if (call->path == &muckle_direct_path)
        *(drawn ? &network->kme->drawn : &network->kme->fetched) += call->query.number;
    network->stock.drawn_since |= drawn;
    if (call->lane != MUCKLE_FOR_PADS) {
        network->late_stages = (uint8_t)(network->late_stages << 1 | (network->next_is_late || still_empty));
        network->next_is_late = false;
        network->stage_key_at = muckle_node_now(network->remote->node);
        /*
         * A status that failed while the network was down does not show that it has none, so it is asked for again. The
         * reserve rests on it, and so does our trust in a later count of 0.
         */
        if (!network->stock.known && muckle_network_is_troubled(network))
            network->stock.asked_at = network->stock.heard_at = 0;
    }
    if (!still_empty)
        set_health(network, MUCKLE_NETWORK_UP, NULL);
}

/* MUCKLE_NETWORK_UNKNOWN if the failure says nothing about the network. */
static enum muckle_network_health meaning_of(const struct muckle_kme_call *call, const muckle_error *err)
{
    const struct muckle_qkd_query *query = &call->query;
    bool unreachable = err->code == MUCKLE_ERR_IO || err->code == MUCKLE_ERR_UNTRUSTED;
    bool refused = err->code == MUCKLE_ERR_QKD && query->http_status != 200;

    if (unreachable)
        return MUCKLE_NETWORK_DOWN;
    /* Anyone can name a key that does not exist, and some KMEs that serve keys have no status. */
    if (call->lane == MUCKLE_FOR_STRANGER || query->crowded_out)
        return MUCKLE_NETWORK_UNKNOWN;
    if (query->call == MUCKLE_QKD_STATUS)
        return call->state->stock.ever_known || call->path != &muckle_direct_path ? MUCKLE_NETWORK_DOWN
                                                                                  : MUCKLE_NETWORK_UNKNOWN;
    if (query->http_status == 0)
        return MUCKLE_NETWORK_DOWN;
    /* The pads go on to ask for less. */
    if (refused && (query->number > 1 || query->key_len != MUCKLE_QKD_KEY_LEN))
        return MUCKLE_NETWORK_UNKNOWN;
    if (refused)
        return query->call == MUCKLE_QKD_ENC_KEYS ? MUCKLE_NETWORK_EMPTY : MUCKLE_NETWORK_LACKING;
    return MUCKLE_NETWORK_FAULTY;
}

void muckle_network_note(const struct muckle_kme_call *call, const muckle_error *err)
{
    struct muckle_network_state *network = call->state;
    struct muckle_kme_record *kme = network->kme;
    enum muckle_network_health health = err != NULL ? meaning_of(call, err) : MUCKLE_NETWORK_UP;

    if (call->query.met_empty) {
        network->empty_at = muckle_node_now(network->remote->node);
        network->next_is_late |= call->lane == MUCKLE_FOR_STAGE;
        kme->empty_draws += call->lane == MUCKLE_FOR_STAGE;
    }
    if (call->path == &muckle_direct_path && (call->query.http_status != 0 || health == MUCKLE_NETWORK_DOWN)) {
        kme->heard = true;
        kme->outage.code = MUCKLE_OK;
        if (err != NULL && call->query.http_status == 0)
            kme->outage = *err;
    }
    if (err == NULL && call->query.call == MUCKLE_QKD_STATUS) {
        note_status(call);
    } else if (err == NULL) {
        note_keys(call);
    } else if (health != MUCKLE_NETWORK_UNKNOWN) {
        /* Pads wait for an empty KME by asking it again. */
        bool waits = call->lane == MUCKLE_FOR_PADS && health == MUCKLE_NETWORK_EMPTY;
        kme->failures += call->query.call != MUCKLE_QKD_STATUS && !waits;
        set_health(network, health, err);
    }
}

static void end_asking(struct muckle_network_state *network)
{
    network->asking->client->stock_asks--;
    muckle_kme_call_cancel(&network->asking->call);
    free(network->asking);
    network->asking = NULL;
}

static void on_status(struct muckle_kme_call *call, const muckle_error *err)
{
    struct muckle_network_state *network = call->state;

    network->stock.known = err == NULL;
    network->stock.heard_at = muckle_node_now(network->remote->node);
    network->stock.undisturbed = err == NULL && !network->stock.drawn_since && network->draws == 0;
    end_asking(network);
    muckle_pads_wake(network->remote);
    muckle_kme_calls_resume(network);
}

void muckle_network_ask_stock(struct muckle_network_state *network)
{
    struct muckle_remote *remote = network->remote;
    size_t index = muckle_network_index(network);
    struct muckle_stock_ask *ask;

    if (network->asking != NULL || index == MUCKLE_NETWORKS_MAX)
        return;
    network->stock.asked_at = muckle_node_now(remote->node);
    if ((ask = calloc(1, sizeof *ask)) != NULL) {
        ask->call.query = (struct muckle_qkd_query){ .call = MUCKLE_QKD_STATUS, .report = &ask->report, .once = true };
        ask->call.done = on_status;
        ask->client = muckle_setup_client(remote->node->setup, settings_at(remote, index)->kme, MUCKLE_FOR_STAGE);
    }
    if (ask == NULL || muckle_kme_call_start(&ask->call, remote, index, &(muckle_error){ 0 }) != MUCKLE_OK) {
        free(ask);
        network->stock.known = false;
        network->stock.heard_at = network->stock.asked_at;
        return;
    }
    ask->client->stock_asks++;
    ask->follows_draw = network->stock.undisturbed && network->stock.drawn_since;
    network->stock.drawn_since = false;
    network->asking = ask;
}

/* When a hub loses all its links, their questions must not hold up the fetches of keys. */
static bool has_room(const struct muckle_remote *remote, size_t index)
{
    const struct muckle_kme_settings *kme = settings_at(remote, index)->kme;

    return muckle_setup_client(remote->node->setup, kme, MUCKLE_FOR_STAGE)->stock_asks < MUCKLE_HUB_PEERS;
}

void muckle_networks_refresh(struct muckle_remote *remote, uint64_t age)
{
    uint64_t now = muckle_node_now(remote->node);
    struct muckle_network_state *network;

    for (size_t i = 0; (network = muckle_network_of(remote, i, NULL)) != NULL; i++)
        if ((network->stock.asked_at == 0 || now - network->stock.asked_at >= age) && has_room(remote, i))
            muckle_network_ask_stock(network);
}

/* In turn, so that the status shows a repair before the next stage would find it. */
static void recheck(void *owner)
{
    struct muckle_qkd_networks *networks = owner;
    uint64_t now = muckle_node_now(networks->node);

    for (size_t i = 0; i < MUCKLE_HUB_PEERS && !muckle_list_empty(&networks->troubled); i++) {
        struct muckle_list *first = muckle_list_take(&networks->troubled);
        struct muckle_network_state *network = MUCKLE_OWNER(first, struct muckle_network_state, trouble_link);
        size_t index = muckle_network_index(network);
        if (index == MUCKLE_NETWORKS_MAX)
            continue;
        muckle_list_append(&networks->troubled, first);
        if (has_room(network->remote, index))
            muckle_network_ask_stock(network);
    }
    if (!muckle_list_empty(&networks->troubled))
        muckle_alarm_by(networks->alarm, now + RECHECK_MS);
}

struct muckle_qkd_networks *muckle_networks_new(struct muckle_node *node)
{
    struct muckle_qkd_networks *networks = calloc(1, sizeof *networks);

    if (networks == NULL || (networks->alarm = muckle_alarm_new(node->loop, recheck, networks)) == NULL ||
        (networks->first_keys = muckle_first_keys_open(node)) == NULL) {
        muckle_alarm_free(networks != NULL ? networks->alarm : NULL);
        free(networks);
        return NULL;
    }
    networks->node = node;
    muckle_list_init(&networks->kmes);
    muckle_list_init(&networks->troubled);
    return networks;
}

static void end_calls_of(struct muckle_remote *remote)
{
    muckle_pad_store_free(remote->pads);
    remote->pads = NULL;
    MUCKLE_EACH (item, &remote->qkd_networks) {
        struct muckle_network_state *network = MUCKLE_OWNER(item, struct muckle_network_state, link);
        muckle_stage_draw_free(network->draw);
        if (network->asking != NULL)
            end_asking(network);
    }
}

static void free_networks_of(struct muckle_remote *remote)
{
    MUCKLE_EACH (item, &remote->qkd_networks) {
        struct muckle_network_state *network = MUCKLE_OWNER(item, struct muckle_network_state, link);
        free(network->cause);
        free(network);
    }
}

void muckle_networks_free(struct muckle_qkd_networks *networks)
{
    if (networks == NULL)
        return;
    /* A call for one peer may go through another, so all calls end before any network is freed. */
    MUCKLE_EACH (item, &networks->node->all_remotes)
        end_calls_of(MUCKLE_OWNER(item, struct muckle_remote, link));
    MUCKLE_EACH (item, &networks->node->all_remotes)
        free_networks_of(MUCKLE_OWNER(item, struct muckle_remote, link));
    MUCKLE_EACH (item, &networks->kmes) {
        struct muckle_kme_record *kme = MUCKLE_OWNER(item, struct muckle_kme_record, link);
        muckle_qkd_used_free(&kme->used);
        free(kme);
    }
    muckle_first_keys_free(networks->first_keys);
    muckle_alarm_free(networks->alarm);
    free(networks);
}

struct muckle_first_keys *muckle_networks_first_keys(const struct muckle_node *node)
{
    return node->qkd_networks->first_keys;
}

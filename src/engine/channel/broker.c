#include "engine/channel/broker.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "crypto/buffer.h"
#include "engine/channel/detour.h"
#include "engine/channel/kme_call.h"
#include "engine/channel/qkd_network.h"

enum progress {
    QUEUED,
    RUNNING,
    ENDED
};

struct muckle_fetch {
    struct muckle_list link; /* in the broker's list for its progress */
    struct muckle_list peer_link;
    struct muckle_list asks;
    struct muckle_remote *remote;
    enum progress progress;
    const struct muckle_network_state *network; /* not its place in the settings, which a reload may give another */
    bool stranger;
    muckle_qkd_id proven_id; /* as a proven m1 spelled it, if one came while a stranger's fetch ran */
    size_t at_address;       /* the fewest strangers at an address that has named this key */
    struct muckle_kme_call call;
    uint64_t ended_at, held_until;
    struct muckle_source_key key;
    muckle_error err;
};

struct muckle_broker {
    struct muckle_node *node;
    struct muckle_alarm *alarm;
    struct muckle_list fetches[ENDED + 1];
    struct muckle_budget budget;
    size_t strangers_running;
    uint64_t stranger_fetches;
};

static uint64_t budget_period(const struct muckle_broker *broker)
{
    return 1000000 / muckle_node_settings(broker->node)->stranger_kme_requests;
}

static void move_on(struct muckle_fetch *fetch, enum progress progress)
{
    struct muckle_broker *broker = fetch->remote->node->broker;

    if (fetch->progress == RUNNING)
        broker->strangers_running -= fetch->stranger;
    fetch->progress = progress;
    if (progress == RUNNING)
        broker->strangers_running += fetch->stranger;
    muckle_list_remove(&fetch->link);
    muckle_list_append(&broker->fetches[progress], &fetch->link);
    muckle_alarm_ring(broker->alarm);
}

static void drop(struct muckle_fetch *fetch)
{
    muckle_kme_call_cancel(&fetch->call);
    move_on(fetch, ENDED);
    muckle_list_remove(&fetch->link);
    muckle_list_remove(&fetch->peer_link);
    muckle_release(fetch, sizeof *fetch);
}

static void answer(struct muckle_fetch *fetch)
{
    MUCKLE_EACH (item, &fetch->asks) {
        struct muckle_key_ask *ask = MUCKLE_OWNER(item, struct muckle_key_ask, ask.link);
        ask->key = fetch->key;
        ask->fetch = NULL;
        muckle_answer(&ask->ask, fetch->err.code == MUCKLE_OK ? NULL : &fetch->err);
    }
}

static void start(struct muckle_fetch *fetch, bool stranger);

/* Some KMEs mind letter case, so a forger's spelling of a UUID may fail where the peer's would not. */
static void start_for_peer(struct muckle_fetch *fetch)
{
    memcpy(fetch->key.id, fetch->proven_id, sizeof fetch->key.id);
    start(fetch, false);
}

static void hold(struct muckle_fetch *fetch)
{
    struct muckle_node *node = fetch->remote->node;

    fetch->held_until = muckle_node_now(node) + MUCKLE_HOLD_TIMEOUTS * muckle_node_settings(node)->handshake_timeout;
    move_on(fetch, ENDED);
}

/* A failure is held like a key, so that a replayed m1 costs no second request, unless there was no first. */
static void on_key(struct muckle_kme_call *call, const muckle_error *err)
{
    struct muckle_fetch *fetch = MUCKLE_OWNER(call, struct muckle_fetch, call);

    if (err != NULL)
        fetch->err = *err;
    fetch->ended_at = muckle_node_now(fetch->remote->node);
    hold(fetch);
    if (err != NULL && fetch->stranger && fetch->proven_id[0] != '\0') {
        start_for_peer(fetch);
        return;
    }
    answer(fetch);
    if (fetch->err.code == MUCKLE_ERR_BUSY)
        drop(fetch);
}

static void start(struct muckle_fetch *fetch, bool stranger)
{
    muckle_error err;

    fetch->stranger = stranger;
    fetch->err.code = MUCKLE_OK;
    move_on(fetch, RUNNING);
    fetch->call.query = muckle_source_key_query(&fetch->key, NULL);
    fetch->call.query.call = MUCKLE_QKD_DEC_KEYS;
    fetch->call.lane = stranger ? MUCKLE_FOR_STRANGER : MUCKLE_FOR_STAGE;
    fetch->call.done = on_key;
    if (muckle_kme_call_start(&fetch->call, fetch->remote, muckle_network_index(fetch->network), &err) != MUCKLE_OK)
        on_key(&fetch->call, &err);
}

static struct muckle_fetch *from_quietest_address(struct muckle_list *queued)
{
    struct muckle_fetch *best = MUCKLE_OWNER(queued->next, struct muckle_fetch, link);

    MUCKLE_EACH (item, queued) {
        struct muckle_fetch *fetch = MUCKLE_OWNER(item, struct muckle_fetch, link);
        if (fetch->at_address < best->at_address)
            best = fetch;
    }
    return best;
}

/* A caller that got no answer names the same key in its next try, until the key is as old as `rekey`. */
static void expire(struct muckle_fetch *fetch)
{
    struct muckle_node *node = fetch->remote->node;

    if (fetch->err.code != MUCKLE_OK || fetch->remote->settings == NULL ||
        muckle_node_now(node) >= fetch->ended_at + fetch->remote->settings->rekey)
        drop(fetch);
    else
        hold(fetch);
}

static void run(void *owner)
{
    struct muckle_broker *broker = owner;
    uint64_t burst = muckle_node_settings(broker->node)->stranger_kme_requests;

    MUCKLE_EACH (item, &broker->fetches[ENDED]) {
        struct muckle_fetch *fetch = MUCKLE_OWNER(item, struct muckle_fetch, link);
        if (!muckle_alarm_due(broker->alarm, fetch->held_until))
            break;
        expire(fetch);
    }
    while (!muckle_list_empty(&broker->fetches[QUEUED]) && broker->strangers_running < MUCKLE_STRANGER_FETCHES_MAX) {
        uint64_t when =
            muckle_budget_take(&broker->budget, muckle_node_now(broker->node), budget_period(broker), burst);
        if (when != 0) {
            muckle_alarm_by(broker->alarm, when);
            break;
        }
        broker->stranger_fetches++;
        start(from_quietest_address(&broker->fetches[QUEUED]), true);
    }
}

struct muckle_broker *muckle_broker_new(struct muckle_node *node)
{
    struct muckle_broker *broker = calloc(1, sizeof *broker);

    if (broker == NULL || (broker->alarm = muckle_alarm_new(node->loop, run, broker)) == NULL ||
        (node->qkd_networks = muckle_networks_new(node)) == NULL) {
        muckle_alarm_free(broker != NULL ? broker->alarm : NULL);
        free(broker);
        return NULL;
    }
    broker->node = node;
    for (size_t i = 0; i < MUCKLE_COUNT(broker->fetches); i++)
        muckle_list_init(&broker->fetches[i]);
    return broker;
}

void muckle_broker_free(struct muckle_broker *broker)
{
    if (broker == NULL)
        return;
    for (size_t i = 0; i < MUCKLE_COUNT(broker->fetches); i++)
        MUCKLE_EACH (item, &broker->fetches[i])
            drop(MUCKLE_OWNER(item, struct muckle_fetch, link));
    muckle_networks_free(broker->node->qkd_networks);
    muckle_alarm_free(broker->alarm);
    free(broker);
}

/* Answers the ask if there is no memory. */
static struct muckle_fetch *new_fetch(struct muckle_remote *remote, struct muckle_key_ask *ask)
{
    struct muckle_fetch *fetch = muckle_alloc(sizeof *fetch);

    if (fetch == NULL) {
        muckle_answer(&ask->ask, &(muckle_error){ .code = MUCKLE_ERR_MEMORY, .text = "out of memory" });
        return NULL;
    }
    fetch->remote = remote;
    muckle_list_init(&fetch->asks);
    move_on(fetch, QUEUED);
    return fetch;
}

static void join(struct muckle_fetch *fetch, struct muckle_key_ask *ask)
{
    ask->fetch = fetch;
    muckle_list_append(&fetch->asks, &ask->ask.link);
}

/* As the state compares them, or a key that we hold could serve again under another spelling of its ID. */
static bool same_key_id(const char *a, const char *b)
{
    return muckle_parse_uuid(NULL, muckle_text(a)) ? muckle_same_name(muckle_text(a), b) : strcmp(a, b) == 0;
}

static struct muckle_fetch *find(struct muckle_remote *remote, size_t network, const char *key_id)
{
    const struct muckle_network_state *state = muckle_network_find(remote, network);

    MUCKLE_EACH (item, &remote->fetches) {
        struct muckle_fetch *fetch = MUCKLE_OWNER(item, struct muckle_fetch, peer_link);
        if (fetch->network == state && same_key_id(key_id, fetch->key.id))
            return fetch;
    }
    return NULL;
}

static bool has_reserve(struct muckle_remote *remote)
{
    size_t used = 0;

    MUCKLE_EACH (item, &remote->fetches)
        used += !MUCKLE_OWNER(item, struct muckle_fetch, peer_link)->stranger;
    return used < MUCKLE_PROVEN_FETCHES_MAX;
}

void muckle_broker_fetch(struct muckle_remote *remote, size_t network, const char *key_id, bool proven,
                         size_t at_address, struct muckle_key_ask *ask)
{
    muckle_error err;
    const struct muckle_network_state *state = muckle_network_of(remote, network, &err);
    struct muckle_fetch *fetch = find(remote, network, key_id);

    if (state == NULL) {
        muckle_answer(&ask->ask, &err);
        return;
    }
    if (fetch == NULL) {
        if ((fetch = new_fetch(remote, ask)) == NULL)
            return;
        fetch->network = state;
        fetch->stranger = true;
        fetch->at_address = at_address;
        snprintf(fetch->key.id, sizeof fetch->key.id, "%s", key_id);
        muckle_list_append(&remote->fetches, &fetch->peer_link);
    }
    join(fetch, ask);
    fetch->at_address = muckle_min(fetch->at_address, at_address);
    bool promoted = proven && fetch->stranger && has_reserve(remote);
    if (promoted)
        snprintf(fetch->proven_id, sizeof fetch->proven_id, "%s", key_id);
    if (promoted && (fetch->progress == QUEUED || fetch->err.code != MUCKLE_OK))
        start_for_peer(fetch);
    else if (fetch->progress == ENDED)
        answer(fetch);
}

void muckle_broker_blame(const struct muckle_remote *remote, muckle_error *err)
{
    for (size_t i = 0; remote->settings != NULL && i < remote->settings->network_count; i++)
        muckle_kme_hosts_blame(remote->node->setup->kme_hosts, remote->settings->networks[i].kme, err);
}

bool muckle_broker_waits_for_budget(const struct muckle_key_ask *ask)
{
    return ask->fetch != NULL && ask->fetch->progress == QUEUED;
}

void muckle_broker_clear(struct muckle_key_ask *ask)
{
    struct muckle_fetch *fetch = ask->fetch;
    struct muckle_network_state *awaited = ask->awaited;

    muckle_ask_clear(&ask->ask);
    muckle_source_key_wipe(&ask->key);
    ask->fetch = NULL;
    ask->awaited = NULL;
    if (awaited != NULL)
        muckle_stage_draw_forsake(awaited);
    if (fetch != NULL && muckle_list_empty(&fetch->asks) && fetch->progress == QUEUED)
        drop(fetch);
}

void muckle_broker_refund(struct muckle_remote *remote, size_t network, const char *key_id)
{
    struct muckle_fetch *fetch = find(remote, network, key_id);

    if (fetch == NULL || fetch->progress != ENDED || !fetch->stranger)
        return;
    fetch->stranger = false;
    muckle_budget_refund(&remote->node->broker->budget, budget_period(remote->node->broker));
    muckle_alarm_ring(remote->node->broker->alarm);
}

void muckle_broker_spend(struct muckle_remote *remote, size_t network, const char *key_id)
{
    struct muckle_fetch *fetch = find(remote, network, key_id);

    if (fetch != NULL && fetch->progress == ENDED)
        drop(fetch);
}

uint64_t muckle_broker_stranger_fetches(const struct muckle_broker *broker)
{
    return broker->stranger_fetches;
}

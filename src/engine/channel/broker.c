#include "engine/channel/broker.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "crypto/buffer.h"
#include "engine/channel/detour.h"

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
    bool draw, stranger;
    char proven_id[MUCKLE_QKD_ID_LEN + 1]; /* as a proven m1 spelled it, if one came while a stranger's fetch ran */
    size_t at_address;                     /* the fewest strangers at an address that has named this key */
    struct muckle_setup *setup;            /* while it runs */
    muckle_qkd_request *request;
    uint64_t held_until;
    muckle_qkd_key key;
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

    if (fetch->progress == RUNNING) {
        fetch->setup->users--;
        fetch->request = NULL;
        broker->strangers_running -= fetch->stranger;
    }
    fetch->progress = progress;
    if (progress == RUNNING) {
        fetch->setup = broker->node->setup;
        fetch->setup->users++;
        broker->strangers_running += fetch->stranger;
    }
    muckle_list_remove(&fetch->link);
    muckle_list_append(&broker->fetches[progress], &fetch->link);
    muckle_alarm_ring(broker->alarm);
}

static void drop(struct muckle_fetch *fetch)
{
    muckle_qkd_cancel(fetch->request);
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

/* Some KMEs mind letter case, so a forger's spelling of an ID may fail where the peer's would not. */
static void start_for_peer(struct muckle_fetch *fetch)
{
    memcpy(fetch->key.id, fetch->proven_id, sizeof fetch->key.id);
    start(fetch, false);
}

/* A failure is held like a key, so that a replayed m1 costs no second request. */
static void on_key(void *owner, const muckle_qkd_key *key, const muckle_error *err)
{
    struct muckle_fetch *fetch = owner;
    struct muckle_node *node = fetch->remote->node;

    if (key != NULL)
        fetch->key = *key;
    else
        fetch->err = *err;
    if (key == NULL)
        muckle_broker_blame(fetch->remote, &fetch->err);
    fetch->held_until = muckle_node_now(node) + MUCKLE_HOLD_TIMEOUTS * muckle_node_settings(node)->handshake_timeout;
    move_on(fetch, ENDED);
    if (key == NULL && fetch->stranger && fetch->proven_id[0] != '\0') {
        start_for_peer(fetch);
        return;
    }
    answer(fetch);
    if (fetch->draw)
        drop(fetch);
}

static void start(struct muckle_fetch *fetch, bool stranger)
{
    const struct muckle_peer_settings *peer = fetch->remote->settings;
    muckle_error err;
    muckle_result result;

    fetch->stranger = stranger;
    fetch->err.code = MUCKLE_OK;
    move_on(fetch, RUNNING);
    if (peer != NULL)
        muckle_kme_hosts_look_up(fetch->setup->kme_hosts, peer->kme, fetch->remote->node->outward);
    if (peer == NULL || peer->kme == NULL)
        result = muckle_fail(&err, MUCKLE_ERR_QKD, "no key manager is set for '%s'", fetch->remote->name);
    else
        result = muckle_qkd_request_key(muckle_setup_client(fetch->setup, peer->kme, stranger)->qkd, peer->sae_id,
                                        fetch->draw ? NULL : fetch->key.id, on_key, fetch, &fetch->request, &err);
    if (result != MUCKLE_OK)
        on_key(fetch, NULL, &err);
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

static void run(void *owner)
{
    struct muckle_broker *broker = owner;
    uint64_t burst = muckle_node_settings(broker->node)->stranger_kme_requests;

    MUCKLE_EACH (item, &broker->fetches[ENDED]) {
        struct muckle_fetch *fetch = MUCKLE_OWNER(item, struct muckle_fetch, link);
        if (!muckle_alarm_due(broker->alarm, fetch->held_until))
            break;
        drop(fetch);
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

    if (broker == NULL || (broker->alarm = muckle_alarm_new(node->loop, run, broker)) == NULL) {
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

void muckle_broker_draw(struct muckle_remote *remote, struct muckle_key_ask *ask)
{
    struct muckle_fetch *fetch = new_fetch(remote, ask);

    if (fetch == NULL)
        return;
    fetch->draw = true;
    join(fetch, ask);
    start(fetch, false);
}

static struct muckle_fetch *find(struct muckle_remote *remote, const char *key_id)
{
    MUCKLE_EACH (item, &remote->fetches) {
        struct muckle_fetch *fetch = MUCKLE_OWNER(item, struct muckle_fetch, peer_link);
        if (muckle_same_name(muckle_text(key_id), fetch->key.id))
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

void muckle_broker_fetch(struct muckle_remote *remote, const char *key_id, bool proven, size_t at_address,
                         struct muckle_key_ask *ask)
{
    struct muckle_fetch *fetch = find(remote, key_id);

    if (fetch == NULL) {
        if ((fetch = new_fetch(remote, ask)) == NULL)
            return;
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
    if (remote->settings != NULL)
        muckle_kme_hosts_blame(remote->node->setup->kme_hosts, remote->settings->kme, err);
}

bool muckle_broker_waits_for_budget(const struct muckle_key_ask *ask)
{
    return ask->fetch != NULL && ask->fetch->progress == QUEUED;
}

void muckle_broker_clear(struct muckle_key_ask *ask)
{
    struct muckle_fetch *fetch = ask->fetch;

    muckle_ask_clear(&ask->ask);
    muckle_qkd_key_wipe(&ask->key);
    ask->fetch = NULL;
    if (fetch != NULL && muckle_list_empty(&fetch->asks) && (fetch->draw || fetch->progress == QUEUED))
        drop(fetch);
}

void muckle_broker_spend(struct muckle_remote *remote, const char *key_id)
{
    struct muckle_fetch *fetch = find(remote, key_id);

    if (fetch == NULL || fetch->progress != ENDED)
        return;
    if (fetch->stranger)
        muckle_budget_refund(&remote->node->broker->budget, budget_period(remote->node->broker));
    drop(fetch);
}

uint64_t muckle_broker_stranger_fetches(const struct muckle_broker *broker)
{
    return broker->stranger_fetches;
}

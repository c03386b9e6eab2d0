/* Draws the keys for the next stage with a peer. A key that its stage did not take serves the next. */
#include "engine/channel/broker.h"

#include "engine/channel/kme_call.h"
#include "engine/channel/qkd_network.h"

#define KEY_AGE_MS 60000 /* the far KME forgets a key that nobody fetches */

/* A network has at most one: under way, or done and not yet taken. */
struct muckle_stage_draw {
    struct muckle_kme_call call;
    struct muckle_network_state *network;
    struct muckle_alarm *expiry; /* while the key waits */
    struct muckle_source_key key;
};

static void drop(void *owner)
{
    struct muckle_stage_draw *draw = owner;

    muckle_kme_call_cancel(&draw->call);
    muckle_alarm_free(draw->expiry);
    draw->network->draw = NULL;
    muckle_release(draw, sizeof *draw);
}

static bool has_key(const struct muckle_network_state *network)
{
    return network->draw != NULL && !muckle_kme_call_runs(&network->draw->call);
}

/* A store whose last key we have just taken is empty too, but has not failed. */
static bool may_fail(const struct muckle_network_state *network)
{
    const struct muckle_node *node = network->remote->node;
    bool just_gave = network->health == MUCKLE_NETWORK_EMPTY && !network->next_is_late &&
                     muckle_node_now(node) - network->stage_key_at < muckle_node_settings(node)->handshake_timeout;

    return muckle_network_is_troubled(network) && !has_key(network) && !just_gave;
}

/* A stage that needs every network draws first from one that may fail, so that the others lose no key meanwhile. */
static size_t awaited_by(const struct muckle_key_ask *ask)
{
    const struct muckle_network_state *network;

    if (ask->remote->settings == NULL || ask->remote->settings->qkd != MUCKLE_REQUIRED)
        return ask->network;
    for (size_t i = 0; i < MUCKLE_NETWORKS_MAX; i++)
        if ((network = muckle_network_find(ask->remote, i)) != NULL && may_fail(network))
            return i;
    return ask->network;
}

static void answer(struct muckle_key_ask *ask, const muckle_error *err)
{
    ask->awaited = NULL;
    muckle_answer(&ask->ask, err);
}

static void on_key(struct muckle_kme_call *call, const muckle_error *err);

static muckle_result start(struct muckle_network_state *network, size_t index, muckle_error *err)
{
    struct muckle_stage_draw *draw = network->draw = muckle_alloc(sizeof *draw);

    if (draw == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    draw->network = network;
    draw->call.query = muckle_source_key_query(&draw->key, NULL);
    draw->call.lane = MUCKLE_FOR_STAGE;
    draw->call.done = on_key;
    muckle_result result = muckle_kme_call_start(&draw->call, network->remote, index, err);
    if (result != MUCKLE_OK)
        drop(draw);
    return result;
}

static void advance(struct muckle_key_ask *ask)
{
    size_t index = ask->answered_by = awaited_by(ask);
    muckle_error err;
    struct muckle_network_state *network = ask->awaited = muckle_network_of(ask->remote, index, &err);

    if (network == NULL || (network->draw == NULL && start(network, index, &err) != MUCKLE_OK)) {
        answer(ask, &err);
    } else if (has_key(network)) {
        ask->key = network->draw->key;
        drop(network->draw);
        answer(ask, NULL);
    }
}

static void on_key(struct muckle_kme_call *call, const muckle_error *err)
{
    struct muckle_network_state *network = call->state;
    struct muckle_remote *remote = network->remote;

    if (err != NULL)
        drop(network->draw);
    MUCKLE_EACH (item, &remote->draws) {
        struct muckle_key_ask *ask = MUCKLE_OWNER(item, struct muckle_key_ask, ask.link);
        if (ask->awaited == network && err != NULL)
            answer(ask, err);
        else if (ask->awaited == network)
            advance(ask);
    }
    if (!has_key(network))
        return;
    if ((network->draw->expiry = muckle_alarm_new(remote->node->loop, drop, network->draw)) != NULL)
        muckle_alarm_by(network->draw->expiry, muckle_node_now(remote->node) + KEY_AGE_MS);
    else
        drop(network->draw);
}

void muckle_broker_draw(struct muckle_remote *remote, size_t network, struct muckle_key_ask *ask)
{
    ask->remote = remote;
    ask->network = network;
    muckle_list_append(&remote->draws, &ask->ask.link);
    advance(ask);
}

void muckle_broker_draw_on(struct muckle_key_ask *ask)
{
    if (ask->awaited != NULL && ask->awaited->draw != NULL)
        ask->awaited->draw->call.query.once = true;
    ask->awaited = NULL;
    muckle_broker_clear(ask);
}

void muckle_stage_draw_forsake(struct muckle_network_state *network)
{
    MUCKLE_EACH (item, &network->remote->draws)
        if (MUCKLE_OWNER(item, struct muckle_key_ask, ask.link)->awaited == network)
            return;
    if (network->draw != NULL && !has_key(network))
        drop(network->draw);
}

void muckle_stage_draw_free(struct muckle_stage_draw *draw)
{
    if (draw != NULL)
        drop(draw);
}

/* Gets a stage its QKD keys, from all the peer's networks at once, and saves those that a failure leaves unspent. */
#include "engine/channel/channel_parts.h"

#include "engine/channel/spare_keys.h"
#include "protocol/failed_network.h"
#include "util/log.h"

#define HASTE_MAX 3

struct wanted_key {
    struct muckle_key_ask request;
    struct muckle_drawn_key drawn; /* an initiator's, from the answer to the end of the stage */
    bool second_try;
};

/* It exists from a stage's first need for a key to its end. The keys are in the order of the connection's needs. */
struct muckle_channel_qkd {
    size_t count, due;
    bool lacks_key;
    uint64_t do_without_at;
    struct wanted_key keys[];
};

static size_t size_for(size_t count)
{
    return sizeof(struct muckle_channel_qkd) + count * sizeof(struct wanted_key);
}

/* Its place in the settings. One that a reload has taken away gets a place that has no KME. */
static size_t network_named(const struct muckle_remote *remote, const char *name)
{
    int index = name[0] == '\0' ? 0 : muckle_peer_network(remote->settings, name);

    return index >= 0 ? (size_t)index : MUCKLE_NETWORKS_MAX;
}

static void ask(struct muckle_channel *channel, struct wanted_key *wanted, size_t network, const char *key_id)
{
    struct muckle_remote *remote = channel->remote;

    wanted->request.ask.alarm = channel->alarm;
    if (!channel->initiator)
        muckle_broker_fetch(remote, network, key_id, channel->proven || channel->stages > 0, channel->strangers,
                            &wanted->request);
    else if (muckle_spare_key_take(remote, muckle_network_find(remote, network), &wanted->drawn))
        wanted->second_try = wanted->drawn.tried;
    else
        muckle_broker_draw(remote, network, &wanted->request);
}

static bool ask_all(struct muckle_channel *channel)
{
    size_t count = 0;
    const char *key_id;

    while (muckle_conn_qkd_network(channel->conn, count, NULL) != NULL)
        count++;
    struct muckle_channel_qkd *qkd = channel->stage->qkd = muckle_alloc(size_for(count));
    if (qkd == NULL)
        return false;
    qkd->count = count;
    for (size_t i = 0; i < count; i++) {
        const char *name = muckle_conn_qkd_network(channel->conn, i, &key_id);
        ask(channel, &qkd->keys[i], network_named(channel->remote, name), key_id);
    }
    return true;
}

static bool any_request(const struct muckle_channel *channel, bool (*is)(const struct muckle_key_ask *request))
{
    const struct muckle_channel_qkd *qkd = channel->stage->qkd;

    for (size_t i = 0; qkd != NULL && i < qkd->count; i++)
        if (is(&qkd->keys[i].request))
            return true;
    return false;
}

static bool is_open(const struct muckle_key_ask *request)
{
    return muckle_ask_made(&request->ask) && !request->ask.answered;
}

static bool is_at_kme(const struct muckle_key_ask *request)
{
    return is_open(request) && !muckle_broker_waits_for_budget(request);
}

bool muckle_channel_waits_for_budget(const struct muckle_channel *channel)
{
    return any_request(channel, muckle_broker_waits_for_budget);
}

bool muckle_qkd_waits_for_kme(const struct muckle_channel *channel)
{
    return any_request(channel, is_at_kme);
}

bool muckle_qkd_has_all_keys(const struct muckle_channel *channel)
{
    const struct muckle_channel_qkd *qkd = channel->stage->qkd;

    return qkd != NULL && qkd->due == qkd->count && !qkd->lacks_key;
}

/* Each end may wait in turn, and the rest of the stage must still fit. */
static uint64_t time_to_do_without(const struct muckle_channel *channel)
{
    uint64_t now = muckle_node_now(channel->node),
             left = channel->timing->deadline > now ? channel->timing->deadline - now : 0;

    if (channel->stages > 0 && channel->use != MUCKLE_FOR_LINK)
        left = muckle_handshake_timeout(channel);
    return now + (channel->initiator ? left / 2 >> channel->remote->qkd_haste : left * 2 / 5);
}

static void do_without_if_late(struct muckle_channel *channel, struct muckle_key_ask *request)
{
    muckle_error err;

    if (channel->remote->settings->qkd != MUCKLE_PREFERRED ||
        !muckle_alarm_due(channel->alarm, channel->stage->qkd->do_without_at))
        return;
    muckle_error_set(&err, MUCKLE_ERR_TIMEOUT, "the key manager gave no key in the time that handshake_timeout allows");
    muckle_broker_blame(channel->remote, &err);
    muckle_broker_clear(request);
    muckle_answer(&request->ask, &err);
}

/* A reply that is faulty or does not come may hold a key. */
static bool may_have_drawn(const struct muckle_key_ask *request)
{
    muckle_result code = request->ask.answered ? request->ask.err.code : MUCKLE_OK;

    return is_open(request) || code == MUCKLE_ERR_MALFORMED || code == MUCKLE_ERR_QKD_REUSED ||
           code == MUCKLE_ERR_TRUNCATED || code == MUCKLE_ERR_TIMEOUT;
}

/* Takes over the key that an initiator's request has brought. */
static void collect(struct muckle_channel *channel, struct wanted_key *wanted)
{
    struct muckle_key_ask *request = &wanted->request;

    if (!channel->initiator || !request->ask.answered || request->ask.err.code != MUCKLE_OK)
        return;
    wanted->drawn = (struct muckle_drawn_key){ .network = muckle_network_find(channel->remote, request->network),
                                               .key = request->key,
                                               .drawn_at = muckle_node_now(channel->node) };
    muckle_broker_clear(request);
}

static muckle_result go_without(struct muckle_channel *channel, const struct muckle_key_ask *request)
{
    const struct muckle_peer_settings *peer = channel->remote->settings;
    const muckle_error *why = &request->ask.err;
    bool is_other = request->answered_by != request->network && request->answered_by < peer->network_count;

    channel->stage->qkd->lacks_key = true;
    /* Unlike "no QKD key", this leaves the initiator its keys for a second try. */
    if (why->code == MUCKLE_ERR_BUSY && peer->qkd == MUCKLE_REQUIRED) {
        muckle_conn_abort_stage(channel->conn, why->code, why->text);
        return MUCKLE_OK;
    }
    if (peer->qkd == MUCKLE_PREFERRED && (channel->initiator || channel->stages > 0))
        muckle_log("%s: no QKD key for this stage%s%s: %s", channel->remote->name,
                   peer->network_count > 1 ? " from network " : "",
                   peer->network_count > 1 ? muckle_conn_qkd_network(channel->conn, 0, NULL) : "", why->text);
    return muckle_conn_network_failed(channel->conn,
                                      is_other ? peer->networks[request->answered_by].kme->head.name : NULL, why->text);
}

static muckle_result give_fetched(struct muckle_channel *channel, const struct muckle_source_key *fetched)
{
    size_t network = network_named(channel->remote, muckle_conn_qkd_network(channel->conn, 0, NULL));

    MUCKLE_TRY(muckle_conn_set_qkd_key(channel->conn, muckle_conn_qkd_key_id(channel->conn), fetched->bytes));
    /* The binder was right. */
    muckle_broker_refund(channel->remote, network, fetched->id);
    return MUCKLE_OK;
}

static muckle_result give(struct muckle_channel *channel, struct wanted_key *wanted)
{
    const struct muckle_source_key *drawn = &wanted->drawn.key;

    if (wanted->request.ask.answered && wanted->request.ask.err.code != MUCKLE_OK)
        return go_without(channel, &wanted->request);
    if (!channel->initiator)
        return give_fetched(channel, &wanted->request.key);
    wanted->drawn.tried = true;
    return (wanted->second_try ? muckle_conn_retry_qkd_key : muckle_conn_set_qkd_key)(channel->conn, drawn->id,
                                                                                      drawn->bytes);
}

bool muckle_qkd_serve(struct muckle_channel *channel)
{
    bool begins = channel->stage->qkd == NULL;

    if (begins && !ask_all(channel)) {
        muckle_conn_abort_stage(channel->conn, MUCKLE_ERR_MEMORY, NULL);
        return true;
    }
    struct muckle_channel_qkd *qkd = channel->stage->qkd;
    struct wanted_key *wanted = &qkd->keys[qkd->due];
    /* The time does not run while strangers hold up a fetch, or a flood could take QKD out of a stage. */
    if (begins || muckle_channel_waits_for_budget(channel))
        qkd->do_without_at = time_to_do_without(channel);
    if (is_at_kme(&wanted->request))
        do_without_if_late(channel, &wanted->request);
    if (is_open(&wanted->request))
        return false;
    collect(channel, wanted);
    qkd->due++;
    if (give(channel, wanted) == MUCKLE_ERR_USAGE)
        muckle_channel_abort(
            channel, MUCKLE_ERR_INTERNAL,
            "internal error: the handshake did not accept the QKD key at this step; please report this bug");
    muckle_source_key_wipe(&wanted->request.key);
    return true;
}

void muckle_qkd_blame(const struct muckle_channel *channel, muckle_error *err)
{
    const char *network = muckle_conn_qkd_network(channel->conn, 0, NULL);

    muckle_broker_blame(channel->remote, err);
    if (channel->remote->settings->network_count > 1)
        muckle_error_prefix(err, "QKD network '%s'", network);
}

void muckle_qkd_accepted(struct muckle_channel *channel, const muckle_stage *stage)
{
    struct muckle_remote *remote = channel->remote;

    for (size_t i = 0; i < stage->qkd_key_count && !channel->initiator && remote->settings != NULL; i++)
        muckle_broker_spend(remote, network_named(remote, stage->qkd_keys[i].network), stage->qkd_keys[i].id);
    if (stage->qkd_key_count > 0)
        remote->qkd_haste = 0;
    channel->stage->spent_key = stage->qkd_key_count > 0;
    /* The next stage is a whole interval away, and the peer may have lost by then what it had fetched. */
    if (!(stage->sources & MUCKLE_SOURCE_RESUMPTION))
        muckle_spare_keys_wipe(remote);
}

/* True if the initiator's key is lost. */
static bool keep_unless_spent(struct muckle_channel *channel, size_t index, const muckle_error *err)
{
    struct wanted_key *wanted = &channel->stage->qkd->keys[index];

    collect(channel, wanted);
    /* A KME that is too slow is not waited for again. */
    if (is_open(&wanted->request) && err->code != MUCKLE_ERR_TIMEOUT) {
        muckle_broker_draw_on(&wanted->request);
        return false;
    }
    if (wanted->drawn.network == NULL)
        return may_have_drawn(&wanted->request);
    /* Another link has won, so no next try is near. */
    return err->code == MUCKLE_ERR_SUPERSEDED || muckle_conn_qkd_key_spent(channel->conn, index) ||
           !muckle_spare_key_keep(channel->remote, &wanted->drawn);
}

void muckle_qkd_failed(struct muckle_channel *channel, const muckle_error *err)
{
    struct muckle_channel_stage *stage = channel->stage;
    bool peer_gave_up = err->code == MUCKLE_ERR_TRUNCATED || (err->from_peer && err->code == MUCKLE_ERR_TIMEOUT);

    if (stage->qkd == NULL)
        return;
    /* The peer's handshake_timeout may be shorter than ours. */
    if (channel->initiator && peer_gave_up && !muckle_qkd_has_all_keys(channel) &&
        channel->remote->qkd_haste < HASTE_MAX)
        channel->remote->qkd_haste++;
    for (size_t i = 0; i < stage->qkd->count; i++)
        stage->spent_key |= !channel->initiator || keep_unless_spent(channel, i, err);
}

void muckle_qkd_end(struct muckle_channel *channel)
{
    struct muckle_channel_qkd *qkd = channel->stage->qkd;

    if (qkd == NULL)
        return;
    for (size_t i = 0; i < qkd->count; i++)
        muckle_broker_clear(&qkd->keys[i].request);
    muckle_release(qkd, size_for(qkd->count));
    channel->stage->qkd = NULL;
}

bool muckle_channel_spent_key(const struct muckle_channel *channel)
{
    return channel->stage->spent_key;
}

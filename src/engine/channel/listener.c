#include "engine/channel/listener.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/channel/origins.h"
#include "io/acceptor.h"
#include "protocol/current.h"
#include "util/log.h"

#define COMPLAINT_PERIOD_US 1000000
#define SUMMARY_DELAY_MS 5000

struct stranger {
    struct muckle_list link;
    struct muckle_listener *listener;
    struct muckle_channel *channel;
    struct muckle_origin *origin;
    struct sockaddr_storage from;
};

struct muckle_listener {
    struct muckle_node *node;
    const struct muckle_listener_user *callbacks;
    void *user;
    struct muckle_list strangers; /* oldest first */
    size_t stranger_count;
    struct muckle_origins origins;

    struct muckle_alarm *alarm;
    struct muckle_budget complaints[2]; /* a flood must not hide the failures of those who are proven */
    uint64_t failures, unlogged;

    size_t acceptor_count;
    struct muckle_acceptor *acceptors[];
};

static void forget(struct stranger *stranger)
{
    if (stranger->channel != NULL)
        muckle_channel_attach(stranger->channel, NULL, NULL);
    muckle_origin_leave(&stranger->listener->origins, stranger->origin);
    stranger->listener->stranger_count--;
    muckle_list_remove(&stranger->link);
    free(stranger);
}

static void summarise(void *owner)
{
    struct muckle_listener *listener = owner;

    if (listener->unlogged > 0)
        muckle_log("%" PRIu64 " more handshakes failed, and were not logged", listener->unlogged);
    listener->unlogged = 0;
}

static void complain(const struct stranger *stranger, const char *why)
{
    struct muckle_listener *listener = stranger->listener;
    const struct muckle_channel *channel = stranger->channel;
    uint64_t now = muckle_node_now(listener->node);

    listener->failures++;
    if (muckle_budget_take(&listener->complaints[channel->proven], now, COMPLAINT_PERIOD_US, MUCKLE_COMPLAINTS_BURST)) {
        listener->unlogged++;
        muckle_alarm_by(listener->alarm, now + SUMMARY_DELAY_MS);
    } else if (channel->remote != NULL) {
        muckle_log("handshake from %s, in the name of '%s', failed: %s", muckle_sockaddr_text(&stranger->from).text,
                   channel->remote->name, why);
    } else {
        muckle_log("handshake from %s failed: %s", muckle_sockaddr_text(&stranger->from).text, why);
    }
}

static bool admits(void *user, const char *purpose)
{
    return ((struct stranger *)user)->listener->callbacks->admits(purpose);
}

static void accepted(void *user, struct muckle_channel *channel, const muckle_stage *stage)
{
    struct stranger *stranger = user;
    struct muckle_listener *listener = stranger->listener;

    muckle_origin_settle(&listener->origins, &channel->remote->home, stranger->origin);
    forget(stranger);
    listener->callbacks->adopt(listener->user, channel, stage);
}

static void ended(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    struct stranger *stranger = user;
    const char *name = muckle_conn_peer_name(channel->conn);
    struct muckle_remote *remote = name != NULL ? muckle_node_remote(channel->node, name) : NULL;
    muckle_error why = *err;

    /* A check offers no QKD key, or leaves before the end, and cannot be told from a fault. */
    if (remote != NULL && !err->from_peer && (err->code == MUCKLE_ERR_QKD_POLICY || err->code == MUCKLE_ERR_TRUNCATED))
        muckle_error_set(&why, err->code, "%.700s ('muckle check --live' at the peer also causes this)", err->text);
    complain(stranger, why.text);
    if (remote != NULL && stranger->listener->callbacks->refused != NULL)
        stranger->listener->callbacks->refused(remote, err, muckle_conn_found_apart(channel->conn));
    forget(stranger);
}

static const struct muckle_channel_user stranger_callbacks = { .admits = admits, .accepted = accepted, .ended = ended };

/* Proof counts for least, since a recorded m1 can be replayed from anywhere. */
static bool goes_before(const struct stranger *a, const struct stranger *b)
{
    enum muckle_stake stake_a = muckle_channel_stake(a->channel), stake_b = muckle_channel_stake(b->channel);

    if ((stake_a == MUCKLE_STAKE_KEY) != (stake_b == MUCKLE_STAKE_KEY))
        return stake_b == MUCKLE_STAKE_KEY;
    if ((a->origin->peers > 0) != (b->origin->peers > 0))
        return b->origin->peers > 0;
    if (a->origin->strangers != b->origin->strangers)
        return a->origin->strangers > b->origin->strangers;
    if (stake_a != stake_b)
        return stake_a < stake_b;
    return !a->channel->proven && b->channel->proven;
}

/*
 * To refuse the newcomer would let a flood lock everyone out. So an older one goes, from `origin` if that is given.
 * False if each of those is a peer whose QKD key would be lost.
 */
static bool evict(struct muckle_listener *listener, const struct muckle_origin *origin, const char *why)
{
    struct stranger *victim = NULL;

    MUCKLE_EACH (item, &listener->strangers) {
        struct stranger *stranger = MUCKLE_OWNER(item, struct stranger, link);
        if ((origin == NULL || stranger->origin == origin) && (victim == NULL || goes_before(stranger, victim)))
            victim = stranger;
    }
    if (victim == NULL || muckle_channel_stake(victim->channel) == MUCKLE_STAKE_KEY)
        return victim == NULL;
    complain(victim, why);
    muckle_channel_abort(victim->channel, MUCKLE_ERR_BUSY, "%s", why);
    forget(victim);
    return true;
}

static bool make_room(struct muckle_listener *listener, const struct muckle_origin *origin)
{
    const struct muckle_node_settings *limits = muckle_node_settings(listener->node);

    if (origin->strangers > limits->max_strangers_per_address)
        return evict(listener, origin, "closed to make room for a newer connection, at max_strangers_per_address");
    if (listener->stranger_count > limits->max_strangers)
        return evict(listener, NULL, "closed to make room for a newer connection, at max_strangers");
    if (listener->stranger_count > listener->node->descriptors.caps.strangers)
        return evict(listener, NULL,
                     "closed to make room for a newer connection, as the limit on open files allows no more strangers");
    return true;
}

static void on_connection(void *owner, int fd, const struct sockaddr_storage *from)
{
    struct muckle_listener *listener = owner;
    struct stranger *stranger = calloc(1, sizeof *stranger);

    if (stranger == NULL || (stranger->origin = muckle_origin_join(&listener->origins, from)) == NULL) {
        free(stranger);
        close(fd);
        return;
    }
    stranger->listener = listener;
    stranger->from = *from;
    listener->stranger_count++;
    bool has_room = make_room(listener, stranger->origin);
    stranger->channel = muckle_channel_accept(listener->node, fd, from);
    if (stranger->channel != NULL && !has_room)
        muckle_channel_abort(stranger->channel, MUCKLE_ERR_BUSY, "busy with other peers");
    if (stranger->channel == NULL || !has_room) {
        forget(stranger);
        return;
    }
    stranger->channel->strangers = stranger->origin->strangers;
    muckle_channel_attach(stranger->channel, &stranger_callbacks, stranger);
    muckle_list_append(&listener->strangers, &stranger->link);
}

static muckle_result listen_on(struct muckle_listener *listener, const struct muckle_addresses *addresses,
                               muckle_error *err)
{
    for (; listener->acceptor_count < addresses->count; listener->acceptor_count++)
        MUCKLE_TRY(muckle_acceptor_open(&listener->acceptors[listener->acceptor_count], listener->node->outward,
                                        &addresses->items[listener->acceptor_count], on_connection, listener, err));
    return MUCKLE_OK;
}

muckle_result muckle_listener_new(struct muckle_listener **listener, struct muckle_node *node,
                                  const struct muckle_addresses *addresses,
                                  const struct muckle_listener_user *callbacks, void *user, muckle_error *err)
{
    struct muckle_listener *made = calloc(1, sizeof *made + addresses->count * sizeof(struct muckle_acceptor *));

    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    made->alarm = muckle_alarm_new(node->loop, summarise, made);
    made->node = node;
    made->callbacks = callbacks;
    made->user = user;
    muckle_list_init(&made->strangers);
    muckle_result result =
        made->alarm != NULL ? listen_on(made, addresses, err) : muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (result == MUCKLE_OK)
        *listener = made;
    else
        muckle_listener_free(made);
    return result;
}

void muckle_listener_free(struct muckle_listener *listener)
{
    if (listener == NULL)
        return;
    for (size_t i = 0; i < listener->acceptor_count; i++)
        muckle_acceptor_free(listener->acceptors[i]);
    MUCKLE_EACH (item, &listener->strangers) {
        struct stranger *stranger = MUCKLE_OWNER(item, struct stranger, link);
        muckle_channel_abort(stranger->channel, MUCKLE_ERR_REFUSED, "no longer listening");
        forget(stranger);
    }
    MUCKLE_EACH (item, &listener->node->all_remotes)
        MUCKLE_OWNER(item, struct muckle_remote, link)->home = NULL;
    muckle_origins_free(&listener->origins);
    summarise(listener);
    muckle_alarm_free(listener->alarm);
    free(listener);
}

void muckle_listener_announce(const struct muckle_listener *listener, const struct muckle_addresses *addresses)
{
    for (size_t i = 0; i < listener->acceptor_count; i++)
        if (muckle_acceptor_awaits(listener->acceptors[i]) == NULL)
            muckle_log("listening on %s", muckle_address_text(&addresses->items[i]).text);
}

size_t muckle_listener_strangers(const struct muckle_listener *listener)
{
    return listener->stranger_count;
}

uint64_t muckle_listener_failures(const struct muckle_listener *listener)
{
    return listener->failures;
}

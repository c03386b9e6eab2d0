#include "channel/listener.h"

#include <inttypes.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <unistd.h>

#include "io/acceptor.h"
#include "util/log.h"

#define COMPLAINT_PERIOD_US 1000000
#define SUMMARY_DELAY_MS 5000

/* The strangers from one source. */
struct crowd {
    struct muckle_list link;
    struct muckle_source source;
    size_t size;
    bool familiar; /* a peer has authenticated from there */
};

struct stranger {
    struct muckle_list link;
    struct muckle_listener *listener;
    struct muckle_channel *channel;
    struct crowd *crowd;
    struct sockaddr_storage from;
};

struct muckle_listener {
    struct muckle_node *node;
    const struct muckle_listener_user *calls;
    void *user;
    struct muckle_list strangers, crowds; /* oldest first */
    size_t stranger_count;

    struct muckle_alarm *alarm;
    struct muckle_budget complaints[2]; /* a flood must not hide the failures of those who are proven */
    uint64_t failures, unlogged;

    size_t acceptor_count;
    struct muckle_acceptor *acceptors[];
};

/* IPv4 in its IPv6 form. One IPv6 customer has a whole /64. */
static struct muckle_source source_of(const struct sockaddr_storage *from)
{
    struct muckle_source source = { .bytes = { [10] = 0xff, [11] = 0xff } };

    if (from->ss_family == AF_INET) {
        memcpy(source.bytes + 12, &((const struct sockaddr_in *)(const void *)from)->sin_addr, 4);
        return source;
    }
    const struct in6_addr *address = &((const struct sockaddr_in6 *)(const void *)from)->sin6_addr;
    memcpy(source.bytes, address, sizeof source.bytes);
    if (!IN6_IS_ADDR_V4MAPPED(address) && !IN6_IS_ADDR_LOOPBACK(address))
        memset(source.bytes + 8, 0, 8);
    return source;
}

static struct crowd *crowd_of(struct muckle_listener *listener, struct muckle_source source)
{
    MUCKLE_EACH (item, &listener->crowds) {
        struct crowd *crowd = MUCKLE_OWNER(item, struct crowd, link);
        if (memcmp(&crowd->source, &source, sizeof source) == 0)
            return crowd;
    }
    struct crowd *crowd = calloc(1, sizeof *crowd);
    if (crowd == NULL)
        return NULL;
    crowd->source = source;
    MUCKLE_EACH (item, &listener->node->all_remotes) {
        const struct muckle_remote *remote = MUCKLE_OWNER(item, struct muckle_remote, link);
        if ((crowd->familiar = memcmp(&remote->last_source, &source, sizeof source) == 0))
            break;
    }
    muckle_list_append(&listener->crowds, &crowd->link);
    return crowd;
}

static void forget(struct stranger *stranger)
{
    if (stranger->channel != NULL)
        muckle_channel_attach(stranger->channel, NULL, NULL);
    if (--stranger->crowd->size == 0) {
        muckle_list_remove(&stranger->crowd->link);
        free(stranger->crowd);
    }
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
    return ((struct stranger *)user)->listener->calls->admits(purpose);
}

static void accepted(void *user, struct muckle_channel *channel, const muckle_stage *stage)
{
    struct stranger *stranger = user;
    struct muckle_listener *listener = stranger->listener;

    channel->remote->last_source = stranger->crowd->source;
    stranger->crowd->familiar = true;
    forget(stranger);
    listener->calls->adopt(listener->user, channel, stage);
}

static void ended(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    struct stranger *stranger = user;
    const char *name = muckle_conn_peer_name(channel->conn);
    struct muckle_remote *remote = name != NULL ? muckle_node_remote(channel->node, name) : NULL;

    complain(stranger, err->text);
    if (remote != NULL && stranger->listener->calls->refused != NULL)
        stranger->listener->calls->refused(remote, err);
    forget(stranger);
}

static const struct muckle_channel_user stranger_calls = { .admits = admits, .accepted = accepted, .ended = ended };

/* Proof counts for least, since a recorded m1 can be replayed from anywhere. */
static bool goes_before(const struct stranger *a, const struct stranger *b)
{
    if (a->crowd->familiar != b->crowd->familiar)
        return b->crowd->familiar;
    if (a->crowd->size != b->crowd->size)
        return a->crowd->size > b->crowd->size;
    return !a->channel->proven && b->channel->proven;
}

/* To refuse the newcomer would let a flood lock everyone out. So an older one goes, from `crowd` if that is given. */
static void evict(struct muckle_listener *listener, const struct crowd *crowd, const char *why)
{
    struct stranger *victim = NULL;

    MUCKLE_EACH (item, &listener->strangers) {
        struct stranger *stranger = MUCKLE_OWNER(item, struct stranger, link);
        if ((crowd == NULL || stranger->crowd == crowd) && (victim == NULL || goes_before(stranger, victim)))
            victim = stranger;
    }
    if (victim == NULL)
        return;
    complain(victim, why);
    muckle_channel_abort(victim->channel, MUCKLE_ERR_BUSY, "%s", why);
    forget(victim);
}

static void on_connection(void *owner, int fd, const struct sockaddr_storage *from)
{
    struct muckle_listener *listener = owner;
    const struct muckle_node_settings *limits = muckle_node_settings(listener->node);
    struct stranger *stranger = calloc(1, sizeof *stranger);

    if (stranger == NULL || (stranger->crowd = crowd_of(listener, source_of(from))) == NULL) {
        free(stranger);
        close(fd);
        return;
    }
    stranger->listener = listener;
    stranger->from = *from;
    listener->stranger_count++;
    if (++stranger->crowd->size > limits->max_strangers_per_address)
        evict(listener, stranger->crowd, "dropped for a newer one, at max_strangers_per_address");
    else if (listener->stranger_count > limits->max_strangers)
        evict(listener, NULL, "dropped for a newer one, at max_strangers");
    else if (listener->stranger_count > listener->node->descriptors.caps.strangers)
        evict(listener, NULL, "dropped for a newer one, as the limit on open files allows no more strangers");
    stranger->channel = muckle_channel_accept(listener->node, fd, from);
    if (stranger->channel == NULL) {
        forget(stranger);
        return;
    }
    stranger->channel->crowd = stranger->crowd->size;
    muckle_channel_attach(stranger->channel, &stranger_calls, stranger);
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
                                  const struct muckle_addresses *addresses, const struct muckle_listener_user *calls,
                                  void *user, muckle_error *err)
{
    struct muckle_listener *made = calloc(1, sizeof *made + addresses->count * sizeof(struct muckle_acceptor *));

    if (made == NULL || (made->alarm = muckle_alarm_new(&node->loop, summarise, made)) == NULL) {
        free(made);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    made->node = node;
    made->calls = calls;
    made->user = user;
    muckle_list_init(&made->strangers);
    muckle_list_init(&made->crowds);
    muckle_result result = listen_on(made, addresses, err);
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

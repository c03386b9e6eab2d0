#include "io/acceptor.h"

#include <errno.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <unistd.h>

#include "io/segments.h"
#include "util/log.h"
#include "util/value.h"

#define BACKLOG 4096
#define ACCEPTS_PER_TURN 16 /* so that a flood leaves time to read what the earlier ones sent */
#define PAUSE_MS 100
#define COMPLAINT_EVERY_MS 10000
#define RETRY_MS 1000
#define FIRST_LOOKUP_MS 1000

struct muckle_acceptor {
    uv_loop_t *loop;
    struct muckle_alarm *alarm;
    struct muckle_socket *sockets[MUCKLE_BOUND_MAX];
    uint64_t next_complaint;
    muckle_accept_fn *accept;
    void *owner;

    /* For one that binds its own sockets. */
    struct muckle_network *network;
    struct muckle_list link;
    struct muckle_lookup_ask lookup;
    muckle_error awaited; /* its code is MUCKLE_OK unless it waits */
    bool told;
    uint64_t next_try;
};

/* Gives 0 or a value of errno. */
static int bind_one(struct muckle_bound *bound, const union muckle_endpoint *at, uint32_t mark)
{
    int fd = muckle_bound_socket(at, mark);

    if (fd < 0)
        return errno;
    if (listen(fd, BACKLOG) != 0) {
        int cause = errno;
        close(fd);
        return cause;
    }
    bound->fds[bound->count++] = fd;
    return 0;
}

/* "localhost" may name ::1 on a machine without IPv6. */
static bool is_absent(int cause)
{
    return cause == EAFNOSUPPORT || cause == EADDRNOTAVAIL || cause == ENODEV;
}

/* MUCKLE_ERR_BUSY means that the machine does not have the address yet. */
static muckle_result bind_all(struct muckle_bound *bound, const struct muckle_lookup_ask *lookup, uint32_t mark,
                              muckle_error *err)
{
    int cause = 0;

    bound->count = 0;
    for (size_t i = 0; i < lookup->found.count && bound->count < MUCKLE_BOUND_MAX; i++)
        if ((cause = bind_one(bound, &lookup->found.items[i], mark)) != 0 && !is_absent(cause))
            break;
    if (bound->count > 0 && (cause == 0 || is_absent(cause)))
        return MUCKLE_OK;
    muckle_bound_close(bound);
    return muckle_fail(err, is_absent(cause) && cause != EAFNOSUPPORT ? MUCKLE_ERR_BUSY : MUCKLE_ERR_IO,
                       "cannot listen on %s: %s%s", muckle_address_text(&lookup->address).text, strerror(cause),
                       cause == EACCES ? "; a port under 1024 needs the capability CAP_NET_BIND_SERVICE"
                                       : muckle_socket_advice(cause, mark));
}

muckle_result muckle_bind(struct muckle_bound *bound, const struct muckle_address *address, muckle_error *err)
{
    struct muckle_lookup_ask lookup = { .address = *address };

    bound->count = 0;
    MUCKLE_TRY(muckle_endpoints_of(&lookup.found, address, err));
    return bind_all(bound, &lookup, 0, err);
}

void muckle_bound_close(struct muckle_bound *bound)
{
    while (bound->count > 0)
        close(bound->fds[--bound->count]);
}

/* With no descriptor left the socket stays ready, and watching it would spin. */
static void pause_accepting(struct muckle_acceptor *acceptor, int cause)
{
    uint64_t now = muckle_now(acceptor->loop);

    if (now >= acceptor->next_complaint) {
        muckle_log("cannot accept connections for now: %s", strerror(cause));
        acceptor->next_complaint = now + COMPLAINT_EVERY_MS;
    }
    muckle_alarm_by(acceptor->alarm, now + PAUSE_MS);
}

static void accept_some(struct muckle_acceptor *acceptor, struct muckle_socket *socket)
{
    for (int i = 0; i < ACCEPTS_PER_TURN; i++) {
        struct sockaddr_storage from = { 0 };
        socklen_t len = sizeof from;
        int fd = accept4(socket->fd, (struct sockaddr *)&from, &len, SOCK_NONBLOCK | SOCK_CLOEXEC);

        if (fd < 0 && (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM)) {
            pause_accepting(acceptor, errno);
            return;
        }
        if (fd < 0)
            break;
        acceptor->accept(acceptor->owner, fd, &from);
    }
    muckle_socket_await_readable(socket);
}

static void run(void *owner);

static muckle_result take_over(struct muckle_acceptor *acceptor, struct muckle_bound *bound, muckle_error *err)
{
    while (bound->count > 0) {
        size_t i = --bound->count;
        if ((acceptor->sockets[i] = muckle_socket_new(acceptor->loop, bound->fds[i], run, acceptor)) == NULL) {
            muckle_bound_close(bound);
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        }
    }
    return MUCKLE_OK;
}

/* MUCKLE_ERR_BUSY means that time may repair it. */
static muckle_result try_to_listen(struct muckle_acceptor *acceptor, muckle_error *err)
{
    struct muckle_lookup_ask *lookup = &acceptor->lookup;
    struct muckle_bound bound;

    if (!lookup->ask.answered)
        return muckle_fail(err, MUCKLE_ERR_BUSY, "cannot listen on %s: its name is still being looked up",
                           muckle_address_text(&lookup->address).text);
    lookup->ask.answered = false;
    acceptor->next_try = muckle_now(acceptor->loop) + RETRY_MS;
    if (lookup->ask.err.code != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_BUSY, "cannot listen on %s: %s", muckle_address_text(&lookup->address).text,
                           lookup->ask.err.text);
    MUCKLE_TRY(bind_all(&bound, lookup, acceptor->network->mark, err));
    return take_over(acceptor, &bound, err);
}

static void wait_for_address(struct muckle_acceptor *acceptor)
{
    struct muckle_lookup_ask *lookup = &acceptor->lookup;
    muckle_error err;

    if (!acceptor->told)
        muckle_log("%s; waiting until we can", acceptor->awaited.text);
    acceptor->told = true;
    if (!muckle_ask_made(&lookup->ask) && muckle_alarm_due(acceptor->alarm, acceptor->next_try))
        muckle_network_look_up(acceptor->network, lookup);
    if (!lookup->ask.answered)
        return;
    if (try_to_listen(acceptor, &err) == MUCKLE_OK) {
        acceptor->awaited.code = MUCKLE_OK;
        muckle_log("listening on %s", muckle_address_text(&lookup->address).text);
        return;
    }
    acceptor->told = strcmp(err.text, acceptor->awaited.text) == 0;
    acceptor->awaited = err;
    muckle_alarm_ring(acceptor->alarm);
}

static void run(void *owner)
{
    struct muckle_acceptor *acceptor = owner;

    if (acceptor->awaited.code != MUCKLE_OK)
        wait_for_address(acceptor);
    for (size_t i = 0; i < MUCKLE_BOUND_MAX; i++)
        if (acceptor->sockets[i] != NULL && acceptor->sockets[i]->readable)
            accept_some(acceptor, acceptor->sockets[i]);
}

static struct muckle_acceptor *new_acceptor(uv_loop_t *loop, muckle_accept_fn *accept, void *owner)
{
    struct muckle_acceptor *acceptor = calloc(1, sizeof *acceptor);

    if (acceptor == NULL || (acceptor->alarm = muckle_alarm_new(loop, run, acceptor)) == NULL) {
        free(acceptor);
        return NULL;
    }
    acceptor->loop = loop;
    acceptor->accept = accept;
    acceptor->owner = owner;
    return acceptor;
}

muckle_result muckle_acceptor_new(struct muckle_acceptor **acceptor, uv_loop_t *loop, struct muckle_bound *bound,
                                  muckle_accept_fn *accept, void *owner, muckle_error *err)
{
    struct muckle_acceptor *made = new_acceptor(loop, accept, owner);
    muckle_result result = made != NULL ? take_over(made, bound, err) : muckle_explain(err, MUCKLE_ERR_MEMORY);

    muckle_bound_close(bound);
    if (result == MUCKLE_OK)
        *acceptor = made;
    else
        muckle_acceptor_free(made);
    return result;
}

muckle_result muckle_acceptor_open(struct muckle_acceptor **acceptor, struct muckle_network *network,
                                   const struct muckle_address *address, muckle_accept_fn *accept, void *owner,
                                   muckle_error *err)
{
    struct muckle_acceptor *made = new_acceptor(network->loop, accept, owner);

    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    made->network = network;
    made->lookup.ask.alarm = made->alarm;
    made->lookup.address = *address;
    muckle_list_append(&network->acceptors, &made->link);
    muckle_network_look_up(network, &made->lookup);
    muckle_network_await(network, &made->lookup, network->patient ? FIRST_LOOKUP_MS : MUCKLE_MINUTE);
    muckle_result result = try_to_listen(made, &made->awaited);
    if (result != MUCKLE_OK && (result != MUCKLE_ERR_BUSY || !network->patient)) {
        muckle_error_set(err, MUCKLE_ERR_IO, "%s", made->awaited.text);
        muckle_acceptor_free(made);
        return MUCKLE_ERR_IO;
    }
    muckle_alarm_ring(made->alarm);
    *acceptor = made;
    return MUCKLE_OK;
}

const char *muckle_acceptor_awaits(const struct muckle_acceptor *acceptor)
{
    return acceptor->awaited.code != MUCKLE_OK ? acceptor->awaited.text : NULL;
}

const char *muckle_acceptors_await(const struct muckle_network *network)
{
    const char *text = NULL;

    MUCKLE_EACH (item, &network->acceptors)
        if ((text = muckle_acceptor_awaits(MUCKLE_OWNER(item, struct muckle_acceptor, link))) != NULL)
            break;
    return text;
}

void muckle_acceptors_keep_segments_small(struct muckle_network *network)
{
    MUCKLE_EACH (item, &network->acceptors) {
        const struct muckle_acceptor *acceptor = MUCKLE_OWNER(item, struct muckle_acceptor, link);
        for (size_t i = 0; i < MUCKLE_BOUND_MAX; i++)
            if (acceptor->sockets[i] != NULL)
                muckle_segments_keep_small(acceptor->sockets[i]->fd);
    }
}

void muckle_acceptor_free(struct muckle_acceptor *acceptor)
{
    if (acceptor == NULL)
        return;
    for (size_t i = 0; i < MUCKLE_BOUND_MAX; i++)
        muckle_socket_free(acceptor->sockets[i]);
    muckle_list_remove(&acceptor->link);
    muckle_ask_clear(&acceptor->lookup.ask);
    muckle_alarm_free(acceptor->alarm);
    free(acceptor);
}

struct muckle_address_text muckle_sockaddr_text(const struct sockaddr_storage *address)
{
    struct muckle_address plain = { .host = "?" };

    uv_ip_name((const struct sockaddr *)address, plain.host, sizeof plain.host);
    /* The port lies in the same place for both families. */
    plain.port = ntohs(((const struct sockaddr_in *)(const void *)address)->sin_port);
    return muckle_address_text(&plain);
}

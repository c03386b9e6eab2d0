#include "io/acceptor.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "io/dial.h"
#include "util/log.h"

#define BACKLOG 4096
#define ACCEPTS_PER_TURN 16 /* so that a flood leaves time to read what the earlier ones sent */
#define PAUSE_MS 100
#define COMPLAINT_EVERY_MS 10000

struct muckle_acceptor {
    uv_loop_t *loop;
    struct muckle_alarm *alarm;
    struct muckle_socket *sockets[MUCKLE_BOUND_MAX];
    uint64_t next_complaint;
    muckle_accept_fn *accept;
    void *owner;
};

/* Gives 0 or a value of errno. */
static int bind_one(struct muckle_bound *bound, const struct addrinfo *at)
{
    int fd = socket(at->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return errno;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));
    /* [::] takes IPv4 too, whatever the system's default. */
    if (at->ai_family == AF_INET6)
        setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &(int){ 0 }, sizeof(int));
    muckle_no_delay(fd);
    if (bind(fd, at->ai_addr, at->ai_addrlen) != 0 || listen(fd, BACKLOG) != 0) {
        int cause = errno;
        close(fd);
        return cause;
    }
    bound->fds[bound->count++] = fd;
    return 0;
}

static bool came_before(const struct addrinfo *at, const struct addrinfo *list)
{
    for (; list != at; list = list->ai_next)
        if (list->ai_addrlen == at->ai_addrlen && memcmp(list->ai_addr, at->ai_addr, at->ai_addrlen) == 0)
            return true;
    return false;
}

/* "localhost" may name ::1 on a machine without IPv6. */
static bool is_absent(int cause)
{
    return cause == EAFNOSUPPORT || cause == EADDRNOTAVAIL;
}

muckle_result muckle_bind(struct muckle_bound *bound, const struct muckle_address *address, muckle_error *err)
{
    struct addrinfo *found;
    int cause = 0;

    bound->count = 0;
    MUCKLE_TRY(muckle_look_up(&found, address, AI_PASSIVE, err));
    for (const struct addrinfo *at = found; at != NULL && bound->count < MUCKLE_BOUND_MAX; at = at->ai_next)
        if (!came_before(at, found) && (cause = bind_one(bound, at)) != 0 && !is_absent(cause))
            break;
    freeaddrinfo(found);
    if (bound->count > 0 && (cause == 0 || is_absent(cause)))
        return MUCKLE_OK;
    muckle_bound_close(bound);
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot listen on %s: %s%s", muckle_address_text(address).text,
                       strerror(cause), cause == EADDRINUSE ? "; stop what listens there, or choose another port" : "");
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

static void run(void *owner)
{
    struct muckle_acceptor *acceptor = owner;

    for (size_t i = 0; i < MUCKLE_BOUND_MAX; i++)
        if (acceptor->sockets[i] != NULL && acceptor->sockets[i]->readable)
            accept_some(acceptor, acceptor->sockets[i]);
}

muckle_result muckle_acceptor_new(struct muckle_acceptor **acceptor, uv_loop_t *loop, struct muckle_bound *bound,
                                  muckle_accept_fn *accept, void *owner, muckle_error *err)
{
    struct muckle_acceptor *made = calloc(1, sizeof *made);
    bool good = made != NULL && (made->alarm = muckle_alarm_new(loop, run, made)) != NULL;

    while (good && bound->count > 0) {
        size_t i = --bound->count;
        good = (made->sockets[i] = muckle_socket_new(loop, bound->fds[i], run, made)) != NULL;
    }
    if (!good) {
        muckle_bound_close(bound);
        muckle_acceptor_free(made);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    made->loop = loop;
    made->accept = accept;
    made->owner = owner;
    *acceptor = made;
    return MUCKLE_OK;
}

void muckle_acceptor_free(struct muckle_acceptor *acceptor)
{
    if (acceptor == NULL)
        return;
    for (size_t i = 0; i < MUCKLE_BOUND_MAX; i++)
        muckle_socket_free(acceptor->sockets[i]);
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

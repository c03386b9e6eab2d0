#include "io/dial.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

struct muckle_dial {
    uv_loop_t *loop;
    struct muckle_workers *lookups;
    struct muckle_alarm *alarm; /* NULL once the owner has left a lookup behind */
    struct muckle_address address;
    uint64_t deadline, attempt_deadline;

    struct muckle_job lookup;
    struct addrinfo *found, *next;
    muckle_error lookup_err;

    struct muckle_socket *socket;
    int cause; /* why the last attempt failed */
};

muckle_result muckle_look_up(struct addrinfo **found, const struct muckle_address *address, int flags,
                             muckle_error *err)
{
    const struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = flags | AI_NUMERICSERV };
    char port[sizeof "65535"];

    snprintf(port, sizeof port, "%u", address->port);
    int status = getaddrinfo(address->host, port, &hints, found);
    if (status == 0)
        return MUCKLE_OK;
    *found = NULL;
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot find the host '%s': %s", address->host, gai_strerror(status));
}

static void look_up(void *owner)
{
    struct muckle_dial *dial = owner;

    if (muckle_look_up(&dial->found, &dial->address, 0, &dial->lookup_err) == MUCKLE_OK)
        dial->next = dial->found;
}

static void looked_up(void *owner)
{
    struct muckle_dial *dial = owner;

    if (dial->alarm == NULL)
        muckle_dial_free(dial);
    else
        muckle_alarm_ring(dial->alarm);
}

struct muckle_dial *muckle_dial_new(uv_loop_t *loop, struct muckle_workers *lookups,
                                    const struct muckle_address *address, uint64_t deadline, struct muckle_alarm *alarm)
{
    struct muckle_dial *dial = malloc(sizeof *dial);

    if (dial == NULL)
        return NULL;
    *dial = (struct muckle_dial){
        .loop = loop,
        .lookups = lookups,
        .alarm = alarm,
        .address = *address,
        .deadline = deadline,
        .lookup = { .work = look_up, .done = looked_up, .owner = dial },
    };
    if (muckle_look_up(&dial->found, address, AI_NUMERICHOST, NULL) == MUCKLE_OK)
        dial->next = dial->found;
    else
        muckle_job_start(lookups, &dial->lookup, false);
    return dial;
}

static void on_socket(void *owner)
{
    muckle_alarm_ring(((struct muckle_dial *)owner)->alarm);
}

/* An address that does not answer may use half of the time left, so that the next ones still get a try. */
static void attempt_next(struct muckle_dial *dial)
{
    const struct addrinfo *to = dial->next;
    uint64_t now = muckle_now(dial->loop);
    int fd = socket(to->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    dial->next = to->ai_next;
    dial->attempt_deadline = dial->next != NULL ? now / 2 + dial->deadline / 2 : dial->deadline;
    dial->cause = fd < 0 ? errno : ENOMEM;
    if (fd < 0 || (dial->socket = muckle_socket_new(dial->loop, fd, on_socket, dial)) == NULL)
        return;
    muckle_no_delay(fd);
    dial->cause = connect(fd, to->ai_addr, to->ai_addrlen) == 0 ? 0 : errno;
    /* Asking again tells at once that a connection on this machine is made. */
    if (dial->cause == EINPROGRESS)
        dial->cause = connect(fd, to->ai_addr, to->ai_addrlen) == 0 || errno == EISCONN ? 0 : errno;
    if (dial->cause == EALREADY || dial->cause == EINPROGRESS) {
        dial->cause = EINPROGRESS;
        muckle_socket_await_writable(dial->socket);
    }
}

static void check_attempt(struct muckle_dial *dial)
{
    socklen_t len = sizeof dial->cause;

    if (dial->socket->writable && getsockopt(dial->socket->fd, SOL_SOCKET, SO_ERROR, &dial->cause, &len) != 0)
        dial->cause = errno;
    if (dial->cause == EINPROGRESS && muckle_alarm_due(dial->alarm, dial->attempt_deadline))
        dial->cause = ETIMEDOUT;
}

muckle_result muckle_dial_poll(struct muckle_dial *dial, struct muckle_socket **socket, muckle_error *err)
{
    if (dial->lookup.running && muckle_alarm_due(dial->alarm, dial->deadline))
        return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "timed out looking up the host '%s'", dial->address.host);
    if (dial->lookup.running)
        return MUCKLE_OK;
    if (dial->found == NULL)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s", dial->lookup_err.text);
    while (dial->socket != NULL || dial->next != NULL) {
        if (dial->socket == NULL)
            attempt_next(dial);
        if (dial->socket != NULL && dial->cause == EINPROGRESS)
            check_attempt(dial);
        if (dial->cause == EINPROGRESS)
            return MUCKLE_OK;
        if (dial->cause == 0) {
            *socket = dial->socket;
            dial->socket = NULL;
            return MUCKLE_OK;
        }
        muckle_socket_free(dial->socket);
        dial->socket = NULL;
    }
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot connect to %s: %s%s", muckle_address_text(&dial->address).text,
                       strerror(dial->cause), dial->cause == ECONNREFUSED ? "; is anything listening there?" : "");
}

void muckle_dial_free(struct muckle_dial *dial)
{
    if (dial == NULL)
        return;
    if (dial->lookup.running && !muckle_job_cancel(dial->lookups, &dial->lookup)) {
        dial->alarm = NULL;
        return;
    }
    muckle_socket_free(dial->socket);
    if (dial->found != NULL)
        freeaddrinfo(dial->found);
    free(dial);
}

bool muckle_is_host_name(const struct muckle_address *address)
{
    return strchr(address->host, ':') == NULL && address->host[strspn(address->host, "0123456789.")] != '\0';
}

size_t muckle_dialer_descriptors(size_t names)
{
    return 3 * muckle_min(names, 16);
}

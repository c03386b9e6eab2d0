#include "keeper/sockets.h"

#include <errno.h>
#include <unistd.h>

#include "util/file.h"

static void note(bool ports[MUCKLE_LOW_PORTS], const struct muckle_address *addresses, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (addresses[i].port != 0 && addresses[i].port < MUCKLE_LOW_PORTS)
            ports[addresses[i].port] = true;
}

static void note_all(bool ports[MUCKLE_LOW_PORTS], const struct muckle_settings *s)
{
    note(ports, s->node->listen.items, s->node->listen.count);
    note(ports, &s->node->metrics, 1);
    if (s->key_service != NULL)
        note(ports, s->key_service->listen.items, s->key_service->listen.count);
    for (size_t i = 0; i < s->forward_count; i++)
        note(ports, &s->forwards[i].listen, 1);
}

void muckle_lender_allow(struct muckle_lender *lender, const struct muckle_settings *settings,
                         const struct muckle_settings *next)
{
    bool ports[MUCKLE_LOW_PORTS] = { false };

    note_all(ports, settings);
    if (next != NULL)
        note_all(ports, next);
    for (size_t port = 0; port < MUCKLE_LOW_PORTS; port++)
        lender->allowed[port] = ports[port];
}

int muckle_lender_make(const struct muckle_lender *lender, const struct muckle_socket_request *request)
{
    const union muckle_endpoint *at = &request->at;
    uint16_t port = ntohs(at->four.sin_port);

    errno = EACCES;
    if ((at->any.sa_family != AF_INET && at->any.sa_family != AF_INET6) ||
        (request->mark != 0 && request->mark != lender->mark) ||
        (port != 0 && (port >= MUCKLE_LOW_PORTS || !lender->allowed[port])))
        return -1;
    return port != 0 ? muckle_bound_socket(at, request->mark) : muckle_tcp_socket(at->any.sa_family, request->mark);
}

static void serve(void *owner)
{
    struct muckle_lender *lender = owner;
    struct muckle_socket_request request;
    ssize_t len;

    while ((len = recv(lender->fd, &request, sizeof request, 0)) == sizeof request || (len < 0 && errno == EINTR)) {
        if (len < 0)
            continue;
        MUCKLE_DEFER(muckle_close) int made = muckle_lender_make(lender, &request);
        muckle_socket_lend(lender->fd, &request, made, errno);
    }
}

muckle_result muckle_lender_start(struct muckle_lender *lender, int fd, uint32_t mark, muckle_error *err)
{
    lender->fd = fd;
    lender->mark = mark;
    if (uv_thread_create(&lender->thread, serve, lender) != 0)
        return muckle_fail(err, MUCKLE_ERR_MEMORY, "out of memory or threads");
    return MUCKLE_OK;
}

void muckle_lender_stop(struct muckle_lender *lender)
{
    shutdown(lender->fd, SHUT_RDWR);
    uv_thread_join(&lender->thread);
    close(lender->fd);
}

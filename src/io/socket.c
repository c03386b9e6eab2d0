#include "io/socket.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <unistd.h>

static void on_ready(uv_poll_t *poll, int status, int events);

/* A socket that is read each time it is ready keeps its events, which saves a system call for each read. */
static void watch(struct muckle_socket *socket)
{
    int events = (socket->readable || socket->ended ? 0 : UV_READABLE) |
                 (socket->writable || socket->write_error ? 0 : UV_WRITABLE);

    if (events != socket->events)
        uv_poll_start(&socket->poll, events, on_ready);
    socket->events = events;
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    struct muckle_socket *socket = MUCKLE_OWNER(poll, struct muckle_socket, poll);

    /* libuv stops watching after an error. The next read or write tells what it was. */
    if (status < 0)
        socket->events = 0;
    socket->readable |= status < 0 || (events & UV_READABLE);
    socket->writable |= status < 0 || (events & UV_WRITABLE);
    socket->run(socket->owner);
    if (!uv_is_closing((uv_handle_t *)poll))
        watch(socket);
}

struct muckle_socket *muckle_socket_new(uv_loop_t *loop, int fd, muckle_run_fn *run, void *owner)
{
    struct muckle_socket *socket = malloc(sizeof *socket);

    if (socket != NULL) {
        *socket = (struct muckle_socket){ .fd = fd, .writable = true, .run = run, .owner = owner };
        if (uv_poll_init(loop, &socket->poll, fd) == 0) {
            watch(socket);
            return socket;
        }
    }
    free(socket);
    close(fd);
    return NULL;
}

void muckle_socket_free(struct muckle_socket *socket)
{
    if (socket == NULL)
        return;
    uv_close((uv_handle_t *)&socket->poll, muckle_free_handle);
    close(socket->fd);
}

void muckle_socket_reset_on_close(struct muckle_socket *socket, bool resets)
{
    const struct linger at_once = { .l_onoff = resets, .l_linger = 0 };

    if (socket != NULL)
        setsockopt(socket->fd, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
}

void muckle_socket_hand_over(struct muckle_socket *socket, muckle_run_fn *run, void *owner)
{
    socket->run = run;
    socket->owner = owner;
}

void muckle_socket_await_readable(struct muckle_socket *socket)
{
    socket->readable = false;
    watch(socket);
}

void muckle_socket_await_writable(struct muckle_socket *socket)
{
    socket->writable = false;
    watch(socket);
}

size_t muckle_socket_read(struct muckle_socket *socket, uint8_t *buffer, size_t size)
{
    if (!socket->readable || socket->ended)
        return 0;
    ssize_t len = recv(socket->fd, buffer, size, 0);
    if (len < 0 && errno != EAGAIN && errno != EINTR)
        socket->read_error = errno;
    socket->ended = len == 0 || socket->read_error != 0;
    if (!socket->ended)
        muckle_socket_await_readable(socket);
    return len > 0 ? (size_t)len : 0;
}

size_t muckle_socket_write(struct muckle_socket *socket, struct muckle_bytes bytes)
{
    if (!socket->writable || socket->write_error != 0 || bytes.len == 0)
        return 0;
    ssize_t len = send(socket->fd, bytes.data, bytes.len, MSG_NOSIGNAL);
    if (len < 0 && errno != EAGAIN && errno != EINTR)
        socket->write_error = errno;
    else if (len != (ssize_t)bytes.len)
        muckle_socket_await_writable(socket);
    return len > 0 ? (size_t)len : 0;
}

void muckle_no_delay(int fd)
{
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
}

/*
 * A non-blocking socket that remembers whether it is ready. Its owner reads and writes when it can use the result, and
 * is called when a socket that was not ready has become so. Not reading is all it takes to apply back-pressure.
 */
#ifndef MUCKLE_IO_SOCKET_H
#define MUCKLE_IO_SOCKET_H

#include <sys/socket.h>

#include "base/bytes.h"
#include "io/alarm.h"

struct muckle_socket {
    uv_poll_t poll;
    int fd;
    int events;
    bool readable, writable;
    bool ended;                  /* a read found the end, or failed */
    int read_error, write_error; /* values of errno; the first of each stays */
    muckle_run_fn *run;
    void *owner;
};

/* Takes over `fd`, and closes it if it fails. */
struct muckle_socket *muckle_socket_new(uv_loop_t *loop, int fd, muckle_run_fn *run, void *owner);
/* Takes NULL. The owner may be freed at once. */
void muckle_socket_free(struct muckle_socket *socket);
/* Takes NULL. While this is set, the other end sees a failure in place of an end, even if we are killed. */
void muckle_socket_reset_on_close(struct muckle_socket *socket, bool resets);
void muckle_socket_hand_over(struct muckle_socket *socket, muckle_run_fn *run, void *owner);

/* Both give 0 if they can do nothing now. One read is allowed for each turn of the loop, so no socket starves others.
 */
size_t muckle_socket_read(struct muckle_socket *socket, uint8_t *buffer, size_t size);
size_t muckle_socket_write(struct muckle_socket *socket, struct muckle_bytes bytes);
/* For an owner that reads or connects by other means: forgets that the socket was ready. */
void muckle_socket_await_readable(struct muckle_socket *socket);
void muckle_socket_await_writable(struct muckle_socket *socket);

/* Small writes leave at once. A listening socket passes this on to those that it accepts. */
void muckle_no_delay(int fd);

#endif

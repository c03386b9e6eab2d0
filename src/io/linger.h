/*
 * Sees a connection's last bytes off. To close a socket with unread input resets it, and the reset may overtake the
 * alert that says what went wrong. So we send what is left, end our direction, and read until the peer ends its own.
 */
#ifndef MUCKLE_IO_LINGER_H
#define MUCKLE_IO_LINGER_H

#include "io/socket.h"

#define MUCKLE_LINGER_MS 2000

struct muckle_lingering {
    struct muckle_list sockets;
    size_t count;
};

/* Takes over the socket, and copies `rest`. At `max` sockets, the oldest makes room. */
void muckle_linger(struct muckle_lingering *lingering, size_t max, struct muckle_socket *socket,
                   struct muckle_bytes rest);

#endif

/* Listening sockets. */
#ifndef MUCKLE_IO_ACCEPTOR_H
#define MUCKLE_IO_ACCEPTOR_H

#include "io/socket.h"
#include "util/address.h"

#define MUCKLE_BOUND_MAX 4

/* The listening sockets for one address: a host name may have several. */
struct muckle_bound {
    int fds[MUCKLE_BOUND_MAX];
    size_t count;
};

/* May block, to look a name up. */
MUCKLE_MUST_USE muckle_result muckle_bind(struct muckle_bound *bound, const struct muckle_address *address,
                                          muckle_error *err);
void muckle_bound_close(struct muckle_bound *bound);

/* Takes over `fd`, which is non-blocking. */
typedef void muckle_accept_fn(void *owner, int fd, const struct sockaddr_storage *from);
struct muckle_acceptor;

/* Takes over the sockets, even if it fails. */
MUCKLE_MUST_USE muckle_result muckle_acceptor_new(struct muckle_acceptor **acceptor, uv_loop_t *loop,
                                                  struct muckle_bound *bound, muckle_accept_fn *accept, void *owner,
                                                  muckle_error *err);
/* Takes NULL. Not for use inside its callback. */
void muckle_acceptor_free(struct muckle_acceptor *acceptor);

/* Use it within one expression. */
struct muckle_address_text muckle_sockaddr_text(const struct sockaddr_storage *address);

#endif

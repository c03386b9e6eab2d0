/* Listening sockets. */
#ifndef MUCKLE_IO_ACCEPTOR_H
#define MUCKLE_IO_ACCEPTOR_H

#include "io/network.h"
#include "io/socket.h"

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
/*
 * Binds the address itself. On a patient network, one that is not assigned or does not resolve is no failure: the log
 * says so, and it is tried again each second. It may stall the loop for a second, so a reload uses muckle_bind().
 */
MUCKLE_MUST_USE muckle_result muckle_acceptor_open(struct muckle_acceptor **acceptor, struct muckle_network *network,
                                                   const struct muckle_address *address, muckle_accept_fn *accept,
                                                   void *owner, muckle_error *err);
/* Why it is not listening yet, or NULL. */
const char *muckle_acceptor_awaits(const struct muckle_acceptor *acceptor);
/* The same for the first of the network's that waits. */
const char *muckle_acceptors_await(const struct muckle_network *network);
void muckle_acceptors_keep_segments_small(struct muckle_network *network);
/* Takes NULL. Not for use inside its callback. */
void muckle_acceptor_free(struct muckle_acceptor *acceptor);

/* Use it within one expression. */
struct muckle_address_text muckle_sockaddr_text(const struct sockaddr_storage *address);

#endif

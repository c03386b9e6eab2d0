/* Makes a TCP connection: looks the host up off the loop, then tries each of its addresses in turn. */
#ifndef MUCKLE_IO_DIAL_H
#define MUCKLE_IO_DIAL_H

#include "io/socket.h"
#include "io/workers.h"
#include "util/address.h"

struct muckle_dial;

/* Rings `alarm` when there is news. NULL without memory. */
struct muckle_dial *muckle_dial_new(uv_loop_t *loop, struct muckle_workers *lookups,
                                    const struct muckle_address *address, uint64_t deadline,
                                    struct muckle_alarm *alarm);
/* Leaves `*socket` NULL while there is hope. Give the socket its owner with muckle_socket_hand_over(). */
MUCKLE_MUST_USE muckle_result muckle_dial_poll(struct muckle_dial *dial, struct muckle_socket **socket,
                                               muckle_error *err);
/* Takes NULL. */
void muckle_dial_free(struct muckle_dial *dial);

/* getaddrinfo for TCP. It may block, unless `flags` has AI_NUMERICHOST. */
MUCKLE_MUST_USE muckle_result muckle_look_up(struct addrinfo **found, const struct muckle_address *address, int flags,
                                             muckle_error *err);
bool muckle_is_host_name(const struct muckle_address *address);
size_t muckle_dialer_descriptors(size_t names);

#endif

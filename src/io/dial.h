/* Makes a TCP connection: looks the hosts up off the loop, and races their addresses as RFC 8305 describes. */
#ifndef MUCKLE_IO_DIAL_H
#define MUCKLE_IO_DIAL_H

#include "io/network.h"
#include "io/socket.h"

#define MUCKLE_DIAL_STAGGER_MS 250 /* between attempts */
#define MUCKLE_DIAL_RESORT_MS 1000 /* before one that we would rather not make */
#define MUCKLE_DIAL_ATTEMPTS_MAX 16

/* What earlier calls to the same destination have taught. Starts as { 0 }. */
struct muckle_dial_memory {
    union muckle_endpoint worked;
    bool proven; /* the far end proves who it is, so `worked` is safe to try even when its name gives no answer */
    struct muckle_endpoints failed; /* took the connection, but were of no use; the latest first */
    bool small_segments;
};

void muckle_dial_worked(struct muckle_dial_memory *memory, const union muckle_endpoint *endpoint, bool proven);
void muckle_dial_failed(struct muckle_dial_memory *memory, const union muckle_endpoint *endpoint);

struct muckle_dial;

/* Copies the addresses and the memory. Rings `alarm` when there is news. NULL without memory. */
struct muckle_dial *muckle_dial_new(struct muckle_network *network, const struct muckle_address *addresses,
                                    size_t count, const struct muckle_dial_memory *memory, uint64_t deadline,
                                    struct muckle_alarm *alarm);
/* Leaves `*socket` NULL while there is hope. Give the socket its owner with muckle_socket_hand_over(). */
MUCKLE_MUST_USE muckle_result muckle_dial_poll(struct muckle_dial *dial, struct muckle_socket **socket,
                                               muckle_error *err);
/* Where the socket leads, once it has been given. */
const union muckle_endpoint *muckle_dial_winner(const struct muckle_dial *dial);
/* NULL behind the last. */
const union muckle_endpoint *muckle_dial_attempted(const struct muckle_dial *dial, size_t index);
/* Takes NULL. */
void muckle_dial_free(struct muckle_dial *dial);

#endif

/* The addresses that strangers come from, and those that peers have come from. */
#ifndef MUCKLE_ENGINE_CHANNEL_ORIGINS_H
#define MUCKLE_ENGINE_CHANNEL_ORIGINS_H

#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>

/* Where a connection came from: an IPv4 address, or an IPv6 /64. */
struct muckle_prefix {
    uint8_t bytes[16];
};

/* It lasts while it has strangers or peers. */
struct muckle_origin {
    struct muckle_prefix prefix;
    size_t strangers;
    size_t peers; /* that last authenticated from there */
};

/* Starts as { 0 }. */
struct muckle_origins {
    void *tree;
};

/* Counts one more stranger. NULL without memory. */
struct muckle_origin *muckle_origin_join(struct muckle_origins *origins, const struct sockaddr_storage *from);
void muckle_origin_leave(struct muckle_origins *origins, struct muckle_origin *origin);
/* A peer has authenticated from there. `*home` is where it last did, or NULL. */
void muckle_origin_settle(struct muckle_origins *origins, struct muckle_origin **home, struct muckle_origin *origin);
void muckle_origins_free(struct muckle_origins *origins);

#endif

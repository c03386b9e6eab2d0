/*
 * A tunnel's routes vanish with its interface, and its packets would then take the default route, in the clear. So each
 * gets a guard: a route of the same prefix and the type `unreachable`, in the main table, with a very high metric. A
 * guard changes nothing while its route is there, and gives way to any other route of the same prefix or a longer one.
 * A rule in nftables could not tell such a route from the default one.
 */
#ifndef MUCKLE_KEEPER_FENCE_ROUTES_H
#define MUCKLE_KEEPER_FENCE_ROUTES_H

#include "crypto/buffer.h"
#include "util/prefix.h"

/* The routes into one interface, from all tables, but for link-local ones. Starts as { 0 }; empty after a failure. */
struct muckle_tunnel_routes {
    struct muckle_buffer sorted;
    bool has_length[2][129]; /* for IPv4 and IPv6 */
    uint64_t read_at;
};
/* Call it as often as you like: it rests for a hundred times as long as the kernel took. */
void muckle_tunnel_routes_read(struct muckle_tunnel_routes *routes, unsigned index, uint64_t now);
void muckle_tunnel_routes_free(struct muckle_tunnel_routes *routes);

/* Adds to `guards` the prefix of each route that should have a guard for the sake of these addresses. */
void muckle_guards_for(struct muckle_buffer *guards, const struct muckle_tunnel_routes *routes,
                       const struct muckle_prefix *addresses);
/* Whether a guard stays though its route is gone. `addresses` are the peer's, sorted. */
bool muckle_guard_stays(const struct muckle_prefix *guard, const struct muckle_tunnel_routes *routes,
                        const struct muckle_buffer *addresses);

/* Blocks. Makes the guards of this owner in the kernel those in `wanted`, which are sorted. Gives 0 or errno. */
int muckle_guards_set(const char *owner, const struct muckle_buffer *wanted);

/* Sorts a buffer of prefixes, and drops those that repeat. */
void muckle_prefixes_sort(struct muckle_buffer *prefixes);

#endif

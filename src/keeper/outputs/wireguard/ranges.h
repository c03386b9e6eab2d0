/* Which addresses WireGuard gives to a peer: its allowed IPs, less the longer prefixes of other peers. */
#ifndef MUCKLE_KEEPER_OUTPUTS_WIREGUARD_RANGES_H
#define MUCKLE_KEEPER_OUTPUTS_WIREGUARD_RANGES_H

#include "keeper/outputs/wireguard/device.h"

/* The allowed IPs of all peers, sorted. Starts as { 0 } but for `device`, and is filled on first use. */
struct muckle_wg_ranges {
    const struct muckle_wg_device *device;
    struct muckle_buffer sorted;
};
void muckle_wg_ranges_free(struct muckle_wg_ranges *ranges);

/* Adds to `out` the prefixes that make up `prefix`, less what lies within it and is not `owner`'s, which may be NULL.
 */
void muckle_wg_carve(struct muckle_buffer *out, struct muckle_wg_ranges *ranges, const struct muckle_prefix *prefix,
                     const struct muckle_wg_entry *owner);

#endif

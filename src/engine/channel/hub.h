/* What a node with many peers does differently, in numbers. docs/limits.md has the reasons. */
#ifndef MUCKLE_ENGINE_CHANNEL_HUB_H
#define MUCKLE_ENGINE_CHANNEL_HUB_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "io/acceptor.h"

#define MUCKLE_HUB_PEERS 32     /* a node with more is a hub */
#define MUCKLE_JITTER_UNIT 1024 /* a whole rekey interval */

/* How many first stages run at once in each direction, when many peers come back together. */
size_t muckle_hub_window(size_t peers);
/* With so many places taken, and a limit past which a newcomer would displace one of them. */
enum muckle_intake muckle_hub_intake(size_t places, size_t window, size_t limit);

/*
 * Whether callers are made to wait. That spares peers' QKD keys, but would let a flood lock them out. So it lasts only
 * while nearly all who get a place turn out to be peers. Starts as { 0 }, which is patient.
 */
struct muckle_patience {
    uint64_t doubt, time;
};
void muckle_patience_note(struct muckle_patience *patience, size_t window, bool was_peer);
bool muckle_patience_lasts(struct muckle_patience *patience, size_t window, uint64_t now);

/* How far a new link moves its rekeys forward. Any run of `turn`s covers the interval evenly. */
unsigned muckle_jitter_for(uint32_t turn);
/* Takes off the part for the next rekey. That is at most a half, so no rekey adds to the rush that began the link. */
unsigned muckle_jitter_take(unsigned *jitter);

#endif

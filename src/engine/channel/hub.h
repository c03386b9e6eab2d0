/* What a node with many peers does differently, in numbers. docs/limits.md has the reasons. */
#ifndef MUCKLE_ENGINE_CHANNEL_HUB_H
#define MUCKLE_ENGINE_CHANNEL_HUB_H

#include <stddef.h>
#include <stdint.h>

#define MUCKLE_HUB_PEERS 32     /* a node with more is a hub */
#define MUCKLE_JITTER_UNIT 1024 /* a whole rekey interval */

/* How many first stages run at once in each direction, when many peers come back together. */
size_t muckle_hub_window(size_t peers);

/* How far a new link moves its rekeys forward. Any run of `turn`s covers the interval evenly. */
unsigned muckle_jitter_for(uint32_t turn);
/* Takes off the part for the next rekey. That is at most a half, so no rekey adds to the rush that began the link. */
unsigned muckle_jitter_take(unsigned *jitter);

#endif

/* Has `listen` and `connect` follow their files, so that a peer which is removed or revoked loses its stream too. */
#ifndef MUCKLE_STREAM_FOLLOW_H
#define MUCKLE_STREAM_FOLLOW_H

#include "engine/channel/node.h"

struct muckle_follower;

/* The node's first setup lasts as long as the node. NULL without memory. */
struct muckle_follower *muckle_follower_new(struct muckle_node *node);
/* After the node has run. Takes NULL. */
void muckle_follower_free(struct muckle_follower *follower);

#endif

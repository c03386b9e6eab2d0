/* The local ports of the forwards. A reload keeps those that stay, and changes the rest all at once or not at all. */
#ifndef MUCKLE_ENGINE_FORWARD_FORWARDS_H
#define MUCKLE_ENGINE_FORWARD_FORWARDS_H

#include "engine/forward/tunnel.h"
#include "io/acceptor.h"

/* Starts as { 0 }. One port for each forward of one setup, in its order. */
struct muckle_forwards {
    struct muckle_port **ports; /* NULL where the port is still the previous setup's */
    size_t count;
    const struct muckle_settings *settings;
};

/*
 * Binds the ports that `previous` does not have. It may block, and any thread may call it. At the start, with NULL,
 * that is left to the attaching, and a port may wait for its address.
 */
MUCKLE_MUST_USE muckle_result muckle_forwards_bind(struct muckle_forwards *forwards,
                                                   const struct muckle_settings *settings,
                                                   const struct muckle_settings *previous, muckle_error *err);
/* Commit or close before the loop's next turn. */
MUCKLE_MUST_USE muckle_result muckle_forwards_attach(struct muckle_forwards *forwards, struct muckle_tunnels *tunnels,
                                                     muckle_error *err);
/* Moves `next` into `current`, and closes the ports that are no longer wanted. */
void muckle_forwards_commit(struct muckle_forwards *current, struct muckle_forwards *next,
                            const struct muckle_settings *settings);
void muckle_forwards_close(struct muckle_forwards *forwards);

#endif

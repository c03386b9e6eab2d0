/*
 * The shape for a tunnel with an interface of its own. An area is a line of words: that name, the far end's prefixes,
 * and then its guards.
 */
#ifndef MUCKLE_KEEPER_FENCE_TUNNEL_H
#define MUCKLE_KEEPER_FENCE_TUNNEL_H

#include "keeper/fence/fence.h"
#include "keeper/fence/routes.h"

#define MUCKLE_TUNNEL_ALL " 0.0.0.0/0 ::/0" /* behind the name, for the whole interface */

/* No two posts that are open at once may list the same prefix of one interface, and no area may list one twice. */
extern const struct muckle_fence_shape muckle_tunnel_shape;

/* Claims the prefixes, of which there may be none, with guards for the routes to them. It sorts them. */
void muckle_tunnel_claim(struct muckle_output *output, const char *interface, unsigned index,
                         struct muckle_buffer *prefixes, const struct muckle_tunnel_routes *routes);
/* Reads the next prefix of an area, and moves `*area` on. Start at the area's first space. False at the end. */
bool muckle_tunnel_next(const char **area, struct muckle_prefix *prefix);

#endif

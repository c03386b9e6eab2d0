/* An area of any shape may end with its guards, as routes.h describes them: " guard=PREFIX" for each. */
#ifndef MUCKLE_KEEPER_FENCE_GUARDS_H
#define MUCKLE_KEEPER_FENCE_GUARDS_H

#include "keeper/fence/fence.h"
#include "keeper/fence/routes.h"

/* Writes `before` in front of each prefix. */
void muckle_area_put(struct muckle_buffer *area, const char *before, const struct muckle_buffer *prefixes);
/* Reads one such prefix, and moves `*area` on. False if there is none. */
bool muckle_area_next(const char **area, const char *before, struct muckle_prefix *prefix);

/* Whether the rest of an area is empty, or has nothing but guards. */
bool muckle_only_guards(const char *rest);
/* Adds the prefix of each of the area's guards. */
void muckle_guards_read(struct muckle_buffer *guards, const char *area);
/* Ends an area with guards for the routes to the far end's `addresses`, which are sorted, and with those that stay. */
void muckle_guards_put(struct muckle_buffer *area, const struct muckle_output *output,
                       const struct muckle_buffer *addresses, const struct muckle_tunnel_routes *routes);
/*
 * The same for an interface that may be missing, and whose `routes` it reads. It sorts `addresses`. A route that takes
 * the daemon's link or its KME into the interface gets no guard, since no key could then come to end the outage.
 */
void muckle_guards_put_for(struct muckle_buffer *area, const struct muckle_output *output,
                           struct muckle_buffer *addresses, struct muckle_tunnel_routes *routes, const char *interface);
/* Adds 0.0.0.0/0 and ::/0, for a far end that may have any address. */
void muckle_prefixes_put_all(struct muckle_buffer *prefixes);

#endif

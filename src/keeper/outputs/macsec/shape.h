/* The fence around a whole interface, for frames of every kind. An area is the interface's name, and its guards. */
#ifndef MUCKLE_KEEPER_OUTPUTS_MACSEC_SHAPE_H
#define MUCKLE_KEEPER_OUTPUTS_MACSEC_SHAPE_H

#include "keeper/fence/fence.h"
#include "keeper/fence/routes.h"

extern const struct muckle_fence_shape muckle_macsec_shape;

/* After each look. `index` is 0 if there is no MACsec interface with the name. */
void muckle_macsec_claim(struct muckle_output *output, unsigned index, struct muckle_tunnel_routes *routes);

#endif

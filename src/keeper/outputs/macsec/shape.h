/* The fence around a whole interface, for frames of every kind. An area is the interface's name. */
#ifndef MUCKLE_KEEPER_OUTPUTS_MACSEC_SHAPE_H
#define MUCKLE_KEEPER_OUTPUTS_MACSEC_SHAPE_H

#include "keeper/fence/fence.h"

extern const struct muckle_fence_shape muckle_macsec_shape;

#endif

#include "crypto/frodo/kernels.h"

#include "crypto/frodo/kernels.inc"

const struct muckle_frodo_kernels muckle_frodo_portable = { sample, add_product_transposed, add_product };

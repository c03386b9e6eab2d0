#include "crypto/frodo/kernels.h"

#ifdef __x86_64__
#define VECTOR_BYTES 32
#define VECTOR_TARGET MUCKLE_TARGET_AVX2
#include "crypto/frodo/kernels.inc"

const struct muckle_frodo_kernels muckle_frodo_avx2 = { sample, add_product_transposed, add_product };
#endif

#include "crypto/frodo/kernels.h"

#ifdef __x86_64__
#define VECTOR_BYTES 64
#define VECTOR_TARGET MUCKLE_TARGET_AVX512
#include "crypto/frodo/kernels.inc"

const struct muckle_frodo_kernels muckle_frodo_avx512 = { sample, add_product_transposed, add_product };
#endif

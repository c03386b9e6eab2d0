#include "crypto/hqc/code.h"

#include "crypto/hqc/kernels.h"
#include "crypto/hqc/reed_solomon.h"
#include "crypto/machine/endian.h"
#include "crypto/machine/secret.h"
#include "crypto/machine/vector.h"

/* RM(1,7): bit t is b_7 + b_0 t_0 + ... + b_6 t_6. The five low bits of t count within a 32-bit word. */
static vec_u32 encode_reed_muller(uint32_t b)
{
    static const uint32_t t_bit[5] = { 0xAAAAAAAA, 0xCCCCCCCC, 0xF0F0F0F0, 0xFF00FF00, 0xFFFF0000 };
    const uint32_t b5 = muckle_ct_mask_bit(b >> 5);
    const uint32_t b6 = muckle_ct_mask_bit(b >> 6);
    uint32_t word = muckle_ct_mask_bit(b >> 7);

    for (unsigned i = 0; i < 5; i++) {
        word ^= muckle_ct_mask_bit(b >> i) & t_bit[i];
    }
    return (vec_u32){ 0, b5, b6, b5 ^ b6 } ^ muckle_le32(word);
}

void muckle_hqc_encode(const struct muckle_hqc_params *params, uint8_t *word, const uint8_t *m)
{
    uint8_t symbols[MUCKLE_HQC_MAX_N1];
    vec_u32 *out = (vec_u32 *)word;

    muckle_hqc_rs_encode(params, symbols, m);
    for (size_t j = 0; j < params->n1; j++) {
        vec_u32 inner = encode_reed_muller(symbols[j]);

        for (size_t copy = 0; copy < params->n2 / 128; copy++) {
            *out++ = inner;
        }
    }
}

void muckle_hqc_decode(enum muckle_cpu_path path, const struct muckle_hqc_params *params, uint8_t *m,
                       const uint8_t *noisy)
{
    uint8_t symbols[MUCKLE_HQC_MAX_N1];

    MUCKLE_CPU_SELECT(path, muckle_hqc)->decode_reed_muller(params, symbols, noisy);
    muckle_hqc_rs_decode(params, m, symbols);
}

/* The rows of the KEMs that a library implements. */
#include "crypto/curve.h"
#include "crypto/standard.h"

#define ML_KEM_Q 3329
#define ML_KEM_RHO_LEN 32

muckle_result muckle_ml_kem_check(struct muckle_kem_key *key)
{
    bool reduced = true;

    /* Three bytes hold two coefficients. */
    for (const uint8_t *at = key->pk; at < key->pk + key->kem->pk_len - ML_KEM_RHO_LEN; at += 3)
        reduced &= ((at[0] | (at[1] & 15) << 8) < ML_KEM_Q) & ((at[1] >> 4 | at[2] << 4) < ML_KEM_Q);
    return reduced ? MUCKLE_OK : MUCKLE_ERR_MALFORMED;
}

const struct muckle_kem muckle_x25519 = {
    .name = "X25519",
    .id = 0x0001,
    .oid = "1.3.101.110",
    .classical = true,
    .quick = true,
    .pk_len = 32,
    .ct_len = 32,
    .ss_len = 32,
    .seed_len = 32,
    .ops = &MUCKLE_CHOSEN(x25519),
};

const struct muckle_kem muckle_p384 = {
    .name = "P-384",
    .alias = "secp384r1",
    .id = 0x0002,
    .oid = MUCKLE_OID_EC,
    .curve = MUCKLE_OID_P384,
    .classical = true,
    .pk_len = 97,
    .ct_len = 97,
    .ss_len = 48,
    .ops = &muckle_p384_by_openssl,
};

#define ML_KEM(size, index, pk, ct)                                                                          \
    {                                                                                                        \
        .name = "ML-KEM-" #size, .alias = "MLKEM" #size, .id = 0x0100 + (index),                             \
        .oid = "2.16.840.1.101.3.4.4." #index, .pk_len = (pk), .ct_len = (ct), .ss_len = 32, .seed_len = 64, \
        .quick = true, .ops = &MUCKLE_CHOSEN(ml_kem),                                                        \
    }

const struct muckle_kem muckle_ml_kem_512 = ML_KEM(512, 1, 800, 768);
const struct muckle_kem muckle_ml_kem_768 = ML_KEM(768, 2, 1184, 1088);
const struct muckle_kem muckle_ml_kem_1024 = ML_KEM(1024, 3, 1568, 1568);

/* HQC's rows of the KEM table. The IDs and OIDs name this variant alone: a final standard will get its own. */
#include "crypto/kem.h"

#include "crypto/hqc/hqc.h"
#include "crypto/library.h"

/* A private key starts with its public key, so `inner` always points at one of those. */
static size_t inner_size(const struct muckle_kem_key *key)
{
    return key->has_secret ? sizeof(struct muckle_hqc_private_key) : sizeof(struct muckle_hqc_public_key);
}

static muckle_result from_seed(struct muckle_kem_key *key, const uint8_t *seed)
{
    struct muckle_hqc_private_key *inner = key->inner = muckle_alloc(inner_size(key));

    if (inner == NULL)
        return MUCKLE_ERR_MEMORY;
    muckle_hqc_keygen(muckle_cpu_best_path(), key->kem->params, inner, seed);
    memcpy(key->own_pk, inner->public_key.pk, key->kem->pk_len);
    return MUCKLE_OK;
}

static muckle_result from_public(struct muckle_kem_key *key)
{
    if ((key->inner = muckle_alloc(inner_size(key))) == NULL)
        return MUCKLE_ERR_MEMORY;
    return muckle_hqc_import(muckle_cpu_best_path(), key->kem->params, key->inner, key->pk) ? MUCKLE_OK
                                                                                            : MUCKLE_ERR_MALFORMED;
}

static muckle_result encaps(const struct muckle_kem_key *key, uint8_t *ct, uint8_t *ss)
{
    const struct muckle_hqc_params *params = key->kem->params;
    uint8_t m_and_salt[MUCKLE_HQC_MAX_K + MUCKLE_HQC_SALT_LEN];
    muckle_result result = muckle_random(m_and_salt, params->k + MUCKLE_HQC_SALT_LEN);

    if (result == MUCKLE_OK)
        muckle_hqc_encaps(muckle_cpu_best_path(), key->inner, ct, ss, m_and_salt);
    muckle_wipe(m_and_salt, sizeof m_and_salt);
    return result;
}

static muckle_result decaps(const struct muckle_kem_key *key, const uint8_t *ct, uint8_t *ss)
{
    muckle_hqc_decaps(muckle_cpu_best_path(), key->inner, ss, ct);
    return MUCKLE_OK;
}

static void free_inner(struct muckle_kem_key *key)
{
    muckle_release(key->inner, inner_size(key));
}

static const struct muckle_kem_ops hqc = {
    .from_seed = from_seed,
    .from_public = from_public,
    .encaps = encaps,
    .decaps = decaps,
    .free = free_inner,
};

#define HQC(level, bits, index, pk, ct)                                                                              \
    {                                                                                                                \
        .name = "HQC-" #level, .alias = "HQC-" #bits, .id = 0x0200 + (index), .oid = MUCKLE_OID_ARC ".2." #index,    \
        .pk_len = (pk), .ct_len = (ct), .ss_len = MUCKLE_HQC_SEED_LEN, .seed_len = MUCKLE_HQC_SEED_LEN, .ops = &hqc, \
        .params = &muckle_hqc_##level,                                                                               \
    }

const struct muckle_kem muckle_hqc_kem_1 = HQC(1, 128, 1, 2241, 4433);
const struct muckle_kem muckle_hqc_kem_3 = HQC(3, 192, 2, 4514, 8978);
const struct muckle_kem muckle_hqc_kem_5 = HQC(5, 256, 3, 7237, 14421);

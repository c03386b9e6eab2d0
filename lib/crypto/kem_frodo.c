/* FrodoKEM's rows of the KEM table. */
#include "crypto/kem.h"

#include "crypto/frodo/frodo.h"
#include "crypto/library.h"

/* A private key starts with its public key, so `inner` always points at one of those. */
static size_t inner_size(const struct muckle_kem_key *key)
{
    return key->has_secret ? sizeof(struct muckle_frodo_private_key) : sizeof(struct muckle_frodo_public_key);
}

static muckle_result from_seed(struct muckle_kem_key *key, const uint8_t *seed)
{
    struct muckle_frodo_private_key *inner = key->inner = muckle_alloc(inner_size(key));

    if (inner == NULL)
        return MUCKLE_ERR_MEMORY;
    muckle_frodo_keygen(muckle_cpu_best_path(), key->kem->params, inner, seed);
    memcpy(key->own_pk, inner->public_key.pk, key->kem->pk_len);
    return MUCKLE_OK;
}

static muckle_result from_public(struct muckle_kem_key *key)
{
    if ((key->inner = muckle_alloc(inner_size(key))) == NULL)
        return MUCKLE_ERR_MEMORY;
    muckle_frodo_import(muckle_cpu_best_path(), key->kem->params, key->inner, key->pk);
    return MUCKLE_OK;
}

static muckle_result encaps(const struct muckle_kem_key *key, uint8_t *ct, uint8_t *ss)
{
    const struct muckle_frodo_params *params = key->kem->params;
    uint8_t mu_and_salt[3 * MUCKLE_FRODO_MAX_LEN];
    muckle_result result = muckle_random(mu_and_salt, 3 * params->len);

    if (result == MUCKLE_OK)
        muckle_frodo_encaps(muckle_cpu_best_path(), key->inner, ct, ss, mu_and_salt);
    muckle_wipe(mu_and_salt, sizeof mu_and_salt);
    return result;
}

static muckle_result decaps(const struct muckle_kem_key *key, const uint8_t *ct, uint8_t *ss)
{
    muckle_frodo_decaps(muckle_cpu_best_path(), key->inner, ss, ct);
    return MUCKLE_OK;
}

static void free_inner(struct muckle_kem_key *key)
{
    muckle_release(key->inner, inner_size(key));
}

static const struct muckle_kem_ops frodo = {
    .from_seed = from_seed,
    .from_public = from_public,
    .encaps = encaps,
    .decaps = decaps,
    .free = free_inner,
};

#define FRODO(n, wire_id, object_id, pk, ct, len)                                                                      \
    {                                                                                                                  \
        .name = "FrodoKEM-" #n "-SHAKE", .alias = "FrodoKEM-" #n, .id = (wire_id), .oid = (object_id), .pk_len = (pk), \
        .ct_len = (ct), .ss_len = (len), .seed_len = 3 * (len) + MUCKLE_FRODO_SEED_A_LEN, .ops = &frodo,               \
        .params = &muckle_frodo_##n,                                                                                   \
    }

const struct muckle_kem muckle_frodo_kem_640 = FRODO(640, 0x0301, MUCKLE_OID_ARC ".3.1", 9616, 9752, 16);
const struct muckle_kem muckle_frodo_kem_976 = FRODO(976, 0x0302, "1.0.18033.2.2.7.1", 15632, 15792, 24);
const struct muckle_kem muckle_frodo_kem_1344 = FRODO(1344, 0x0303, "1.0.18033.2.2.7.2", 21520, 21696, 32);

#include "protocol/impostor.h"

#include "crypto/library.h"
#include "protocol/config.h"

static muckle_result replace_key(struct muckle_keys *keys, size_t half)
{
    uint8_t seed[MUCKLE_SIG_SEED_LEN];

    if (keys->kem[half] != NULL) {
        const struct muckle_kem *kem = keys->kem[half]->kem;
        muckle_kem_key_free(&keys->kem[half]);
        return muckle_kem_generate(&keys->kem[half], kem);
    }
    if (keys->sig[half] == NULL)
        return MUCKLE_ERR_USAGE;
    const struct muckle_sig *sig = keys->sig[half]->sig;
    muckle_sig_key_free(&keys->sig[half]);
    MUCKLE_TRY(muckle_random(seed, sizeof seed));
    return muckle_sig_from_seed(&keys->sig[half], sig, MUCKLE_ARRAY(seed));
}

muckle_result muckle_impostor_lose_key(muckle_config *config, size_t half, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(config, err));
    for (size_t mode = 0; mode < MUCKLE_COUNT(config->identities); mode++)
        if (config->identities[mode] != NULL)
            MUCKLE_TRY(muckle_explain(err, replace_key(&config->identities[mode]->keys, half)));
    return MUCKLE_OK;
}

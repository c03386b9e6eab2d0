#include "crypto/signature.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>

#include "base/text.h"
#include "crypto/library.h"

const struct muckle_sig muckle_ed25519 = { "Ed25519", "1.3.101.112", true, 32, 64 };
const struct muckle_sig muckle_ml_dsa_44 = { "ML-DSA-44", "2.16.840.1.101.3.4.3.17", false, 1312, 2420 };
const struct muckle_sig muckle_ml_dsa_65 = { "ML-DSA-65", "2.16.840.1.101.3.4.3.18", false, 1952, 3309 };
const struct muckle_sig muckle_ml_dsa_87 = { "ML-DSA-87", "2.16.840.1.101.3.4.3.19", false, 2592, 4627 };

static const struct muckle_sig *const sigs[] = { &muckle_ed25519, &muckle_ml_dsa_44, &muckle_ml_dsa_65,
                                                 &muckle_ml_dsa_87 };

const struct muckle_sig *muckle_sig_at(size_t index)
{
    return index < MUCKLE_COUNT(sigs) ? sigs[index] : NULL;
}

const struct muckle_sig *muckle_sig_by_name(struct muckle_bytes name)
{
    for (size_t i = 0; i < MUCKLE_COUNT(sigs); i++)
        if (muckle_same_name(name, sigs[i]->name))
            return sigs[i];
    return NULL;
}

const struct muckle_sig *muckle_sig_by_oid(const char *oid)
{
    for (size_t i = 0; i < MUCKLE_COUNT(sigs); i++)
        if (strcmp(sigs[i]->oid, oid) == 0)
            return sigs[i];
    return NULL;
}

void muckle_sig_key_free(struct muckle_sig_key **key)
{
    if (*key == NULL)
        return;
    EVP_PKEY_free((*key)->pkey);
    muckle_release(*key, sizeof **key);
    *key = NULL;
}

muckle_result muckle_sig_from_pkey(struct muckle_sig_key **key, const struct muckle_sig *sig, EVP_PKEY *pkey)
{
    size_t len = sig->pk_len;

    if ((*key = muckle_alloc(sizeof **key + len)) == NULL)
        return MUCKLE_ERR_MEMORY;
    (*key)->sig = sig;
    if (EVP_PKEY_get_raw_public_key(pkey, (*key)->pk, &len) && len == sig->pk_len && EVP_PKEY_up_ref(pkey))
        (*key)->pkey = pkey;
    else
        muckle_sig_key_free(key);
    return muckle_openssl(*key != NULL);
}

static muckle_result import(struct muckle_sig_key **key, const struct muckle_sig *sig, int selection, const char *param,
                            struct muckle_bytes value)
{
    if (muckle_algorithms() == NULL)
        return MUCKLE_ERR_INTERNAL;
    OSSL_PARAM params[] = { OSSL_PARAM_construct_octet_string(param, (void *)value.data, value.len), OSSL_PARAM_END };
    EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_name(NULL, sig->name, NULL);
    EVP_PKEY *pkey = NULL;
    muckle_result result = muckle_openssl(context != NULL && EVP_PKEY_fromdata_init(context) > 0 &&
                                          EVP_PKEY_fromdata(context, &pkey, selection, params) > 0);

    if (result == MUCKLE_OK)
        result = muckle_sig_from_pkey(key, sig, pkey);
    EVP_PKEY_free(pkey);
    EVP_PKEY_CTX_free(context);
    return result;
}

muckle_result muckle_sig_from_seed(struct muckle_sig_key **key, const struct muckle_sig *sig, struct muckle_bytes seed)
{
    if (seed.len != MUCKLE_SIG_SEED_LEN)
        return MUCKLE_ERR_MALFORMED;
    return import(key, sig, EVP_PKEY_KEYPAIR, sig->classical ? OSSL_PKEY_PARAM_PRIV_KEY : OSSL_PKEY_PARAM_ML_DSA_SEED,
                  seed);
}

muckle_result muckle_sig_from_public(struct muckle_sig_key **key, const struct muckle_sig *sig, struct muckle_bytes pk)
{
    if (pk.len != sig->pk_len)
        return MUCKLE_ERR_MALFORMED;
    return import(key, sig, EVP_PKEY_PUBLIC_KEY, OSSL_PKEY_PARAM_PUB_KEY, pk);
}

static void context_free(EVP_MD_CTX **context)
{
    EVP_MD_CTX_free(*context);
}

muckle_result muckle_sign(const struct muckle_sig_key *key, struct muckle_bytes message,
                          struct muckle_buffer *signature)
{
    MUCKLE_DEFER(context_free) EVP_MD_CTX *context = EVP_MD_CTX_new();
    size_t len = key->sig->sig_len;
    uint8_t *to = muckle_buffer_grow(signature, len);

    MUCKLE_TRY(muckle_openssl(context != NULL && to != NULL &&
                              EVP_DigestSignInit_ex(context, NULL, NULL, NULL, NULL, key->pkey, NULL) > 0));
    return MUCKLE_WATCHED(EVP_DigestSign(context, to, &len, message.data, message.len) > 0 && len == key->sig->sig_len,
                          MUCKLE_ERR_INTERNAL);
}

muckle_result muckle_verify(const struct muckle_sig_key *key, struct muckle_bytes message,
                            struct muckle_bytes signature)
{
    if (signature.len != key->sig->sig_len)
        return MUCKLE_ERR_AUTH;
    MUCKLE_DEFER(context_free) EVP_MD_CTX *context = EVP_MD_CTX_new();

    MUCKLE_TRY(muckle_openssl(context != NULL &&
                              EVP_DigestVerifyInit_ex(context, NULL, NULL, NULL, NULL, key->pkey, NULL) > 0));
    return MUCKLE_WATCHED(EVP_DigestVerify(context, signature.data, signature.len, message.data, message.len) == 1,
                          MUCKLE_ERR_AUTH);
}

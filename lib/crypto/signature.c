#include "crypto/signature.h"

#include <openssl/core_names.h>
#include <openssl/ec.h>
#include <openssl/evp.h>

#include "base/text.h"
#include "crypto/curve.h"
#include "crypto/library.h"

#define ECDSA_DER_MAX 112 /* P-384's takes 104 bytes */

const struct muckle_sig muckle_ed25519 = { "Ed25519", "1.3.101.112", true, 32, 64, 32, NULL, NULL };
const struct muckle_sig muckle_ed448 = { "Ed448", "1.3.101.113", true, 57, 114, 57, NULL, NULL };
const struct muckle_sig muckle_ecdsa_p256 = { "P-256", MUCKLE_OID_EC, true, 65, 64, 0, MUCKLE_OID_P256, "SHA256" };
const struct muckle_sig muckle_ecdsa_p384 = { "P-384", MUCKLE_OID_EC, true, 97, 96, 0, MUCKLE_OID_P384, "SHA384" };
const struct muckle_sig muckle_ml_dsa_44 = {
    "ML-DSA-44", "2.16.840.1.101.3.4.3.17", false, 1312, 2420, 32, NULL, NULL
};
const struct muckle_sig muckle_ml_dsa_65 = {
    "ML-DSA-65", "2.16.840.1.101.3.4.3.18", false, 1952, 3309, 32, NULL, NULL
};
const struct muckle_sig muckle_ml_dsa_87 = {
    "ML-DSA-87", "2.16.840.1.101.3.4.3.19", false, 2592, 4627, 32, NULL, NULL
};

static const struct muckle_sig *const sigs[] = { &muckle_ed25519,   &muckle_ml_dsa_44, &muckle_ml_dsa_65,
                                                 &muckle_ml_dsa_87, &muckle_ed448,     &muckle_ecdsa_p256,
                                                 &muckle_ecdsa_p384 };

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
        if (strcmp(sigs[i]->curve != NULL ? sigs[i]->curve : sigs[i]->oid, oid) == 0)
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
    if ((*key = muckle_alloc(sizeof **key + sig->pk_len)) == NULL)
        return MUCKLE_ERR_MEMORY;
    (*key)->sig = sig;
    if (muckle_pkey_public(pkey, (*key)->pk, sig->pk_len) && EVP_PKEY_up_ref(pkey))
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
    if (seed.len == 0 || seed.len != sig->seed_len)
        return MUCKLE_ERR_MALFORMED;
    return import(key, sig, EVP_PKEY_KEYPAIR, sig->classical ? OSSL_PKEY_PARAM_PRIV_KEY : OSSL_PKEY_PARAM_ML_DSA_SEED,
                  seed);
}

muckle_result muckle_sig_from_public(struct muckle_sig_key **key, const struct muckle_sig *sig, struct muckle_bytes pk)
{
    if (pk.len != sig->pk_len)
        return MUCKLE_ERR_MALFORMED;
    if (sig->curve == NULL)
        return import(key, sig, EVP_PKEY_PUBLIC_KEY, OSSL_PKEY_PARAM_PUB_KEY, pk);
    EVP_PKEY *pkey = NULL;
    muckle_result result =
        muckle_algorithms() == NULL ? MUCKLE_ERR_INTERNAL : muckle_curve_import(&pkey, sig->name, pk);

    if (result == MUCKLE_OK)
        result = muckle_sig_from_pkey(key, sig, pkey);
    EVP_PKEY_free(pkey);
    return result;
}

static void context_free(EVP_MD_CTX **context)
{
    EVP_MD_CTX_free(*context);
}

static void pair_free(ECDSA_SIG **pair)
{
    ECDSA_SIG_free(*pair);
}
#define PAIR MUCKLE_DEFER(pair_free) ECDSA_SIG

/* OpenSSL's ECDSA signatures are DER, whose length varies. */
static bool sign_ecdsa(EVP_MD_CTX *context, uint8_t *to, int width, struct muckle_bytes message)
{
    uint8_t der[ECDSA_DER_MAX];
    size_t len = sizeof der;

    if (EVP_DigestSign(context, der, &len, message.data, message.len) <= 0)
        return false;
    PAIR *pair = d2i_ECDSA_SIG(NULL, &(const uint8_t *){ der }, (long)len);
    return pair != NULL && BN_bn2binpad(ECDSA_SIG_get0_r(pair), to, width) == width &&
           BN_bn2binpad(ECDSA_SIG_get0_s(pair), to + width, width) == width;
}

/* Gives the length, or 0 without memory. */
static size_t ecdsa_to_der(uint8_t der[ECDSA_DER_MAX], struct muckle_bytes signature)
{
    int width = (int)signature.len / 2;
    PAIR *pair = ECDSA_SIG_new();
    BIGNUM *r = BN_bin2bn(signature.data, width, NULL), *s = BN_bin2bn(signature.data + width, width, NULL);

    if (pair == NULL || r == NULL || s == NULL || !ECDSA_SIG_set0(pair, r, s)) {
        BN_free(r);
        BN_free(s);
        return 0;
    }
    int len = i2d_ECDSA_SIG(pair, &der);
    return len > 0 ? (size_t)len : 0;
}

muckle_result muckle_sign(const struct muckle_sig_key *key, struct muckle_bytes message,
                          struct muckle_buffer *signature)
{
    MUCKLE_DEFER(context_free) EVP_MD_CTX *context = EVP_MD_CTX_new();
    size_t len = key->sig->sig_len;
    uint8_t *to = muckle_buffer_grow(signature, len);

    MUCKLE_TRY(muckle_openssl(context != NULL && to != NULL &&
                              EVP_DigestSignInit_ex(context, NULL, key->sig->digest, NULL, NULL, key->pkey, NULL) > 0));
    if (key->sig->curve != NULL)
        return MUCKLE_WATCHED(sign_ecdsa(context, to, (int)len / 2, message), MUCKLE_ERR_INTERNAL);
    return MUCKLE_WATCHED(EVP_DigestSign(context, to, &len, message.data, message.len) > 0 && len == key->sig->sig_len,
                          MUCKLE_ERR_INTERNAL);
}

muckle_result muckle_verify(const struct muckle_sig_key *key, struct muckle_bytes message,
                            struct muckle_bytes signature)
{
    uint8_t der[ECDSA_DER_MAX];

    if (signature.len != key->sig->sig_len)
        return MUCKLE_ERR_AUTH;
    if (key->sig->curve != NULL)
        signature = muckle_bytes_at(der, ecdsa_to_der(der, signature));
    MUCKLE_DEFER(context_free) EVP_MD_CTX *context = EVP_MD_CTX_new();

    MUCKLE_TRY(
        muckle_openssl(context != NULL && signature.len > 0 &&
                       EVP_DigestVerifyInit_ex(context, NULL, key->sig->digest, NULL, NULL, key->pkey, NULL) > 0));
    return MUCKLE_WATCHED(EVP_DigestVerify(context, signature.data, signature.len, message.data, message.len) == 1,
                          MUCKLE_ERR_AUTH);
}

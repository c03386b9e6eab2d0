#include "crypto/signature.h"

#include <openssl/core_names.h>
#include <openssl/ec.h>
#include <openssl/evp.h>

#include "base/text.h"
#include "crypto/curve.h"
#include "crypto/import.h"
#include "crypto/library.h"
#include "crypto/standard.h"

#define ECDSA_DER_MAX 112 /* P-384's takes 104 bytes */

static muckle_verifier verify_ed25519;

#define PURE(name, oid, classical, pk_len, sig_len, seed_len, verify)       \
    {                                                                       \
        name, oid, classical, pk_len, sig_len, seed_len, NULL, NULL, verify \
    }
#define ECDSA(name, curve, width, digest)                                                          \
    {                                                                                              \
        name, MUCKLE_OID_EC, true, 1 + 2 * (size_t)(width), 2 * (size_t)(width), 0, curve, digest, \
            muckle_verify_by_openssl                                                               \
    }
#define ML_DSA(set, arc, pk_len, sig_len) \
    PURE("ML-DSA-" #set, "2.16.840.1.101.3.4.3." #arc, false, pk_len, sig_len, 32, MUCKLE_CHOSEN(verify))

const struct muckle_sig muckle_ed25519 = PURE("Ed25519", "1.3.101.112", true, 32, 64, 32, verify_ed25519);
const struct muckle_sig muckle_ed448 = PURE("Ed448", "1.3.101.113", true, 57, 114, 57, muckle_verify_by_openssl);
const struct muckle_sig muckle_ecdsa_p256 = ECDSA("P-256", MUCKLE_OID_P256, 32, "SHA256");
const struct muckle_sig muckle_ecdsa_p384 = ECDSA("P-384", MUCKLE_OID_P384, 48, "SHA384");
const struct muckle_sig muckle_ml_dsa_44 = ML_DSA(44, 17, 1312, 2420);
const struct muckle_sig muckle_ml_dsa_65 = ML_DSA(65, 18, 1952, 3309);
const struct muckle_sig muckle_ml_dsa_87 = ML_DSA(87, 19, 2592, 4627);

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

static muckle_result import(EVP_PKEY **pkey, const struct muckle_sig *sig, int selection, const char *param,
                            struct muckle_bytes value)
{
    if (sig->curve != NULL)
        return muckle_curve_import(pkey, sig->name, value);
    muckle_result result = muckle_import_bytes(pkey, sig->name, selection, param, value);

    /* Any bytes of the right length are a key. */
    return result == MUCKLE_ERR_MALFORMED ? MUCKLE_ERR_INTERNAL : result;
}

static muckle_result import_public(EVP_PKEY **pkey, const struct muckle_sig *sig, struct muckle_bytes pk)
{
    return import(pkey, sig, EVP_PKEY_PUBLIC_KEY, OSSL_PKEY_PARAM_PUB_KEY, pk);
}

muckle_result muckle_sig_from_seed(struct muckle_sig_key **key, const struct muckle_sig *sig, struct muckle_bytes seed)
{
    MUCKLE_PKEY *pkey = NULL;

    if (seed.len == 0 || seed.len != sig->seed_len)
        return MUCKLE_ERR_MALFORMED;
    MUCKLE_TRY(import(&pkey, sig, EVP_PKEY_KEYPAIR,
                      sig->classical ? OSSL_PKEY_PARAM_PRIV_KEY : OSSL_PKEY_PARAM_ML_DSA_SEED, seed));
    return muckle_sig_from_pkey(key, sig, pkey);
}

muckle_result muckle_sig_from_public(struct muckle_sig_key **key, const struct muckle_sig *sig, struct muckle_bytes pk)
{
    MUCKLE_PKEY *point = NULL;

    if (pk.len != sig->pk_len)
        return MUCKLE_ERR_MALFORMED;
    if (sig->curve != NULL)
        MUCKLE_TRY(import_public(&point, sig, pk));
    if ((*key = muckle_alloc(sizeof **key + pk.len)) == NULL)
        return MUCKLE_ERR_MEMORY;
    (*key)->sig = sig;
    muckle_copy((*key)->pk, pk);
    return MUCKLE_OK;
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

    MUCKLE_TRY(muckle_openssl(key->pkey != NULL && context != NULL && to != NULL &&
                              EVP_DigestSignInit_ex(context, NULL, key->sig->digest, NULL, NULL, key->pkey, NULL) > 0));
    if (key->sig->curve != NULL)
        return MUCKLE_WATCHED(sign_ecdsa(context, to, (int)len / 2, message), MUCKLE_ERR_INTERNAL);
    return MUCKLE_WATCHED(EVP_DigestSign(context, to, &len, message.data, message.len) > 0 && len == key->sig->sig_len,
                          MUCKLE_ERR_INTERNAL);
}

muckle_result muckle_verify_by_openssl(const struct muckle_sig *sig, struct muckle_bytes pk,
                                       struct muckle_bytes message, struct muckle_bytes signature)
{
    uint8_t der[ECDSA_DER_MAX];
    MUCKLE_PKEY *pkey = NULL;

    MUCKLE_TRY(import_public(&pkey, sig, pk));
    if (sig->curve != NULL)
        signature = muckle_bytes_at(der, ecdsa_to_der(der, signature));
    MUCKLE_DEFER(context_free) EVP_MD_CTX *context = EVP_MD_CTX_new();

    MUCKLE_TRY(muckle_openssl(context != NULL && signature.len > 0 &&
                              EVP_DigestVerifyInit_ex(context, NULL, sig->digest, NULL, NULL, pkey, NULL) > 0));
    return MUCKLE_WATCHED(EVP_DigestVerify(context, signature.data, signature.len, message.data, message.len) == 1,
                          MUCKLE_ERR_AUTH);
}

/* RFC 8032, 5.1.3 refuses y >= p, and x = 0 with a sign, which leaves y = 1 or p - 1. OpenSSL takes both. */
static bool is_canonical(const uint8_t point[32])
{
    bool top = (point[31] & 0x7f) == 0x7f, bottom = (point[31] & 0x7f) == 0, negative = point[31] >> 7;

    for (size_t i = 1; i < 31; i++) {
        top = top && point[i] == 0xff;
        bottom = bottom && point[i] == 0;
    }
    return !(top && point[0] >= 0xed) && !(negative && ((top && point[0] == 0xec) || (bottom && point[0] == 1)));
}

static muckle_result verify_ed25519(const struct muckle_sig *sig, struct muckle_bytes pk, struct muckle_bytes message,
                                    struct muckle_bytes signature)
{
    return is_canonical(pk.data) ? MUCKLE_CHOSEN(verify)(sig, pk, message, signature) : MUCKLE_ERR_AUTH;
}

muckle_result muckle_verify(const struct muckle_sig *sig, struct muckle_bytes pk, struct muckle_bytes message,
                            struct muckle_bytes signature)
{
    if (pk.len != sig->pk_len || signature.len != sig->sig_len)
        return MUCKLE_ERR_AUTH;
    return sig->verify(sig, pk, message, signature);
}

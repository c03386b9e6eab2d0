/* OpenSSL behind the table of KEMs: ML-KEM, and Diffie-Hellman on X25519 and P-384. It knows them by our names. */
#include <stdatomic.h>

#include <openssl/core_names.h>
#include <openssl/evp.h>

#include "crypto/curve.h"
#include "crypto/import.h"
#include "crypto/library.h"
#include "crypto/standard.h"

static void context_free(EVP_PKEY_CTX **context)
{
    EVP_PKEY_CTX_free(*context);
}
#define CONTEXT MUCKLE_DEFER(context_free) EVP_PKEY_CTX

static muckle_result import_public(EVP_PKEY **pkey, const struct muckle_kem *kem, const uint8_t *pk)
{
    if (kem->curve != NULL)
        return muckle_curve_import(pkey, kem->name, muckle_bytes_at(pk, kem->pk_len));
    return muckle_import_bytes(pkey, kem->name, EVP_PKEY_PUBLIC_KEY, OSSL_PKEY_PARAM_PUB_KEY,
                               muckle_bytes_at(pk, kem->pk_len));
}

static muckle_result keep_pair(struct muckle_kem_key *key, EVP_PKEY *pkey)
{
    size_t len = 0;

    key->inner = pkey;
    return muckle_openssl(pkey != NULL &&
                          EVP_PKEY_get_octet_string_param(pkey, OSSL_PKEY_PARAM_ENCODED_PUBLIC_KEY, key->own_pk,
                                                          key->kem->pk_len, &len) &&
                          len == key->kem->pk_len);
}

static muckle_result dh_from_seed(struct muckle_kem_key *key, const uint8_t *seed)
{
    EVP_PKEY *pkey = NULL;

    if (seed == NULL)
        pkey = EVP_PKEY_Q_keygen(NULL, NULL, "EC", key->kem->name);
    else if (muckle_import_bytes(&pkey, key->kem->name, EVP_PKEY_KEYPAIR, OSSL_PKEY_PARAM_PRIV_KEY,
                                 muckle_bytes_at(seed, key->kem->seed_len)) != MUCKLE_OK)
        return MUCKLE_ERR_INTERNAL;
    return keep_pair(key, pkey);
}

/* Generated, not imported: an import would test the two halves against each other, as if they came from a file. */
static muckle_result ml_kem_from_seed(struct muckle_kem_key *key, const uint8_t *seed)
{
    CONTEXT *context = EVP_PKEY_CTX_new_from_name(NULL, key->kem->name, NULL);
    OSSL_PARAM params[] = { OSSL_PARAM_octet_string(OSSL_PKEY_PARAM_ML_KEM_SEED, (void *)seed, key->kem->seed_len),
                            OSSL_PARAM_END };
    EVP_PKEY *pkey = NULL;

    MUCKLE_TRY(muckle_openssl(context != NULL && EVP_PKEY_keygen_init(context) > 0 &&
                              EVP_PKEY_CTX_set_params(context, params) > 0 && EVP_PKEY_keygen(context, &pkey) > 0));
    return keep_pair(key, pkey);
}

static atomic_uint kept; /* public keys that have an `inner` */

static muckle_result from_public(struct muckle_kem_key *key)
{
    MUCKLE_PKEY *pkey = NULL;

    if (!key->kem->classical)
        MUCKLE_TRY(muckle_ml_kem_check(key));
    bool keep = atomic_load(&kept) < MUCKLE_IMPORTED_MAX;
    if (keep || key->kem->curve != NULL) /* the import checks a point */
        MUCKLE_TRY(import_public(&pkey, key->kem, key->pk));
    if (keep) {
        atomic_fetch_add(&kept, 1);
        key->inner = pkey;
        pkey = NULL;
    }
    return MUCKLE_OK;
}

static muckle_result hold_public(EVP_PKEY **pkey, const struct muckle_kem_key *key)
{
    if (key->inner == NULL)
        return import_public(pkey, key->kem, key->pk);
    MUCKLE_TRY(muckle_openssl(EVP_PKEY_up_ref(key->inner)));
    *pkey = key->inner;
    return MUCKLE_OK;
}

static muckle_result from_pkey(struct muckle_kem_key *key, EVP_PKEY *pkey)
{
    MUCKLE_TRY(muckle_openssl(EVP_PKEY_up_ref(pkey)));
    key->inner = pkey;
    return MUCKLE_OK;
}

static void free_inner(struct muckle_kem_key *key)
{
    if (key->inner != NULL && !key->has_secret)
        atomic_fetch_sub(&kept, 1);
    EVP_PKEY_free(key->inner);
}

static muckle_result ml_kem_encaps(const struct muckle_kem_key *key, uint8_t *ct, uint8_t *ss)
{
    MUCKLE_PKEY *other = NULL;
    size_t ct_len = key->kem->ct_len, ss_len = key->kem->ss_len;

    MUCKLE_TRY(hold_public(&other, key));
    CONTEXT *context = EVP_PKEY_CTX_new_from_pkey(NULL, other, NULL);
    return muckle_openssl(context != NULL && EVP_PKEY_encapsulate_init(context, NULL) > 0 &&
                          EVP_PKEY_encapsulate(context, ct, &ct_len, ss, &ss_len) > 0);
}

static muckle_result ml_kem_decaps(const struct muckle_kem_key *key, const uint8_t *ct, uint8_t *ss)
{
    CONTEXT *context = EVP_PKEY_CTX_new_from_pkey(NULL, key->inner, NULL);
    size_t ss_len = key->kem->ss_len;

    MUCKLE_TRY(muckle_openssl(context != NULL && EVP_PKEY_decapsulate_init(context, NULL) > 0));
    return MUCKLE_WATCHED(EVP_PKEY_decapsulate(context, ss, &ss_len, ct, key->kem->ct_len) > 0, MUCKLE_ERR_INTERNAL);
}

static muckle_result agree(const struct muckle_kem_key *own, EVP_PKEY *other, uint8_t *ss)
{
    CONTEXT *context = EVP_PKEY_CTX_new_from_pkey(NULL, own->inner, NULL);
    size_t len = own->kem->ss_len;

    /* The import put a P-384 point on the curve, whose cofactor is 1; X25519 refuses an all-zero result. */
    MUCKLE_TRY(muckle_openssl(context != NULL && EVP_PKEY_derive_init(context) > 0 &&
                              EVP_PKEY_derive_set_peer_ex(context, other, 0) > 0));
    return muckle_openssl_verdict(EVP_PKEY_derive(context, ss, &len), MUCKLE_ERR_MALFORMED);
}

static muckle_result dh_decaps(const struct muckle_kem_key *key, const uint8_t *ct, uint8_t *ss)
{
    MUCKLE_PKEY *other = NULL;

    MUCKLE_TRY(import_public(&other, key->kem, ct));
    return agree(key, other, ss);
}

static muckle_result dh_encaps(const struct muckle_kem_key *key, uint8_t *ct, uint8_t *ss)
{
    MUCKLE_KEM_KEY *fresh = NULL;
    MUCKLE_PKEY *other = NULL;

    MUCKLE_TRY(hold_public(&other, key));
    MUCKLE_TRY(muckle_kem_generate(&fresh, key->kem));
    muckle_copy(ct, muckle_kem_public(fresh));
    return agree(fresh, other, ss);
}

#define OPS(family)                                                                              \
    {                                                                                            \
        family##_from_seed, from_public, from_pkey, family##_encaps, family##_decaps, free_inner \
    }
const struct muckle_kem_ops muckle_x25519_by_openssl = OPS(dh), muckle_p384_by_openssl = OPS(dh);
const struct muckle_kem_ops muckle_ml_kem_by_openssl = OPS(ml_kem);

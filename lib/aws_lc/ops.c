/* AWS-LC behind the tables of KEMs and signatures. A private key's `inner` is its bytes. */
#include <openssl/core_names.h>
#include <openssl/evp.h>

#include "aws_lc/sealed.h"
#include "crypto/library.h"
#include "crypto/standard.h"

static struct muckle_ml_kem_lengths lengths_of(const struct muckle_kem *kem)
{
    return (struct muckle_ml_kem_lengths){ kem->pk_len, 2 * kem->pk_len + 32, kem->ct_len };
}

static size_t sk_len(const struct muckle_kem *kem)
{
    return kem->classical ? kem->seed_len : lengths_of(kem).dk;
}

static muckle_result make_inner(struct muckle_kem_key *key)
{
    key->inner = muckle_alloc(sk_len(key->kem));
    return key->inner != NULL ? MUCKLE_OK : MUCKLE_ERR_MEMORY;
}

static void free_inner(struct muckle_kem_key *key)
{
    muckle_release(key->inner, sk_len(key->kem));
}

static muckle_result from_pkey(struct muckle_kem_key *key, EVP_PKEY *pkey)
{
    size_t len = 0;

    MUCKLE_TRY(make_inner(key));
    return muckle_openssl(
        EVP_PKEY_get_octet_string_param(pkey, OSSL_PKEY_PARAM_PRIV_KEY, key->inner, sk_len(key->kem), &len) &&
        len == sk_len(key->kem));
}

static muckle_result x25519_from_seed(struct muckle_kem_key *key, const uint8_t *seed)
{
    MUCKLE_TRY(make_inner(key));
    memcpy(key->inner, seed, key->kem->seed_len);
    muckle_aws_lc_x25519_public(key->own_pk, seed);
    return MUCKLE_OK;
}

static muckle_result x25519_encaps(const struct muckle_kem_key *key, uint8_t *ct, uint8_t *ss)
{
    MUCKLE_WIPED struct muckle_key fresh = { 0 };

    MUCKLE_TRY(muckle_random(fresh.bytes, key->kem->seed_len));
    muckle_aws_lc_x25519_public(ct, fresh.bytes);
    return muckle_aws_lc_x25519(ss, fresh.bytes, key->pk);
}

static muckle_result x25519_decaps(const struct muckle_kem_key *key, const uint8_t *ct, uint8_t *ss)
{
    return muckle_aws_lc_x25519(ss, key->inner, ct);
}

static muckle_result ml_kem_from_seed(struct muckle_kem_key *key, const uint8_t *seed)
{
    MUCKLE_TRY(make_inner(key));
    return muckle_aws_lc_ml_kem_keygen(lengths_of(key->kem), key->own_pk, key->inner, seed);
}

static muckle_result ml_kem_encaps(const struct muckle_kem_key *key, uint8_t *ct, uint8_t *ss)
{
    MUCKLE_WIPED struct muckle_key m = { 0 };

    MUCKLE_TRY(muckle_random(m.bytes, MUCKLE_ML_KEM_SECRET_LEN));
    return muckle_aws_lc_ml_kem_encaps(lengths_of(key->kem), ct, ss, key->pk, m.bytes);
}

static muckle_result ml_kem_decaps(const struct muckle_kem_key *key, const uint8_t *ct, uint8_t *ss)
{
    return muckle_aws_lc_ml_kem_decaps(lengths_of(key->kem), ss, key->inner, ct);
}

const struct muckle_kem_ops muckle_x25519_by_aws_lc = {
    .from_seed = x25519_from_seed,
    .from_pkey = from_pkey,
    .encaps = x25519_encaps,
    .decaps = x25519_decaps,
    .free = free_inner,
};

const struct muckle_kem_ops muckle_ml_kem_by_aws_lc = {
    .from_seed = ml_kem_from_seed,
    .from_public = muckle_ml_kem_check,
    .from_pkey = from_pkey,
    .encaps = ml_kem_encaps,
    .decaps = ml_kem_decaps,
    .free = free_inner,
};

muckle_result muckle_verify_by_aws_lc(const struct muckle_sig *sig, struct muckle_bytes pk, struct muckle_bytes message,
                                      struct muckle_bytes signature)
{
    muckle_result result = muckle_aws_lc_verify(pk, message, signature);

    (void)sig;
    return muckle_openssl_verdict(result == MUCKLE_OK, result); /* a failed allocation is in OpenSSL's queue too */
}

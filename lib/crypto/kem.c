#include "crypto/kem.h"

#include <openssl/evp.h>

#include "base/text.h"
#include "crypto/curve.h"
#include "crypto/library.h"

static const struct muckle_kem *const kems[] = {
    &muckle_x25519,        &muckle_p384,          &muckle_ml_kem_512,     &muckle_ml_kem_768,
    &muckle_ml_kem_1024,   &muckle_hqc_kem_1,     &muckle_hqc_kem_3,      &muckle_hqc_kem_5,
    &muckle_frodo_kem_640, &muckle_frodo_kem_976, &muckle_frodo_kem_1344,
};

const struct muckle_kem *muckle_kem_at(size_t index)
{
    return index < MUCKLE_COUNT(kems) ? kems[index] : NULL;
}

const struct muckle_kem *muckle_kem_by_name(struct muckle_bytes name)
{
    for (size_t i = 0; i < MUCKLE_COUNT(kems); i++)
        if (muckle_same_name(name, kems[i]->name) || (kems[i]->alias && muckle_same_name(name, kems[i]->alias)))
            return kems[i];
    return NULL;
}

const struct muckle_kem *muckle_kem_by_id(uint64_t id)
{
    for (size_t i = 0; i < MUCKLE_COUNT(kems); i++)
        if (kems[i]->id == id)
            return kems[i];
    return NULL;
}

const struct muckle_kem *muckle_kem_by_oid(const char *oid)
{
    for (size_t i = 0; i < MUCKLE_COUNT(kems); i++)
        if (strcmp(kems[i]->curve != NULL ? kems[i]->curve : kems[i]->oid, oid) == 0)
            return kems[i];
    return NULL;
}

/* It has room for its own public key if `borrowed` is NULL. */
static struct muckle_kem_key *key_new(const struct muckle_kem *kem, bool has_secret, const uint8_t *borrowed)
{
    size_t room = borrowed != NULL ? 0 : kem->pk_len;
    struct muckle_kem_key *key = muckle_algorithms() == NULL ? NULL : muckle_alloc(sizeof *key + room);

    if (key != NULL) {
        key->kem = kem;
        key->has_secret = has_secret;
        key->pk = borrowed != NULL ? borrowed : key->own_pk;
    }
    return key;
}

void muckle_kem_key_free(struct muckle_kem_key **key)
{
    if (*key == NULL)
        return;
    (*key)->kem->ops->free(*key);
    muckle_release(*key, sizeof **key);
    *key = NULL;
}

static muckle_result keep_if_made(struct muckle_kem_key **key, muckle_result made)
{
    if (made != MUCKLE_OK)
        muckle_kem_key_free(key);
    return made;
}

static muckle_result check_len(const struct muckle_kem *kem, const char *what, size_t len, size_t right,
                               muckle_error *err)
{
    if (len != right)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "the %s has %zu bytes, but one for %s has %zu", what, len,
                           kem->name, right);
    return MUCKLE_OK;
}

static muckle_result name_invalid(const struct muckle_kem *kem, const char *what, muckle_result result,
                                  muckle_error *err)
{
    if (result == MUCKLE_ERR_MALFORMED)
        return muckle_fail(err, result, "the %s %s is invalid", kem->name, what);
    return muckle_explain(err, result);
}

muckle_result muckle_kem_from_seed(struct muckle_kem_key **key, const struct muckle_kem *kem, struct muckle_bytes seed,
                                   muckle_error *err)
{
    MUCKLE_TRY(check_len(kem, "private key", seed.len, kem->seed_len, err));
    if ((*key = key_new(kem, true, NULL)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return muckle_explain(err, keep_if_made(key, kem->ops->from_seed(*key, seed.len > 0 ? seed.data : NULL)));
}

muckle_result muckle_kem_generate(struct muckle_kem_key **key, const struct muckle_kem *kem)
{
    uint8_t seed[MUCKLE_KEM_SEED_MAX];
    muckle_result result = kem->seed_len > 0 ? muckle_random(seed, kem->seed_len) : MUCKLE_OK;

    if (result == MUCKLE_OK)
        result = muckle_kem_from_seed(key, kem, muckle_bytes_at(seed, kem->seed_len), NULL);
    muckle_wipe(seed, sizeof seed);
    return result;
}

static muckle_result import(struct muckle_kem_key **key, const struct muckle_kem *kem, struct muckle_bytes pk,
                            bool borrows, muckle_error *err)
{
    MUCKLE_TRY(check_len(kem, "public key", pk.len, kem->pk_len, err));
    if ((*key = key_new(kem, false, borrows ? pk.data : NULL)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (!borrows)
        muckle_copy((*key)->own_pk, pk);
    if (kem->ops->from_public == NULL)
        return MUCKLE_OK;
    return name_invalid(kem, "public key", keep_if_made(key, kem->ops->from_public(*key)), err);
}

muckle_result muckle_kem_from_public(struct muckle_kem_key **key, const struct muckle_kem *kem, struct muckle_bytes pk,
                                     muckle_error *err)
{
    return import(key, kem, pk, false, err);
}

muckle_result muckle_kem_borrow_public(struct muckle_kem_key **key, const struct muckle_kem *kem,
                                       struct muckle_bytes pk, muckle_error *err)
{
    return import(key, kem, pk, true, err);
}

muckle_result muckle_kem_from_pkey(struct muckle_kem_key **key, const struct muckle_kem *kem, EVP_PKEY *pkey)
{
    if (kem->ops->from_pkey == NULL || !EVP_PKEY_is_a(pkey, kem->curve != NULL ? "EC" : kem->name))
        return MUCKLE_ERR_USAGE;
    if ((*key = key_new(kem, true, NULL)) == NULL)
        return MUCKLE_ERR_MEMORY;
    MUCKLE_TRY(keep_if_made(key, muckle_openssl(muckle_pkey_public(pkey, (*key)->own_pk, kem->pk_len))));
    return keep_if_made(key, kem->ops->from_pkey(*key, pkey));
}

muckle_result muckle_kem_encaps(const struct muckle_kem_key *key, struct muckle_buffer *ct, struct muckle_key *ss,
                                muckle_error *err)
{
    const struct muckle_kem *kem = key->kem;

    if (kem->ss_len > sizeof ss->bytes - ss->len)
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    uint8_t *to = muckle_buffer_grow(ct, kem->ct_len);
    if (to == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(name_invalid(kem, "public key", kem->ops->encaps(key, to, ss->bytes + ss->len), err));
    ss->len += kem->ss_len;
    return MUCKLE_OK;
}

muckle_result muckle_kem_decaps(const struct muckle_kem_key *key, struct muckle_bytes ct, struct muckle_key *ss,
                                muckle_error *err)
{
    const struct muckle_kem *kem = key->kem;

    if (!key->has_secret || kem->ss_len > sizeof ss->bytes - ss->len)
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    MUCKLE_TRY(check_len(kem, "ciphertext", ct.len, kem->ct_len, err));
    MUCKLE_TRY(name_invalid(kem, "ciphertext", kem->ops->decaps(key, ct.data, ss->bytes + ss->len), err));
    ss->len += kem->ss_len;
    return MUCKLE_OK;
}

#include "crypto/hash.h"

#include <openssl/evp.h>

#include "crypto/library.h"
#include "crypto/machine/secret.h"

enum {
    HMAC_KEY_MIN = 14
};

muckle_result muckle_digest(struct muckle_hash *out, struct muckle_bytes data)
{
    const struct muckle_algorithms *have = muckle_algorithms();

    if (have != NULL && data.len == 0) { /* the schedule's H0 */
        muckle_copy(out->bytes, MUCKLE_ARRAY(have->empty_hash));
        return MUCKLE_OK;
    }
    return muckle_openssl(have != NULL && EVP_Digest(data.data, data.len, out->bytes, NULL, have->sha384, NULL));
}

muckle_result muckle_transcript_add(struct muckle_transcript *t, struct muckle_bytes data)
{
    if (t->context == NULL) {
        const struct muckle_algorithms *have = muckle_algorithms();
        t->context = EVP_MD_CTX_new();
        MUCKLE_TRY(
            muckle_openssl(have != NULL && t->context != NULL && EVP_DigestInit_ex2(t->context, have->sha384, NULL)));
    }
    t->hashed = false;
    return muckle_openssl(EVP_DigestUpdate(t->context, data.data, data.len));
}

muckle_result muckle_transcript_hash(struct muckle_transcript *t, struct muckle_hash *out)
{
    if (t->context == NULL)
        return muckle_digest(out, MUCKLE_NO_BYTES);
    if (t->copy == NULL)
        t->copy = EVP_MD_CTX_new();
    t->hashed = t->hashed || (t->copy != NULL && EVP_MD_CTX_copy_ex(t->copy, t->context) &&
                              EVP_DigestFinal_ex(t->copy, t->so_far.bytes, NULL));
    *out = t->so_far;
    return muckle_openssl(t->hashed);
}

void muckle_transcript_free(struct muckle_transcript *t)
{
    EVP_MD_CTX_free(t->context);
    EVP_MD_CTX_free(t->copy);
    *t = (struct muckle_transcript){ 0 };
}

void muckle_prf_free(struct muckle_prf *prf)
{
    EVP_MAC_CTX_free(prf->context);
    prf->context = NULL;
    muckle_key_wipe(&prf->key);
}

static muckle_result prf_start(struct muckle_prf *prf, struct muckle_bytes k)
{
    /* The schedule derives several values from each secret, and keying is half the cost of each. */
    if (k.len > 0 && k.len == prf->key.len && muckle_ct_mask_differs(k.data, prf->key.bytes, k.len) == 0)
        return muckle_openssl(EVP_MAC_init(prf->context, NULL, 0, NULL));

    if (prf->context == NULL) {
        const struct muckle_algorithms *have = muckle_algorithms();
        prf->context = have == NULL ? NULL : EVP_MAC_CTX_dup(have->hmac);
        MUCKLE_TRY(muckle_openssl(prf->context != NULL));
    }
    muckle_key_wipe(&prf->key);
    /* HMAC pads its key with zeros, so this is the same key; but a FIPS provider may refuse one under 112 bits. */
    uint8_t padded[HMAC_KEY_MIN] = { 0 };
    struct muckle_bytes key = k;
    if (k.len < HMAC_KEY_MIN) {
        muckle_copy(padded, k);
        key = MUCKLE_ARRAY(padded);
    }
    int status = EVP_MAC_init(prf->context, key.data, key.len, NULL);
    muckle_wipe(padded, sizeof padded);
    MUCKLE_TRY(muckle_openssl(status));
    if (k.len <= sizeof prf->key.bytes) {
        muckle_copy(prf->key.bytes, k);
        prf->key.len = k.len;
    }
    return MUCKLE_OK;
}

static muckle_result prf_finish(struct muckle_prf *prf, struct muckle_key *out, struct muckle_bytes x)
{
    return muckle_openssl((x.len == 0 || EVP_MAC_update(prf->context, x.data, x.len)) &&
                          EVP_MAC_final(prf->context, out->bytes, &out->len, sizeof out->bytes));
}

muckle_result muckle_f(struct muckle_prf *prf, struct muckle_key *out, struct muckle_bytes k, const char *label,
                       struct muckle_bytes x)
{
    MUCKLE_TRY(prf_start(prf, k));
    MUCKLE_TRY(muckle_openssl(EVP_MAC_update(prf->context, (const uint8_t *)label, strlen(label) + 1)));
    return prf_finish(prf, out, x);
}

muckle_result muckle_mac(struct muckle_prf *prf, struct muckle_key *out, struct muckle_bytes k,
                         struct muckle_bytes message)
{
    MUCKLE_TRY(prf_start(prf, k));
    return prf_finish(prf, out, message);
}

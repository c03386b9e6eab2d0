#include "crypto/aead.h"

#include <openssl/err.h>
#include <openssl/evp.h>

#include "crypto/library.h"

const char *muckle_aead_name(unsigned aead)
{
    return aead == MUCKLE_AES_256_GCM ? "AES-256-GCM" : aead == MUCKLE_CHACHA20_POLY1305 ? "ChaCha20-Poly1305" : NULL;
}

muckle_result muckle_traffic_keys(struct muckle_prf *prf, const struct muckle_key *secret, struct muckle_key *key,
                                  struct muckle_key *iv)
{
    MUCKLE_TRY(muckle_f(prf, key, muckle_key_bytes(secret), "key", MUCKLE_NO_BYTES));
    MUCKLE_TRY(muckle_f(prf, iv, muckle_key_bytes(secret), "iv", MUCKLE_NO_BYTES));
    key->len = MUCKLE_AEAD_KEY_LEN;
    iv->len = MUCKLE_AEAD_IV_LEN;
    return MUCKLE_OK;
}

muckle_result muckle_traffic_start(struct muckle_traffic *t, struct muckle_prf *prf, unsigned aead,
                                   const struct muckle_key *secret)
{
    MUCKLE_WIPED struct muckle_key key = { 0 }, iv = { 0 };

    muckle_traffic_free(t);
    MUCKLE_TRY(muckle_traffic_keys(prf, secret, &key, &iv));

    const struct muckle_algorithms *have = muckle_algorithms();
    const EVP_CIPHER *cipher = aead == MUCKLE_AES_256_GCM ? have->aes_gcm : have->chacha_poly;
    t->context = EVP_CIPHER_CTX_new();
    if (cipher == NULL || t->context == NULL || !EVP_CipherInit_ex2(t->context, cipher, key.bytes, NULL, 1, NULL)) {
        muckle_traffic_free(t);
        return muckle_openssl(0);
    }
    muckle_copy(t->iv, muckle_key_bytes(&iv));
    return MUCKLE_OK;
}

void muckle_traffic_free(struct muckle_traffic *t)
{
    EVP_CIPHER_CTX_free(t->context);
    muckle_wipe(t, sizeof *t);
}

static bool update(struct muckle_traffic *t, uint8_t *out, struct muckle_bytes in)
{
    int len = 0;

    return in.len == 0 || EVP_CipherUpdate(t->context, out, &len, in.data, (int)in.len);
}

static bool begin(struct muckle_traffic *t, bool sealing, struct muckle_bytes associated)
{
    uint8_t nonce[MUCKLE_AEAD_IV_LEN];

    muckle_store_int(nonce, t->counter++, sizeof nonce);
    for (size_t i = 0; i < sizeof nonce; i++)
        nonce[i] ^= t->iv[i];
    return t->context != NULL && EVP_CipherInit_ex2(t->context, NULL, NULL, nonce, sealing, NULL) &&
           update(t, NULL, associated);
}

/* Takes back the last len bytes, which must not be seen. */
static muckle_result retract(struct muckle_buffer *out, size_t len, muckle_result why)
{
    out->len -= len;
    muckle_wipe(out->data + out->len, len);
    ERR_clear_error();
    return why;
}

muckle_result muckle_seal(struct muckle_traffic *t, struct muckle_bytes associated, struct muckle_bytes plain,
                          struct muckle_bytes trailer, struct muckle_buffer *out)
{
    size_t len = plain.len + trailer.len;
    uint8_t *to = muckle_buffer_grow(out, len + MUCKLE_AEAD_TAG_LEN);
    int rest = 0;

    if (to == NULL)
        return MUCKLE_ERR_MEMORY;
    if (begin(t, true, associated) && update(t, to, plain) && update(t, to + plain.len, trailer) &&
        EVP_CipherFinal_ex(t->context, to + len, &rest) &&
        EVP_CIPHER_CTX_ctrl(t->context, EVP_CTRL_AEAD_GET_TAG, MUCKLE_AEAD_TAG_LEN, to + len) > 0)
        return MUCKLE_OK;
    return retract(out, len + MUCKLE_AEAD_TAG_LEN, MUCKLE_ERR_INTERNAL);
}

muckle_result muckle_open(struct muckle_traffic *t, struct muckle_bytes associated, struct muckle_bytes sealed,
                          struct muckle_buffer *out)
{
    if (sealed.len < MUCKLE_AEAD_TAG_LEN)
        return MUCKLE_ERR_AUTH;

    size_t len = sealed.len - MUCKLE_AEAD_TAG_LEN;
    uint8_t *to = muckle_buffer_grow(out, len);
    int rest = 0;

    if (to == NULL)
        return MUCKLE_ERR_MEMORY;
    if (begin(t, false, associated) && update(t, to, muckle_bytes_at(sealed.data, len)) &&
        EVP_CIPHER_CTX_ctrl(t->context, EVP_CTRL_AEAD_SET_TAG, MUCKLE_AEAD_TAG_LEN, (void *)(sealed.data + len)) > 0 &&
        EVP_CipherFinal_ex(t->context, to + len, &rest))
        return MUCKLE_OK;
    return retract(out, len, MUCKLE_ERR_AUTH);
}

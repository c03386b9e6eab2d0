#include "crypto/library.h"

#include <stdlib.h>

#include <openssl/core_names.h>
#include <openssl/decoder.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>
#include <openssl/rand.h>

static struct muckle_algorithms algorithms;
static bool complete;

muckle_result muckle_openssl_check(muckle_error *err)
{
    if (OpenSSL_version_num() < 0x30500000)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s has no ML-KEM or ML-DSA; run Muckle on OpenSSL 3.5 or later",
                           OpenSSL_version(OPENSSL_VERSION));
    return MUCKLE_OK;
}

static void fetch_algorithms(void)
{
#ifdef MUCKLE_OPENSSL_BUNDLED
    /* The system's configuration and provider modules belong to its older OpenSSL. */
    if (!OPENSSL_init_crypto(OPENSSL_INIT_NO_LOAD_CONFIG, NULL))
        return;
#endif
    char digest[] = "SHA384";
    OSSL_PARAM params[] = { OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, digest, 0), OSSL_PARAM_END };
    EVP_MAC *hmac = EVP_MAC_fetch(NULL, "HMAC", NULL);

    algorithms.sha384 = EVP_MD_fetch(NULL, digest, NULL);
    algorithms.hmac = hmac == NULL ? NULL : EVP_MAC_CTX_new(hmac);
    algorithms.aes_gcm = EVP_CIPHER_fetch(NULL, "AES-256-GCM", NULL);
    algorithms.chacha_poly = EVP_CIPHER_fetch(NULL, "ChaCha20-Poly1305", NULL); /* a FIPS provider has none */
    EVP_MAC_free(hmac);
    complete = algorithms.sha384 != NULL && algorithms.aes_gcm != NULL && algorithms.hmac != NULL &&
               EVP_MAC_CTX_set_params(algorithms.hmac, params) &&
               EVP_Digest("", 0, algorithms.empty_hash, NULL, algorithms.sha384, NULL);
    ERR_clear_error();
}

const struct muckle_algorithms *muckle_algorithms(void)
{
    static CRYPTO_ONCE once = CRYPTO_ONCE_STATIC_INIT;

    return CRYPTO_THREAD_run_once(&once, fetch_algorithms) && complete ? &algorithms : NULL;
}

/* Fetching one algorithm loads all of its kind. What is missing here fails where it is used, with its cause. */
static void preload(void)
{
    uint8_t unused;

    if (muckle_random(&unused, sizeof unused) != MUCKLE_OK)
        return;
    EVP_KEYMGMT_free(EVP_KEYMGMT_fetch(NULL, "X25519", NULL));
    EVP_KEYEXCH_free(EVP_KEYEXCH_fetch(NULL, "X25519", NULL));
    EVP_KEM_free(EVP_KEM_fetch(NULL, "ML-KEM-768", NULL));
    EVP_SIGNATURE_free(EVP_SIGNATURE_fetch(NULL, "ED25519", NULL));
    EVP_KDF_free(EVP_KDF_fetch(NULL, "HKDF", NULL));
    OSSL_DECODER_free(OSSL_DECODER_fetch(NULL, "DER", NULL));
    ERR_clear_error();
}

void muckle_openssl_preload(void)
{
    static CRYPTO_ONCE once = CRYPTO_ONCE_STATIC_INIT;

    CRYPTO_THREAD_run_once(&once, preload);
}

muckle_result muckle_openssl_verdict(int status, muckle_result refusal)
{
    if (status > 0)
        return MUCKLE_OK;
    /* If memory runs out while an error is noted, its entry stays blank, and does not end the queue. */
    while (ERR_peek_last_error() != 0) {
        unsigned long code = ERR_get_error();
        if (code == 0 || ERR_GET_REASON(code) == ERR_R_MALLOC_FAILURE)
            refusal = MUCKLE_ERR_MEMORY;
    }
    return refusal;
}

muckle_result muckle_openssl(int status)
{
    return muckle_openssl_verdict(status, MUCKLE_ERR_INTERNAL);
}

/* A thread's queue is itself allocated on first use, so see that it takes an entry. */
bool muckle_watch(void)
{
    ERR_new();
    ERR_set_error(ERR_LIB_USER, 1, NULL);
    return ERR_peek_last_error() != 0;
}

muckle_result muckle_watch_end(bool worked, muckle_result otherwise)
{
    return muckle_openssl_verdict(0, worked ? MUCKLE_OK : otherwise);
}

muckle_result muckle_random(uint8_t *out, size_t len)
{
    return muckle_openssl(muckle_algorithms() != NULL && RAND_priv_bytes_ex(NULL, out, len, 0) > 0);
}

bool muckle_equal(struct muckle_bytes a, struct muckle_bytes b)
{
    return a.len == b.len && (a.len == 0 || CRYPTO_memcmp(a.data, b.data, a.len) == 0);
}

bool muckle_all_zero(struct muckle_bytes secret)
{
    volatile uint8_t bits = 0;

    for (size_t i = 0; i < secret.len; i++)
        bits |= secret.data[i];
    return bits == 0;
}

/* AddressSanitizer's guard bytes around the array would stay as they are. */
__attribute__((noinline, no_sanitize_address)) void muckle_wipe_openssl_stack(void)
{
    uint8_t stack[32 * 1024];

    muckle_wipe(stack, sizeof stack);
}

__attribute__((noinline, no_sanitize_address)) void muckle_wipe_symmetric_stack(void)
{
    uint8_t top[8 * 1024];

    muckle_wipe(top, sizeof top);
}

CRYPTO_RWLOCK *muckle_lock(CRYPTO_RWLOCK *lock)
{
    /* Only a corrupt lock fails, and going on unlocked could fork a chain. */
    if (!CRYPTO_THREAD_write_lock(lock))
        abort();
    return lock;
}

void muckle_unlock(CRYPTO_RWLOCK **lock)
{
    CRYPTO_THREAD_unlock(*lock);
}

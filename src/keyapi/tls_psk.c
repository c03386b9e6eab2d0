/* Pre-shared keys, in TLS 1.2 and 1.3. */
#include "keyapi/tls.h"

#include "crypto/buffer.h"

static const struct muckle_login *look_up(SSL *ssl, struct muckle_bytes identity)
{
    struct muckle_proof *proof = SSL_get_app_data(ssl);

    return proof->psk = muckle_tls_find_psk(proof->tls, identity);
}

static unsigned find_for_1_2(SSL *ssl, const char *identity, unsigned char *psk, unsigned size)
{
    if (identity == NULL || SSL_version(ssl) >= TLS1_3_VERSION)
        return 0;
    const struct muckle_login *login = look_up(ssl, muckle_text(identity));
    if (login == NULL || login->psk_len > size)
        return 0;
    memcpy(psk, login->psk, login->psk_len);
    return (unsigned)login->psk_len;
}

static int find_for_1_3(SSL *ssl, const unsigned char *identity, size_t len, SSL_SESSION **session)
{
    const struct muckle_login *login = look_up(ssl, muckle_bytes_at(identity, len));

    *session = login != NULL ? SSL_SESSION_new() : NULL;
    if (login == NULL)
        return 1;
    if (*session != NULL && SSL_SESSION_set1_master_key(*session, login->psk, login->psk_len) &&
        SSL_SESSION_set_cipher(*session, SSL_get_pending_cipher(ssl)) &&
        SSL_SESSION_set_protocol_version(*session, TLS1_3_VERSION))
        return 1;
    SSL_SESSION_free(*session);
    *session = NULL;
    return 0;
}

/* The length of the binder of the first identity that we know (RFC 8446, 4.2.11), or 0. */
static size_t binder_len(SSL *ssl, const struct muckle_tls *tls)
{
    struct muckle_reader offer = { 0 };

    if (!SSL_client_hello_get0_ext(ssl, TLSEXT_TYPE_psk, &offer.next, &offer.left))
        return 0;
    struct muckle_reader identities = muckle_reader_of(muckle_read_sized(&offer, 2));
    struct muckle_reader binders = muckle_reader_of(muckle_read_sized(&offer, 2));
    while (identities.left > 0 && !identities.failed) {
        struct muckle_bytes identity = muckle_read_sized(&identities, 2), binder = muckle_read_sized(&binders, 1);
        muckle_read(&identities, 4);
        if (muckle_tls_find_psk(tls, identity) != NULL)
            return binder.len;
    }
    return 0;
}

static bool is_offered(SSL *ssl, const SSL_CIPHER *suite)
{
    struct muckle_reader offered = { 0 };

    offered.left = SSL_client_hello_get0_ciphers(ssl, &offered.next);
    while (offered.left >= 2)
        if (muckle_read_int(&offered, 2) == SSL_CIPHER_get_protocol_id(suite))
            return true;
    return false;
}

static bool fits(const SSL_CIPHER *suite, size_t hash_len)
{
    if (hash_len == 0)
        return SSL_CIPHER_get_auth_nid(suite) == NID_auth_psk;
    return SSL_CIPHER_get_kx_nid(suite) == NID_kx_any &&
           (size_t)EVP_MD_get_size(SSL_CIPHER_get_handshake_digest(suite)) == hash_len;
}

/* Leaves those of our suites that fit, if the client offers one. So none is added that the system forbids. */
static void narrow(SSL *ssl, size_t hash_len, int (*set)(SSL *, const char *))
{
    const STACK_OF(SSL_CIPHER) *suites = SSL_get_ciphers(ssl);
    MUCKLE_BUFFER list = { 0 };

    for (int i = 0; i < sk_SSL_CIPHER_num(suites); i++) {
        const SSL_CIPHER *suite = sk_SSL_CIPHER_value(suites, i);
        if (fits(suite, hash_len) && is_offered(ssl, suite)) {
            muckle_put(&list, muckle_text(SSL_CIPHER_get_name(suite)));
            muckle_put(&list, muckle_text(":"));
        }
    }
    if (list.len > 0 && !list.failed) {
        list.data[list.len - 1] = '\0';
        set(ssl, (const char *)list.data);
    }
}

/*
 * OpenSSL picks the suite before it looks at a PSK, and a client that has one offers the others too. In TLS 1.3 the
 * suite's hash must be the one that the client ties to its PSK: SHA-384 as SKIP requires, or SHA-256 as is usual.
 */
static int on_hello(SSL *ssl, int *alert, void *unused)
{
    const struct muckle_tls *tls = ((const struct muckle_proof *)SSL_get_app_data(ssl))->tls;
    size_t hash_len = binder_len(ssl, tls);

    (void)alert, (void)unused;
    if (hash_len != 0)
        narrow(ssl, hash_len, SSL_set_ciphersuites);
    if (tls->psks != NULL)
        narrow(ssl, 0, SSL_set_cipher_list);
    return SSL_CLIENT_HELLO_SUCCESS;
}

void muckle_tls_offer_psks(SSL_CTX *context)
{
    SSL_CTX_set_client_hello_cb(context, on_hello, NULL);
    SSL_CTX_set_psk_server_callback(context, find_for_1_2);
    SSL_CTX_set_psk_find_session_callback(context, find_for_1_3);
}

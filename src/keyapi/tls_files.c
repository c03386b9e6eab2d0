/* Certificates, keys and CRLs, from their files. */
#include "keyapi/tls.h"

#include <time.h>

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include "qkd/credentials.h"
#include "util/file.h"
#include "util/passphrase.h"

#define CRL_FILE_MAX ((size_t)4 << 20)

static void free_bio(BIO **bio)
{
    BIO_free(*bio);
    ERR_clear_error();
}
#define READER(data, len) MUCKLE_DEFER(free_bio) BIO *in = BIO_new_mem_buf((data), (int)(len))

static muckle_result refuse(const char *what, muckle_error *err)
{
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());

    return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "OpenSSL does not take the %s: %s", what,
                       reason != NULL ? reason : "no reason given");
}

static int64_t earlier(int64_t time, const ASN1_TIME *other)
{
    struct tm parts;

    return other != NULL && ASN1_TIME_to_tm(other, &parts) && timegm(&parts) < time ? timegm(&parts) : time;
}

/* Sorted now, the store is only read by the handshakes' threads. */
static void sort_store(struct muckle_tls *tls)
{
    sk_X509_OBJECT_sort(X509_STORE_get0_objects(tls->client_cas));
}

static muckle_result note_date(struct muckle_tls *tls, struct muckle_tls_date date, muckle_error *err)
{
    struct muckle_tls_date *dates = muckle_arena_extend(&tls->arena, tls->dates, tls->date_count, sizeof *dates);

    date.path = muckle_arena_text(&tls->arena, muckle_text(date.path));
    if (dates == NULL || date.path == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    tls->dates = dates;
    if (date.not_after != INT64_MAX)
        dates[tls->date_count++] = date;
    return MUCKLE_OK;
}

/* OpenSSL fills a certificate's caches at its first use. Handshakes share it across threads, so fill them now. */
static X509 *read_certificate(BIO *in)
{
    X509 *cert = PEM_read_bio_X509(in, NULL, NULL, NULL);

    if (cert != NULL)
        (void)X509_check_purpose(cert, -1, 0);
    return cert;
}

static muckle_result use_chain(struct muckle_tls *tls, const struct muckle_qkd_pem *chain, const char *path,
                               muckle_error *err)
{
    struct muckle_tls_date date = { "key service's certificate", "certificate", path, INT64_MAX };
    READER(chain->text, chain->len);
    bool leaf = true;

    for (X509 *cert; (cert = read_certificate(in)) != NULL; leaf = false) {
        bool used = leaf ? SSL_CTX_use_certificate(tls->context, cert) : SSL_CTX_add1_chain_cert(tls->context, cert);
        date.not_after = earlier(date.not_after, X509_get0_notAfter(cert));
        X509_free(cert);
        if (!used)
            return refuse("certificate", err);
    }
    return leaf ? refuse("certificate", err) : note_date(tls, date, err);
}

static muckle_result use_key(struct muckle_tls *tls, const struct muckle_qkd_pem *pem, muckle_error *err)
{
    READER(pem->text, pem->len);
    EVP_PKEY *key = PEM_read_bio_PrivateKey(in, NULL, NULL, "");
    bool used = key != NULL && SSL_CTX_use_PrivateKey(tls->context, key);

    EVP_PKEY_free(key);
    return used ? MUCKLE_OK : refuse("private key", err);
}

muckle_result muckle_tls_load_identity(struct muckle_tls *tls, const char *certificate, const char *key,
                                       const char *passphrase_file, muckle_error *err)
{
    MUCKLE_BUFFER chain_file = { 0 }, key_file = { 0 }, passphrase = { 0 };
    MUCKLE_DEFER(muckle_qkd_identity_free) struct muckle_qkd_identity identity = { 0 };

    MUCKLE_TRY(muckle_file_read(&chain_file, "certificate", certificate, MUCKLE_QKD_CREDENTIAL_MAX, 0, err));
    if (key != NULL)
        MUCKLE_TRY(muckle_file_read(&key_file, "private key", key, MUCKLE_QKD_CREDENTIAL_MAX, 0, err));
    if (passphrase_file != NULL)
        MUCKLE_TRY(muckle_passphrase_read(&passphrase, passphrase_file, err));
    muckle_result result = muckle_qkd_read_identity(&identity, muckle_buffer_bytes(&chain_file),
                                                    muckle_buffer_bytes(&key_file), (const char *)passphrase.data, err);
    MUCKLE_TRY(muckle_about(certificate, result, err));
    MUCKLE_TRY(muckle_file_check_private("private key", key != NULL ? key : certificate, err));
    MUCKLE_TRY(muckle_about(certificate, use_chain(tls, &identity.chain, certificate, err), err));
    return muckle_about(certificate, use_key(tls, &identity.key, err), err);
}

muckle_result muckle_tls_load_ca(struct muckle_tls *tls, const char *path, muckle_error *err)
{
    struct muckle_tls_date date = { "SAEs' CA", "client_ca", path, INT64_MAX };
    MUCKLE_DEFER(muckle_qkd_pem_free) struct muckle_qkd_pem pem = { 0 };
    MUCKLE_BUFFER file = { 0 };

    MUCKLE_TRY(muckle_file_read(&file, "client CA", path, MUCKLE_QKD_CREDENTIAL_MAX, 0, err));
    MUCKLE_TRY(muckle_about(path, muckle_qkd_read_ca(&pem, muckle_buffer_bytes(&file), err), err));
    READER(pem.text, pem.len);
    for (X509 *cert; (cert = read_certificate(in)) != NULL;) {
        bool added = X509_STORE_add_cert(tls->client_cas, cert);
        date.not_after = earlier(date.not_after, X509_get0_notAfter(cert));
        X509_free(cert);
        if (!added)
            return muckle_about(path, refuse("CA", err), err);
    }
    sort_store(tls);
    return note_date(tls, date, err);
}

static bool is_of_a_ca(const struct muckle_tls *tls, X509_CRL *crl)
{
    STACK_OF(X509) *cas = X509_STORE_get1_all_certs(tls->client_cas);
    bool found = false;

    ERR_set_mark();
    for (int i = 0; !found && i < sk_X509_num(cas); i++)
        found = X509_CRL_verify(crl, X509_get0_pubkey(sk_X509_value(cas, i))) > 0;
    ERR_pop_to_mark();
    OSSL_STACK_OF_X509_free(cas);
    return found;
}

muckle_result muckle_tls_load_crl(struct muckle_tls *tls, const char *path, muckle_error *err)
{
    struct muckle_tls_date date = { "SAEs' CRL", "crl", path, INT64_MAX };
    MUCKLE_BUFFER file = { 0 };
    size_t count = 0;

    MUCKLE_TRY(muckle_file_read(&file, "CRL", path, CRL_FILE_MAX, MUCKLE_READ_PEM, err));
    READER(file.data, file.len);
    bool is_pem = file.len > 0 && strstr((const char *)file.data, "-----BEGIN ") != NULL;
    for (X509_CRL *crl; (crl = is_pem ? PEM_read_bio_X509_CRL(in, NULL, NULL, "") : d2i_X509_CRL_bio(in, NULL)) != NULL;
         count++) {
        sk_X509_REVOKED_sort(X509_CRL_get_REVOKED(crl)); /* or the first handshakes would, on several threads */
        bool added = X509_STORE_add_crl(tls->client_cas, crl);
        date.not_after = earlier(date.not_after, X509_CRL_get0_nextUpdate(crl));
        tls->has_crl_of_a_ca = tls->has_crl_of_a_ca || is_of_a_ca(tls, crl);
        tls->revocations +=
            X509_CRL_get_REVOKED(crl) != NULL ? (size_t)sk_X509_REVOKED_num(X509_CRL_get_REVOKED(crl)) : 0;
        X509_CRL_free(crl);
        if (!added)
            return muckle_about(path, refuse("CRL", err), err);
    }
    if (count == 0 || (is_pem && ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE))
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "%s: found no CRL, or a damaged one; give it as PEM or DER",
                           path);
    tls->has_crl = true;
    sort_store(tls);
    return note_date(tls, date, err);
}

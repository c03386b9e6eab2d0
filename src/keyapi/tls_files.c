/* Certificates, keys and CRLs, from their files. */
#include "keyapi/tls.h"

#include <time.h>

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include "pki/pem.h"
#include "qkd/credentials.h"
#include "util/file.h"
#include "util/passphrase.h"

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

static bool has_signed(const struct muckle_x509 *issuer, const struct muckle_x509 *cert)
{
    return muckle_x509_names_issuer(cert, issuer) && X509_verify(cert->x509, X509_get0_pubkey(issuer->x509)) == 1;
}

static bool is_same_ca(const struct muckle_x509 *a, const struct muckle_x509 *b)
{
    return X509_NAME_cmp(X509_get_subject_name(a->x509), X509_get_subject_name(b->x509)) == 0 &&
           EVP_PKEY_eq(X509_get0_pubkey(a->x509), X509_get0_pubkey(b->x509)) == 1;
}

static bool has_issuer(const struct muckle_tls *tls, const struct muckle_x509 *cert)
{
    for (size_t i = 0; i < tls->ca_count; i++)
        if (has_signed(&tls->cas[i]->cert, cert))
            return true;
    return false;
}

/*
 * An issuing CA beside its root is trusted through that root, which can then revoke it. Another certificate for the
 * same CA, from a root that is not here, must not get around that.
 */
static bool is_anchor(const struct muckle_tls *tls, const struct muckle_x509 *cert)
{
    if (has_signed(cert, cert))
        return true;
    for (size_t i = 0; i < tls->ca_count; i++)
        if ((&tls->cas[i]->cert == cert || is_same_ca(&tls->cas[i]->cert, cert)) && has_issuer(tls, &tls->cas[i]->cert))
            return false;
    return true;
}

/* Takes the certificate over. */
static muckle_result add_ca(struct muckle_tls *tls, X509 *cert, muckle_error *err)
{
    struct muckle_client_ca *ca = muckle_arena_alloc(&tls->arena, sizeof *ca);
    struct muckle_client_ca **cas = muckle_arena_extend(&tls->arena, tls->cas, tls->ca_count, sizeof(void *));

    if (ca == NULL || cas == NULL) {
        X509_free(cert);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    *ca = (struct muckle_client_ca){ .cert.x509 = cert };
    tls->cas = cas;
    cas[tls->ca_count++] = ca;
    return MUCKLE_OK;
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
        date.not_after = earlier(date.not_after, X509_get0_notAfter(cert));
        MUCKLE_TRY(add_ca(tls, cert, err));
    }
    for (size_t i = 0; i < tls->ca_count; i++)
        tls->cas[i]->is_anchor = is_anchor(tls, &tls->cas[i]->cert);
    return note_date(tls, date, err);
}

/* The CRL of a CA that clients send has to wait for a chain. */
static void find_signer(struct muckle_tls *tls, struct muckle_held_crl *held)
{
    for (size_t i = 0; i < tls->ca_count; i++) {
        struct muckle_client_ca *ca = tls->cas[i];
        if (muckle_crl_claims(&held->crl, &ca->cert) &&
            muckle_crl_check_signatures(&held->crl, &ca->cert, NULL) == MUCKLE_OK) {
            held->signer = &ca->cert;
            ca->has_crl = true;
        }
    }
}

static muckle_result add_crl(struct muckle_tls *tls, struct muckle_bytes der, muckle_error *err)
{
    struct muckle_held_crl *held = muckle_arena_alloc(&tls->arena, sizeof *held);
    struct muckle_held_crl **crls = muckle_arena_extend(&tls->arena, tls->crls, tls->crl_count, sizeof(void *));

    if (held == NULL || crls == NULL)
        return MUCKLE_ERR_MEMORY;
    *held = (struct muckle_held_crl){ 0 };
    tls->crls = crls;
    crls[tls->crl_count++] = held;
    muckle_put(&held->der, der);
    MUCKLE_TRY(muckle_buffer_result(&held->der));
    MUCKLE_TRY(muckle_crl_read(&held->crl, muckle_buffer_bytes(&held->der), err));
    MUCKLE_TRY(muckle_crl_check_extensions(&held->crl, err));
    find_signer(tls, held);
    if (X509_CRL_get_REVOKED(held->crl.x509) != NULL)
        tls->revocations += (size_t)sk_X509_REVOKED_num(X509_CRL_get_REVOKED(held->crl.x509));
    return MUCKLE_OK;
}

static muckle_result add_crls(struct muckle_tls *tls, struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(muckle_objects_read(&objects, file, MUCKLE_ERR_CERTIFICATE, err));
    if (objects.count[MUCKLE_KIND_CRL] == 0 || muckle_objects_may_hide_crl(&objects))
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "found no CRL, or a damaged one; give it as PEM or DER");
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_CRL, &at, &der);)
        MUCKLE_TRY(add_crl(tls, der, err));
    return MUCKLE_OK;
}

muckle_result muckle_tls_add_crls(struct muckle_tls *tls, const char *path, struct muckle_bytes file, muckle_error *err)
{
    struct muckle_tls_date date = { "SAEs' CRL", "crl", path, INT64_MAX };
    size_t first = tls->crl_count;
    muckle_result result = MUCKLE_WITH_OPENSSL(err, add_crls(tls, file, err));

    while (result != MUCKLE_OK && tls->crl_count > first) {
        struct muckle_held_crl *held = tls->crls[--tls->crl_count];
        muckle_crl_free(&held->crl);
        muckle_buffer_free(&held->der);
    }
    MUCKLE_TRY(result);
    for (size_t i = first; i < tls->crl_count; i++)
        date.not_after = earlier(date.not_after, X509_CRL_get0_nextUpdate(tls->crls[i]->crl.x509));
    return note_date(tls, date, err);
}

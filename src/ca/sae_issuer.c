#include "ca/sae_issuer.h"

#include <time.h>

#include <openssl/pem.h>

#include "ca/file_set.h"
#include "ca/folder.h"
#include "util/file.h"
#include "util/path.h"

#define RSA_BITS ((size_t)3072)
#define EARLY MUCKLE_SECONDS_A_DAY /* dates start this much before now, for a router whose clock lags */

MUCKLE_DEFINE_OWNED(BIO)

void muckle_issued_free(struct muckle_issued *issued)
{
    X509_free(issued->cert);
    EVP_PKEY_free(issued->key);
    muckle_credentials_free(&issued->pem);
    *issued = (struct muckle_issued){ 0 };
}

static bool add(X509 *cert, X509 *issuer, int nid, const char *value)
{
    X509V3_CTX context;

    X509V3_set_ctx(&context, issuer, cert, NULL, NULL, 0);
    MUCKLE_OWNED(X509_EXTENSION) *extension = X509V3_EXT_nconf_nid(NULL, &context, nid, value);
    return extension != NULL && X509_add_ext(cert, extension, -1);
}

static bool add_hosts(X509 *cert, const struct muckle_issue_terms *terms)
{
    MUCKLE_OWNED(GENERAL_NAMES) *names = GENERAL_NAMES_new();

    for (size_t i = 0; names != NULL && i < terms->host_count; i++) {
        MUCKLE_OWNED(ASN1_STRING) *address = a2i_IPADDRESS(terms->hosts[i]);
        GENERAL_NAME *name =
            a2i_GENERAL_NAME(NULL, NULL, NULL, address != NULL ? GEN_IPADD : GEN_DNS, terms->hosts[i], 0);
        if (name == NULL || sk_GENERAL_NAME_push(names, name) <= 0) {
            GENERAL_NAME_free(name);
            return false;
        }
    }
    return names != NULL &&
           (terms->host_count == 0 || X509_add1_ext_i2d(cert, NID_subject_alt_name, names, 0, X509V3_ADD_APPEND) > 0);
}

static bool set_role(X509 *cert, X509 *issuer, const struct muckle_issue_terms *terms)
{
    bool server = terms->role == MUCKLE_ISSUED_SERVER;
    /* One of the suites that SKIP recommends encrypts to the server's RSA key. */
    const char *usage =
        server && terms->rsa ? "critical,digitalSignature,keyEncipherment" : "critical,digitalSignature";

    if (terms->role == MUCKLE_ISSUED_CA)
        return add(cert, issuer, NID_basic_constraints, "critical,CA:TRUE,pathlen:0") &&
               add(cert, issuer, NID_key_usage, "critical,keyCertSign,cRLSign") &&
               muckle_crl_need_set(cert, terms->crl);
    return add_hosts(cert, terms) && add(cert, issuer, NID_basic_constraints, "critical,CA:FALSE") &&
           add(cert, issuer, NID_key_usage, usage) &&
           add(cert, issuer, NID_ext_key_usage, server ? "serverAuth" : "clientAuth");
}

static muckle_result put_pem(struct muckle_buffer *out, enum muckle_kind kind, const ASN1_ITEM *type,
                             const void *object)
{
    MUCKLE_BUFFER der = { 0 };

    MUCKLE_TRY(muckle_asn1_encode(&der, type, object));
    muckle_put_pem(out, kind, muckle_buffer_bytes(&der));
    return muckle_buffer_result(out);
}

static muckle_result issue(struct muckle_issued *issued, const struct muckle_issued *ca,
                           const struct muckle_issue_terms *terms, muckle_error *err)
{
    struct muckle_dates dates = muckle_days_from_now(terms->days != 0 ? terms->days : MUCKLE_ISSUED_DAYS);
    int64_t now = time(NULL), ca_end = dates.not_after;

    if (ca != issued && !muckle_asn1_seconds(&ca_end, X509_get0_notAfter(ca->cert)))
        return MUCKLE_ERR_INTERNAL;
    if (ca_end <= now)
        return muckle_fail(err, MUCKLE_ERR_EXPIRED, "the CA has expired; make a new one, in a new folder");
    dates = (struct muckle_dates){ now - EARLY, dates.not_after < ca_end ? dates.not_after : ca_end };
    issued->key =
        terms->rsa ? EVP_PKEY_Q_keygen(NULL, NULL, "RSA", RSA_BITS) : EVP_PKEY_Q_keygen(NULL, NULL, "EC", "P-256");
    X509 *cert = issued->cert = X509_new();
    MUCKLE_OWNED(PKCS8_PRIV_KEY_INFO) *info = issued->key != NULL ? EVP_PKEY2PKCS8(issued->key) : NULL;
    if (cert == NULL || info == NULL ||
        !muckle_certificate_begin(cert, &(struct muckle_subject){ .name = terms->name, .dates = dates }, ca->cert) ||
        !X509_set_pubkey(cert, issued->key) || !set_role(cert, ca->cert, terms) ||
        !add(cert, ca->cert, NID_subject_key_identifier, "hash") ||
        (ca != issued && !add(cert, ca->cert, NID_authority_key_identifier, "keyid")) ||
        X509_sign(cert, ca->key, EVP_sha256()) <= 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "OpenSSL could not make a certificate for '%s'", terms->name);
    MUCKLE_TRY(put_pem(&issued->pem.cert, MUCKLE_KIND_CERTIFICATE, ASN1_ITEM_rptr(X509), cert));
    return put_pem(&issued->pem.key, MUCKLE_KIND_PRIVATE_KEY, ASN1_ITEM_rptr(PKCS8_PRIV_KEY_INFO), info);
}

muckle_result muckle_issue_tls(struct muckle_issued *issued, const struct muckle_issued *ca,
                               const struct muckle_issue_terms *terms, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, issue(issued, ca, terms, err));
}

muckle_result muckle_issued_save(const struct muckle_issued *issued, const char *cert_path, const char *key_path,
                                 muckle_error *err)
{
    struct muckle_file_set files = {
        .count = 2,
        .contents = { muckle_buffer_bytes(&issued->pem.cert), muckle_buffer_bytes(&issued->pem.key) },
    };

    if (key_path == NULL)
        return muckle_file_write(cert_path, files.contents[0], MUCKLE_WRITE_PUBLIC, err);
    MUCKLE_TRY(muckle_path(files.paths[0], err, "%s", cert_path));
    MUCKLE_TRY(muckle_path(files.paths[1], err, "%s", key_path));
    return muckle_file_set_write(&files, err);
}

static muckle_result load_key(struct muckle_issued *issued, const char *path, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };

    MUCKLE_TRY(
        muckle_file_read(&file, "private key", path, MUCKLE_PKI_FILE_MAX, MUCKLE_READ_PEM | MUCKLE_READ_PRIVATE, err));
    MUCKLE_OWNED(BIO) *in = BIO_new_mem_buf(file.data, (int)file.len);
    if (in == NULL || (issued->key = PEM_read_bio_PrivateKey(in, NULL, NULL, "")) == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "%s: found no private key", path);
    if (!X509_check_private_key(issued->cert, issued->key))
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "%s is the key of another CA; restore the right one", path);
    return MUCKLE_OK;
}

muckle_result muckle_issued_load(struct muckle_issued *issued, const char *cert_path, const char *key_path,
                                 muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };
    MUCKLE_OBJECTS objects = { 0 };
    MUCKLE_X509 cert = { 0 };

    MUCKLE_TRY(muckle_file_read(&file, "certificate", cert_path, MUCKLE_PKI_FILE_MAX, MUCKLE_READ_PEM, err));
    MUCKLE_TRY(muckle_about(cert_path, muckle_ca_read_first(&cert, &objects, muckle_buffer_bytes(&file), err), err));
    issued->cert = cert.x509;
    cert.x509 = NULL;
    return key_path != NULL ? MUCKLE_WITH_OPENSSL(err, load_key(issued, key_path, err)) : MUCKLE_OK;
}

static muckle_result issue_crl(struct muckle_buffer *crl, const struct muckle_issued *ca, struct muckle_bytes previous,
                               struct muckle_bytes serials, muckle_error *err)
{
    int64_t now = time(NULL);
    struct muckle_crl_order order = { .previous = previous, .revoked_at = now, .dates.not_before = now - EARLY };
    MUCKLE_OWNED(X509_CRL) *draft = X509_CRL_new();

    if (draft == NULL || !muckle_asn1_seconds(&order.dates.not_after, X509_get0_notAfter(ca->cert)))
        return MUCKLE_ERR_INTERNAL;
    if (order.dates.not_after < order.revoked_at)
        order.dates.not_after = order.revoked_at;
    MUCKLE_TRY(muckle_crl_draft(draft, &(struct muckle_x509){ .x509 = ca->cert }, &order, serials, err));
    if (X509_CRL_sign(draft, ca->key, EVP_sha256()) <= 0)
        return MUCKLE_ERR_INTERNAL;
    MUCKLE_TRY(put_pem(crl, MUCKLE_KIND_CRL, ASN1_ITEM_rptr(X509_CRL), draft));
    return muckle_crl_check_size(crl->len, err);
}

muckle_result muckle_issue_tls_crl(struct muckle_buffer *crl, const struct muckle_issued *ca,
                                   struct muckle_bytes previous, struct muckle_bytes serials, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, issue_crl(crl, ca, previous, serials, err));
}

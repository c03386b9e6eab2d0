#include "keyapi/issuer.h"

#include <arpa/inet.h>
#include <time.h>

#include <gnutls/crypto.h>

#include "util/file.h"

enum {
    DAY = 24 * 60 * 60,
    RSA_BITS = 3072,
    FILE_MAX = 4 << 20
};

void muckle_issued_free(struct muckle_issued *issued)
{
    if (issued->cert != NULL)
        gnutls_x509_crt_deinit(issued->cert);
    if (issued->key != NULL)
        gnutls_x509_privkey_deinit(issued->key);
    *issued = (struct muckle_issued){ 0 };
}

static bool add_host(gnutls_x509_crt_t cert, const char *host)
{
    struct in6_addr address;
    unsigned len = inet_pton(AF_INET, host, &address) == 1 ? 4 : inet_pton(AF_INET6, host, &address) == 1 ? 16 : 0;

    if (len != 0)
        return gnutls_x509_crt_set_subject_alt_name(cert, GNUTLS_SAN_IPADDRESS, &address, len, GNUTLS_FSAN_APPEND) >= 0;
    return gnutls_x509_crt_set_subject_alt_name(cert, GNUTLS_SAN_DNSNAME, host, (unsigned)strlen(host),
                                                GNUTLS_FSAN_APPEND) >= 0;
}

static bool set_role(gnutls_x509_crt_t cert, const struct muckle_issue_terms *terms)
{
    bool server = terms->role == MUCKLE_ISSUED_SERVER;
    /* One of the suites that SKIP recommends encrypts to the server's RSA key. */
    unsigned usage = GNUTLS_KEY_DIGITAL_SIGNATURE | (server && terms->rsa ? GNUTLS_KEY_KEY_ENCIPHERMENT : 0);

    if (terms->role == MUCKLE_ISSUED_CA)
        return gnutls_x509_crt_set_basic_constraints(cert, 1, 0) >= 0 &&
               gnutls_x509_crt_set_key_usage(cert, GNUTLS_KEY_KEY_CERT_SIGN | GNUTLS_KEY_CRL_SIGN) >= 0;
    for (size_t i = 0; i < terms->host_count; i++)
        if (!add_host(cert, terms->hosts[i]))
            return false;
    return gnutls_x509_crt_set_basic_constraints(cert, 0, -1) >= 0 && gnutls_x509_crt_set_key_usage(cert, usage) >= 0 &&
           gnutls_x509_crt_set_key_purpose_oid(cert, server ? GNUTLS_KP_TLS_WWW_SERVER : GNUTLS_KP_TLS_WWW_CLIENT, 0) >=
               0;
}

static bool set_key_ids(gnutls_x509_crt_t cert, gnutls_x509_crt_t issuer)
{
    uint8_t id[64];
    size_t len = sizeof id;

    return gnutls_x509_crt_get_key_id(cert, 0, id, &len) >= 0 &&
           gnutls_x509_crt_set_subject_key_id(cert, id, len) >= 0 &&
           gnutls_x509_crt_get_key_id(issuer, 0, id, &len) >= 0 &&
           gnutls_x509_crt_set_authority_key_id(cert, id, len) >= 0;
}

muckle_result muckle_issue_tls(struct muckle_issued *issued, const struct muckle_issued *ca,
                               const struct muckle_issue_terms *terms, muckle_error *err)
{
    unsigned bits = terms->rsa ? RSA_BITS : (unsigned)GNUTLS_CURVE_TO_BITS(GNUTLS_ECC_CURVE_SECP256R1);
    time_t now = time(NULL), end = now + (time_t)(terms->days != 0 ? terms->days : MUCKLE_ISSUED_DAYS) * DAY;
    uint8_t serial[16] = { 1 };

    if (ca != issued && end > gnutls_x509_crt_get_expiration_time(ca->cert))
        end = gnutls_x509_crt_get_expiration_time(ca->cert);
    if (end <= now)
        return muckle_fail(err, MUCKLE_ERR_EXPIRED, "the CA has expired; make a new one, in a new folder");
    if (gnutls_x509_privkey_init(&issued->key) < 0 || gnutls_x509_crt_init(&issued->cert) < 0 ||
        gnutls_x509_privkey_generate(issued->key, terms->rsa ? GNUTLS_PK_RSA : GNUTLS_PK_ECDSA, bits, 0) < 0 ||
        gnutls_rnd(GNUTLS_RND_NONCE, serial + 1, sizeof serial - 1) < 0 ||
        gnutls_x509_crt_set_version(issued->cert, 3) < 0 || gnutls_x509_crt_set_key(issued->cert, issued->key) < 0 ||
        gnutls_x509_crt_set_serial(issued->cert, serial, sizeof serial) < 0 ||
        gnutls_x509_crt_set_dn_by_oid(issued->cert, GNUTLS_OID_X520_COMMON_NAME, 0, terms->name,
                                      (unsigned)strlen(terms->name)) < 0 ||
        gnutls_x509_crt_set_activation_time(issued->cert, now - DAY) < 0 ||
        gnutls_x509_crt_set_expiration_time(issued->cert, end) < 0 || !set_role(issued->cert, terms) ||
        !set_key_ids(issued->cert, ca->cert) ||
        gnutls_x509_crt_sign2(issued->cert, ca->cert, ca->key, GNUTLS_DIG_SHA256, 0) < 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "GnuTLS could not make a certificate for '%s'", terms->name);
    return MUCKLE_OK;
}

/* Takes what GnuTLS has exported, and its status. */
static muckle_result save(const char *path, int status, gnutls_datum_t *pem, unsigned flags, muckle_error *err)
{
    if (status < 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot write %s: %s", path, gnutls_strerror(status));
    muckle_result result = muckle_file_write(path, muckle_bytes_at(pem->data, pem->size), flags, err);
    muckle_wipe(pem->data, pem->size);
    gnutls_free(pem->data);
    return result;
}

muckle_result muckle_issued_save(const struct muckle_issued *issued, const char *cert_path, const char *key_path,
                                 muckle_error *err)
{
    gnutls_datum_t pem = { 0 };

    if (key_path != NULL)
        MUCKLE_TRY(
            save(key_path,
                 gnutls_x509_privkey_export2_pkcs8(issued->key, GNUTLS_X509_FMT_PEM, NULL, GNUTLS_PKCS_PLAIN, &pem),
                 &pem, MUCKLE_WRITE_NEW, err));
    return save(cert_path, gnutls_x509_crt_export2(issued->cert, GNUTLS_X509_FMT_PEM, &pem), &pem, MUCKLE_WRITE_PUBLIC,
                err);
}

#define DATUM(file) (&(gnutls_datum_t){ (file).data, (unsigned)(file).len })

muckle_result muckle_issued_load(struct muckle_issued *issued, const char *cert_path, const char *key_path,
                                 muckle_error *err)
{
    MUCKLE_BUFFER cert = { 0 }, key = { 0 };

    MUCKLE_TRY(muckle_file_read(&cert, "certificate", cert_path, FILE_MAX, MUCKLE_READ_PEM, err));
    if (gnutls_x509_crt_init(&issued->cert) < 0 ||
        gnutls_x509_crt_import(issued->cert, DATUM(cert), GNUTLS_X509_FMT_PEM) < 0)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "%s: found no certificate; give one as PEM", cert_path);
    if (key_path == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_file_read(&key, "private key", key_path, FILE_MAX, MUCKLE_READ_PEM | MUCKLE_READ_PRIVATE, err));
    if (gnutls_x509_privkey_init(&issued->key) < 0 ||
        gnutls_x509_privkey_import2(issued->key, DATUM(key), GNUTLS_X509_FMT_PEM, NULL, 0) < 0)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "%s: found no private key", key_path);
    return MUCKLE_OK;
}

static void free_crl(gnutls_x509_crl_t *crl)
{
    if (*crl != NULL)
        gnutls_x509_crl_deinit(*crl);
}

static muckle_result add_revoked(gnutls_x509_crl_t crl, const struct muckle_issued *ca, const char *path,
                                 gnutls_x509_crt_t cert, muckle_error *err)
{
    MUCKLE_DEFER(free_crl) gnutls_x509_crl_t old = NULL;
    MUCKLE_BUFFER file = { 0 };
    unsigned faults = 0;

    if (gnutls_x509_crt_verify(cert, &ca->cert, 1, GNUTLS_VERIFY_DISABLE_TIME_CHECKS, &faults) < 0 || faults != 0 ||
        gnutls_x509_crt_equals(cert, ca->cert))
        return muckle_fail(err, MUCKLE_ERR_UNTRUSTED, "this CA did not issue the certificate to an SAE");
    MUCKLE_TRY(muckle_file_read(&file, "CRL", path, FILE_MAX, MUCKLE_READ_PEM, err));
    if (gnutls_x509_crl_init(&old) < 0 || gnutls_x509_crl_import(old, DATUM(file), GNUTLS_X509_FMT_PEM) < 0)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "%s: found no CRL; restore it from a copy", path);
    bool good =
        gnutls_x509_crt_check_revocation(cert, &old, 1) == 1 || gnutls_x509_crl_set_crt(crl, cert, time(NULL)) >= 0;
    for (int i = 0; good && i < gnutls_x509_crl_get_crt_count(old); i++) {
        uint8_t serial[64];
        size_t len = sizeof serial;
        time_t when;
        good = gnutls_x509_crl_get_crt_serial(old, (unsigned)i, serial, &len, &when) >= 0 &&
               gnutls_x509_crl_set_crt_serial(crl, serial, len, when) >= 0;
    }
    return good ? MUCKLE_OK : muckle_fail(err, MUCKLE_ERR_INTERNAL, "GnuTLS could not add to %s", path);
}

muckle_result muckle_issued_revoke(const struct muckle_issued *ca, const char *crl_path,
                                   const struct muckle_issued *revoked, muckle_error *err)
{
    MUCKLE_DEFER(free_crl) gnutls_x509_crl_t crl = NULL;
    gnutls_datum_t pem = { 0 };
    uint8_t id[64], number[4] = { 1 };
    size_t len = sizeof id;

    if (gnutls_x509_crl_init(&crl) < 0)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (revoked != NULL)
        MUCKLE_TRY(add_revoked(crl, ca, crl_path, revoked->cert, err));
    int entries = gnutls_x509_crl_get_crt_count(crl);
    muckle_store_int(number + 1, entries > 0 ? (uint64_t)entries : 0, sizeof number - 1);
    if (gnutls_x509_crl_set_version(crl, 2) < 0 || gnutls_x509_crl_set_this_update(crl, time(NULL) - DAY) < 0 ||
        gnutls_x509_crl_set_next_update(crl, gnutls_x509_crt_get_expiration_time(ca->cert)) < 0 ||
        gnutls_x509_crt_get_key_id(ca->cert, 0, id, &len) < 0 ||
        gnutls_x509_crl_set_authority_key_id(crl, id, len) < 0 ||
        gnutls_x509_crl_set_number(crl, number, sizeof number) < 0 ||
        gnutls_x509_crl_sign2(crl, ca->cert, ca->key, GNUTLS_DIG_SHA256, 0) < 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "GnuTLS could not sign %s", crl_path);
    return save(crl_path, gnutls_x509_crl_export2(crl, GNUTLS_X509_FMT_PEM, &pem), &pem,
                MUCKLE_WRITE_PUBLIC | (revoked != NULL ? MUCKLE_WRITE_REPLACE : 0), err);
}

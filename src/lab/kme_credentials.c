#include "lab/kme_credentials.h"

#include <netinet/in.h>
#include <stdlib.h>
#include <time.h>

#include <gnutls/crypto.h>
#include <gnutls/x509.h>

#include "util/file.h"
#include "util/path.h"

enum {
    DAY = 24 * 60 * 60,
    VALID_DAYS = 3653
};
enum role {
    AUTHORITY,
    SERVER,
    CLIENT
};

struct holder {
    gnutls_x509_crt_t cert;
    gnutls_x509_privkey_t key;
};

struct muckle_kme_lab {
    struct holder client_ca;
};

static void holder_free(struct holder *holder)
{
    if (holder->cert != NULL)
        gnutls_x509_crt_deinit(holder->cert);
    if (holder->key != NULL)
        gnutls_x509_privkey_deinit(holder->key);
}

static bool add_name(gnutls_x509_crt_t cert, gnutls_x509_subject_alt_name_t kind, struct muckle_bytes name)
{
    return gnutls_x509_crt_set_subject_alt_name(cert, kind, name.data, (unsigned)name.len, GNUTLS_FSAN_APPEND) >= 0;
}

static bool set_role(gnutls_x509_crt_t cert, enum role role)
{
    static const uint8_t loopback[] = { 127, 0, 0, 1 };
    const char *purpose = role == SERVER ? GNUTLS_KP_TLS_WWW_SERVER : GNUTLS_KP_TLS_WWW_CLIENT;

    if (role == AUTHORITY)
        return gnutls_x509_crt_set_basic_constraints(cert, 1, 0) >= 0 &&
               gnutls_x509_crt_set_key_usage(cert, GNUTLS_KEY_KEY_CERT_SIGN) >= 0;
    if (role == SERVER && !(add_name(cert, GNUTLS_SAN_DNSNAME, muckle_text("localhost")) &&
                            add_name(cert, GNUTLS_SAN_IPADDRESS, MUCKLE_ARRAY(loopback)) &&
                            add_name(cert, GNUTLS_SAN_IPADDRESS, MUCKLE_ARRAY(in6addr_loopback.s6_addr))))
        return false;
    return gnutls_x509_crt_set_basic_constraints(cert, 0, -1) >= 0 &&
           gnutls_x509_crt_set_key_usage(cert, GNUTLS_KEY_DIGITAL_SIGNATURE) >= 0 &&
           gnutls_x509_crt_set_key_purpose_oid(cert, purpose, 0) >= 0;
}

static bool set_key_ids(const struct holder *holder, const struct holder *issuer)
{
    uint8_t id[64];
    size_t len = sizeof id;

    return gnutls_x509_crt_get_key_id(holder->cert, 0, id, &len) >= 0 &&
           gnutls_x509_crt_set_subject_key_id(holder->cert, id, len) >= 0 &&
           gnutls_x509_crt_get_key_id(issuer->cert, 0, id, &len) >= 0 &&
           gnutls_x509_crt_set_authority_key_id(holder->cert, id, len) >= 0;
}

/* A CA is its own issuer. */
static muckle_result issue(struct holder *holder, const struct holder *issuer, enum role role, const char *name,
                           muckle_error *err)
{
    const unsigned p256 = (unsigned)GNUTLS_CURVE_TO_BITS(GNUTLS_ECC_CURVE_SECP256R1);
    uint8_t serial[16] = { 1 };
    time_t now = time(NULL);

    if (gnutls_x509_privkey_init(&holder->key) < 0 || gnutls_x509_crt_init(&holder->cert) < 0 ||
        gnutls_x509_privkey_generate(holder->key, GNUTLS_PK_ECDSA, p256, 0) < 0 ||
        gnutls_rnd(GNUTLS_RND_NONCE, serial + 1, sizeof serial - 1) < 0 ||
        gnutls_x509_crt_set_version(holder->cert, 3) < 0 || gnutls_x509_crt_set_key(holder->cert, holder->key) < 0 ||
        gnutls_x509_crt_set_serial(holder->cert, serial, sizeof serial) < 0 ||
        gnutls_x509_crt_set_dn_by_oid(holder->cert, GNUTLS_OID_X520_COMMON_NAME, 0, name, (unsigned)strlen(name)) < 0 ||
        gnutls_x509_crt_set_activation_time(holder->cert, now - DAY) < 0 ||
        gnutls_x509_crt_set_expiration_time(holder->cert, now + (time_t)VALID_DAYS * DAY) < 0 ||
        !set_role(holder->cert, role) || !set_key_ids(holder, issuer) ||
        gnutls_x509_crt_sign2(holder->cert, issuer->cert, issuer->key, GNUTLS_DIG_SHA256, 0) < 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "GnuTLS could not make a certificate for '%s'", name);
    return MUCKLE_OK;
}

/* `key_path` is NULL for a CA. */
static muckle_result save(const struct holder *holder, const char *cert_path, const char *key_path, muckle_error *err)
{
    char pem[4096];
    size_t len = sizeof pem;

    if (gnutls_x509_crt_export(holder->cert, GNUTLS_X509_FMT_PEM, pem, &len) < 0)
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    MUCKLE_TRY(muckle_file_write(cert_path, muckle_bytes_at(pem, len), MUCKLE_WRITE_PUBLIC, err));
    if (key_path == NULL)
        return MUCKLE_OK;
    len = sizeof pem;
    muckle_result result =
        gnutls_x509_privkey_export_pkcs8(holder->key, GNUTLS_X509_FMT_PEM, NULL, GNUTLS_PKCS_PLAIN, pem, &len) < 0
            ? muckle_explain(err, MUCKLE_ERR_INTERNAL)
            : muckle_file_write(key_path, muckle_bytes_at(pem, len), MUCKLE_WRITE_NEW, err);
    muckle_wipe(pem, sizeof pem);
    return result;
}

static muckle_result make_ca(struct holder *ca, const char *name, const char *folder, const char *file,
                             muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s", folder, file));
    MUCKLE_TRY(issue(ca, ca, AUTHORITY, name, err));
    return save(ca, path, NULL, err);
}

static muckle_result make_server(const char *folder, muckle_error *err)
{
    MUCKLE_DEFER(holder_free) struct holder ca = { 0 };
    MUCKLE_DEFER(holder_free) struct holder server = { 0 };
    char cert_path[PATH_MAX], key_path[PATH_MAX];

    MUCKLE_TRY(muckle_path(cert_path, err, "%s/" MUCKLE_KME_SERVER_CERT, folder));
    MUCKLE_TRY(muckle_path(key_path, err, "%s/" MUCKLE_KME_SERVER_KEY, folder));
    MUCKLE_TRY(make_ca(&ca, "Simulated KME server CA", folder, MUCKLE_KME_SERVER_CA, err));
    MUCKLE_TRY(issue(&server, &ca, SERVER, "Simulated KME", err));
    return save(&server, cert_path, key_path, err);
}

muckle_result muckle_kme_lab_new(struct muckle_kme_lab **lab, const char *folder, muckle_error *err)
{
    *lab = NULL;
    MUCKLE_TRY(make_server(folder, err));
    struct muckle_kme_lab *made = calloc(1, sizeof *made);
    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_result result = make_ca(&made->client_ca, "Simulated KME client CA", folder, MUCKLE_KME_CLIENT_CA, err);
    if (result == MUCKLE_OK)
        *lab = made;
    else
        muckle_kme_lab_free(made);
    return result;
}

muckle_result muckle_kme_lab_add_sae(const struct muckle_kme_lab *lab, const char *sae_id, const char *cert_path,
                                     const char *key_path, muckle_error *err)
{
    MUCKLE_DEFER(holder_free) struct holder client = { 0 };

    MUCKLE_TRY(issue(&client, &lab->client_ca, CLIENT, sae_id, err));
    return save(&client, cert_path, key_path, err);
}

void muckle_kme_lab_free(struct muckle_kme_lab *lab)
{
    if (lab != NULL)
        holder_free(&lab->client_ca);
    free(lab);
}

#include "qkd/credentials.h"

#include <stdlib.h>
#include <time.h>

#include <gnutls/abstract.h>
#include <gnutls/crypto.h>
#include <gnutls/pkcs12.h>
#include <gnutls/x509.h>

#include "base/base64.h"
#include "base/encoding.h"
#include "base/error.h"

enum {
    SHA256_LEN = 32,
    CHAIN_MAX = 16
};

/* A file, and what was found in it. */
struct bundle {
    gnutls_datum_t file;
    gnutls_x509_crt_fmt_t format;
    gnutls_x509_crt_t *certs;
    unsigned count;
    gnutls_x509_privkey_t key;
};

static void datum_free(gnutls_datum_t *datum)
{
    if (datum->data != NULL)
        muckle_wipe(datum->data, datum->size);
    gnutls_free(datum->data);
}

static void bundle_free(struct bundle *bundle)
{
    for (unsigned i = 0; i < bundle->count; i++)
        gnutls_x509_crt_deinit(bundle->certs[i]);
    gnutls_free(bundle->certs);
    if (bundle->key != NULL)
        gnutls_x509_privkey_deinit(bundle->key);
    datum_free(&bundle->file);
}

void muckle_qkd_pem_free(struct muckle_qkd_pem *pem)
{
    if (pem->text != NULL)
        muckle_wipe(pem->text, pem->len);
    free(pem->text);
    *pem = (struct muckle_qkd_pem){ 0 };
}

void muckle_qkd_identity_free(struct muckle_qkd_identity *identity)
{
    muckle_qkd_pem_free(&identity->chain);
    muckle_qkd_pem_free(&identity->key);
}

static muckle_result pem_append(struct muckle_qkd_pem *pem, gnutls_datum_t block, muckle_error *err)
{
    char *text = realloc(pem->text, pem->len + block.size + 1);

    if (text == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    memcpy(text + pem->len, block.data, block.size);
    pem->text = text;
    pem->len += block.size;
    text[pem->len] = '\0';
    return MUCKLE_OK;
}

static muckle_result append_certificate(struct muckle_qkd_pem *pem, gnutls_x509_crt_t cert, muckle_error *err)
{
    MUCKLE_DEFER(datum_free) gnutls_datum_t block = { 0 };

    if (gnutls_x509_crt_export2(cert, GNUTLS_X509_FMT_PEM, &block) < 0)
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    int64_t expiry = gnutls_x509_crt_get_expiration_time(cert);
    if (pem->first_expiry == 0 || expiry < pem->first_expiry)
        pem->first_expiry = expiry;
    if (expiry > pem->last_expiry)
        pem->last_expiry = expiry;
    return pem_append(pem, block, err);
}

static bool holds(const struct bundle *bundle, struct muckle_bytes part)
{
    return memmem(bundle->file.data, bundle->file.size, part.data, part.len) != NULL;
}

/* Web pages and mail leave no-break spaces in text, and C leaves a NUL at its end. */
static void keep_ascii(gnutls_datum_t *text)
{
    unsigned len = 0;

    for (unsigned i = 0; i < text->size; i++)
        if (text->data[i] != 0 && text->data[i] < 0x80)
            text->data[len++] = text->data[i];
    muckle_wipe(text->data + len, text->size - len);
    text->size = len;
}

static muckle_result bundle_open(struct bundle *bundle, struct muckle_bytes file, muckle_error *err)
{
    if (file.len == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the file is empty");
    if (file.len > MUCKLE_QKD_CREDENTIAL_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the file is over %d bytes", MUCKLE_QKD_CREDENTIAL_MAX);
    size_t len = 0;
    if ((bundle->file.data = gnutls_calloc(1, MUCKLE_UTF8_ROOM(file.len) + 1)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_result decoded = muckle_decode_by_bom(bundle->file.data, &len, file, err);
    bundle->file.size = (unsigned)len;
    MUCKLE_TRY(decoded);
    if (holds(bundle, muckle_bytes_at("-\0B\0E\0G\0I\0N", 11)))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, MUCKLE_ZEROS_IN_TEXT);
    bool is_text = holds(bundle, muckle_text("-----BEGIN")) || holds(bundle, muckle_text(MUCKLE_QKD_PIN_PREFIX));
    bundle->format = is_text ? GNUTLS_X509_FMT_PEM : GNUTLS_X509_FMT_DER;
    if (is_text)
        keep_ascii(&bundle->file);
    return MUCKLE_OK;
}

static bool read_certificates(struct bundle *bundle)
{
    if (gnutls_x509_crt_list_import2(&bundle->certs, &bundle->count, &bundle->file, bundle->format, 0) < 0) {
        bundle->certs = NULL;
        bundle->count = 0;
    }
    return bundle->count > 0;
}

static muckle_result locked(const char *what, const char *passphrase, muckle_error *err)
{
    if (passphrase == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the %s is encrypted; give its passphrase", what);
    return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the passphrase does not open the %s; check the passphrase", what);
}

static void pkcs12_free(gnutls_pkcs12_t *pkcs12)
{
    gnutls_pkcs12_deinit(*pkcs12);
}

static muckle_result read_pkcs12(struct bundle *bundle, const char *passphrase, muckle_error *err)
{
    MUCKLE_DEFER(pkcs12_free) gnutls_pkcs12_t pkcs12 = NULL;
    const char *password = passphrase != NULL ? passphrase : "";

    if (gnutls_pkcs12_init(&pkcs12) < 0 || gnutls_pkcs12_import(pkcs12, &bundle->file, bundle->format, 0) < 0)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "found no certificate; give one as PEM, DER or PKCS#12");
    /* The format tells an empty passphrase from none, and tools write both. */
    if (gnutls_pkcs12_verify_mac(pkcs12, password) == GNUTLS_E_MAC_VERIFY_FAILED) {
        if (password[0] != '\0' || gnutls_pkcs12_verify_mac(pkcs12, NULL) < 0)
            return locked("PKCS#12 file", passphrase, err);
        password = NULL;
    }
    int status =
        gnutls_pkcs12_simple_parse(pkcs12, password, &bundle->key, &bundle->certs, &bundle->count, NULL, NULL, NULL, 0);
    if (status >= 0)
        return MUCKLE_OK;
    *bundle = (struct bundle){ .file = bundle->file };
    return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                       "the PKCS#12 file does not contain a certificate with its key (%s); export it again with both",
                       gnutls_strerror(status));
}

static bool is_encrypted_key(const struct bundle *bundle)
{
    unsigned schema, cipher;

    if (bundle->format == GNUTLS_X509_FMT_PEM)
        return strstr((const char *)bundle->file.data, "ENCRYPTED") != NULL;
    return gnutls_pkcs8_info(&bundle->file, bundle->format, &schema, &cipher, NULL, NULL, NULL, NULL) >= 0;
}

static muckle_result read_key(struct bundle *bundle, const char *passphrase, muckle_error *err)
{
    if (gnutls_x509_privkey_init(&bundle->key) < 0)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (gnutls_x509_privkey_import2(bundle->key, &bundle->file, bundle->format, passphrase, 0) >= 0)
        return MUCKLE_OK;
    if (is_encrypted_key(bundle))
        return locked("private key", passphrase, err);
    return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                       "found no private key; give the certificate's RSA, ECDSA or EdDSA key as PEM or DER");
}

static gnutls_x509_crt_t certificate_of(const struct bundle *bundle, gnutls_x509_privkey_t key)
{
    uint8_t wanted[SHA256_LEN], id[SHA256_LEN];
    size_t len = sizeof wanted;

    if (gnutls_x509_privkey_get_key_id(key, GNUTLS_KEYID_USE_SHA256, wanted, &len) < 0)
        return NULL;
    for (unsigned i = 0; i < bundle->count; i++)
        if (gnutls_x509_crt_get_key_id(bundle->certs[i], GNUTLS_KEYID_USE_SHA256, id, &len) >= 0 &&
            memcmp(id, wanted, sizeof id) == 0)
            return bundle->certs[i];
    return NULL;
}

static gnutls_x509_crt_t issuer_of(const struct bundle *bundle, gnutls_x509_crt_t cert)
{
    for (unsigned i = 0; i < bundle->count; i++)
        if (gnutls_x509_crt_check_issuer(cert, bundle->certs[i]))
            return gnutls_x509_crt_equals(cert, bundle->certs[i]) ? NULL : bundle->certs[i];
    return NULL;
}

static muckle_result check_dates(gnutls_x509_crt_t cert, muckle_error *err)
{
    time_t now = time(NULL), from = gnutls_x509_crt_get_activation_time(cert);
    time_t until = gnutls_x509_crt_get_expiration_time(cert);
    char date[32] = "";
    struct tm parts;

    if (now >= from && now <= until)
        return MUCKLE_OK;
    if (gmtime_r(now < from ? &from : &until, &parts) != NULL)
        strftime(date, sizeof date, "%Y-%m-%d %H:%M UTC", &parts);
    if (now < from)
        return muckle_fail(err, MUCKLE_ERR_EXPIRED, "the certificate is not valid before %s; check the clock", date);
    return muckle_fail(err, MUCKLE_ERR_EXPIRED, "the certificate expired on %s; renew it", date);
}

static muckle_result export_identity(struct muckle_qkd_identity *identity, const struct bundle *chain,
                                     gnutls_x509_privkey_t key, muckle_error *err)
{
    MUCKLE_DEFER(datum_free) gnutls_datum_t block = { 0 };
    gnutls_x509_crt_t cert = certificate_of(chain, key);

    if (cert == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "the private key does not match the certificate; give the key that it was issued for");
    MUCKLE_TRY(check_dates(cert, err));
    for (int depth = 0; cert != NULL && depth < CHAIN_MAX; depth++, cert = issuer_of(chain, cert))
        MUCKLE_TRY(append_certificate(&identity->chain, cert, err));
    if (gnutls_x509_privkey_export2_pkcs8(key, GNUTLS_X509_FMT_PEM, NULL, GNUTLS_PKCS_PLAIN, &block) < 0)
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    return pem_append(&identity->key, block, err);
}

muckle_result muckle_qkd_read_identity(struct muckle_qkd_identity *identity, struct muckle_bytes chain_file,
                                       struct muckle_bytes key_file, const char *passphrase, muckle_error *err)
{
    MUCKLE_DEFER(bundle_free) struct bundle chain = { 0 };
    MUCKLE_DEFER(bundle_free) struct bundle apart = { 0 };
    struct muckle_qkd_identity made = { 0 };

    if (chain_file.len == 0 || (key_file.data != NULL && key_file.len == 0))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the %s file is empty", chain_file.len == 0 ? "certificate" : "key");
    MUCKLE_TRY(bundle_open(&chain, chain_file, err));
    if (!read_certificates(&chain))
        MUCKLE_TRY(read_pkcs12(&chain, passphrase, err));
    if (chain.key == NULL) {
        MUCKLE_TRY(bundle_open(&apart, key_file.data != NULL ? key_file : chain_file, err));
        MUCKLE_TRY(read_key(&apart, passphrase, err));
    }
    muckle_result result = export_identity(&made, &chain, chain.key != NULL ? chain.key : apart.key, err);
    muckle_qkd_identity_free(result == MUCKLE_OK ? identity : &made);
    if (result == MUCKLE_OK)
        *identity = made;
    return result;
}

muckle_result muckle_qkd_read_ca(struct muckle_qkd_pem *pem, struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_DEFER(bundle_free) struct bundle bundle = { 0 };

    MUCKLE_TRY(bundle_open(&bundle, file, err));
    if (!read_certificates(&bundle))
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "found no CA certificate; give one as PEM or DER");
    for (unsigned i = 0; i < bundle.count; i++)
        MUCKLE_TRY(append_certificate(pem, bundle.certs[i], err));
    return MUCKLE_OK;
}

int64_t muckle_qkd_read_expiry(struct muckle_bytes certificate)
{
    MUCKLE_DEFER(bundle_free) struct bundle bundle = { 0 };

    if (bundle_open(&bundle, certificate, NULL) != MUCKLE_OK || !read_certificates(&bundle))
        return 0;
    return gnutls_x509_crt_get_expiration_time(bundle.certs[0]);
}

/* In a chain of any order, the leaf is the one that issued no other. */
static gnutls_x509_crt_t leaf_of(const struct bundle *bundle)
{
    gnutls_x509_crt_t leaf = bundle->certs[0];

    for (int depth = 0; depth < CHAIN_MAX; depth++)
        for (unsigned i = 0; i < bundle->count; i++)
            if (gnutls_x509_crt_check_issuer(bundle->certs[i], leaf))
                leaf = bundle->certs[i];
    return leaf;
}

static bool digest_of_key(uint8_t digest[SHA256_LEN], struct bundle *bundle)
{
    MUCKLE_DEFER(datum_free) gnutls_datum_t der = { 0 };
    gnutls_pubkey_t key;

    if (gnutls_pubkey_init(&key) < 0)
        return false;
    int status = read_certificates(bundle) ? gnutls_pubkey_import_x509(key, leaf_of(bundle), 0)
                                           : gnutls_pubkey_import(key, &bundle->file, bundle->format);
    bool found = status >= 0 && gnutls_pubkey_export2(key, GNUTLS_X509_FMT_DER, &der) >= 0 &&
                 gnutls_hash_fast(GNUTLS_DIG_SHA256, der.data, der.size, digest) >= 0;
    gnutls_pubkey_deinit(key);
    return found;
}

static bool digest_in_text(uint8_t digest[SHA256_LEN], const struct bundle *bundle)
{
    static const char blanks[] = " \t\r\n";
    const char *text = (const char *)bundle->file.data;

    text += strspn(text, blanks);
    if (strncmp(text, MUCKLE_QKD_PIN_PREFIX, strlen(MUCKLE_QKD_PIN_PREFIX)) != 0)
        return false;
    text += strlen(MUCKLE_QKD_PIN_PREFIX);
    size_t len = strcspn(text, blanks);
    return text[len + strspn(text + len, blanks)] == '\0' &&
           muckle_base64_decode_exact(digest, SHA256_LEN, muckle_bytes_at(text, len));
}

muckle_result muckle_qkd_read_pin(char pin[MUCKLE_QKD_PIN_LEN + 1], struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_DEFER(bundle_free) struct bundle bundle = { 0 };
    uint8_t digest[SHA256_LEN];

    MUCKLE_TRY(bundle_open(&bundle, file, err));
    if (!digest_in_text(digest, &bundle) && !digest_of_key(digest, &bundle))
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE,
                           "found no pin; give a certificate, a public key, or " MUCKLE_QKD_PIN_PREFIX
                           " and the base64 of the public key's SHA-256");
    muckle_base64_encode(stpcpy(pin, MUCKLE_QKD_PIN_PREFIX), MUCKLE_ARRAY(digest));
    return MUCKLE_OK;
}

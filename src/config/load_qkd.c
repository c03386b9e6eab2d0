#include "config/load.h"

#include <openssl/pem.h>

#include "pki/asn1.h"
#include "pki/label.h"
#include "qkd/client.h"
#include "util/file.h"
#include "util/passphrase.h"
#include "util/path.h"

#define PIN_PREFIX "sha256//"
#define AT(setting, call) MUCKLE_TRY(muckle_ini_at(&s->ini, &kme->head, (setting), (call), err))

static muckle_result add_file(muckle_qkd *qkd, muckle_result (*add)(muckle_qkd *, const void *, size_t, muckle_error *),
                              const char *what, const char *path, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };

    MUCKLE_TRY(muckle_file_read(&file, what, path, MUCKLE_QKD_CREDENTIAL_MAX, MUCKLE_READ_PEM, err));
    muckle_result result = add(qkd, file.data, file.len, err);
    return muckle_about(path, result, err);
}

static muckle_result add_pin(muckle_qkd *qkd, const char *config_path, const char *pin, muckle_error *err)
{
    char path[PATH_MAX];

    if (strncmp(pin, PIN_PREFIX, strlen(PIN_PREFIX)) == 0)
        return muckle_qkd_add_server_pin(qkd, pin, strlen(pin), err);
    MUCKLE_TRY(muckle_path_beside(path, config_path, pin, err));
    return add_file(qkd, muckle_qkd_add_server_pin, "pinned key", path, err);
}

static muckle_result set_identity(muckle_qkd *qkd, const struct muckle_settings *s,
                                  const struct muckle_kme_settings *kme, muckle_error *err)
{
    MUCKLE_BUFFER chain = { 0 }, key = { 0 }, passphrase = { 0 };

    AT("certificate",
       muckle_file_read(&chain, "certificate", kme->certificate, MUCKLE_QKD_CREDENTIAL_MAX, MUCKLE_READ_PEM, err));
    if (kme->key != NULL)
        AT("key", muckle_file_read(&key, "private key", kme->key, MUCKLE_QKD_CREDENTIAL_MAX,
                                   MUCKLE_READ_PEM | MUCKLE_READ_PRIVATE, err));
    if (kme->passphrase_file != NULL)
        AT("passphrase_file", muckle_passphrase_read(&passphrase, kme->passphrase_file, err));
    muckle_result result =
        muckle_qkd_set_identity(qkd, chain.data, chain.len, key.data, key.len, (const char *)passphrase.data, err);
    if (result != MUCKLE_OK)
        muckle_error_prefix(err, "%s%s%s", kme->certificate, kme->key != NULL ? " with " : "",
                            kme->key != NULL ? kme->key : "");
    else if (kme->key == NULL) /* only now, so that a certificate with no key in it is not blamed for its mode */
        result = muckle_file_check_private("private key", kme->certificate, err);
    return muckle_ini_at(&s->ini, &kme->head, "certificate", result, err);
}

static muckle_result fill_qkd(muckle_qkd **qkd, const struct muckle_settings *s, const struct muckle_kme_settings *kme,
                              muckle_error *err)
{
    AT("url", muckle_qkd_new(qkd, kme->url, err));
    (*qkd)->settings.protocol = muckle_sources[kme->protocol];
    for (size_t i = 1; i < kme->urls.count; i++)
        AT("url", muckle_qkd_add_url(*qkd, kme->urls.items[i], err));
    if (s->node != NULL)
        AT(NULL, muckle_qkd_set_option(*qkd, MUCKLE_QKD_SOCKET_MARK, s->node->fwmark, err));
    for (size_t i = 0; i < kme->ca.count; i++)
        AT("ca", add_file(*qkd, muckle_qkd_add_server_ca, "CA certificate", kme->ca.items[i], err));
    for (size_t i = 0; i < kme->pin.count; i++)
        AT("pin", add_pin(*qkd, muckle_ini_path_of(&s->ini, &kme->head), kme->pin.items[i], err));
    if (kme->server_name != NULL)
        AT("server_name", muckle_qkd_set_server_name(*qkd, kme->server_name, err));
    if (kme->certificate != NULL)
        MUCKLE_TRY(set_identity(*qkd, s, kme, err));
    AT("method", muckle_qkd_set_option(*qkd, MUCKLE_QKD_USE_GET, kme->method == MUCKLE_KME_GET, err));
    AT("timeout", muckle_qkd_set_option(*qkd, MUCKLE_QKD_TIMEOUT_MS, kme->timeout, err));
    AT("connections", muckle_qkd_set_option(*qkd, MUCKLE_QKD_CONNECTIONS, kme->connections, err));
    AT("insecure_http", muckle_qkd_set_option(*qkd, MUCKLE_QKD_INSECURE_HTTP, kme->insecure_http, err));
    AT(NULL, muckle_qkd_check(*qkd, err));
    return MUCKLE_OK;
}

muckle_result muckle_load_qkd(muckle_qkd **qkd, const struct muckle_settings *settings,
                              const struct muckle_kme_settings *kme, muckle_error *err)
{
    *qkd = NULL;
    muckle_result result = fill_qkd(qkd, settings, kme, err);
    if (result != MUCKLE_OK) {
        muckle_qkd_free(*qkd);
        *qkd = NULL;
    }
    return result;
}

static muckle_result read_common_name(struct muckle_sae_name *name, const struct muckle_qkd_pem *chain)
{
    BIO *text = BIO_new_mem_buf(chain->text, (int)chain->len);
    MUCKLE_OWNED(X509) *leaf = text != NULL ? PEM_read_bio_X509(text, NULL, NULL, NULL) : NULL;

    BIO_free(text);
    if (leaf == NULL || X509_NAME_get_index_by_NID(X509_get_subject_name(leaf), NID_commonName, -1) < 0)
        return MUCKLE_ERR_CERTIFICATE;
    snprintf(name->text, sizeof name->text, "%s", muckle_name_label(X509_get_subject_name(leaf)).text);
    return MUCKLE_OK;
}

struct muckle_sae_name muckle_sae_name(const muckle_qkd *qkd)
{
    const struct muckle_qkd_pem *chain = &qkd->settings.identity.chain;
    struct muckle_sae_name name;

    if (chain->len == 0 || MUCKLE_WITH_OPENSSL(NULL, read_common_name(&name, chain)) != MUCKLE_OK)
        return (struct muckle_sae_name){ "" };
    return name;
}

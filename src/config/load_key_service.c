#include "config/load_key_service.h"

#include <ctype.h>

#include "config/crl_files.h"
#include "config/load.h"
#include "util/file.h"

#define AT(record, setting, call) MUCKLE_TRY(muckle_ini_at(&s->ini, &(record)->head, (setting), (call), err))
#define PSK_FILE_MAX 4096

/* No branch or index depends on a digit. */
static bool decode_hex(struct muckle_buffer *out, struct muckle_bytes text)
{
    uint8_t *key = muckle_buffer_grow(out, text.len / 2);
    unsigned bad = text.len % 2;

    for (size_t i = 0; key != NULL && i < text.len / 2 * 2; i++) {
        unsigned digit = text.data[i] - (unsigned)'0', letter = (text.data[i] | 0x20U) - (unsigned)'a';
        unsigned is_digit = digit < 10, is_letter = letter < 6;
        unsigned value = (digit & -is_digit) | ((letter + 10) & -is_letter);
        key[i / 2] = (uint8_t)(i % 2 == 0 ? value << 4 : key[i / 2] | value);
        bad |= (is_digit | is_letter) ^ 1;
    }
    return key != NULL && bad == 0;
}

static muckle_result read_psk(struct muckle_buffer *psk, const struct muckle_sae_settings *sae, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };

    MUCKLE_TRY(
        muckle_file_read(&file, "PSK file", sae->psk_file, PSK_FILE_MAX, MUCKLE_READ_PRIVATE | MUCKLE_READ_TEXT, err));
    struct muckle_bytes text = muckle_buffer_bytes(&file);
    while (text.len > 0 && isspace(text.data[text.len - 1]))
        text.len--;
    while (text.len > 0 && isspace(text.data[0]))
        text = muckle_bytes_at(text.data + 1, text.len - 1);
    if (sae->psk_format == MUCKLE_PSK_TEXT)
        muckle_put(psk, text);
    else if (text.len > 0 && !decode_hex(psk, text))
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "%s: the PSK is not an even number of hex digits; if the SAE takes it as text, set "
                           "psk_format = text",
                           sae->psk_file);
    if (psk->len < MUCKLE_TLS_PSK_MIN || psk->len > MUCKLE_TLS_PSK_MAX)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "%s: the PSK has %zu bytes, and must have %d to %d; make one with: muckle sae psk FILE",
                           sae->psk_file, psk->len, MUCKLE_TLS_PSK_MIN, MUCKLE_TLS_PSK_MAX);
    return MUCKLE_OK;
}

static muckle_result add_sae(struct muckle_tls *tls, const struct muckle_settings *s,
                             const struct muckle_sae_settings *sae, muckle_error *err)
{
    MUCKLE_BUFFER psk = { 0 };

    AT(sae, "certificate_name", muckle_tls_add_login(tls, sae->certificate_name, MUCKLE_NO_BYTES, sae->head.name, err));
    if (sae->classical_tls)
        MUCKLE_TRY(muckle_tls_allow_classical(tls, sae->head.name, err));
    if (sae->psk_file == NULL)
        return MUCKLE_OK;
    AT(sae, "psk_file", read_psk(&psk, sae, err));
    AT(sae, "psk_identity",
       muckle_tls_add_login(tls, sae->psk_identity, muckle_buffer_bytes(&psk), sae->head.name, err));
    return MUCKLE_OK;
}

struct crl_file {
    struct muckle_tls *tls;
    const char *path;
};

static muckle_result add_crls(void *to, const void *content, size_t len, muckle_error *err)
{
    const struct crl_file *file = to;

    return muckle_tls_add_crls(file->tls, file->path, muckle_bytes_at(content, len), err);
}

/* A CA that is itself refused has no SAEs, and needs none. */
static muckle_result require_crls(const struct muckle_tls *tls, muckle_error *err)
{
    for (size_t i = 0; i < tls->ca_count && !tls->allow_missing_crls; i++) {
        const struct muckle_client_ca *ca = tls->cas[i];
        if (muckle_ca_revokes(&ca->cert) && !ca->has_crl && muckle_tls_check_ca(tls, ca, NULL) == MUCKLE_OK)
            return muckle_fail(
                err, MUCKLE_ERR_CONFIG,
                "the CA '%s' can revoke certificates, so its SAEs are accepted only with its CRL. " MUCKLE_CRL_REMEDY,
                muckle_name_label(X509_get_subject_name(ca->cert.x509)).text);
    }
    return MUCKLE_OK;
}

muckle_result muckle_load_key_service(struct muckle_tls **tls, const struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_key_service_settings *service = s->key_service;

    *tls = NULL;
    if (service == NULL)
        return MUCKLE_OK;
    AT(service, NULL, muckle_tls_new(tls, err));
    if (service->certificate != NULL)
        AT(service, "certificate",
           muckle_tls_load_identity(*tls, service->certificate, service->key, service->passphrase_file, err));
    for (size_t i = 0; i < service->client_ca.count; i++)
        AT(service, "client_ca", muckle_tls_load_ca(*tls, service->client_ca.items[i], err));
    for (size_t i = 0; i < service->crl.count; i++)
        AT(service, "crl",
           muckle_crl_file_load(&(struct crl_file){ *tls, service->crl.items[i] }, add_crls, s, service->crl.items[i],
                                err));
    (*tls)->allow_missing_crls = service->head.says_none;
    AT(service, "client_ca", require_crls(*tls, err));
    for (size_t i = 0; i < s->sae_count; i++)
        if (s->saes[i].peer == NULL)
            MUCKLE_TRY(add_sae(*tls, s, &s->saes[i], err));
    return MUCKLE_OK;
}

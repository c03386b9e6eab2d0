#include "qkd/settings.h"

#include <arpa/inet.h>
#include <stdio.h>

#include "base/error.h"
#include "qkd/client.h"
#include "qkd/libcurl.h"

enum {
    TIMEOUT_MAX_MS = 3600000
};

muckle_result muckle_qkd_settings_init(struct muckle_qkd_settings *settings, const char *url, muckle_error *err)
{
    MUCKLE_TRY(muckle_qkd_url_parse(&settings->urls[0], url, err));
    settings->url_count = 1;
    settings->protocol = &muckle_etsi014;
    settings->timeout_ms = MUCKLE_QKD_TIMEOUT_DEFAULT_MS;
    settings->connections = MUCKLE_QKD_CONNECTIONS_DEFAULT;
    return MUCKLE_OK;
}

void muckle_qkd_settings_free(struct muckle_qkd_settings *settings)
{
    muckle_qkd_pem_free(&settings->ca);
    muckle_qkd_identity_free(&settings->identity);
}

static muckle_result check_unused(const muckle_qkd *qkd, muckle_error *err)
{
    if (qkd->in_use)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "settings cannot change after the first request; make a new client");
    return MUCKLE_OK;
}

muckle_result muckle_qkd_add_url(muckle_qkd *qkd, const char *url, muckle_error *err)
{
    struct muckle_qkd_settings *settings = &qkd->settings;
    struct muckle_qkd_url parsed;

    MUCKLE_TRY(check_unused(qkd, err));
    if (settings->url_count == MUCKLE_QKD_URLS_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "a key manager has at most %d URLs", MUCKLE_QKD_URLS_MAX);
    MUCKLE_TRY(muckle_qkd_url_parse(&parsed, url != NULL ? url : "", err));
    for (size_t i = 0; i < settings->url_count; i++)
        if (strcmp(settings->urls[i].text, parsed.text) == 0)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "URL %.200s is given twice; remove one", parsed.text);
    settings->urls[settings->url_count++] = parsed;
    return MUCKLE_OK;
}

muckle_result muckle_qkd_add_server_ca(muckle_qkd *qkd, const void *certificates, size_t len, muckle_error *err)
{
    MUCKLE_TRY(check_unused(qkd, err));
    return muckle_qkd_read_ca(&qkd->settings.ca, muckle_bytes_at(certificates, len), err);
}

muckle_result muckle_qkd_add_server_pin(muckle_qkd *qkd, const void *pin, size_t len, muckle_error *err)
{
    char text[MUCKLE_QKD_PIN_LEN + 1];
    size_t used = strlen(qkd->settings.pins);

    MUCKLE_TRY(check_unused(qkd, err));
    if (used + sizeof text >= sizeof qkd->settings.pins)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "a key manager has at most %d pins", MUCKLE_QKD_PINS_MAX);
    MUCKLE_TRY(muckle_qkd_read_pin(text, muckle_bytes_at(pin, len), err));
    snprintf(qkd->settings.pins + used, sizeof qkd->settings.pins - used, "%s%s", used > 0 ? ";" : "", text);
    return MUCKLE_OK;
}

muckle_result muckle_qkd_set_server_name(muckle_qkd *qkd, const char *name, muckle_error *err)
{
    struct in6_addr address;
    bool is_ipv6 = inet_pton(AF_INET6, name, &address) == 1;

    MUCKLE_TRY(check_unused(qkd, err));
    if (!is_ipv6 && !muckle_is_name(muckle_text(name), MUCKLE_QKD_HOST_MAX))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "server name '%.200s' is not a host name or address; if the certificate has neither, pin it",
                           name);
    snprintf(qkd->settings.server_name, sizeof qkd->settings.server_name, is_ipv6 ? "[%s]" : "%s", name);
    return MUCKLE_OK;
}

muckle_result muckle_qkd_set_identity(muckle_qkd *qkd, const void *chain, size_t chain_len, const void *key,
                                      size_t key_len, const char *passphrase, muckle_error *err)
{
    MUCKLE_TRY(check_unused(qkd, err));
    return muckle_qkd_read_identity(&qkd->settings.identity, muckle_bytes_at(chain, chain_len),
                                    muckle_bytes_at(key, key_len), passphrase, err);
}

muckle_result muckle_qkd_set_option(muckle_qkd *qkd, muckle_qkd_option option, uint64_t value, muckle_error *err)
{
    MUCKLE_TRY(check_unused(qkd, err));
    switch (option) {
    case MUCKLE_QKD_TIMEOUT_MS:
        if (value < 1 || value > TIMEOUT_MAX_MS)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "a key manager's timeout must be from 1 ms to 1 hour");
        qkd->settings.timeout_ms = (int64_t)value;
        return MUCKLE_OK;
    case MUCKLE_QKD_CONNECTIONS:
        if (value < 1 || value > MUCKLE_QKD_CONNECTIONS_MAX)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "connections to a key manager must number from 1 to %d",
                               MUCKLE_QKD_CONNECTIONS_MAX);
        qkd->settings.connections = (size_t)value;
        return MUCKLE_OK;
    case MUCKLE_QKD_USE_GET:
    case MUCKLE_QKD_INSECURE_HTTP:
        if (value > 1)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "option %d is 0 or 1", (int)option);
        *(option == MUCKLE_QKD_USE_GET ? &qkd->settings.use_get : &qkd->settings.insecure_http) = value == 1;
        return MUCKLE_OK;
    case MUCKLE_QKD_SOCKET_MARK:
        if (value > UINT32_MAX)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "a socket's mark has at most 32 bits");
        qkd->settings.mark = (uint32_t)value;
        return MUCKLE_OK;
    }
    return muckle_fail(err, MUCKLE_ERR_USAGE, "this release has no option %d", (int)option);
}

static muckle_result check_url(const struct muckle_qkd_settings *settings, const struct muckle_qkd_url *url,
                               muckle_error *err)
{
    if (url->plain && !muckle_qkd_url_is_loopback(url))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "key manager %s would send keys in the clear over the network; use https://, as plain HTTP "
                           "is for loopback alone",
                           url->text);
    if (url->plain && !settings->insecure_http)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "key manager %s would send keys in the clear; use https://, or allow it with the "
                           "insecure-http option",
                           url->text);
    if (!url->plain && settings->ca.len == 0 && settings->pins[0] == '\0')
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "key manager %s cannot be verified; give the CA that issued its certificate, or a pin",
                           url->text);
    return muckle_qkd_libcurl_check(!url->plain, err);
}

muckle_result muckle_qkd_check(const muckle_qkd *qkd, muckle_error *err)
{
    for (size_t i = 0; i < qkd->settings.url_count; i++)
        MUCKLE_TRY(check_url(&qkd->settings, &qkd->settings.urls[i], err));
    return MUCKLE_OK;
}

muckle_result muckle_qkd_set_loop(muckle_qkd *qkd, muckle_qkd_watch_fn *watch, muckle_qkd_timer_fn *timer, void *loop,
                                  muckle_error *err)
{
    MUCKLE_TRY(check_unused(qkd, err));
    if (watch == NULL || timer == NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "a loop needs both a watch function and a timer function");
    qkd->watch = watch;
    qkd->timer = timer;
    qkd->loop = loop;
    return MUCKLE_OK;
}

#include "qkd/url.h"

#include <arpa/inet.h>
#include <stdio.h>

#include <curl/curl.h>

#include "base/error.h"
#include "base/text.h"

static void url_free(CURLU **url)
{
    curl_url_cleanup(*url);
}

/* False if the part is absent or too long. */
static bool get_part(char *out, size_t size, CURLU *url, CURLUPart part, unsigned flags)
{
    char *text = NULL;
    bool found = curl_url_get(url, part, &text, flags) == CURLUE_OK && (size_t)snprintf(out, size, "%s", text) < size;

    curl_free(text);
    return found;
}

static void cut_suffix(char *text, const char *suffix)
{
    size_t len = strlen(text), suffix_len = strlen(suffix);

    if (len >= suffix_len && strcmp(text + len - suffix_len, suffix) == 0)
        text[len - suffix_len] = '\0';
}

muckle_result muckle_qkd_url_parse(struct muckle_qkd_url *url, const char *text, muckle_error *err)
{
    MUCKLE_DEFER(url_free) CURLU *parsed = curl_url();

    if (parsed == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    /* Such a URL may hold a password, so it is not quoted. */
    if (strpbrk(text, "@?#") != NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "a key manager's URL takes no user, query or fragment; remove it");
    url->plain = strncasecmp(text, "http://", strlen("http://")) == 0;
    if ((!url->plain && strncasecmp(text, "https://", strlen("https://")) != 0) ||
        curl_url_set(parsed, CURLUPART_URL, text, 0) != CURLUE_OK ||
        !get_part(url->text, sizeof url->text, parsed, CURLUPART_URL, 0) ||
        !get_part(url->host, sizeof url->host, parsed, CURLUPART_HOST, 0) ||
        !get_part(url->port, sizeof url->port, parsed, CURLUPART_PORT, CURLU_DEFAULT_PORT))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "'%.200s' is not a key manager's URL; write it as https://HOST:PORT, in at most %d bytes",
                           text, MUCKLE_QKD_URL_MAX);
    char *path = strchrnul(url->text + strlen("https://"), '/');
    /* Manuals often give the URL with the start of the route. */
    cut_suffix(path, "/");
    cut_suffix(path, "/api/v1/keys");
    cut_suffix(path, "/api/v1");
    url->path_at = (size_t)(path - url->text);
    return MUCKLE_OK;
}

/* libcurl resolves "localhost" by itself, and always to loopback. */
bool muckle_qkd_url_is_loopback(const struct muckle_qkd_url *url)
{
    struct in_addr address;

    if (inet_pton(AF_INET, url->host, &address) == 1)
        return ntohl(address.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
    return strcmp(url->host, "[::1]") == 0 || muckle_same_name(muckle_text(url->host), "localhost");
}

bool muckle_qkd_url_advice(const char *url, char *advice, size_t size)
{
    struct muckle_qkd_url parsed;

    if (muckle_qkd_url_parse(&parsed, url, NULL) != MUCKLE_OK)
        return false;
    const char *route = strstr(parsed.text + parsed.path_at, "/api/v1/keys/");
    if (route != NULL)
        snprintf(advice, size, "ends with the route of one SAE; write %.*s", (int)(route - parsed.text), parsed.text);
    return route != NULL;
}

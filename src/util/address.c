#include "util/address.h"

#include <arpa/inet.h>
#include <curl/curl.h>
#include <net/if.h>
#include <stdio.h>
#include <strings.h>

#include "base/text.h"
#include "util/value.h"

static bool is_ipv6(const char *host)
{
    char bare[INET6_ADDRSTRLEN];
    struct in6_addr parsed;
    size_t len = strcspn(host, "%");

    if (len >= sizeof bare || (host[len] == '%' && !muckle_is_name(muckle_text(host + len + 1), IF_NAMESIZE - 1)))
        return false;
    snprintf(bare, sizeof bare, "%.*s", (int)len, host);
    return inet_pton(AF_INET6, bare, &parsed) == 1;
}

/* Digits and dots must be a plain IPv4 address: the resolver would read 010.1 as 8.0.0.1. */
static bool is_host(const char *host)
{
    struct in_addr parsed;

    if (host[strspn(host, "0123456789.")] == '\0')
        return inet_pton(AF_INET, host, &parsed) == 1;
    return muckle_is_name(muckle_text(host), MUCKLE_HOST_MAX);
}

muckle_result muckle_parse_address(struct muckle_address *address, const char *text, const char *default_host,
                                   muckle_error *err)
{
    const char *colon = strrchr(text, ':');
    size_t len = colon != NULL ? (size_t)(colon - text) : 0;
    bool brackets = len >= 2 && text[0] == '[' && text[len - 1] == ']';
    struct muckle_address parsed = { 0 };
    uint64_t port;

    if (len == 0 && default_host != NULL)
        snprintf(parsed.host, sizeof parsed.host, "%s", default_host);
    else if (len <= MUCKLE_HOST_MAX)
        memcpy(parsed.host, text + brackets, brackets ? len - 2 : len);
    if ((!(len == 0 && default_host != NULL) && !(brackets ? is_ipv6(parsed.host) : is_host(parsed.host))) ||
        muckle_parse_quantity(&port, MUCKLE_NUMBER, colon != NULL ? colon + 1 : text, 0, 0, NULL) != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "'%.80s' is not a host and port; write it like 192.0.2.1:7000, [2001:db8::1]:7000 or "
                           "node.example:7000",
                           text);
    if (port == 0 || port > UINT16_MAX)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the port in '%.80s' is not between 1 and 65535", text);
    parsed.port = (uint16_t)port;
    *address = parsed;
    return MUCKLE_OK;
}

bool muckle_is_every_address(const struct muckle_address *address)
{
    return address->host[strspn(address->host, "0.:")] == '\0';
}

bool muckle_same_address(const struct muckle_address *a, const struct muckle_address *b)
{
    return a->port == b->port && strcasecmp(a->host, b->host) == 0;
}

struct muckle_address_text muckle_address_text(const struct muckle_address *address)
{
    struct muckle_address_text out;

    snprintf(out.text, sizeof out.text, strchr(address->host, ':') != NULL ? "[%s]:%u" : "%s:%u", address->host,
             address->port);
    return out;
}

bool muckle_url_address(struct muckle_address *address, const char *url)
{
    char *host = NULL, *port = NULL, both[sizeof(struct muckle_address_text)] = "";
    CURLU *parsed = curl_url();

    if (parsed != NULL && curl_url_set(parsed, CURLUPART_URL, url, 0) == CURLUE_OK &&
        curl_url_get(parsed, CURLUPART_HOST, &host, 0) == CURLUE_OK &&
        curl_url_get(parsed, CURLUPART_PORT, &port, CURLU_DEFAULT_PORT) == CURLUE_OK)
        snprintf(both, sizeof both, "%s:%s", host, port);
    curl_free(host);
    curl_free(port);
    curl_url_cleanup(parsed);
    return muckle_parse_address(address, both, NULL, NULL) == MUCKLE_OK;
}

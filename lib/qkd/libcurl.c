#include "qkd/libcurl.h"

#include <string.h>

#include "base/error.h"

enum {
    OLDEST = CURL_VERSION_BITS(7, 87, 0),
    POOLED_RESOLVER = CURL_VERSION_BITS(8, 20, 0),
    /* CURLMOPT_QUICK_EXIT, by number, as the library may be newer than the headers we were built with. */
    MULTI_QUICK_EXIT = CURLOPTTYPE_LONG + 21,
};

/* A build with several TLS libraries lists them all, and puts those not in use in brackets. */
static bool uses_openssl(const char *libraries)
{
    static const char *const forks[] = { "OpenSSL", "quictls", "LibreSSL", "BoringSSL", "AWS-LC" };

    for (size_t i = 0; i < MUCKLE_COUNT(forks); i++) {
        const char *name = strstr(libraries, forks[i]);
        if (name != NULL && (name == libraries || name[-1] == ' '))
            return true;
    }
    return false;
}

muckle_result muckle_qkd_libcurl_check(bool tls, muckle_error *err)
{
    const curl_version_info_data *loaded = curl_version_info(CURLVERSION_NOW);
    const char *libraries = loaded->ssl_version != NULL ? loaded->ssl_version : "no TLS library";

    if (loaded->version_num < OLDEST)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "libcurl %s is too old to call a key manager; install 7.87 or later",
                           loaded->version);
    if (tls && !uses_openssl(libraries))
        return muckle_fail(
            err, MUCKLE_ERR_CONFIG,
            "this libcurl uses %s, and may ignore our certificate and CA; install one built with OpenSSL", libraries);
    /* Without it, a look-up would stop the caller's loop, and outlast any deadline. */
    if (!(loaded->features & CURL_VERSION_ASYNCHDNS))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "this libcurl blocks while it looks up a name; install one built with AsynchDNS");
    return MUCKLE_OK;
}

CURLM *muckle_qkd_libcurl_multi(void)
{
    CURLM *multi = curl_multi_init();

    /* Older releases have a thread for each transfer, which CURLOPT_QUICK_EXIT covers. */
    if (multi != NULL && curl_version_info(CURLVERSION_NOW)->version_num >= POOLED_RESOLVER)
        (curl_multi_setopt)(multi, (CURLMoption)MULTI_QUICK_EXIT, 1L);
    return multi;
}

#include <stdio.h>

#include <openssl/crypto.h>

#include <muckle/muckle.h>

#ifdef MUCKLE_AWS_LC
#include "aws_lc/sealed.h"
#endif

static char libraries[160];

const char *muckle_version(void)
{
    return MUCKLE_VERSION;
}

static void name_libraries(void)
{
#ifdef MUCKLE_OPENSSL_BUNDLED
    const char *openssl = "OpenSSL " OPENSSL_VERSION_STR ", linked in";
#else
    const char *openssl = OpenSSL_version(OPENSSL_VERSION);
#endif
#ifdef MUCKLE_AWS_LC
    snprintf(libraries, sizeof libraries, "%s, with %s", openssl, muckle_aws_lc_version());
#else
    snprintf(libraries, sizeof libraries, "%s", openssl);
#endif
}

const char *muckle_crypto_version(void)
{
    static CRYPTO_ONCE once = CRYPTO_ONCE_STATIC_INIT;

    return CRYPTO_THREAD_run_once(&once, name_libraries) ? libraries : "";
}

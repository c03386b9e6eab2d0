#include "crypto/curve.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>

#include "crypto/import.h"

muckle_result muckle_curve_import(EVP_PKEY **pkey, const char *name, struct muckle_bytes point)
{
    if (point.len == 0 || point.data[0] != MUCKLE_UNCOMPRESSED)
        return MUCKLE_ERR_MALFORMED;
    OSSL_PARAM params[] = { OSSL_PARAM_construct_octet_string(OSSL_PKEY_PARAM_PUB_KEY, (void *)point.data, point.len),
                            OSSL_PARAM_construct_utf8_string(OSSL_PKEY_PARAM_GROUP_NAME, (char *)name, 0),
                            OSSL_PARAM_END };

    return muckle_import(pkey, "EC", EVP_PKEY_PUBLIC_KEY, params);
}

bool muckle_pkey_public(const EVP_PKEY *pkey, uint8_t *pk, size_t len)
{
    /* For EC, only this one is uncompressed whatever form the key's file had. */
    const char *param = EVP_PKEY_is_a(pkey, "EC") ? OSSL_PKEY_PARAM_ENCODED_PUBLIC_KEY : OSSL_PKEY_PARAM_PUB_KEY;
    size_t got = 0;

    return EVP_PKEY_get_octet_string_param(pkey, param, pk, len, &got) && got == len;
}

/* Makes OpenSSL's form of a key from its parts. */
#ifndef MUCKLE_CRYPTO_IMPORT_H
#define MUCKLE_CRYPTO_IMPORT_H

#include <openssl/evp.h>

#include "base/bytes.h"
#include "base/error.h"

static inline void muckle_pkey_free(EVP_PKEY **pkey)
{
    EVP_PKEY_free(*pkey);
}
#define MUCKLE_PKEY MUCKLE_DEFER(muckle_pkey_free) EVP_PKEY

/* `type` is OpenSSL's name, and must never be freed. MUCKLE_ERR_MALFORMED if OpenSSL refuses the parts. */
MUCKLE_MUST_USE muckle_result muckle_import(EVP_PKEY **pkey, const char *type, int selection, OSSL_PARAM *parts);
MUCKLE_MUST_USE muckle_result muckle_import_bytes(EVP_PKEY **pkey, const char *type, int selection, const char *part,
                                                  struct muckle_bytes value);

#endif

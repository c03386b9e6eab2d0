/* Hashes from OpenSSL, for expected values that owe nothing to our Keccak. */
#ifndef TESTS_KEM_REFERENCE_H
#define TESTS_KEM_REFERENCE_H

#include "support/support.h"

#include <openssl/evp.h>

static inline void reference_hash(const char *name, uint8_t *out, size_t len, struct muckle_bytes in)
{
    EVP_MD *md = EVP_MD_fetch(NULL, name, NULL);
    EVP_MD_CTX *context = EVP_MD_CTX_new();

    assert_true(EVP_DigestInit_ex(context, md, NULL) && EVP_DigestUpdate(context, in.data, in.len));
    assert_true(EVP_MD_xof(md) ? EVP_DigestFinalXOF(context, out, len) : EVP_DigestFinal_ex(context, out, NULL));
    EVP_MD_CTX_free(context);
    EVP_MD_free(md);
}

#endif

/* What every use of OpenSSL's X.509 code shares: start and end, scopes, encoding and times. */
#ifndef MUCKLE_PKI_ASN1_H
#define MUCKLE_PKI_ASN1_H

#include <openssl/x509v3.h>

#include "crypto/buffer.h"
#include "crypto/library.h"
#include "pki/label.h"

/*
 * Wraps the body of an entry point: starts libcrypto before it, and empties the error queue after it. Inside, a
 * failure of memory or of OpenSSL needs no text.
 */
#define MUCKLE_WITH_OPENSSL(err, call) \
    muckle_openssl_done((err), muckle_algorithms() == NULL ? MUCKLE_ERR_INTERNAL : (call))

/* Gives the code for a failure: MUCKLE_ERR_MEMORY if that is what lay behind it. */
muckle_result muckle_openssl_settle(muckle_error *err, muckle_result result);

static inline muckle_result muckle_openssl_done(muckle_error *err, muckle_result result)
{
    return muckle_openssl_settle(err, result) == MUCKLE_ERR_MEMORY ? MUCKLE_ERR_MEMORY : result;
}

/* MUCKLE_OWNED(X509) *cert is freed when its scope ends. */
#define MUCKLE_OWNED(type) MUCKLE_DEFER(muckle_drop_##type) type
#define MUCKLE_DEFINE_OWNED(type)                                                          \
    static inline void muckle_drop_##type(type **object) /* NOLINT(*-macro-parentheses) */ \
    {                                                                                      \
        type##_free(*object);                                                              \
    }
MUCKLE_DEFINE_OWNED(ASN1_INTEGER)
MUCKLE_DEFINE_OWNED(ASN1_OBJECT)
MUCKLE_DEFINE_OWNED(ASN1_STRING)
MUCKLE_DEFINE_OWNED(AUTHORITY_KEYID)
MUCKLE_DEFINE_OWNED(BASIC_CONSTRAINTS)
MUCKLE_DEFINE_OWNED(EVP_PKEY)
MUCKLE_DEFINE_OWNED(GENERAL_NAMES)
MUCKLE_DEFINE_OWNED(PKCS8_PRIV_KEY_INFO)
MUCKLE_DEFINE_OWNED(X509)
MUCKLE_DEFINE_OWNED(X509_CRL)
MUCKLE_DEFINE_OWNED(X509_EXTENSION)
MUCKLE_DEFINE_OWNED(X509_REVOKED)
MUCKLE_DEFINE_OWNED(X509_SIG)
MUCKLE_DEFINE_OWNED(X509_STORE_CTX)

/* Both take the type's ASN1_ITEM_rptr(). The first gives NULL unless all of `der` is one such object. */
void *muckle_asn1_decode(const ASN1_ITEM *type, struct muckle_bytes der);
MUCKLE_MUST_USE muckle_result muckle_asn1_encode(struct muckle_buffer *out, const ASN1_ITEM *type, const void *object);

static inline struct muckle_bytes muckle_asn1_bytes(const ASN1_STRING *string)
{
    return muckle_bytes_at(ASN1_STRING_get0_data(string), (size_t)ASN1_STRING_length(string));
}

#define MUCKLE_SECONDS_A_DAY 86400
#define MUCKLE_EPOCH ((struct tm){ .tm_year = 70, .tm_mday = 1 })
MUCKLE_MUST_USE bool muckle_asn1_seconds(int64_t *seconds, const ASN1_TIME *time);

#endif

/* What ECDH and ECDSA on the NIST curves share. A public key is an uncompressed point. */
#ifndef MUCKLE_CRYPTO_CURVE_H
#define MUCKLE_CRYPTO_CURVE_H

#include <openssl/types.h>

#include "base/bytes.h"
#include "base/error.h"

/* The key's OID is the same for every curve, and has the curve's as its parameter (RFC 5480). */
#define MUCKLE_OID_EC "1.2.840.10045.2.1"
#define MUCKLE_OID_P256 "1.2.840.10045.3.1.7"
#define MUCKLE_OID_P384 "1.3.132.0.34"
#define MUCKLE_UNCOMPRESSED 4 /* a point's first byte */

/* MUCKLE_ERR_MALFORMED for a point that is not on the curve, or has another form. */
MUCKLE_MUST_USE muckle_result muckle_curve_import(EVP_PKEY **pkey, const char *name, struct muckle_bytes point);
/* The public key of an EC or any other key, if it has this length. */
MUCKLE_MUST_USE bool muckle_pkey_public(const EVP_PKEY *pkey, uint8_t *pk, size_t len);

#endif

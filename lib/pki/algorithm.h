/* The names of algorithms, ours or not, and which ones a CA may use. It runs inside MUCKLE_WITH_OPENSSL. */
#ifndef MUCKLE_PKI_ALGORITHM_H
#define MUCKLE_PKI_ALGORITHM_H

#include "pki/asn1.h"
#include "pki/keys.h"

#define MUCKLE_RSA_BITS_MIN 2048
#define MUCKLE_RSA_BITS_MAX 8192

/* The name, if OpenSSL has one, and the OID. */
struct muckle_label muckle_oid_label(const ASN1_OBJECT *oid);
/* Such as "P-384", "RSA-3072" or "SLH-DSA-SHA2-128s (2.16.840.1.101.3.4.3.20)". */
struct muckle_label muckle_key_label(const struct muckle_public *key);
/* These two take an AlgorithmIdentifier. */
struct muckle_label muckle_algorithm_label(struct muckle_bytes id);
struct muckle_label muckle_signature_label(struct muckle_bytes id);

/* False also for an algorithm that we cannot place. */
bool muckle_key_is_classical(const struct muckle_public *key);
/* Whether a CA may have it as its classical key. OpenSSL verifies with it, so it need not be in our tables. */
bool muckle_key_suits_ca(const struct muckle_public *key);

/* Whether a certificate, CRL or request may be signed so. If not, `fault` is a phrase to follow its name. */
bool muckle_signature_is_accepted(struct muckle_bytes id, struct muckle_label *fault);
bool muckle_signature_is_classical(struct muckle_bytes id);

#endif

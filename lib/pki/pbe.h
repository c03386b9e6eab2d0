/*
 * Encryption under a passphrase (RFC 8018, RFC 7292), looked at before OpenSSL runs it: the file chooses how long that
 * takes, and a scheme that OpenSSL lacks would fail just as a wrong passphrase does.
 */
#ifndef MUCKLE_PKI_PBE_H
#define MUCKLE_PKI_PBE_H

#include "pki/asn1.h"

struct muckle_pbe {
    uint64_t rounds;                 /* of hashing; for scrypt, N r p */
    struct muckle_label unsupported; /* empty, or the algorithm that stands in the way */
};

struct muckle_pbe muckle_pbe_read(const X509_ALGOR *scheme);
/* The MAC of a PKCS#12 file. `rounds` may be NULL. */
struct muckle_pbe muckle_pbe_read_mac(const X509_ALGOR *scheme, const ASN1_INTEGER *rounds);

#endif

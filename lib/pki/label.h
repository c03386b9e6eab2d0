/* Short texts for messages, by value: use one within one expression. All are escaped. */
#ifndef MUCKLE_PKI_LABEL_H
#define MUCKLE_PKI_LABEL_H

#include <stdint.h>

#include <openssl/types.h>

struct muckle_label {
    char text[200];
};

struct muckle_label muckle_date_label(int64_t seconds);
/* The common name, or else the whole name. */
struct muckle_label muckle_name_label(const X509_NAME *name);
struct muckle_label muckle_serial_label(const ASN1_INTEGER *serial);
/* The serial number and the date. */
struct muckle_label muckle_revocation_label(const X509_REVOKED *entry);

#endif

/*
 * TLS credentials in any usual form, checked and turned into clean PEM. GnuTLS reads them, since libcurl would look at
 * them only when it connects. OpenSSL 3 cannot do this: OpenSSL 1.1 wrote PKCS#12 files with RC2 by default, and that
 * cipher is in a provider that our static build lacks.
 */
#ifndef MUCKLE_QKD_CREDENTIALS_H
#define MUCKLE_QKD_CREDENTIALS_H

#include <muckle/qkd.h>

#include "base/bytes.h"

#define MUCKLE_QKD_PIN_PREFIX "sha256//"
#define MUCKLE_QKD_PIN_LEN 52 /* the prefix and 32 bytes in base64 */

/* Owned text that ends with a NUL. */
struct muckle_qkd_pem {
    char *text;
    size_t len;
    int64_t first_expiry, last_expiry; /* of its certificates, in seconds since 1970; 0 if it has none */
};

struct muckle_qkd_identity {
    struct muckle_qkd_pem chain; /* leaf first */
    struct muckle_qkd_pem key;   /* PKCS#8, not encrypted */
};

void muckle_qkd_pem_free(struct muckle_qkd_pem *pem);
void muckle_qkd_identity_free(struct muckle_qkd_identity *identity);

/* Appends to `pem`. */
muckle_result muckle_qkd_read_ca(struct muckle_qkd_pem *pem, struct muckle_bytes file, muckle_error *err);
/* `key_file` has no data if `chain_file` holds the key too. `passphrase` may be NULL. */
muckle_result muckle_qkd_read_identity(struct muckle_qkd_identity *identity, struct muckle_bytes chain_file,
                                       struct muckle_bytes key_file, const char *passphrase, muckle_error *err);
/* When a certificate in PEM expires, or 0. */
int64_t muckle_qkd_read_expiry(struct muckle_bytes certificate);
muckle_result muckle_qkd_read_pin(char pin[MUCKLE_QKD_PIN_LEN + 1], struct muckle_bytes file, muckle_error *err);

#endif

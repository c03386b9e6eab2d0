/* Classical TLS credentials for a server and its SAEs, as routers take them. No file is ever overwritten but a CRL. */
#ifndef MUCKLE_KEYAPI_ISSUER_H
#define MUCKLE_KEYAPI_ISSUER_H

#include <gnutls/x509.h>

#include "base/bytes.h"
#include "base/error.h"

#define MUCKLE_ISSUED_DAYS 3653
#define MUCKLE_ISSUED_NAME_MAX 64 /* X.509's limit on a common name */

enum muckle_issued_role {
    MUCKLE_ISSUED_CA,
    MUCKLE_ISSUED_SERVER,
    MUCKLE_ISSUED_CLIENT
};

struct muckle_issue_terms {
    enum muckle_issued_role role;
    const char *name;
    const char *const *hosts; /* a server's names and addresses */
    size_t host_count;
    bool rsa;      /* 3,072 bits, in place of ECDSA P-256 */
    uint64_t days; /* 0 for the default */
};

/* Starts as { 0 }. */
struct muckle_issued {
    gnutls_x509_crt_t cert;
    gnutls_x509_privkey_t key;
};
#define MUCKLE_ISSUED MUCKLE_DEFER(muckle_issued_free) struct muckle_issued
void muckle_issued_free(struct muckle_issued *issued);

/* A CA is its own issuer. What it issues ends no later than itself. */
MUCKLE_MUST_USE muckle_result muckle_issue_tls(struct muckle_issued *issued, const struct muckle_issued *ca,
                                               const struct muckle_issue_terms *terms, muckle_error *err);
/* Both leave the key out if `key_path` is NULL. */
MUCKLE_MUST_USE muckle_result muckle_issued_save(const struct muckle_issued *issued, const char *cert_path,
                                                 const char *key_path, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_issued_load(struct muckle_issued *issued, const char *cert_path,
                                                 const char *key_path, muckle_error *err);
/* Adds a certificate to the CA's CRL, or with NULL writes its first, which is empty. A CRL lasts as long as its CA. */
MUCKLE_MUST_USE muckle_result muckle_issued_revoke(const struct muckle_issued *ca, const char *crl_path,
                                                   const struct muckle_issued *revoked, muckle_error *err);

#endif

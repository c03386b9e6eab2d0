/* Classical TLS credentials for a server and its SAEs, as routers take them. */
#ifndef MUCKLE_CA_SAE_ISSUER_H
#define MUCKLE_CA_SAE_ISSUER_H

#include "pki/issue.h"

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
    bool rsa;                 /* 3,072 bits, in place of ECDSA P-256 */
    uint64_t days;            /* 0 for the default */
    enum muckle_crl_need crl; /* for a CA */
};

/* Starts as { 0 }. */
struct muckle_issued {
    X509 *cert;
    EVP_PKEY *key;
    struct muckle_credentials pem; /* of a new one */
};
#define MUCKLE_ISSUED MUCKLE_DEFER(muckle_issued_free) struct muckle_issued
void muckle_issued_free(struct muckle_issued *issued);

/* A CA is its own issuer. What it issues ends no later than itself. */
MUCKLE_MUST_USE muckle_result muckle_issue_tls(struct muckle_issued *issued, const struct muckle_issued *ca,
                                               const struct muckle_issue_terms *terms, muckle_error *err);
/* Writes a new one's files, both or neither. It leaves the key out if `key_path` is NULL. */
MUCKLE_MUST_USE muckle_result muckle_issued_save(const struct muckle_issued *issued, const char *cert_path,
                                                 const char *key_path, muckle_error *err);
/* The same for reading. */
MUCKLE_MUST_USE muckle_result muckle_issued_load(struct muckle_issued *issued, const char *cert_path,
                                                 const char *key_path, muckle_error *err);
/* The CA's next CRL, which lasts as long as the CA. `previous` and `serials` are as for muckle_revoke_serials(). */
MUCKLE_MUST_USE muckle_result muckle_issue_tls_crl(struct muckle_buffer *crl, const struct muckle_issued *ca,
                                                   struct muckle_bytes previous, struct muckle_bytes serials,
                                                   muckle_error *err);

#endif

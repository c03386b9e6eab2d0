/* Issuing, in memory. Every file is PEM, and is appended to its buffer. */
#ifndef MUCKLE_PKI_ISSUE_H
#define MUCKLE_PKI_ISSUE_H

#include "pki/keyfile.h"
#include "pki/x509.h"

#define MUCKLE_CA_ALGORITHM "ML-DSA-87"
#define MUCKLE_NODE_ALGORITHM "ML-KEM-768"
#define MUCKLE_CA_NAME_MAX 64 /* bytes of UTF-8 */

/* The two files of a CA or node. It starts as { 0 }. */
struct muckle_credentials {
    struct muckle_buffer cert; /* a root alone; or a chain, without its root */
    struct muckle_buffer key;
};
#define MUCKLE_CREDENTIALS MUCKLE_DEFER(muckle_credentials_free) struct muckle_credentials
void muckle_credentials_free(struct muckle_credentials *credentials);

/* What a CA's own certificate says of its CRL. */
enum muckle_crl_need {
    MUCKLE_CRL_NOT_NEEDED,     /* it never revokes, as a card's root */
    MUCKLE_CRL_NEEDED,         /* nothing that it issues counts without its CRL */
    MUCKLE_CRL_NEEDED_BY_NODES /* only the program insists, so that a lab's root is enough to try the library */
};
#define MUCKLE_CRL_NAME "crl.pem"
enum muckle_crl_need muckle_crl_need_of(const struct muckle_x509 *ca);
bool muckle_crl_need_set(X509 *draft, enum muckle_crl_need need);

struct muckle_subject {
    const char *name;
    struct muckle_dates dates; /* taken as given, even if they outlast the issuer's */
    const char *algorithm;     /* of new keys, as muckle_key_file_make() takes it; NULL for the default */
    bool plain;                /* new keys have no classical half */
};

/* Sets the version, a new serial number, the names and the dates. A root is its own issuer. */
bool muckle_certificate_begin(X509 *draft, const struct muckle_subject *subject, const X509 *issuer);

/* New keys and their certificate. With no issuer the CA is a root; otherwise it can issue to nodes only. */
MUCKLE_MUST_USE muckle_result muckle_make_ca(struct muckle_credentials *ca, const struct muckle_credentials *issuer,
                                             const struct muckle_subject *subject, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_make_revoking_ca(struct muckle_credentials *ca,
                                                      const struct muckle_credentials *issuer,
                                                      const struct muckle_subject *subject, enum muckle_crl_need need,
                                                      muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_make_node(struct muckle_credentials *node, const struct muckle_credentials *issuer,
                                               const struct muckle_subject *subject, muckle_error *err);

/* The chain for the keys in a node's public file. */
MUCKLE_MUST_USE muckle_result muckle_issue(struct muckle_buffer *chain, const struct muckle_credentials *issuer,
                                           const struct muckle_subject *subject, struct muckle_bytes public_file,
                                           muckle_error *err);

/* Each file may be empty. */
struct muckle_crl_order {
    struct muckle_bytes previous; /* the issuer's last CRL, whose entries carry over */
    struct muckle_bytes revoke;   /* a chain, whose lowest certificate this issuer must have signed */
    int64_t revoked_at;
    struct muckle_dates dates;
};
MUCKLE_MUST_USE muckle_result muckle_issue_crl(struct muckle_buffer *crl, const struct muckle_credentials *issuer,
                                               const struct muckle_crl_order *order, muckle_error *err);
/* The same, which also revokes a list of serial numbers, unchecked. The second adds one to such a list. */
MUCKLE_MUST_USE muckle_result muckle_revoke_serials(struct muckle_buffer *crl, const struct muckle_credentials *issuer,
                                                    const struct muckle_crl_order *order, struct muckle_bytes serials,
                                                    muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_serial_put(struct muckle_buffer *serials, const ASN1_INTEGER *serial);

/* For a classical CA, inside MUCKLE_WITH_OPENSSL. The first does all of a CRL but `revoke` and the signature. */
MUCKLE_MUST_USE muckle_result muckle_crl_draft(X509_CRL *draft, const struct muckle_x509 *issuer,
                                               const struct muckle_crl_order *order, struct muckle_bytes serials,
                                               muckle_error *err);
/* Fails for a file that no node would read. */
MUCKLE_MUST_USE muckle_result muckle_crl_check_size(size_t len, muckle_error *err);

#endif

/* A CA with its private keys, and the two signatures that it makes. It runs inside MUCKLE_WITH_OPENSSL. */
#ifndef MUCKLE_PKI_SIGNER_H
#define MUCKLE_PKI_SIGNER_H

#include "pki/issue.h"
#include "pki/pem.h"

/* It starts as { 0 }. */
struct muckle_signer {
    struct muckle_objects file;
    struct muckle_x509 cert; /* the first in the file */
    struct muckle_keys keys;
};
#define MUCKLE_SIGNER MUCKLE_DEFER(muckle_signer_free) struct muckle_signer
void muckle_signer_free(struct muckle_signer *signer);
MUCKLE_MUST_USE muckle_result muckle_signer_load(struct muckle_signer *signer, const struct muckle_credentials *ca,
                                                 muckle_error *err);

/* Both sign a draft that is otherwise complete, and append it as PEM. */
MUCKLE_MUST_USE muckle_result muckle_seal_certificate(struct muckle_buffer *out, X509 *draft,
                                                      const struct muckle_keys *keys);
MUCKLE_MUST_USE muckle_result muckle_seal_crl(struct muckle_buffer *out, X509_CRL *draft,
                                              const struct muckle_keys *keys);

/* A non-critical extension with this DER as its value; NULL on failure, also the buffer's. */
X509_EXTENSION *muckle_extension_new(int nid, const struct muckle_buffer *value);
/* The authority key identifier for what this certificate's key signs; NULL on failure. */
X509_EXTENSION *muckle_authority_extension(X509 *issuer);

#endif

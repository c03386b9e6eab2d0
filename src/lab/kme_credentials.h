/* TLS credentials for a simulated network: ECDSA P-256, valid for ten years. No file is ever overwritten. */
#ifndef MUCKLE_LAB_KME_CREDENTIALS_H
#define MUCKLE_LAB_KME_CREDENTIALS_H

#include "ca/sae_issuer.h"

#define MUCKLE_KME_SERVER_CA "server-ca.pem" /* what SAEs trust */
#define MUCKLE_KME_SERVER_CERT "server.pem"  /* for localhost, 127.0.0.1 and ::1; serves every node */
#define MUCKLE_KME_SERVER_KEY "server.key"
#define MUCKLE_KME_CLIENT_CA "client-ca.pem" /* what the simulator trusts */

struct muckle_kme_lab;

/* For a server at localhost, 127.0.0.1 and ::1. */
struct muckle_issue_terms muckle_lab_server_terms(const char *name);

/* Writes the four files above into `folder`, which must exist. The keys of the CAs never reach the disk. */
muckle_result muckle_kme_lab_new(struct muckle_kme_lab **lab, const char *folder, muckle_error *err);
/* Writes a client certificate and its key (mode 0600) for one SAE. */
muckle_result muckle_kme_lab_add_sae(const struct muckle_kme_lab *lab, const char *sae_id, const char *cert_path,
                                     const char *key_path, muckle_error *err);
void muckle_kme_lab_free(struct muckle_kme_lab *lab);

#endif

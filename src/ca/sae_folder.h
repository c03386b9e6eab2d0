/* The folder of a small CA for a key service and its SAEs, as `muckle sae` and a lab write it. */
#ifndef MUCKLE_CA_SAE_FOLDER_H
#define MUCKLE_CA_SAE_FOLDER_H

#include "ca/sae_issuer.h"

#define MUCKLE_SAE_CA "ca.pem"
#define MUCKLE_SAE_CA_KEY "ca.key"
#define MUCKLE_SAE_CRL "crl.pem"
#define MUCKLE_SAE_SERVER_CERT "server.pem"
#define MUCKLE_SAE_SERVER_KEY "server.key"

/* In an SAE's own folder. */
#define MUCKLE_SAE_CERT "cert.pem"
#define MUCKLE_SAE_KEY "key.pem"
#define MUCKLE_SAE_PSK "psk"

/* Writes the server's two files, and the CA's three unless it exists. */
MUCKLE_MUST_USE muckle_result muckle_sae_folder_server(const char *folder, const struct muckle_issue_terms *server,
                                                       muckle_error *err);
/* Writes a client's certificate and key into `out`, and records the first. Its key is of the same kind as the CA's. */
MUCKLE_MUST_USE muckle_result muckle_sae_folder_client(const char *folder, const char *id, uint64_t days,
                                                       const char *out, muckle_error *err);
/* Whether there is a certificate of this name to revoke. True also if the folder cannot be read. */
bool muckle_sae_folder_has_issued(const char *folder, const char *name);
/* One certificate, or else all of a name. `*is_old` says that the CA does not make nodes ask for its CRL. */
MUCKLE_MUST_USE muckle_result muckle_sae_folder_revoke(const char *folder, const char *cert_path, const char *name,
                                                       bool *is_old, muckle_error *err);
/* 256 random bits, in hex. */
MUCKLE_MUST_USE muckle_result muckle_sae_write_psk(const char *path, muckle_error *err);

#endif

/* A server's TLS credentials, and which SAE a client has proved to be. */
#ifndef MUCKLE_KEYAPI_TLS_H
#define MUCKLE_KEYAPI_TLS_H

#include <openssl/ssl.h>
#include <sys/socket.h>

#include "base/error.h"
#include "pki/rules.h"
#include "util/arena.h"

#define MUCKLE_TLS_PSK_MIN 16 /* bytes */
#define MUCKLE_TLS_PSK_MAX 256

/* When the first of a file's certificates or CRLs expires. */
struct muckle_tls_date {
    const char *what, *setting, *path;
    int64_t not_after;
};

/* A certificate of `client_ca`. */
struct muckle_client_ca {
    struct muckle_x509 cert; /* only `x509` is set */
    bool is_anchor;          /* paths end here, since `client_ca` has no CA above it */
    bool has_crl;
};

/* Once it serves, it does not change. One thread at a time may hold and release it. */
struct muckle_tls {
    SSL_CTX *context;
    struct muckle_client_ca **cas;
    struct muckle_held_crl **crls;
    size_t ca_count, crl_count;
    bool allow_missing_crls; /* a CA that revokes counts even without its CRL */
    size_t revocations;      /* in all its CRLs */
    bool any_name;           /* a certificate's name is its SAE's ID, so none needs to be added */
    void *names, *psks;      /* trees of struct muckle_login */
    void *saes, *classical;  /* trees of IDs: all, and those that may use classical TLS from anywhere */
    struct muckle_tls_date *dates;
    size_t date_count;
    struct muckle_arena arena;
    size_t holders;
};

/* A certificate's name or a PSK's identity, and whose it is. */
struct muckle_login {
    char name[MUCKLE_SAE_ID_MAX + 1], sae[MUCKLE_SAE_ID_MAX + 1];
    size_t psk_len;
    uint8_t psk[MUCKLE_TLS_PSK_MAX];
};

MUCKLE_MUST_USE muckle_result muckle_tls_new(struct muckle_tls **tls, muckle_error *err);
struct muckle_tls *muckle_tls_hold(struct muckle_tls *tls);
/* Takes NULL, and sets the pointer to it. */
void muckle_tls_release(struct muckle_tls **tls);

/* tls_files.c. These take any form that the QKD client takes. `key` and `passphrase_file` may be NULL. */
MUCKLE_MUST_USE muckle_result muckle_tls_load_identity(struct muckle_tls *tls, const char *certificate, const char *key,
                                                       const char *passphrase_file, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_tls_load_ca(struct muckle_tls *tls, const char *path, muckle_error *err);
/* After all the CAs. It adds all of the file or nothing. */
MUCKLE_MUST_USE muckle_result muckle_tls_add_crls(struct muckle_tls *tls, const char *path, struct muckle_bytes file,
                                                  muckle_error *err);

/* `psk` is empty for the name in a certificate. */
MUCKLE_MUST_USE muckle_result muckle_tls_add_login(struct muckle_tls *tls, const char *name, struct muckle_bytes psk,
                                                   const char *sae, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_tls_allow_classical(struct muckle_tls *tls, const char *sae, muckle_error *err);
bool muckle_tls_has_sae(const struct muckle_tls *tls, const char *sae);
const struct muckle_login *muckle_tls_find_psk(const struct muckle_tls *tls, struct muckle_bytes identity);

/* What keeps the keys secret on their way to a client. */
struct muckle_hop {
    enum {
        MUCKLE_HOP_CLASSICAL, /* a quantum computer can read a recording of it */
        MUCKLE_HOP_PSK,
        MUCKLE_HOP_POST_QUANTUM,
    } kind;
    bool exposed;      /* it is classical, and from beyond the networks that this machine is attached to */
    char details[100]; /* the version, the suite and the group */
};

/* What a client showed in its handshake. Starts as { 0 }. */
struct muckle_proof {
    struct muckle_tls *tls;         /* that the handshake ran under; held */
    const struct muckle_login *psk; /* in `tls` */
    STACK_OF(X509) * chain;         /* leaf first */
    int64_t not_after;              /* when the first of those expires; 0 for a PSK */
    struct muckle_hop hop;
};

/* For a server's handshake, which fills in `proof`. Any thread may call it. NULL without memory. */
SSL *muckle_tls_accept(struct muckle_proof *proof);
/* After the handshake. */
void muckle_proof_complete(struct muckle_proof *proof, SSL *ssl, const struct sockaddr *from);
void muckle_proof_free(struct muckle_proof *proof);
/* Judges a proof by these credentials, which may be newer than its own, and gives the SAE's ID. */
MUCKLE_MUST_USE muckle_result muckle_tls_identify(const struct muckle_tls *tls, const struct muckle_proof *proof,
                                                  char sae[MUCKLE_SAE_ID_MAX + 1], muckle_error *err);

/* tls_chain.c. A chain has its leaf first. */
MUCKLE_MUST_USE muckle_result muckle_tls_check_chain(const struct muckle_tls *tls, const STACK_OF(X509) * chain,
                                                     muckle_error *err);
/* Whether a chain is revoked, or its CA is no longer trusted. Expiry is neither. It takes NULL. */
bool muckle_tls_revokes(const struct muckle_tls *tls, STACK_OF(X509) * chain);
/* Fails if the CAs above it do not vouch for this one. */
MUCKLE_MUST_USE muckle_result muckle_tls_check_ca(const struct muckle_tls *tls, const struct muckle_client_ca *ca,
                                                  muckle_error *err);

/* tls_psk.c and tls_policy.c, for a new context. */
void muckle_tls_offer_psks(SSL_CTX *context);
void muckle_tls_obey_system(SSL_CTX *context);

#endif

/*
 * libmuckle-qkd: fetches QKD keys from a key manager (KME) over ETSI GS QKD 014.
 *
 *     muckle_qkd_new(&qkd, "https://kme.example:8443", &err);
 *     muckle_qkd_add_server_ca(qkd, ca, ca_len, &err);
 *     muckle_qkd_set_identity(qkd, chain, chain_len, private_key, private_key_len, NULL, &err);
 *     muckle_qkd_get_key(qkd, "bob", &key, &err);     and at bob: muckle_qkd_get_key_by_id(qkd, "alice", id, ...)
 *
 * A client belongs to one thread at a time. It fetches nothing ahead and keeps no key, which leaves you three duties:
 * - Some KMEs forget an unfetched key when the next is drawn. Draw one key for a peer at a time, and the next only
 *   when the handshake that uses it has ended. The client does not queue requests by peer.
 * - A KME gives each end a key once. Keep a key for as long as you may need it. After a failed handshake, draw anew
 *   unless muckle_conn_qkd_key_spent() says that the key may serve a second try.
 * - Some KMEs serve one ID to get_key_by_id again and again. Refuse used IDs, as libmuckle does.
 */
#ifndef MUCKLE_QKD_H
#define MUCKLE_QKD_H

#include <stddef.h>
#include <stdint.h>

#include <muckle/error.h>

#ifdef __cplusplus
extern "C" {
#endif

#define MUCKLE_QKD_CREDENTIAL_MAX 1048576 /* bytes of one file of certificates or keys */
#define MUCKLE_QKD_REQUESTS_MAX 16384     /* requests open at once on one client */
#define MUCKLE_QKD_URLS_MAX 8             /* of one KME */

typedef struct muckle_qkd muckle_qkd; /* a client of one KME */
typedef struct muckle_qkd_request muckle_qkd_request;

typedef struct muckle_qkd_key {
    char id[MUCKLE_QKD_ID_LEN + 1];
    uint8_t bytes[MUCKLE_QKD_KEY_LEN];
} muckle_qkd_key;

/*
 * For diagnosis only: KMEs fill this in loosely. Sizes are in bits. What the KME left out is -1 or "". Only the library
 * makes these, and later releases add members at the end.
 */
typedef struct muckle_qkd_status {
    int64_t key_size, stored_key_count, max_key_count, max_key_per_request, max_key_size, min_key_size;
    int64_t max_sae_id_count;
    const char *source_kme_id, *target_kme_id, *master_sae_id, *slave_sae_id; /* control characters are escaped */
} muckle_qkd_status;

/* ---- Settings. They cannot change after the first request: make a new client. ---- */

/* `url` is what precedes /api/v1/. */
MUCKLE_API muckle_result muckle_qkd_new(muckle_qkd **qkd, const char *url, muckle_error *err);
/*
 * Another address of the same KME, verified in the same way. A request starts at the URL that worked last, and moves on
 * when that fails; but a draw moves only if it was not sent, as it may else have spent a key.
 */
MUCKLE_API muckle_result muckle_qkd_add_url(muckle_qkd *qkd, const char *url, muckle_error *err);
/* Takes NULL. Cancels the open requests, and tells the loop to stop watching. Not for use inside a callback. */
MUCKLE_API void muckle_qkd_free(muckle_qkd *qkd);

/*
 * The KME is always verified: by a CA, by a pin, or by both. The system's CAs play no part. Credentials are the
 * contents of files, PEM or DER, and are checked at once.
 */
MUCKLE_API muckle_result muckle_qkd_add_server_ca(muckle_qkd *qkd, const void *certificates, size_t len,
                                                  muckle_error *err);
/*
 * Up to 8 public keys, one of which the KME must have. Each is a certificate, a public key, or the text
 * "sha256//<base64>" as curl takes it. With a pin, the URL's host need not be in the certificate.
 */
MUCKLE_API muckle_result muckle_qkd_add_server_pin(muckle_qkd *qkd, const void *pin, size_t len, muckle_error *err);
/* The name that the KME's certificate must carry, in place of the URL's host. */
MUCKLE_API muckle_result muckle_qkd_set_server_name(muckle_qkd *qkd, const char *name, muckle_error *err);
/* Our TLS certificate and key. `key` is NULL if `chain` holds it too, as PEM or PKCS#12. `passphrase` may be NULL. */
MUCKLE_API muckle_result muckle_qkd_set_identity(muckle_qkd *qkd, const void *chain, size_t chain_len, const void *key,
                                                 size_t key_len, const char *passphrase, muckle_error *err);

typedef enum muckle_qkd_option {
    MUCKLE_QKD_TIMEOUT_MS = 1,    /* for one request, with its queueing and retries: 1 to 3600000, default 5000 */
    MUCKLE_QKD_CONNECTIONS = 2,   /* kept-alive connections: 1 to 64, default 4; further requests wait their turn */
    MUCKLE_QKD_USE_GET = 3,       /* 1 asks for keys by GET, not POST */
    MUCKLE_QKD_INSECURE_HTTP = 4, /* 1 allows an http:// URL, on loopback alone */
    MUCKLE_QKD_SOCKET_MARK = 5,   /* SO_MARK for the connections, which takes CAP_NET_ADMIN; 0, the default, is none */
} muckle_qkd_option;
MUCKLE_API muckle_result muckle_qkd_set_option(muckle_qkd *qkd, muckle_qkd_option option, uint64_t value,
                                               muckle_error *err);
/* Says whether the settings are complete, without calling the KME. The first request checks this too. */
MUCKLE_API muckle_result muckle_qkd_check(const muckle_qkd *qkd, muckle_error *err);

/*
 * ---- Blocking requests. `peer_sae_id` names the other end. They fail with:
 *
 * MUCKLE_ERR_QKD         the KME has no such key, or none left     MUCKLE_ERR_IO         it cannot be reached
 * MUCKLE_ERR_UNTRUSTED   its certificate is not the one expected   MUCKLE_ERR_TIMEOUT    it did not answer in time
 * MUCKLE_ERR_REFUSED     it refuses our certificate or SAE         MUCKLE_ERR_MALFORMED  its reply is faulty
 * MUCKLE_ERR_QKD_REUSED  it gave as new an old key, or an old ID   MUCKLE_ERR_TRUNCATED  it broke off, or a proxy did
 */

/* Draws a new key (enc_keys). */
MUCKLE_API muckle_result muckle_qkd_get_key(muckle_qkd *qkd, const char *peer_sae_id, muckle_qkd_key *key,
                                            muckle_error *err);
/* Fetches the key that the peer drew (dec_keys). */
MUCKLE_API muckle_result muckle_qkd_get_key_by_id(muckle_qkd *qkd, const char *peer_sae_id, const char *key_id,
                                                  muckle_qkd_key *key, muckle_error *err);
/* The status holds until the client's next request. */
MUCKLE_API muckle_result muckle_qkd_get_status(muckle_qkd *qkd, const char *peer_sae_id,
                                               const muckle_qkd_status **status, muckle_error *err);
MUCKLE_API void muckle_qkd_key_wipe(muckle_qkd_key *key);

/* ---- Requests on your event loop. A client that has a loop takes no blocking requests. ---- */

enum {
    MUCKLE_QKD_READABLE = 1 << 0,
    MUCKLE_QKD_WRITABLE = 1 << 1,
};

/*
 * Watch `fd` for `events` (level-triggered) from now on; 0 means stop, as it may be closed next. `*slot` starts as NULL
 * and is yours until then. Return false if you cannot watch it, and its request will time out.
 */
typedef bool muckle_qkd_watch_fn(void *loop, int fd, unsigned events, void **slot);
/* Set the client's one timer to fire once, after `ms` (which may be 0); -1 stops it. */
typedef void muckle_qkd_timer_fn(void *loop, int64_t ms);
/* Neither function may call the client. */
MUCKLE_API muckle_result muckle_qkd_set_loop(muckle_qkd *qkd, muckle_qkd_watch_fn *watch, muckle_qkd_timer_fn *timer,
                                             void *loop, muckle_error *err);
/* Report an error on the socket as both events. */
MUCKLE_API void muckle_qkd_socket_ready(muckle_qkd *qkd, int fd, unsigned events);
MUCKLE_API void muckle_qkd_timer_fired(muckle_qkd *qkd);

/*
 * Called once, from one of the two functions above, with either a result or an error. Both hold for the call alone:
 * the key is wiped after it. The request is gone by then. You may start and cancel others from here.
 */
typedef void muckle_qkd_key_fn(void *user, const muckle_qkd_key *key, const muckle_error *err);
typedef void muckle_qkd_status_fn(void *user, const muckle_qkd_status *status, const muckle_error *err);

/* A NULL `key_id` draws a new key. `request` may be NULL. If the call fails, `done` is not called. */
MUCKLE_API muckle_result muckle_qkd_request_key(muckle_qkd *qkd, const char *peer_sae_id, const char *key_id,
                                                muckle_qkd_key_fn *done, void *user, muckle_qkd_request **request,
                                                muckle_error *err);
MUCKLE_API muckle_result muckle_qkd_request_status(muckle_qkd *qkd, const char *peer_sae_id, muckle_qkd_status_fn *done,
                                                   void *user, muckle_qkd_request **request, muckle_error *err);
/* Takes NULL. `done` is not called, and a key that the KME has already sent is lost. */
MUCKLE_API void muckle_qkd_cancel(muckle_qkd_request *request);

#ifdef __cplusplus
}
#endif

#endif

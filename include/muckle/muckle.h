/*
 * libmuckle: the Muckle# hybrid authenticated key exchange, with Muckle+ and Muckle as modes.
 *
 * The library does no I/O and reads no clock. You carry its bytes, and answer what muckle_conn_need() asks for.
 * Times are seconds since 1970. A connection belongs to one thread at a time. A state may be shared between threads,
 * and so may a configuration once it is complete. Every _free takes NULL, and may come in any order.
 */
#ifndef MUCKLE_MUCKLE_H
#define MUCKLE_MUCKLE_H

#include <stddef.h>
#include <stdint.h>

#include <muckle/error.h>

#ifdef __cplusplus
extern "C" {
#endif

#define MUCKLE_NAME_MAX 64       /* letters, digits, '.', '-' and '_', first a letter or digit; case is ignored */
#define MUCKLE_PURPOSE_MAX 32    /* the same characters, kept as given */
#define MUCKLE_PSK_MIN 32        /* bytes */
#define MUCKLE_PSK_MAX 256       /* bytes */
#define MUCKLE_RECORD_MAX 65536  /* bytes of data in one record */
#define MUCKLE_EXPORT_MAX 4096   /* bytes of one exported key, and of its context */
#define MUCKLE_STATE_MAX 1048576 /* bytes of one exported state */
#define MUCKLE_STAGE_ID_LEN 16
#define MUCKLE_QKD_NETWORKS_MAX 4

typedef struct muckle_config muckle_config; /* a node: its name, identity, trust and peers */
typedef struct muckle_peer muckle_peer;     /* the settings for one peer; lives as long as its configuration */
typedef struct muckle_state muckle_state;   /* what a node remembers of one peer */
typedef struct muckle_conn muckle_conn;

typedef enum muckle_policy {
    MUCKLE_REQUIRED = 0,
    MUCKLE_PREFERRED = 1,
    MUCKLE_OFF = 2, /* for QKD only */
} muckle_policy;

/* This library's version, and that of the OpenSSL it runs on, with AWS-LC's if it was built with that too. */
MUCKLE_API const char *muckle_version(void);
MUCKLE_API const char *muckle_crypto_version(void);

/* ---- Configuration. It cannot change once a connection has used it: make a new one. ---- */

MUCKLE_API muckle_result muckle_config_new(muckle_config **config, const char *name, muckle_error *err);
MUCKLE_API void muckle_config_free(muckle_config *config);

/*
 * Certificates, keys and CRLs are the contents of files, PEM or DER. `chain` and `keys` may be one and the same file.
 * A node may have two identities: one with KEM keys, for mode "kem", and one with signing keys, for mode "signature".
 */
MUCKLE_API muckle_result muckle_config_add_identity(muckle_config *config, const void *chain, size_t chain_len,
                                                    const void *keys, size_t keys_len, muckle_error *err);
MUCKLE_API muckle_result muckle_config_add_roots(muckle_config *config, const void *roots, size_t len,
                                                 muckle_error *err);
MUCKLE_API muckle_result muckle_config_add_crls(muckle_config *config, const void *crls, size_t len, muckle_error *err);
/*
 * A CA that revokes counts only with its CRL. This lets the CAs below the node's roots count without one, so that their
 * revocations go unseen. The CRLs that were added still count.
 */
MUCKLE_API muckle_result muckle_config_allow_missing_crls(muckle_config *config, muckle_error *err);
MUCKLE_API muckle_result muckle_config_add_peer(muckle_config *config, const char *name, muckle_peer **peer,
                                                muckle_error *err);
/* Says whether every peer has what its modes and policies need. The first connection checks this too. */
MUCKLE_API muckle_result muckle_config_check(const muckle_config *config, muckle_error *err);

/*
 * Lists are names between commas, in any letter case; NULL keeps what is set. An initiator uses the first of each, and
 * a responder accepts any. The defaults are "kem"; "ML-KEM-768", "X25519" and "AES-256-GCM, ChaCha20-Poly1305".
 */
MUCKLE_API muckle_result muckle_peer_set_modes(muckle_peer *peer, const char *modes, muckle_error *err);
MUCKLE_API muckle_result muckle_peer_set_suite(muckle_peer *peer, const char *kems, const char *classical_kems,
                                               const char *aeads, muckle_error *err);
/* The post-quantum algorithms allowed for the peer's long-term key (default all), and whether it must be hybrid. */
MUCKLE_API muckle_result muckle_peer_set_key_policy(muckle_peer *peer, const char *algorithms, bool hybrid_only,
                                                    muckle_error *err);
/* The default is MUCKLE_REQUIRED. The SAE IDs may be NULL with MUCKLE_OFF alone. */
MUCKLE_API muckle_result muckle_peer_set_qkd(muckle_peer *peer, muckle_policy policy, const char *own_sae_id,
                                             const char *peer_sae_id, muckle_error *err);
typedef struct muckle_qkd_network {
    const char *name; /* shaped like a node's. If there are several, each has the same name at both ends */
    const char *own_sae_id, *peer_sae_id;
} muckle_qkd_network;
/*
 * The same for 1 to MUCKLE_QKD_NETWORKS_MAX networks. A stage mixes a key from each, and stays secret while any one
 * holds. MUCKLE_REQUIRED asks for all of them, and MUCKLE_PREFERRED takes those that both ends can get.
 */
MUCKLE_API muckle_result muckle_peer_set_qkd_networks(muckle_peer *peer, muckle_policy policy,
                                                      const muckle_qkd_network *networks, size_t count,
                                                      muckle_error *err);
/* The default is MUCKLE_REQUIRED: refuse a peer with no state in common. MUCKLE_PREFERRED starts afresh with it. */
MUCKLE_API muckle_result muckle_peer_set_continuity(muckle_peer *peer, muckle_policy policy, muckle_error *err);
MUCKLE_API muckle_result muckle_peer_set_psk(muckle_peer *peer, const void *psk, size_t len, muckle_error *err);
/*
 * Trust for this peer alone. Once it has a root of its own, the node's roots no longer vouch for it. Its CRLs count
 * beside the node's.
 */
MUCKLE_API muckle_result muckle_peer_add_roots(muckle_peer *peer, const void *roots, size_t len, muckle_error *err);
MUCKLE_API muckle_result muckle_peer_add_crls(muckle_peer *peer, const void *crls, size_t len, muckle_error *err);
/* As muckle_config_allow_missing_crls(), for this peer under whichever roots vouch for it. */
MUCKLE_API muckle_result muckle_peer_allow_missing_crls(muckle_peer *peer, muckle_error *err);
/* Certificates that the peer need not send: one chain a call, 4 in all. They save bytes, and give no trust. */
MUCKLE_API muckle_result muckle_peer_add_certificates(muckle_peer *peer, const void *certificates, size_t len,
                                                      muckle_error *err);
/* Whether the peer's chain from the last stage also counts as known. The default is true. */
MUCKLE_API muckle_result muckle_peer_set_remember(muckle_peer *peer, bool remember, muckle_error *err);
/* For how long a full stage can be resumed, at most a week. The default, 0, allows no resumption. */
MUCKLE_API muckle_result muckle_peer_set_resumption(muckle_peer *peer, uint32_t seconds, muckle_error *err);

/* ---- State. Keep one object for each peer, and give that one to all its connections. ---- */

/* `stored` is what muckle_state_export() gave; NULL makes the empty state of a first contact. */
MUCKLE_API muckle_result muckle_state_new(muckle_state **state, const char *own_name, const char *peer_name,
                                          const void *stored, size_t len, muckle_error *err);
MUCKLE_API void muckle_state_free(muckle_state *state);
/*
 * Forgets the peer, so that one which has lost its state or came back from a backup is accepted once. End its
 * connections first. What stays is the proof that a backup asks for; the result says whether there is any to store.
 */
MUCKLE_API bool muckle_state_reset(muckle_state *state);
/* Versioned and checksummed, but secret. muckle_secret_free() wipes and frees it. */
MUCKLE_API muckle_result muckle_state_export(muckle_state *state, uint8_t **stored, size_t *len, muckle_error *err);
MUCKLE_API void muckle_secret_free(uint8_t *stored, size_t len);

/* ---- Connections ---- */

/*
 * `purpose` tells the responder what the stream is for; NULL or "" is a plain stream. It is sent in the clear, and
 * authenticated by the stage. Purposes that start with "muckle-" are this project's.
 */
MUCKLE_API muckle_result muckle_conn_initiate(muckle_conn **conn, muckle_config *config, const char *peer_name,
                                              const char *purpose, muckle_error *err);
MUCKLE_API muckle_result muckle_conn_respond(muckle_conn **conn, muckle_config *config, muckle_error *err);
MUCKLE_API void muckle_conn_free(muckle_conn *conn);

enum {
    MUCKLE_ESTABLISHED = 1 << 0, /* a stage was accepted: the peer is authenticated, and keys can be exported */
    MUCKLE_CAN_SEND = 1 << 1,    /* there are keys for sending, and we have not closed */
    MUCKLE_IN_STAGE = 1 << 2,    /* a stage is under way */
    MUCKLE_PROVEN = 1 << 3,      /* the latest m1 passed a MAC under shared state or a PSK; it may be a replay */
    MUCKLE_PEER_CLOSED = 1 << 4, /* the peer closed its direction, and all its data is taken */
    MUCKLE_FINISHED = 1 << 5,    /* both closed, and the peer took all our data: send the output, then free */
    MUCKLE_FAILED = 1 << 6,      /* for good: send the output, which holds the alert, then free */
};
MUCKLE_API unsigned muckle_conn_status(const muckle_conn *conn);
/* The first failure, or NULL. MUCKLE_ERR_USAGE and the results named below as harmless fail only their call. */
MUCKLE_API const muckle_error *muckle_conn_error(const muckle_conn *conn);
/*
 * The name is in lower case. A responder has both from m1 on (NULL before), as mere claims until MUCKLE_ESTABLISHED.
 * They last as long as the connection.
 */
MUCKLE_API const char *muckle_conn_peer_name(const muckle_conn *conn);
MUCKLE_API const char *muckle_conn_purpose(const muckle_conn *conn);

/*
 * The wire side. receive takes pieces of any size, and stops short while a need is open or data waits to be taken:
 * offer the rest again afterwards. Call receive_end once the transport has ended and all before it was used.
 * Pointers from output and data hold until the next call that changes the connection.
 */
MUCKLE_API muckle_result muckle_conn_receive(muckle_conn *conn, const void *bytes, size_t len, size_t *used);
MUCKLE_API muckle_result muckle_conn_receive_end(muckle_conn *conn);
MUCKLE_API const uint8_t *muckle_conn_output(const muckle_conn *conn, size_t *len);
MUCKLE_API void muckle_conn_output_taken(muckle_conn *conn, size_t len);

/* The application side. send stops short once 256 KiB of output wait. close ends our direction alone. */
MUCKLE_API muckle_result muckle_conn_send(muckle_conn *conn, const void *data, size_t len, size_t *used);
MUCKLE_API muckle_result muckle_conn_close(muckle_conn *conn);
MUCKLE_API const uint8_t *muckle_conn_data(const muckle_conn *conn, size_t *len);
MUCKLE_API void muckle_conn_data_taken(muckle_conn *conn, size_t len);
/* Fails the connection and alerts the peer. The peer learns `code`; `why` becomes our own error's text. */
MUCKLE_API void muckle_conn_abort(muckle_conn *conn, muckle_result code, const char *why);
/* Lets an initiator send right behind its MAC, when the responder is authenticated only implicitly. */
MUCKLE_API muckle_result muckle_conn_allow_early_data(muckle_conn *conn);
/* Frees the buffers that are empty. Worth a call when a connection goes idle. */
MUCKLE_API void muckle_conn_trim(muckle_conn *conn);

/* ---- What a stage needs. A need stays open until you answer it, abort its stage, or the connection fails. ---- */

typedef enum muckle_need {
    MUCKLE_NEED_NOTHING = 0, /* but for bytes from the peer */
    MUCKLE_NEED_STATE = 1,   /* muckle_conn_set_state() */
    MUCKLE_NEED_QKD_KEY = 2, /* muckle_conn_set_qkd_key() or muckle_conn_no_qkd_key(), once for each network */
    MUCKLE_NEED_WORK = 3,    /* muckle_conn_work() */
    MUCKLE_NEED_SAVE = 4,    /* export the state now, store it durably, then muckle_conn_saved() */
} muckle_need;
MUCKLE_API muckle_need muckle_conn_need(const muckle_conn *conn);

/*
 * Two results are harmless to an initiator, and leave the need open. MUCKLE_ERR_BUSY: another full stage runs on this
 * chain, so call again when it has ended. MUCKLE_ERR_RESUMPTION: there is nothing to resume from.
 */
MUCKLE_API muckle_result muckle_conn_set_state(muckle_conn *conn, muckle_state *state, int64_t now, muckle_error *err);
/*
 * The name of the network that the open need is for; "" after muckle_peer_set_qkd(). With `ahead` above 0, those that
 * will follow, so that you can ask all KMEs at once; then NULL. `key_id` may be NULL, and else gets what is said below.
 */
MUCKLE_API const char *muckle_conn_qkd_network(const muckle_conn *conn, size_t ahead, const char **key_id);
/* The ID that a responder must fetch (dec_keys). NULL for an initiator, which draws a new key (enc_keys). */
MUCKLE_API const char *muckle_conn_qkd_key_id(const muckle_conn *conn);
MUCKLE_API muckle_result muckle_conn_set_qkd_key(muckle_conn *conn, const char *key_id,
                                                 const uint8_t key[MUCKLE_QKD_KEY_LEN]);
/* The stage fails with `why`, unless both ends allow it to go without QKD. */
MUCKLE_API muckle_result muckle_conn_no_qkd_key(muckle_conn *conn, const char *why);
/*
 * For an initiator whose latest stage has failed: whether the key from this network, counted as you set them, is spent.
 * It is not if m1 got no answer or "busy", or if another network failed. Such a key may serve the next try with this
 * peer, and nothing else. If a stage had taken it, give it with the second function, which makes QKD not optional.
 */
MUCKLE_API bool muckle_conn_qkd_key_spent(const muckle_conn *conn, size_t network);
MUCKLE_API muckle_result muckle_conn_retry_qkd_key(muckle_conn *conn, const char *key_id,
                                                   const uint8_t key[MUCKLE_QKD_KEY_LEN]);
/* All public-key work happens in here, so that you can move it to another thread. */
MUCKLE_API muckle_result muckle_conn_work(muckle_conn *conn, int64_t now);
MUCKLE_API muckle_result muckle_conn_saved(muckle_conn *conn);
/* Has no effect: every connection asks for the saves that it needs, also outside a stage. */
MUCKLE_API void muckle_conn_allow_extra_saves(muckle_conn *conn);

/* ---- Stages ---- */

enum {
    MUCKLE_SOURCE_CLASSICAL = 1 << 0,
    MUCKLE_SOURCE_POST_QUANTUM = 1 << 1,
    MUCKLE_SOURCE_QKD = 1 << 2,
    MUCKLE_SOURCE_STATE = 1 << 3, /* a SecState that was not empty */
    MUCKLE_SOURCE_PSK = 1 << 4,
    MUCKLE_SOURCE_RESUMPTION = 1 << 5,
};

typedef struct muckle_message {
    const char *content; /* for people, such as "certificate" */
    bool from_initiator;
    uint32_t bytes;
} muckle_message;

typedef struct muckle_stage_key {
    const char *network, *id;
} muckle_stage_key;

/* The report of an accepted stage. Only the library makes these, and later releases add members at the end. */
typedef struct muckle_stage {
    uint64_t number;                 /* 1 for a connection's first */
    uint8_t id[MUCKLE_STAGE_ID_LEN]; /* a fingerprint of the keys: the same at both ends, and no secret */
    const char *mode, *kem, *classical_kem, *aead;
    const char *peer_key;   /* the post-quantum algorithm of the peer's long-term key; NULL with a PSK alone */
    bool peer_hybrid;       /* its classical key took part too */
    bool afresh;            /* there was state, but none in common */
    unsigned sources;       /* MUCKLE_SOURCE_ bits: what went into this stage */
    unsigned inherited;     /* for a resumed stage, what went into its parent */
    int64_t time;           /* when it was accepted */
    int64_t qkd_time;       /* the same for the stage that drew the newest QKD key it descends from; 0 for none */
    int64_t peer_not_after; /* when the peer's chain expires; 0 with a PSK alone */
    char qkd_key_id[MUCKLE_QKD_ID_LEN + 1]; /* the start of the first ID in qkd_keys, or empty */
    size_t message_count;
    const muckle_message *messages;
    size_t qkd_key_count; /* that went in, one from each network */
    const muckle_stage_key *qkd_keys;
} muckle_stage;

/* The latest accepted stage, or NULL. It is replaced only after a new MUCKLE_NEED_STATE. */
MUCKLE_API const muckle_stage *muckle_conn_stage(const muckle_conn *conn);
/* A key from the latest accepted stage. `label` has 1 to 255 bytes; label, context and length each change the key. */
MUCKLE_API muckle_result muckle_conn_export(const muckle_conn *conn, const char *label, const void *context,
                                            size_t context_len, uint8_t *key, size_t len);

/* Starts a later stage while data flows, or as responder asks for one. Does nothing while one is under way. */
MUCKLE_API muckle_result muckle_conn_rekey(muckle_conn *conn);
/*
 * Gives up the stage under way. A first stage takes the connection with it, and so does a later one whose initiator has
 * sent its MAC, since the peer may have switched keys.
 */
MUCKLE_API void muckle_conn_abort_stage(muckle_conn *conn, muckle_result code, const char *why);
/*
 * A later stage that lacks a QKD key or the like fails alone: its call returns MUCKLE_OK, and the connection keeps its
 * keys. This tells you so, once. When to try again, and how old keys may grow, is yours to decide.
 */
MUCKLE_API bool muckle_conn_take_stage_error(muckle_conn *conn, muckle_error *err);

typedef enum muckle_resume {
    MUCKLE_RESUME_NO = 0,
    MUCKLE_RESUME_WITHOUT_QKD = 1, /* draws no new QKD key */
    MUCKLE_RESUME_WITH_QKD = 2,
} muckle_resume;
/*
 * For an initiator, while it needs state. `how` holds for the later stages too. `parent` is the ID of a full
 * stage, for the next stage alone; NULL picks the newest.
 */
MUCKLE_API muckle_result muckle_conn_resume(muckle_conn *conn, muckle_resume how,
                                            const uint8_t parent[MUCKLE_STAGE_ID_LEN]);

/*
 * Whether this end keeps the connection's full stages to resume from; by default it does. A state keeps the newest
 * 1,024, so say no where many full stages would push out one that you need.
 */
MUCKLE_API void muckle_conn_set_resumable(muckle_conn *conn, bool resumable);

/*
 * Moves a connection to a new configuration. It fails if that would not have accepted its peer, as when revoked. The
 * suite and resumption are judged only for stages that are yet to be accepted.
 */
MUCKLE_API muckle_result muckle_conn_set_config(muckle_conn *conn, muckle_config *config, int64_t now);

#ifdef __cplusplus
}
#endif

#endif

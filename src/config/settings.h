/*
 * A node's muckle.conf, parsed, with every default filled in. docs/configuration.md describes each setting.
 * Durations are milliseconds, and names are in lower case. What was not set is NULL, an empty list or port 0.
 * Settings never change once read, and any thread may read or load them.
 */
#ifndef MUCKLE_CONFIG_SETTINGS_H
#define MUCKLE_CONFIG_SETTINGS_H

#include <muckle/muckle.h>

#include "config/bridges.h"
#include "config/card.h"
#include "config/key_service.h"
#include "sources/source.h"
#include "util/ini.h"

#define MUCKLE_INSTALLED_CONFIG "/etc/muckle/muckle.conf" /* the one that the systemd unit reads */
#define MUCKLE_NODE_PEERS_MAX 16384
#define MUCKLE_NODE_KMES_MAX 64
#define MUCKLE_NETWORKS_MAX MUCKLE_QKD_NETWORKS_MAX /* KMEs of one peer */
#define MUCKLE_KIND_QKD "qkd"
#define MUCKLE_KIND_MAX 32
#define MUCKLE_REKEY_DEFAULT (120 * MUCKLE_SECOND)
#define MUCKLE_REKEY_MIN 100
#define MUCKLE_REKEY_MAX MUCKLE_DAY
#define MUCKLE_EVERY_PEER "*" /* in a service's `allow` */

/* By muckle_policy, ending with NULL. */
extern const char *const muckle_policy_names[];

struct muckle_own_files {
    const char *certificate, *key, *card;
};

struct muckle_node_settings {
    struct muckle_ini_head head;
    const char *name;
    struct muckle_addresses listen;
    const char *certificate, *key, *signing_certificate, *signing_key, *key_passphrase_file;
    struct muckle_texts trust, crl;
    const char *card;                        /* its own */
    struct muckle_own_files written, former; /* see config/own_keys.h */
    const char *peer_dir, *state_dir, *control_socket;
    struct muckle_address metrics;
    uint64_t fwmark; /* 0 for none */
    uint64_t handshake_timeout, command_timeout;
    uint64_t max_forwarded;                            /* connections */
    uint64_t max_strangers, max_strangers_per_address; /* connections that are not yet authenticated */
    uint64_t stranger_kme_requests;                    /* a second */
    struct muckle_texts wg_command;                    /* words, with a NULL behind them */
};

enum muckle_kme_method {
    MUCKLE_KME_POST,
    MUCKLE_KME_GET
};

struct muckle_kme_settings {
    struct muckle_ini_head head;
    struct muckle_texts urls;
    const char *url; /* the first of them, or the only one in a record made from options */
    enum muckle_source protocol;
    const char *kind; /* of its keys, as the operator names it */
    const char *sae_id, *server_name;
    struct muckle_texts ca, pin;
    const char *certificate, *key, *passphrase_file;
    enum muckle_kme_method method;
    uint64_t timeout, connections;
    bool insecure_http;
    size_t peer_count; /* that take keys from it */
};

/* A QKD network that this node shares with a peer. Our own SAE ID in it is the KME's. */
struct muckle_network_settings {
    const struct muckle_kme_settings *kme;
    const char *sae_id; /* the peer's */
};

struct muckle_peer_settings {
    struct muckle_ini_head head; /* head.name is the peer's name */
    struct muckle_addresses addresses;

    const char *card;
    struct muckle_cards cards;              /* those of that file that count, oldest first */
    const struct muckle_card *retired_card; /* one that is still in the file, or NULL */
    struct muckle_texts trust, crl;

    const char *mode, *kem, *classical_kem, *aead, *key_algorithms; /* lists, as the library takes them */
    bool hybrid_only;
    const char *psk_file;
    struct muckle_texts known_certificates;
    bool remember_certificates;

    bool is_bridge; /* another peer's `via` names it */
    muckle_policy qkd, continuity;
    const char *sae_id; /* in each network for which sae_ids has none */
    struct muckle_texts kme_names, sae_ids;
    struct muckle_network_settings networks[MUCKLE_NETWORKS_MAX]; /* by the names of their KMEs, as at the peer */
    size_t network_count;                                         /* 0 only with qkd = off */
    const char *via_name;
    const struct muckle_peer_settings *via; /* whose network is the one above; NULL if no peer has that name */

    uint64_t rekey, rekey_volume, max_key_age, resumption_age;
    uint64_t max_forwarded; /* within the node's */

    const char *system_id;   /* these two are the key service's */
    uint64_t keys_per_stage; /* 0 if it is not set, or MUCKLE_INI_UNLIMITED */

    const char *key_file;
    struct muckle_texts key_command; /* words, with a NULL behind them */
    bool fence;
    const char *wireguard_interface;
    const char *wireguard_peer_key, *wireguard_own_key; /* base64, checked; with no own key, wg is asked for it */
    bool wireguard_end_session;
    const char *ipsec_connection, *ipsec_socket, *ipsec_interface;
    const char *macsec_interface;
};

struct muckle_forward_settings {
    struct muckle_ini_head head;
    struct muckle_address listen;
    const char *peer_name, *service;
    const struct muckle_peer_settings *peer;
    muckle_resume stage; /* MUCKLE_RESUME_NO is a full stage for each connection */
    uint64_t idle_timeout;
};

struct muckle_service_settings {
    struct muckle_ini_head head;
    struct muckle_address address;
    struct muckle_texts allow; /* sorted; ask muckle_service_allows() */
    uint64_t idle_timeout;
};

/* The arrays are in the file's order. */
struct muckle_settings {
    struct muckle_ini ini; /* ini.path is the file */
    struct muckle_node_settings *node;
    struct muckle_kme_settings *kmes;
    struct muckle_peer_settings *peers;
    const struct muckle_peer_settings *every_peer; /* [peer *] as it was written, or NULL */
    struct muckle_forward_settings *forwards;
    struct muckle_service_settings *services;
    struct muckle_key_service_settings *key_service; /* NULL without that section */
    struct muckle_sae_settings *saes;
    struct muckle_bridge_settings *bridges;
    const struct muckle_bridge_settings **bridges_by_pair;
    size_t kme_count, peer_count, forward_count, service_count, sae_count, bridge_count;
    struct muckle_texts wireguard_interfaces, macsec_interfaces; /* of all peers; one may stand more than once */
    uint64_t stamp;     /* muckle_credentials_stamp(), from before any of those files was read */
    uint64_t crl_stamp; /* muckle_crls_stamp(), likewise */
    uint64_t read_at;   /* uv_hrtime(), from before the text was read */
};
#define MUCKLE_SETTINGS MUCKLE_DEFER(muckle_settings_free) struct muckle_settings

/* Where the peers' cards come from. { 0 } reads them from their files. */
struct muckle_card_source {
    const struct muckle_settings *known; /* an earlier reading of the same sections; may be NULL */
    enum {
        MUCKLE_CARDS_ON_DISK,
        MUCKLE_CARDS_KNOWN,
        MUCKLE_CARDS_NEWEST, /* the same, once each peer has used its next card */
    } view;
    const struct muckle_card *const *given; /* sorted by name; each is its peer's only one, whatever the view */
    size_t given_count;
};

/* Reads this file, its drop-ins and the peers' cards. config/load.h reads the other files that they name. */
MUCKLE_MUST_USE muckle_result muckle_settings_read(struct muckle_settings **settings, const char *path,
                                                   muckle_error *err);
/* Reads the cards anew, but takes the settings as `current` read them, whatever has been edited since. */
MUCKLE_MUST_USE muckle_result muckle_settings_renew(struct muckle_settings **settings,
                                                    const struct muckle_settings *current, muckle_error *err);
/* How much a running node reads anew. */
enum muckle_reread {
    MUCKLE_REREAD_ALL,
    MUCKLE_REREAD_CREDENTIALS, /* as muckle_settings_renew() */
    MUCKLE_REREAD_CRLS,        /* when that has failed: the cards too stay as they were */
};
MUCKLE_MUST_USE muckle_result muckle_settings_reread(struct muckle_settings **settings,
                                                     const struct muckle_settings *current, enum muckle_reread what,
                                                     muckle_error *err);
/*
 * For each of the peers, whether its section is gone from files that are sound line by line, whatever else is wrong
 * with them. The caller frees it. NULL if that cannot be told.
 */
bool *muckle_settings_deleted_peers(const struct muckle_settings *current);
/* The settings as these files and cards would make them. The first file is the main one. */
MUCKLE_MUST_USE muckle_result muckle_settings_assemble(struct muckle_settings **settings,
                                                       const struct muckle_ini_file *files, size_t count,
                                                       const struct muckle_card_source *cards, muckle_error *err);
/* As many sections of all files as can be read, unchecked and with no index. Free `*settings` after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_settings_survey(struct muckle_settings **settings, const char *path,
                                                     muckle_error *err);
/* As much of [node] as can be read, to find the daemon of a faulty file. Free `*settings` after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_settings_skim(struct muckle_settings **settings, const char *path,
                                                   muckle_error *err);
/* Opens no file. */
MUCKLE_MUST_USE muckle_result muckle_settings_parse(struct muckle_settings **settings, const char *path,
                                                    struct muckle_bytes content, muckle_error *err);
/* Sets the pointer to NULL. */
void muckle_settings_free(struct muckle_settings **settings);

/* By name in any letter case, in logarithmic time; NULL if there is none. */
const struct muckle_peer_settings *muckle_settings_peer(const struct muckle_settings *settings, const char *name);
const struct muckle_service_settings *muckle_settings_service(const struct muckle_settings *settings, const char *name);
const struct muckle_kme_settings *muckle_settings_kme(const struct muckle_settings *settings, const char *name);
const struct muckle_sae_settings *muckle_settings_sae(const struct muckle_settings *settings, const char *name);
/* The place of that KME among the peer's networks, or -1. */
int muckle_peer_network(const struct muckle_peer_settings *peer, const char *kme_name);
/* For a name that a user typed: the error suggests the nearest. */
MUCKLE_MUST_USE muckle_result muckle_settings_need_peer(const struct muckle_settings *settings, const char *name,
                                                        const struct muckle_peer_settings **peer, muckle_error *err);
bool muckle_service_allows(const struct muckle_service_settings *service, const char *peer_name);

#endif

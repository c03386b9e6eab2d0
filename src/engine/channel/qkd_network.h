/* What the node knows of each KME, and of each QKD network that it shares with a peer: health, stock and used keys. */
#ifndef MUCKLE_ENGINE_CHANNEL_QKD_NETWORK_H
#define MUCKLE_ENGINE_CHANNEL_QKD_NETWORK_H

#include "engine/channel/node.h"
#include "qkd/used.h"

#define MUCKLE_STOCK_EVERY_MS 5000 /* at the most, for a link */

/* By its name, so it outlives reloads. */
struct muckle_kme_record {
    struct muckle_list link;
    char name[MUCKLE_NAME_MAX + 1];
    struct muckle_qkd_used used;
    uint64_t drawn, fetched, failures, empty_draws;
    muckle_error outage; /* its code is MUCKLE_OK while it answers */
    bool heard, gave_stage_key;
    uint64_t maker_known_for; /* the settings under which we have learnt `ours` */
    bool ours;                /* it is a Muckle# key service */
};

enum muckle_network_health {
    MUCKLE_NETWORK_UNKNOWN,
    MUCKLE_NETWORK_UP,
    MUCKLE_NETWORK_DOWN,    /* the KME does not answer */
    MUCKLE_NETWORK_EMPTY,   /* it has no key for the peer */
    MUCKLE_NETWORK_FAULTY,  /* it refuses us, or we refuse its keys */
    MUCKLE_NETWORK_LACKING, /* it did not have a key that the peer had drawn */
};

/* What a KME's status last said. Counts are in keys of 256 bits, and -1 where it does not say. */
struct muckle_stock {
    uint64_t asked_at, heard_at; /* the second of a failure too; 0 for never */
    int64_t count, keys, capacity;
    int64_t batch, min_bits, max_bits;
    enum muckle_qkd_maker maker;
    bool known, ever_known;
    bool drawn_since; /* it was last asked for */
    bool undisturbed; /* no draw overlapped that question */
    /* Some KMEs give a count that means nothing, so only one that has been seen to move can make a draw wait. */
    enum {
        MUCKLE_COUNT_UNPROVEN,
        MUCKLE_COUNT_LIVE,
        MUCKLE_COUNT_CONSTANT
    } trust;
};

/* One KME, for one peer. It outlives reloads that leave the two SAE IDs and the KME's URL alone. */
struct muckle_network_state {
    struct muckle_list link, trouble_link;
    struct muckle_remote *remote;
    struct muckle_kme_record *kme;
    uint64_t identity;

    enum muckle_network_health health;
    muckle_result code;
    char *cause; /* unless it is up or unknown; may be NULL */

    struct muckle_stock stock;
    struct muckle_stock_ask *asking;
    struct muckle_list calls; /* that wait for its answer */

    uint64_t stage_key_at, empty_at;
    unsigned draws, stage_draws; /* under way */
    bool next_is_late;
    uint8_t late_stages; /* a bit for each of the latest that found the network empty first */

    struct muckle_stage_draw *draw;
};

/* In the node. */
struct muckle_qkd_networks;
/* NULL without memory. */
struct muckle_qkd_networks *muckle_networks_new(struct muckle_node *node);
/* Takes NULL. */
void muckle_networks_free(struct muckle_qkd_networks *networks);

/* By its place in the peer's present settings. NULL, with the cause, if there is none or no memory. */
struct muckle_network_state *muckle_network_of(struct muckle_remote *remote, size_t index, muckle_error *err);
/* The same without making it. */
struct muckle_network_state *muckle_network_find(const struct muckle_remote *remote, size_t index);
/* Its place in the peer's present settings; MUCKLE_NETWORKS_MAX if a reload has taken it away. */
size_t muckle_network_index(const struct muckle_network_state *network);
/* NULL if it has never been called. */
const struct muckle_kme_record *muckle_kme_record_find(const struct muckle_node *node, const char *name);

/* Asks for the status now, unless that is under way. The answer rings the peer's pads. */
void muckle_network_ask_stock(struct muckle_network_state *network);
/* The same for each network of the peer that was last asked over `age` ago, as far as the KME is not busy with such. */
void muckle_networks_refresh(struct muckle_remote *remote, uint64_t age);

bool muckle_network_is_troubled(const struct muckle_network_state *network);
/* Its stages get their keys, but have to wait for them. */
bool muckle_network_is_short(const struct muckle_network_state *network);

/* For kme_call.c. */
struct muckle_first_keys *muckle_networks_first_keys(const struct muckle_node *node);
struct muckle_kme_call;
void muckle_network_note(const struct muckle_kme_call *call, const muckle_error *err);
uint64_t muckle_kme_identity(const struct muckle_kme_settings *kme);

#endif

/* The key service: the daemon as a source of keys. docs/key-service.md describes it. */
#ifndef MUCKLE_ENGINE_SERVICE_SERVICE_H
#define MUCKLE_ENGINE_SERVICE_SERVICE_H

#include "config/settings.h"
#include "engine/service/supply.h"
#include "keyapi/server.h"
#include "keyapi/waiting.h"

/* A certificate or PSK that an SAE of this node has shown. */
struct muckle_credential {
    struct muckle_credential *older;
    uint64_t number;
    struct muckle_proof proof;
    struct muckle_login psk; /* the proof's own copy */
    bool has_drawn;
};

/* An SAE at run time. It lasts through reloads for as long as it keeps its ID and its node. */
struct muckle_sae {
    struct muckle_party party;
    char id[MUCKLE_SERVED_ID_MAX + 1];
    const struct muckle_sae_settings *settings; /* NULL while it is being removed */
    uint64_t turn;                              /* when an order of its own was last begun */
    struct muckle_list pairs;

    /* Of this node. */
    uint64_t drawn, fetched, refused;
    bool kept_its_turn;                    /* since it last had an order's pads */
    struct muckle_credential *credentials; /* the first is the one that it last showed */
    uint8_t login[MUCKLE_RULES_LEN];       /* a digest of the part of the rules that tells it from a stranger */
    bool revoked;                          /* while it is judged: that one no longer passes */
    struct {
        const struct muckle_supply *to;
        uint64_t turn, at;
    } named; /* when we last sent its partners, for SKIP */

    /* At a peer. */
    struct muckle_supply *supply;
    struct muckle_list at_peer;
    size_t pair_count;
    size_t promised;            /* keys of its open orders */
    struct muckle_pile unnamed; /* what it drew by SKIP, which names no slave */
    uint64_t naming;            /* counts the lists of its partners that its node has sent */
};

/* What a configuration needs. Starts as { 0 }. */
struct muckle_service_plan {
    struct muckle_tls *tls;          /* NULL without a key service */
    uint8_t rules[MUCKLE_RULES_LEN]; /* see muckle_service_digest_rules() */
    struct muckle_sae **saes;        /* in the order of the settings */
    size_t sae_count;
    struct muckle_supply **supplies; /* the same for the peers; the owner fills it in */
};

struct muckle_service {
    uv_loop_t *loop;
    struct muckle_alarm *alarm;
    struct muckle_key_server server;
    const struct muckle_settings *settings;
    struct muckle_service_plan plan;

    struct muckle_list supplies, stirred; /* the second have something to say */
    struct muckle_list orders;
    void *pairs; /* a tree */
    struct muckle_waiting waiting;
    uint64_t turns, next_round;
    uint64_t expired, abandoned, lost_replies, wasted; /* for status: keys, orders, replies and QKD keys */
    uint64_t run;         /* random, to tell this run of the daemon from its earlier ones */
    uint64_t last_number; /* given to a basis or a credential */
    int64_t first_expiry; /* no basis expires before this */
    struct muckle_budget complaints;
    bool logs_no_keys; /* for the demo */
};

extern const struct muckle_keyapi_source muckle_service_source;

/* Reads no file, so the owner adds `tls`. Any thread may call it. Free the plan after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_service_plan(struct muckle_service_plan *plan,
                                                  const struct muckle_settings *settings, muckle_error *err);
void muckle_service_plan_free(struct muckle_service_plan *plan);
/* credentials.c, for a plan that has its `tls`: a digest of all that decides which SAE may draw for which. */
MUCKLE_MUST_USE muckle_result muckle_service_digest_rules(struct muckle_service_plan *plan,
                                                          const struct muckle_settings *settings, muckle_error *err);

/* NULL without memory. It serves nobody before its first commit. */
struct muckle_service *muckle_service_new(uv_loop_t *loop);
/* Takes over the plan. The settings must last until the next commit; those of the last are not read. */
void muckle_service_commit(struct muckle_service *service, struct muckle_service_plan *plan,
                           const struct muckle_settings *settings);
/* Judges the credentials of our SAEs again, as a commit does, and ends what was drawn with those that fail. */
void muckle_service_judge(struct muckle_service *service);
/* NULL if there is none. */
struct muckle_sae *muckle_service_sae(const struct muckle_service *service, struct muckle_bytes id);
/* Ends the SAE's orders and wipes its keys, here and at the peers. Gives how many waited here. */
size_t muckle_service_purge(struct muckle_service *service, struct muckle_sae *sae);
/*
 * Ends the connections and wipes the keys. Takes NULL. The server's workers are the owner's. Unless `handover` is NULL,
 * it first gets what the next run needs, and stays empty if that is nothing.
 */
void muckle_service_stop(struct muckle_service *service, struct muckle_buffer *handover);
/* handover.c. After the first commit; then judge each supply. Takes all or, if it gives false, no key. */
bool muckle_service_take_over(struct muckle_service *service, struct muckle_bytes handover);
void muckle_service_free(struct muckle_service *service);

/* status.c. NULL without a key service. */
json_t *muckle_service_status(const struct muckle_service *service);

#endif

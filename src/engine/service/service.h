/* The key service: the daemon as a source of keys. docs/key-service.md describes it. */
#ifndef MUCKLE_ENGINE_SERVICE_SERVICE_H
#define MUCKLE_ENGINE_SERVICE_SERVICE_H

#include "config/settings.h"
#include "engine/service/key_log.h"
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
    uint64_t turn;                              /* when an order of its own was last given a stage */

    /* Of this node. */
    uint64_t drawn, fetched, refused;
    struct muckle_credential *credentials; /* the first is the one that it last showed */
    struct muckle_sae **allowed;           /* so that a reload can tell which pairs it ends */
    size_t allowed_count;
    bool revoked; /* within a reload: the credential that it last showed no longer passes */

    /* At a peer. */
    struct muckle_supply *supply;
    size_t slaves;                 /* our SAEs that allow it */
    size_t promised;               /* keys of its open orders */
    struct muckle_buffer partners; /* our SAEs that its own node allows it, each behind its length */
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

    struct muckle_list supplies;
    struct muckle_list orders; /* of our own SAEs */
    struct muckle_waiting waiting;
    uint64_t turns, expired;
    uint64_t run;         /* random, to tell this run of the daemon from its earlier ones */
    uint64_t last_number; /* given to a basis or a credential */
    int64_t first_expiry; /* no basis expires before this */
    struct muckle_budget complaints;
    struct muckle_key_log log;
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
/* Ends the connections and wipes the keys. The server's workers are the owner's. Takes NULL. */
void muckle_service_stop(struct muckle_service *service);
void muckle_service_free(struct muckle_service *service);

/* status.c. NULL without a key service. */
json_t *muckle_service_status(const struct muckle_service *service);

#endif

/* What a node remembers of one peer, and the rules that keep its two SecState chains from forking. */
#ifndef MUCKLE_PROTOCOL_STATE_H
#define MUCKLE_PROTOCOL_STATE_H

#include <openssl/crypto.h>

#include "base/text.h"
#include "protocol/continuity.h"
#include "protocol/current.h"
#include "protocol/standing.h"

#define MUCKLE_USED_IDS_MAX 256 /* for each network */
#define MUCKLE_TICKETS_MAX 1024

/* A full stage that can be resumed. */
struct muckle_ticket {
    struct muckle_ticket *older;
    uint8_t id[MUCKLE_STAGE_ID_LEN];
    struct muckle_key RMS;
    struct muckle_standing standing;
    int64_t retired_at; /* when a second newer one came, under continuity required; or 0 */
};

struct muckle_state {
    atomic_uint holders;
    CRYPTO_RWLOCK *lock;
    char own_name[MUCKLE_NAME_MAX + 1], peer_name[MUCKLE_NAME_MAX + 1];

    struct muckle_chains chains;
    struct muckle_tokens tokens;
    struct muckle_chain remembered; /* the peer's, from the last full stage */
    struct muckle_buffer used_ids;  /* fingerprints of QKD keys' IDs, oldest first */
    struct muckle_ticket *tickets;  /* newest first */

    /* These are not stored. */
    bool outbound_busy, outbound_unsaved;
    bool current;                      /* it has accepted a stage since it was loaded */
    uint64_t moves;                    /* changes of the chains */
    uint64_t last_turn, accepted_turn; /* inbound stages, numbered as their m1 came */
};

/* A stage's place in a state. It starts as { 0 }. */
struct muckle_claim {
    muckle_state *state;
    bool outbound;  /* it runs on the outbound chain, alone */
    uint64_t turn;  /* it runs on the inbound chain, unless 0 */
    uint64_t moves; /* the state's, at m1 */
};

struct muckle_key_ids {
    size_t count;
    uint8_t items[MUCKLE_QKD_NETWORKS_MAX][MUCKLE_UUID_LEN]; /* as in `used_ids` */
};

/* What an accepted stage leaves behind. */
struct muckle_commit {
    const muckle_peer *peer;
    const struct muckle_key_ids *key_ids;
    /* The rest is for a full stage. */
    const struct muckle_key *SecState;
    const struct muckle_continuity *continuity;
    const struct muckle_key *seed; /* the initiator's of the new state, the responder's of U */
    const struct muckle_key *RMS;  /* NULL leaves no ticket */
    const uint8_t *id;
    const struct muckle_standing *standing;
};

/* One more share, for muckle_state_free() to end. */
muckle_state *muckle_state_hold(muckle_state *state);

void muckle_claim_start(struct muckle_claim *claim, muckle_state *state);
void muckle_claim_end(struct muckle_claim *claim);

/* False while another stage has the chain. `unsaved` says that the stored state may lag behind this one. */
bool muckle_claim_outbound(struct muckle_claim *claim, bool *unsaved);
/* Each gives the chains as they are at m1: the first to an initiator, and the second to a responder. */
void muckle_claim_chains(struct muckle_claim *claim, struct muckle_chains *chains);
void muckle_claim_inbound(struct muckle_claim *claim, struct muckle_chains *chains);
void muckle_claim_saved(const struct muckle_claim *claim);
MUCKLE_MUST_USE muckle_result muckle_claim_check(const struct muckle_claim *claim, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_claim_check_unmoved(const struct muckle_claim *claim, muckle_error *err);
/* Changes all or nothing. */
MUCKLE_MUST_USE muckle_result muckle_claim_commit(const struct muckle_claim *claim, const struct muckle_commit *commit,
                                                  muckle_error *err);

/* The peer has stored this inbound state, and with it `seed`, unless that is empty. */
void muckle_state_take_receipt(muckle_state *state, const struct muckle_key *SecState, const struct muckle_key *seed);
void muckle_state_tokens(muckle_state *state, struct muckle_tokens *tokens);
MUCKLE_MUST_USE muckle_result muckle_state_check_names(const muckle_state *state, const muckle_peer *peer,
                                                       muckle_error *err);
bool muckle_state_has_used(muckle_state *state, const uint8_t key_id[MUCKLE_UUID_LEN]);
void muckle_state_remembered(muckle_state *state, struct muckle_chain *chain);
/* Copies the ticket with this ID, or with NULL the newest, unless it is older than max_age. Erases those that are. */
bool muckle_state_find_ticket(muckle_state *state, const uint8_t *id, int64_t now, uint32_t max_age,
                              struct muckle_ticket *ticket);
void muckle_ticket_clear(struct muckle_ticket *ticket);

#endif

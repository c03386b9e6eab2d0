/*
 * Which states a full stage starts from, as its extensions say. "State" in docs/protocol.md has the rules, and
 * proof/spin checks them.
 *
 * Seeding rids both chains of the empty state in one stage: the other direction starts from a secret of this one.
 * Binding puts a state of each chain into every stage, so that a chain which stands still is no way in for an old copy.
 */
#ifndef MUCKLE_PROTOCOL_CONTINUITY_H
#define MUCKLE_PROTOCOL_CONTINUITY_H

#include <muckle/muckle.h>

#include "protocol/tokens.h"
#include "protocol/wire.h"

enum {
    MUCKLE_NEWER,
    MUCKLE_OLDER,
    MUCKLE_INBOUND_STATES
};

/* The SecStates that a node shares with one peer. */
struct muckle_chains {
    struct muckle_key outbound;                       /* of the chain on which we initiate */
    struct muckle_key former;                         /* the one before, which an m1 on its way to us may still name */
    struct muckle_key inbound[MUCKLE_INBOUND_STATES]; /* the older stays, since the peer may have missed our last MAC */
    bool peer_binds;                                  /* its last stage had the extension for binding */
};
#define MUCKLE_CHAINS MUCKLE_DEFER(muckle_chains_wipe) struct muckle_chains

static inline void muckle_chains_wipe(struct muckle_chains *chains)
{
    muckle_wipe(chains, sizeof *chains);
}

static inline bool muckle_chains_take_empty_state(const struct muckle_chains *chains)
{
    return chains->inbound[MUCKLE_NEWER].len == 0 || chains->inbound[MUCKLE_OLDER].len == 0;
}

/* Whether a peer with no state at all would be accepted. */
static inline bool muckle_chains_are_open(const struct muckle_chains *chains)
{
    return chains->outbound.len == 0 && muckle_chains_take_empty_state(chains);
}

/* Which state of the initiator's own chain the stage uses. */
enum muckle_own_state {
    MUCKLE_USES_OUTBOUND,
    MUCKLE_USES_OFFER, /* a seed, in place of an empty outbound state */
    MUCKLE_USES_FORMER,
    MUCKLE_USES_NONE /* the stage starts afresh */
};

/* What an end says of itself in a stage afresh. The numbers are on the wire. */
enum muckle_condition {
    MUCKLE_HAS_STATE = 0,
    MUCKLE_HAS_NO_STATE = 1,
    MUCKLE_IS_BEHIND = 2,
};

struct muckle_verdict_afresh {
    bool refuses;
    enum muckle_condition condition;
};

/* It starts as { 0 }. */
struct muckle_continuity {
    /* From m1. The IDs point into it. */
    bool open; /* the initiator still accepts the empty state from the responder */
    struct muckle_bytes offer_id, former_id, inbound_ids[MUCKLE_INBOUND_STATES];

    /* From m2. */
    bool binds;    /* both ends have the extension for binding */
    bool answered; /* a receipt follows the stage */
    bool reseeds;  /* the other chain has no common state, and starts from the seed of this stage */
    enum muckle_own_state uses;
    unsigned bound; /* which of the initiator's inbound states */

    struct muckle_chains chains; /* this end's, as they were at m1 */
    struct muckle_key U, W;      /* the stage's states, of the initiator's chain and of the other */

    /* From the notes. */
    bool behind; /* the peer has proved a token above our count */
    struct muckle_verdict_afresh ours, theirs;
    struct muckle_token received;
    struct muckle_key next_token_key;
};

static inline bool muckle_continuity_afresh(const struct muckle_continuity *continuity)
{
    return continuity->uses == MUCKLE_USES_NONE;
}

MUCKLE_MUST_USE muckle_result muckle_seed(struct muckle_prf *prf, struct muckle_key *seed,
                                          const struct muckle_key *SecState);
/* The seed that a node with these chains offers; empty if it has an outbound state, or nothing to seed from. */
MUCKLE_MUST_USE muckle_result muckle_offer(struct muckle_prf *prf, struct muckle_key *offer,
                                           const struct muckle_chains *chains);
MUCKLE_MUST_USE muckle_result muckle_state_id(struct muckle_prf *prf, uint8_t id[MUCKLE_STAGE_ID_LEN],
                                              const struct muckle_key *SecState);

/* The extensions of a full stage's m1 and m2. A reader fails `body`; it says whether it found the one for seeding. */
MUCKLE_MUST_USE muckle_result muckle_continuity_write_m1(const struct muckle_continuity *continuity,
                                                         struct muckle_prf *prf, struct muckle_buffer *extensions);
bool muckle_continuity_read_m1(struct muckle_continuity *continuity, struct muckle_bytes extensions,
                               struct muckle_reader *body);
void muckle_continuity_write_m2(const struct muckle_continuity *continuity, struct muckle_buffer *extensions);
void muckle_continuity_read_m2(struct muckle_continuity *continuity, bool afresh, struct muckle_bytes extensions,
                               struct muckle_reader *body);

#endif

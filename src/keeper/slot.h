/*
 * Keeps one output as it should be: with the key that it was last given while that is young enough, and with none
 * otherwise, whatever else changes it.
 */
#ifndef MUCKLE_KEEPER_SLOT_H
#define MUCKLE_KEEPER_SLOT_H

#include "engine/channel/backoff.h"
#include "engine/channel/node.h"
#include "keeper/outputs/output.h"
#include "util/note.h"

/* Of the stage that a key came from. */
struct muckle_key_facts {
    uint64_t time; /* on the loop's clock; 0 for no key */
    uint8_t id[MUCKLE_STAGE_ID_LEN];
    unsigned sources;
    int64_t peer_not_after;
    char mode[16], kem[32];
};

/* Starts as { 0 }. */
struct muckle_slot_key {
    struct muckle_key_facts facts;
    uint8_t bytes[MUCKLE_OUTPUT_KEY_LEN];
    struct muckle_buffer context;
    bool agreed; /* both ends have reported it */
};

enum muckle_slot_state {
    MUCKLE_SLOT_TAINTED,     /* it may hold anything, and waits for its withdrawal */
    MUCKLE_SLOT_WITHDRAWING, /* the row's step of that name runs; so too for the other two that end in -ing */
    MUCKLE_SLOT_EMPTY,
    MUCKLE_SLOT_INSTALLING,
    MUCKLE_SLOT_LOADED, /* it has the key, but does not use it yet */
    MUCKLE_SLOT_ACTIVATING,
    MUCKLE_SLOT_KEYED,
    MUCKLE_SLOT_LAPSED,  /* something else took the key away, and it waits to be mended */
    MUCKLE_SLOT_MENDING, /* does the key still fit? If so, it is installed again */
};

struct muckle_slot {
    struct muckle_output *output;
    struct muckle_remote *remote;
    struct muckle_setup *setup; /* what the output points into */
    enum muckle_slot_state state;

    struct muckle_slot_key next, in_flight, kept; /* on a key's way in. `kept` is there to mend with */
    struct muckle_key_facts held;                 /* of the oldest key of ours that may still be in use */
    struct muckle_note *failure;                  /* the keyring's, for the first one of a rekey */

    bool doomed;      /* what it holds must go */
    bool leaving;     /* and the output is no longer ours */
    bool wants_stage; /* only a new stage can key it */
    bool replaces;    /* the latest install began in place of a withdrawal that failed */
    bool used;        /* `held` has been in use, and not merely loaded */
    bool unused;      /* its latest key could not be put to use */
    enum muckle_reading logged;
    unsigned last_tries;
    uint64_t step_began, retry_at, complained_at;
    struct muckle_backoff backoff;
};

/* For the peer's present settings. Call muckle_slot_run() whenever `alarm` rings. NULL without memory or threads. */
struct muckle_slot *muckle_slot_new(const struct muckle_output_kind *kind, struct muckle_outputs *outputs,
                                    struct muckle_remote *remote, struct muckle_alarm *alarm,
                                    struct muckle_note *failure);
/* Takes NULL. No step may be running. */
void muckle_slot_free(struct muckle_slot *slot);
void muckle_slot_run(struct muckle_slot *slot);

void muckle_slot_key_clear(struct muckle_slot_key *key);
void muckle_slot_fail(struct muckle_slot *slot, const muckle_error *err);
void muckle_slot_withdraw(struct muckle_slot *slot);
/* A slot that is leaving has ended once it is empty, or has tried often enough. */
bool muckle_slot_ended(const struct muckle_slot *slot);

/* Whether the newest key is still on its way in, or into use. */
bool muckle_slot_busy(const struct muckle_slot *slot);
/* The key of ours that the output holds, as far as is known; NULL for none. */
const struct muckle_key_facts *muckle_slot_held(const struct muckle_slot *slot);
/* NULL if the output holds the key that it should; otherwise what is wrong. */
const char *muckle_slot_trouble(const struct muckle_slot *slot);

#endif

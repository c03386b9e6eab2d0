/*
 * Keeps one output as it should be: with the key that it was last given while that is young enough, and with none
 * otherwise, whatever else changes it.
 */
#ifndef MUCKLE_KEEPER_SLOT_H
#define MUCKLE_KEEPER_SLOT_H

#include "io/backoff.h"
#include "keeper/outputs/output.h"

/* Starts as { 0 }. */
struct muckle_slot_key {
    struct muckle_key_facts facts;
    uint8_t bytes[MUCKLE_OUTPUT_KEY_LEN];
    struct muckle_buffer context;
    bool agreed; /* both ends have reported it */
};

enum muckle_slot_state {
    /* What it holds must go. */
    MUCKLE_SLOT_TAINTED, /* it may hold anything, and waits for its withdrawal */
    MUCKLE_SLOT_WITHDRAWING,
    MUCKLE_SLOT_ENDING_INSTALL, /* the withdrawal waits for the step that was running */
    MUCKLE_SLOT_ENDING_ACTIVATION,

    MUCKLE_SLOT_EMPTY,
    MUCKLE_SLOT_INSTALLING,
    MUCKLE_SLOT_REPLACING, /* installing, over a key that could not be withdrawn */
    MUCKLE_SLOT_LOADED,    /* it has the key, but does not use it yet */
    MUCKLE_SLOT_ACTIVATING,
    MUCKLE_SLOT_KEYED,
    MUCKLE_SLOT_LAPSED,    /* something else took the key away, and it waits to be repaired */
    MUCKLE_SLOT_REBINDING, /* does the key still fit? If so, it is installed again */
};

/* Which key of ours the output has put to use, and not merely loaded. */
enum muckle_slot_use {
    MUCKLE_USES_NONE,
    MUCKLE_USES_KEPT,
    MUCKLE_USES_OLDER, /* it could not use the latest */
};

/* What slots tell their owner. Starts as { 0 }. */
struct muckle_slot_news {
    char *failure;   /* the first with a new key, for the owner to free */
    uint64_t wishes; /* how often one could be keyed only by a new stage */
};

struct muckle_slot {
    struct muckle_output *output;
    struct muckle_slot_news *news;
    /* The newest settings. The output takes them over between two steps. */
    const struct muckle_node_settings *node;
    const struct muckle_peer_settings *peer;

    enum muckle_slot_state state;
    enum muckle_slot_use use;
    struct muckle_slot_key next, in_flight, kept; /* on a key's way in. `kept` is there to repair with */
    struct muckle_key_facts held;                 /* of the oldest key of ours that may still be in use */

    bool leases;   /* it has put a key of ours to use, and none was withdrawn since, so the fence may be open */
    bool leaving;  /* the settings no longer name the output */
    bool unfenced; /* its fence has failed, and the log says so */
    unsigned last_tries;
    enum muckle_reading logged;
    uint64_t step_began, retry_at, complained_at;
    struct muckle_backoff backoff;
};

/* Takes over the output, which may be NULL. Call muckle_slot_run() whenever its alarm rings. NULL without memory. */
struct muckle_slot *muckle_slot_new(struct muckle_output *output, struct muckle_slot_news *news);
/* Takes NULL. No step may be running. */
void muckle_slot_free(struct muckle_slot *slot);
void muckle_slot_run(struct muckle_slot *slot);

void muckle_slot_key_clear(struct muckle_slot_key *key);
void muckle_slot_fail(struct muckle_slot *slot, const muckle_error *err);
void muckle_slot_withdraw(struct muckle_slot *slot);
/* Withdraws for good. The slot has ended once it is empty, or has tried often enough. */
void muckle_slot_leave(struct muckle_slot *slot);
bool muckle_slot_ended(const struct muckle_slot *slot);

/* Whether the newest key is still on its way in, or into use. */
bool muckle_slot_busy(const struct muckle_slot *slot);
/* Whether what it holds must go. */
bool muckle_slot_doomed(const struct muckle_slot *slot);
/* The key of ours that the output holds, as far as is known; NULL for none. */
const struct muckle_key_facts *muckle_slot_held(const struct muckle_slot *slot);
/* NULL if the output holds the key that it should; otherwise what is wrong. */
const char *muckle_slot_trouble(const struct muckle_slot *slot);

#endif

/* A peer's outputs, each in a slot: gives them the keys of a stage, and says how they stand as a whole. */
#ifndef MUCKLE_ENGINE_LINK_KEYRING_H
#define MUCKLE_ENGINE_LINK_KEYRING_H

#include "keeper/slot.h"

/* What two ends compare, to learn that they have bound the same things into their keys. By a row's check_number. */
struct muckle_checks {
    bool given[MUCKLE_OUTPUT_KINDS_MAX];
    uint8_t values[MUCKLE_OUTPUT_KINDS_MAX][MUCKLE_OUTPUT_CHECK_LEN];
};

struct muckle_keyring {
    struct muckle_remote *remote;
    struct muckle_outputs *outputs;
    struct muckle_alarm *alarm, *news;
    struct muckle_slot *slots[MUCKLE_OUTPUT_KINDS_MAX]; /* in the table's order; NULL for one that is not set */

    struct muckle_key_facts newest;
    bool exported[MUCKLE_OUTPUT_KINDS_MAX];
    struct muckle_checks checks;
    struct muckle_note failure; /* the first with the newest */

    uint64_t past_lapses; /* of slots that have ended */
    bool closing, left_a_key;
};

/* Rings `news` when it has run. NULL without memory. */
struct muckle_keyring *muckle_keyring_new(struct muckle_remote *remote, struct muckle_outputs *outputs,
                                          struct muckle_alarm *news);
/* Takes NULL. */
void muckle_keyring_free(struct muckle_keyring *keyring);

/* A rekey: call `begin` for the stage accepted at `time`, `export` until it gives true, and `agree` if both report. */
void muckle_keyring_begin(struct muckle_keyring *keyring, const muckle_stage *stage, uint64_t time);
bool muckle_keyring_export(struct muckle_keyring *keyring, const muckle_conn *conn);
void muckle_keyring_agree(struct muckle_keyring *keyring);
/* After each of the last two: MUCKLE_ERR_BUSY until each output has done its part or failed. */
muckle_result muckle_keyring_result(const struct muckle_keyring *keyring, muckle_error *err);
/* Fails if both ends gave a check, and the two differ. */
muckle_result muckle_keyring_compare(const struct muckle_keyring *keyring, const struct muckle_checks *theirs,
                                     muckle_error *err);

void muckle_keyring_withdraw(struct muckle_keyring *keyring);
/* Call it after each reload. True if the outputs are other ones now; the old ones lose their keys by themselves. */
bool muckle_keyring_reconfigure(struct muckle_keyring *keyring);
/* Withdraws for good. */
void muckle_keyring_close(struct muckle_keyring *keyring);
bool muckle_keyring_closed(const struct muckle_keyring *keyring);

/* Whether an output's place is gone or does not answer, so that a stage would be wasted. */
bool muckle_keyring_lacks_a_place(const struct muckle_keyring *keyring);
/* True once for each time that an output needs a new stage. */
bool muckle_keyring_take_wish(struct muckle_keyring *keyring);
/* A row's call to the same row at the peer. The first gives a row's check_number once for each call, or -1. */
int muckle_keyring_take_call(struct muckle_keyring *keyring);
void muckle_keyring_hear_call(struct muckle_keyring *keyring, unsigned number);

/* The oldest key that an output holds. NULL if one holds none, unless another's is overdue. */
const struct muckle_key_facts *muckle_keyring_held(const struct muckle_keyring *keyring);
/* Fails unless each output holds the key that it should. */
muckle_result muckle_keyring_health(const struct muckle_keyring *keyring, muckle_error *err);
uint64_t muckle_keyring_lapses(const struct muckle_keyring *keyring);

#endif

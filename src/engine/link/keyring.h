/* A peer's outputs as the engine sees them: it gives the keeper the keys of a stage, and holds its last report. */
#ifndef MUCKLE_ENGINE_LINK_KEYRING_H
#define MUCKLE_ENGINE_LINK_KEYRING_H

#include "engine/keeper_client.h"

/* What two ends compare, to learn that they have bound the same things into their keys. By an output's check_number. */
struct muckle_checks {
    bool given[MUCKLE_OUTPUT_KINDS_MAX];
    uint8_t values[MUCKLE_OUTPUT_KINDS_MAX][MUCKLE_OUTPUT_CHECK_LEN];
};

struct muckle_keyring {
    struct muckle_remote *remote;
    struct muckle_keeper_client *client;
    struct muckle_alarm *news;

    struct muckle_key_facts newest;
    uint64_t request, bind; /* the last of all, and that of the newest stage */
    bool exported[MUCKLE_OUTPUT_KINDS_MAX], offered[MUCKLE_OUTPUT_KINDS_MAX];
    bool awaits_offer;
    struct muckle_buffer offers; /* the peer's, for the newest stage: each is check_number u8 ‖ offer<1> */
    struct muckle_checks checks;

    /* What the link asks of the report at each ping, which would else be parsed each time. */
    struct {
        bool is_sound, lacks_a_place, may_ask_to_dial;
        uint64_t wishes;
    } gist;
    struct muckle_buffer report;
    uint64_t wishes, dial_requests[MUCKLE_OUTPUT_KINDS_MAX]; /* as far as they have been taken */
    uint64_t changed_by;                                     /* the client's last reading that had other outputs */
};

/* Rings `news` after each report. NULL without memory. */
struct muckle_keyring *muckle_keyring_new(struct muckle_remote *remote, struct muckle_keeper_client *client,
                                          struct muckle_alarm *news);
/* Takes NULL. */
void muckle_keyring_free(struct muckle_keyring *keyring);
/* False without memory. */
bool muckle_keyring_take_report(struct muckle_keyring *keyring, struct muckle_bytes report);
/* The last report. For a peer with no outputs, `held` is the stage that its forwards resume from. */
void muckle_keyring_report(const struct muckle_keyring *keyring, struct muckle_report *report);

/* A rekey: call `begin` for the stage accepted at `time`, `export` until it gives true, and `agree` if both report. */
void muckle_keyring_begin(struct muckle_keyring *keyring, const muckle_stage *stage, uint64_t time);
bool muckle_keyring_export(struct muckle_keyring *keyring, const muckle_conn *conn, bool peer_reported);
void muckle_keyring_agree(struct muckle_keyring *keyring);
/* After each of the last two: MUCKLE_ERR_BUSY until each output has done its part or failed. */
muckle_result muckle_keyring_result(const struct muckle_keyring *keyring, muckle_error *err);
/* Fails if both ends gave a check, and the two differ. */
muckle_result muckle_keyring_compare(const struct muckle_keyring *keyring, const struct muckle_checks *theirs,
                                     muckle_error *err);
/* While it exports. The first gives each offer of our outputs once, with its check_number, and then -1. */
int muckle_keyring_take_offer(struct muckle_keyring *keyring, struct muckle_bytes *offer);
void muckle_keyring_hear_offer(struct muckle_keyring *keyring, unsigned number, struct muckle_bytes offer);

void muckle_keyring_withdraw(struct muckle_keyring *keyring);
/* Whether the reload that is being committed gives the peer other outputs. The old ones lose their keys. */
bool muckle_keyring_has_changed(const struct muckle_keyring *keyring);

/* Whether an output's place is gone or does not answer, so that a stage would be wasted. */
bool muckle_keyring_lacks_a_place(const struct muckle_keyring *keyring);
/* True once for each time that an output needs a new stage. */
bool muckle_keyring_take_wish(struct muckle_keyring *keyring);
/* An output asks the same output at the peer to dial. The first gives its check_number once for each time, or -1. */
int muckle_keyring_take_dial_request(struct muckle_keyring *keyring);
void muckle_keyring_hear_dial_request(struct muckle_keyring *keyring, unsigned number);
/* Fails unless each output holds the key that it should. */
muckle_result muckle_keyring_health(const struct muckle_keyring *keyring, muckle_error *err);

#endif

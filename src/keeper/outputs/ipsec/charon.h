/* Keeps a view of one connection up to date. Each look is a fixed series of requests, which may load a key. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_CHARON_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_CHARON_H

#include "keeper/outputs/ipsec/queue.h"
#include "keeper/outputs/ipsec/vici.h"
#include "keeper/outputs/ipsec/view.h"
#include "keeper/outputs/output.h"

#define MUCKLE_CHARON_SILENT "charon does not answer; see its log"

#define MUCKLE_CHARON_PATIENCE_MS 60000 /* with work that charon is still doing, such as an authentication */

/* Which IKE SAs a look lists. Each takes more of charon's time than the one before. */
enum muckle_listing {
    MUCKLE_LIST_IDLE,     /* those of the connection that charon is not working on. It never has to wait */
    MUCKLE_LIST_COMPLETE, /* all of the connection. Orders may follow only such a look */
    MUCKLE_LIST_OTHERS,   /* those of other connections too */
};

struct muckle_charon {
    struct muckle_output *output;
    struct muckle_vici vici;
    struct muckle_ipsec_turn turn;
    struct muckle_ipsec_view view;
    muckle_error trouble; /* why the last look failed */
    char daemon[32], version[32];

    /* For the next look. */
    uint64_t look_at;
    enum muckle_listing to_list;
    bool thorough;                          /* also look at the other connections */
    bool loads;                             /* output->key, unless charon holds it */
    const struct muckle_ipsec_names *names; /* what that key is bound to */

    uint64_t begun, ended; /* looks */
    bool stirred;          /* an SA has come or gone since the last look began */

    size_t request; /* in the series */
    bool looking, looks_thoroughly;
    enum muckle_listing lists;
    enum muckle_ipsec_lock lock; /* that the request takes, from when it begins to wait for its turn */
    uint64_t asked_at;           /* or began that wait */
    uint64_t alive_at;           /* when charon last answered a probe */
    struct muckle_buffer orders;
    uint8_t key[MUCKLE_OUTPUT_KEY_LEN]; /* as last loaded */
};

/* False without memory. */
bool muckle_charon_open(struct muckle_charon *charon, struct muckle_output *output,
                        const struct muckle_ipsec_names *names);
/* Call it whenever the output's alarm rings. True when a look has just ended, well or with `trouble`. */
bool muckle_charon_run(struct muckle_charon *charon);
void muckle_charon_close(struct muckle_charon *charon);
/* True once an answer is later than a reading may be. */
bool muckle_charon_is_late(const struct muckle_charon *charon);
/* Whether a request waits for a charon that is busy with some IKE SA, but answers. */
bool muckle_charon_is_held_up(const struct muckle_charon *charon);
/* Whether charon holds output->key, as of the last look. */
bool muckle_charon_holds_key(const struct muckle_charon *charon);

/* Orders go out before the next look. Their answers prove nothing, so only a look shows what came of them. */
void muckle_charon_terminate(struct muckle_charon *charon, const struct muckle_ipsec_sa *sa); /* NULL for all */
void muckle_charon_reauthenticate(struct muckle_charon *charon, const struct muckle_ipsec_sa *sa);
void muckle_charon_initiate(struct muckle_charon *charon, uint64_t children);

#endif

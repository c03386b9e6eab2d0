/* Keeps a view of one connection up to date. Each look is a fixed series of requests, which may load a key. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_CHARON_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_CHARON_H

#include "keeper/outputs/ipsec/view.h"
#include "keeper/outputs/output.h"
#include "keeper/outputs/ipsec/vici.h"

#define MUCKLE_CHARON_SILENT "charon does not answer; see its log"

/* Starts as { 0 } but for `output` and `names`. */
struct muckle_charon {
    struct muckle_output *output;
    struct muckle_vici vici;
    struct muckle_ipsec_view view;
    muckle_error trouble; /* why the last look failed */
    char daemon[32], version[32];

    /* For the next look. */
    uint64_t look_at;
    bool thorough;                          /* also look at the other connections */
    bool loads;                             /* output->key, unless charon holds it */
    const struct muckle_ipsec_names *names; /* what that key is bound to */

    uint64_t begun, ended; /* looks */
    bool stirred;          /* an SA has come or gone since the last look began */

    size_t request; /* in the series */
    bool looking, looks_thoroughly;
    uint64_t asked_at;
    struct muckle_buffer orders;
    uint8_t key[MUCKLE_OUTPUT_KEY_LEN]; /* as last loaded */
};

/* Call it whenever the output's alarm rings. True when a look has just ended, well or with `trouble`. */
bool muckle_charon_run(struct muckle_charon *charon);
void muckle_charon_close(struct muckle_charon *charon);
/* True once an answer is later than a reading may be. */
bool muckle_charon_is_late(const struct muckle_charon *charon);
/* Whether charon holds output->key, as of the last look. */
bool muckle_charon_holds_key(const struct muckle_charon *charon);

/* Orders go out before the next look. Their answers prove nothing, so only a look shows what came of them. */
void muckle_charon_terminate(struct muckle_charon *charon, const struct muckle_ipsec_sa *sa); /* NULL for all */
void muckle_charon_reauthenticate(struct muckle_charon *charon, const struct muckle_ipsec_sa *sa);
void muckle_charon_initiate(struct muckle_charon *charon, uint64_t children);

#endif

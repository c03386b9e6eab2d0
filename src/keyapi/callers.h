/* What each SAE showed on its latest connection, for the operator. It lasts through reloads that keep the SAE. */
#ifndef MUCKLE_KEYAPI_CALLERS_H
#define MUCKLE_KEYAPI_CALLERS_H

#include "io/list.h"
#include "keyapi/tls.h"

/* When an expiry was last announced. Starts as { 0 }. */
struct muckle_notice {
    int64_t expires;
    uint64_t time;
    bool expired;
};

struct muckle_caller {
    char sae[MUCKLE_SAE_ID_MAX + 1]; /* first, as the key of the tree */
    struct muckle_list link;
    struct muckle_hop hop;
    int64_t not_after;           /* of its certificates; 0 for a PSK */
    struct muckle_notice notice; /* for whoever announces that date */
};

struct muckle_callers {
    void *by_sae;
    struct muckle_list all; /* the owner initialises it */
};

/* Without memory, the SAE stays unknown. */
void muckle_callers_note(struct muckle_callers *callers, const char *sae, const struct muckle_proof *proof);
/* NULL for an SAE that has not called. */
const struct muckle_caller *muckle_callers_find(const struct muckle_callers *callers, const char *sae);
/* Forgets those that these credentials do not have; with NULL, all. */
void muckle_callers_prune(struct muckle_callers *callers, const struct muckle_tls *tls);

#endif

#include "keyapi/callers.h"

#include <search.h>
#include <stdio.h>
#include <stdlib.h>

static int compare_ids(const void *a, const void *b)
{
    return strcmp(a, b);
}

static struct muckle_caller *find(const struct muckle_callers *callers, const char *sae)
{
    struct muckle_caller *const *place = tfind(sae, &callers->by_sae, compare_ids);

    return place != NULL ? *place : NULL;
}

const struct muckle_caller *muckle_callers_find(const struct muckle_callers *callers, const char *sae)
{
    return find(callers, sae);
}

static struct muckle_caller *add(struct muckle_callers *callers, const char *sae)
{
    struct muckle_caller *caller = calloc(1, sizeof *caller);

    if (caller == NULL)
        return NULL;
    snprintf(caller->sae, sizeof caller->sae, "%s", sae);
    if (tsearch(caller, &callers->by_sae, compare_ids) == NULL) {
        free(caller);
        return NULL;
    }
    muckle_list_append(&callers->all, &caller->link);
    return caller;
}

void muckle_callers_note(struct muckle_callers *callers, const char *sae, const struct muckle_proof *proof)
{
    struct muckle_caller *caller = find(callers, sae);

    if (caller == NULL && (caller = add(callers, sae)) == NULL)
        return;
    caller->hop = proof->hop;
    caller->not_after = proof->not_after;
}

void muckle_callers_prune(struct muckle_callers *callers, const struct muckle_tls *tls)
{
    MUCKLE_EACH (item, &callers->all) {
        struct muckle_caller *caller = MUCKLE_OWNER(item, struct muckle_caller, link);
        if (tls != NULL && muckle_tls_has_sae(tls, caller->sae))
            continue;
        tdelete(caller, &callers->by_sae, compare_ids);
        muckle_list_remove(item);
        free(caller);
    }
}

#include "util/saved_error.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void muckle_error_save(struct muckle_saved_error *saved, const muckle_error *err)
{
    muckle_saved_error_clear(saved);
    if (err->code != MUCKLE_OK)
        *saved = (struct muckle_saved_error){ err->code, err->from_peer, strdup(err->text) };
}

const char *muckle_saved_text(const struct muckle_saved_error *saved)
{
    return saved->text != NULL ? saved->text : muckle_result_text(saved->code);
}

muckle_result muckle_error_restore(muckle_error *err, const struct muckle_saved_error *saved)
{
    if (err != NULL) {
        err->code = saved->code;
        err->from_peer = saved->from_peer;
        snprintf(err->text, sizeof err->text, "%s", muckle_saved_text(saved));
    }
    return saved->code;
}

void muckle_saved_error_clear(struct muckle_saved_error *saved)
{
    free(saved->text);
    *saved = (struct muckle_saved_error){ 0 };
}

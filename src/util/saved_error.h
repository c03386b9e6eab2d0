/* An error that is kept for later. A hub has several for each peer, so the text takes memory only while there is one.
 */
#ifndef MUCKLE_UTIL_SAVED_ERROR_H
#define MUCKLE_UTIL_SAVED_ERROR_H

#include "base/error.h"

/* Starts as { 0 }, which is no error. */
struct muckle_saved_error {
    muckle_result code;
    bool from_peer;
    char *text; /* NULL if there was no memory; read it with muckle_saved_text() */
};

/* Replaces what was saved. It cannot fail: without memory, the text becomes the phrase for the code. */
void muckle_error_save(struct muckle_saved_error *saved, const muckle_error *err);
const char *muckle_saved_text(const struct muckle_saved_error *saved);
/* Fills `err`, which may be NULL, and gives the code. */
muckle_result muckle_error_restore(muckle_error *err, const struct muckle_saved_error *saved);
void muckle_saved_error_clear(struct muckle_saved_error *saved);

#endif

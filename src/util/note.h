/* A failure to keep. A muckle_error has room for its text all the time, which adds up in a struct for each peer. */
#ifndef MUCKLE_UTIL_NOTE_H
#define MUCKLE_UTIL_NOTE_H

#include "base/error.h"

/* Starts as { 0 }, which is no failure. */
struct muckle_note {
    muckle_result code;
    char *text;
};

/* With no memory for the text, the phrase for the code stands in. */
void muckle_note_keep(struct muckle_note *note, const muckle_error *err);
void muckle_note_set(struct muckle_note *note, muckle_result code, const char *format, ...) MUCKLE_PRINTF(3);
void muckle_note_clear(struct muckle_note *note);
const char *muckle_note_text(const struct muckle_note *note);
/* Gives the code, and fills `err` if that is a failure. */
muckle_result muckle_note_recall(const struct muckle_note *note, muckle_error *err);

#endif

#include "util/note.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

void muckle_note_keep(struct muckle_note *note, const muckle_error *err)
{
    free(note->text);
    *note = (struct muckle_note){ err->code, err->code != MUCKLE_OK ? strdup(err->text) : NULL };
}

void muckle_note_set(struct muckle_note *note, muckle_result code, const char *format, ...)
{
    muckle_error err;
    va_list args;

    va_start(args, format);
    muckle_error_vset(&err, code, format, args);
    va_end(args);
    muckle_note_keep(note, &err);
}

void muckle_note_clear(struct muckle_note *note)
{
    free(note->text);
    *note = (struct muckle_note){ 0 };
}

const char *muckle_note_text(const struct muckle_note *note)
{
    const char *text = note->text != NULL ? note->text : muckle_result_text(note->code);

    return text != NULL ? text : "failed";
}

muckle_result muckle_note_recall(const struct muckle_note *note, muckle_error *err)
{
    return note->code == MUCKLE_OK ? MUCKLE_OK : muckle_fail(err, note->code, "%s", muckle_note_text(note));
}

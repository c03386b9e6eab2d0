/* New files and folders that stay only if all of them can be made. */
#ifndef MUCKLE_SITE_DRAFT_H
#define MUCKLE_SITE_DRAFT_H

#include <signal.h>

#include "util/file.h"
#include "util/ini.h"

/* Starts as { 0 }. From its first change to its end, the signals that would end us wait. */
struct muckle_draft {
    struct muckle_arena arena;
    struct muckle_texts made;
    bool kept; /* set this once all is well */
    sigset_t signals_before;
};
#define MUCKLE_DRAFT MUCKLE_DEFER(muckle_draft_end) struct muckle_draft

/* Makes what is missing of the path: the last folder with `access`, and those above it open to all. */
MUCKLE_MUST_USE muckle_result muckle_draft_folder(struct muckle_draft *draft, const char *path,
                                                  struct muckle_access access, muckle_error *err);
/* Overwrites nothing. */
MUCKLE_MUST_USE muckle_result muckle_draft_file(struct muckle_draft *draft, const char *path,
                                                const struct muckle_buffer *content, struct muckle_access access,
                                                muckle_error *err);
/* For a file or an empty folder that another function has just made. */
MUCKLE_MUST_USE muckle_result muckle_draft_adopt(struct muckle_draft *draft, const char *path, muckle_error *err);
/* The same beforehand. It does nothing if the path exists. */
MUCKLE_MUST_USE muckle_result muckle_draft_expect(struct muckle_draft *draft, const char *path, muckle_error *err);
/* Removes what was made, unless it is kept. */
void muckle_draft_end(struct muckle_draft *draft);

/* Replaces a file of the operator's. It keeps its owner and mode, and a link to it stays a link. */
MUCKLE_MUST_USE muckle_result muckle_rewrite(const char *path, const struct muckle_buffer *content, muckle_error *err);

/* Appends "name = value", in quotes if it needs them. Refuses a value that no line of a configuration can hold. */
MUCKLE_MUST_USE muckle_result muckle_put_setting(struct muckle_buffer *out, const char *name, const char *value,
                                                 muckle_error *err);

#endif

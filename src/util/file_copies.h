/* What a thread has read from files, so that it can be read again when the files have gone bad. It may be secret. */
#ifndef MUCKLE_UTIL_FILE_COPIES_H
#define MUCKLE_UTIL_FILE_COPIES_H

#include "crypto/buffer.h"

/* It starts as { 0 }. */
struct muckle_file_copies {
    void *tree;
    const struct muckle_file_copies *source; /* stands in for the files that it has, while these are made; or NULL */
};
void muckle_file_copies_free(struct muckle_file_copies *copies);

/* Until the end of the block, muckle_file_read() on this thread adds to `copies`. */
#define MUCKLE_COPYING_TO(copies)        \
    MUCKLE_DEFER(muckle_file_copies_end) \
    struct muckle_file_copies *copying __attribute__((unused)) = muckle_file_copies_begin(copies)
struct muckle_file_copies *muckle_file_copies_begin(struct muckle_file_copies *copies);
void muckle_file_copies_end(struct muckle_file_copies **copies);
/* NULL outside such a block. */
const struct muckle_file_copies *muckle_file_copies_now(void);

/* The content as it was read, with any flags; NULL if the file was not. */
const struct muckle_buffer *muckle_file_copy_of(const struct muckle_file_copies *copies, const char *path);

/* For util/file.c. The first gives NULL if the file itself must be read, and the second false without memory. */
const struct muckle_buffer *muckle_file_copy_find(const char *path, unsigned flags);
bool muckle_file_copy_add(const char *path, unsigned flags, struct muckle_bytes content);

#endif

/* Reading files within a limit, and writing them so that a crash leaves either the old or the new. */
#ifndef MUCKLE_UTIL_FILE_H
#define MUCKLE_UTIL_FILE_H

#include <limits.h>
#include <sys/types.h>

#include "crypto/buffer.h"

enum muckle_read_flags {
    MUCKLE_READ_PRIVATE = 1 << 0, /* refuse a file that other users can open */
    MUCKLE_READ_TEXT = 1 << 1,    /* give UTF-8 with no byte-order mark, and refuse NUL bytes */
    MUCKLE_READ_PEM = 1 << 2,     /* the same for a file with a byte-order mark; leave any other as it is */
    MUCKLE_READ_FRESH = 1 << 3,   /* neither use nor make one of util/file_copies.h */
};

/*
 * Fills an empty buffer, and puts a NUL behind its end. `what` names the file for messages, such as "private key".
 * Pipes work. A larger file than `limit` is MUCKLE_ERR_LIMIT; after MUCKLE_ERR_IO, errno holds the cause.
 */
MUCKLE_MUST_USE muckle_result muckle_file_read(struct muckle_buffer *out, const char *what, const char *path,
                                               size_t limit, unsigned flags, muckle_error *err);
/* The check of MUCKLE_READ_PRIVATE alone. */
MUCKLE_MUST_USE muckle_result muckle_file_check_private(const char *what, const char *path, muckle_error *err);

/*
 * A file that is replaced is first written under its name with this ending, where a crash may leave it. A new file has
 * no name until it is whole, so write a private key as a new file.
 */
#define MUCKLE_DRAFT_ENDING ".draft~"

enum muckle_write_flags {
    MUCKLE_WRITE_NEW = 0,          /* never overwrite; mode 0600 */
    MUCKLE_WRITE_REPLACE = 1 << 0, /* replace the file if it exists */
    MUCKLE_WRITE_PUBLIC = 1 << 1,  /* mode 0644 */
    MUCKLE_WRITE_INHERIT = 1 << 2, /* see muckle_file_inherit_owner() */
};

/* On success, the file and its name are on disk. Safe to call from any thread, with one writer for each path. */
MUCKLE_MUST_USE muckle_result muckle_file_write(const char *path, struct muckle_bytes content, unsigned flags,
                                                muckle_error *err);
/* Who owns a file, and its mode. An ID of -1 leaves ours. */
struct muckle_access {
    uid_t user;
    gid_t group;
    mode_t mode;
};
#define MUCKLE_OWN_ACCESS(mode) ((struct muckle_access){ (uid_t)-1, (gid_t)-1, (mode) })
/* The same write, for a file that has this access from the moment that it shows. */
MUCKLE_MUST_USE muckle_result muckle_file_write_as(const char *path, struct muckle_bytes content, unsigned flags,
                                                   struct muckle_access access, muckle_error *err);
/* Whether there is a plain file with just this content. */
bool muckle_file_holds(const char *path, struct muckle_bytes content);
/* As root, gives a file that we have just made to the owner of its folder, who could not use it otherwise. */
bool muckle_file_inherit_owner(int fd, const char *path);
/* As durable as a write. A file that is not there is no error. */
MUCKLE_MUST_USE muckle_result muckle_file_remove(const char *path, muckle_error *err);
/* The same for a rename, which replaces `to`. After a failure errno holds the cause. */
MUCKLE_MUST_USE muckle_result muckle_file_move(const char *from, const char *to, muckle_error *err);
/* For MUCKLE_DEFER. Takes -1, and keeps errno. */
void muckle_close(const int *fd);
/* For servers. The usual soft limit of 1,024 descriptors is for programs that use select(). */
void muckle_allow_many_files(void);
/* While off, this thread's writes do not wait for the disk. For many files that are easily made again. */
void muckle_file_set_durable(bool on);
/* Writes it all, through interruptions. On failure errno holds the cause. */
bool muckle_write_all(int fd, struct muckle_bytes bytes);

/* Puts the path before the text of a failure. */
MUCKLE_MUST_USE static inline muckle_result muckle_about(const char *path, muckle_result result, muckle_error *err)
{
    return result == MUCKLE_OK ? MUCKLE_OK : muckle_fail_in(err, result, "%s", path);
}

#endif

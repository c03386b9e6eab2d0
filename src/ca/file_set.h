/* New files that are of use only together, such as a certificate and its key; and the lock on a CA's folder. */
#ifndef MUCKLE_CA_FILE_SET_H
#define MUCKLE_CA_FILE_SET_H

#include <limits.h>

#include "crypto/buffer.h"

#define MUCKLE_FILE_SET_MAX 4

/*
 * The files of one folder. All are public but the last, a private key, which makes the set whole. So a command that is
 * killed leaves no secret, and the next one that writes the set clears away the rest. Starts as { 0 }.
 */
struct muckle_file_set {
    size_t count;
    char paths[MUCKLE_FILE_SET_MAX][PATH_MAX];
    struct muckle_bytes contents[MUCKLE_FILE_SET_MAX];
};

/* `names` ends with NULL. */
MUCKLE_MUST_USE muckle_result muckle_file_set_name(struct muckle_file_set *set, const char *folder,
                                                   const char *const *names, muckle_error *err);
/* Removes what a killed command has left of the set. */
MUCKLE_MUST_USE muckle_result muckle_file_set_recover(const struct muckle_file_set *set, muckle_error *err);
/* The same, and then fails if one of the files exists. */
MUCKLE_MUST_USE muckle_result muckle_file_set_check_new(const struct muckle_file_set *set, muckle_error *err);
/* All or none. It makes the folder, and overwrites nothing. */
MUCKLE_MUST_USE muckle_result muckle_file_set_write(const struct muckle_file_set *set, muckle_error *err);

/* Opens a file or folder with these flags, and waits up to a minute for its lock. Close `*fd` after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_ca_lock(int *fd, const char *path, int flags, muckle_error *err);

#endif

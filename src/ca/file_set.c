#include "ca/file_set.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <time.h>

#include "util/file.h"
#include "util/path.h"

#define LOCK_WAIT_SECONDS 60
#define LOCK_TRIES_A_SECOND 50

muckle_result muckle_ca_lock(int *fd, const char *path, int flags, muckle_error *err)
{
    *fd = open(path, flags | O_CLOEXEC);
    for (int tries = 0; *fd < 0 || flock(*fd, LOCK_EX | LOCK_NB) != 0; tries++) {
        if (*fd < 0 || errno != EWOULDBLOCK)
            return muckle_fail(err, MUCKLE_ERR_IO, "cannot lock %s: %s", path, strerror(errno));
        if (tries == LOCK_WAIT_SECONDS * LOCK_TRIES_A_SECOND)
            return muckle_fail(err, MUCKLE_ERR_BUSY,
                               "another command has kept %s locked for %d s; nothing was changed, so try again", path,
                               LOCK_WAIT_SECONDS);
        nanosleep(&(struct timespec){ .tv_nsec = 1000000000 / LOCK_TRIES_A_SECOND }, NULL);
    }
    return MUCKLE_OK;
}

muckle_result muckle_file_set_name(struct muckle_file_set *set, const char *folder, const char *const *names,
                                   muckle_error *err)
{
    for (; set->count < MUCKLE_FILE_SET_MAX && names[set->count] != NULL; set->count++)
        MUCKLE_TRY(muckle_path(set->paths[set->count], err, "%s/%s", folder, names[set->count]));
    return MUCKLE_OK;
}

/* An empty file of this name stands for as long as the set is being written. */
static muckle_result name_marker(char marker[PATH_MAX], const struct muckle_file_set *set, muckle_error *err)
{
    return muckle_path(marker, err, "%s.unfinished", set->paths[0]);
}

static muckle_result lock_folder(int *lock, const struct muckle_file_set *set, muckle_error *err)
{
    char folder[PATH_MAX];

    MUCKLE_TRY(muckle_path_beside(folder, set->paths[0], ".", err));
    return muckle_ca_lock(lock, folder, O_RDONLY | O_DIRECTORY, err);
}

static muckle_result clear_unfinished(const struct muckle_file_set *set, const char *marker, muckle_error *err)
{
    if (!muckle_path_exists(marker))
        return MUCKLE_OK;
    for (size_t i = 0; i < set->count && !muckle_path_exists(set->paths[set->count - 1]); i++)
        MUCKLE_TRY(muckle_file_remove(set->paths[i], err));
    return muckle_file_remove(marker, err);
}

static muckle_result check_room(const struct muckle_file_set *set, muckle_error *err)
{
    for (size_t i = set->count; i-- > 0;)
        if (muckle_path_exists(set->paths[i]))
            return muckle_fail(err, MUCKLE_ERR_IO,
                               "%s already exists, and is never overwritten; move it or choose another name",
                               set->paths[i]);
    return MUCKLE_OK;
}

muckle_result muckle_file_set_recover(const struct muckle_file_set *set, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;
    char marker[PATH_MAX];

    MUCKLE_TRY(name_marker(marker, set, err));
    if (!muckle_path_exists(marker))
        return MUCKLE_OK;
    MUCKLE_TRY(lock_folder(&lock, set, err));
    return clear_unfinished(set, marker, err);
}

muckle_result muckle_file_set_check_new(const struct muckle_file_set *set, muckle_error *err)
{
    MUCKLE_TRY(muckle_file_set_recover(set, err));
    return check_room(set, err);
}

muckle_result muckle_file_set_write(const struct muckle_file_set *set, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;
    char marker[PATH_MAX];

    MUCKLE_TRY(name_marker(marker, set, err));
    MUCKLE_TRY(muckle_make_folder_for(marker, err));
    MUCKLE_TRY(lock_folder(&lock, set, err));
    MUCKLE_TRY(clear_unfinished(set, marker, err));
    MUCKLE_TRY(check_room(set, err));
    muckle_result result = muckle_file_write(marker, MUCKLE_NO_BYTES, MUCKLE_WRITE_PUBLIC, err);
    for (size_t i = 0; result == MUCKLE_OK && i < set->count; i++)
        result = muckle_file_write(set->paths[i], set->contents[i],
                                   i + 1 < set->count ? MUCKLE_WRITE_PUBLIC : MUCKLE_WRITE_NEW, err);
    muckle_result cleared = clear_unfinished(set, marker, result == MUCKLE_OK ? err : NULL);
    return result != MUCKLE_OK ? result : cleared;
}

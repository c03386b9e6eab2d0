#include "keeper/ledger_folder.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "keeper/ledger.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define FILE_MAX (64 << 20)
/* An empty folder in state_dir, which the engine can neither remove nor make. It is the keeper's lock too. */
#define MARK ".keeper"
/* The same beside the ledger, since a copy of state_dir easily loses an empty, hidden folder. */
#define OUTER_MARK "taken-over"
#define LOCK_PAUSE_MS 20
#define LOCK_SPARE_MS 5000

muckle_result muckle_ledger_folder_path(char path[PATH_MAX], const char *state_dir, const char *name, muckle_error *err)
{
    char real[PATH_MAX];

    return muckle_path(path, err, "%s.ledger/%s", realpath(state_dir, real) != NULL ? real : state_dir, name);
}

muckle_result muckle_ledger_path(char path[PATH_MAX], const char *state_dir, muckle_error *err)
{
    return muckle_ledger_folder_path(path, state_dir, MUCKLE_LEDGER_NAME, err);
}

bool muckle_ledger_old_path(char path[PATH_MAX], const char *state_dir)
{
    return muckle_path(path, NULL, "%s/" MARK, state_dir) == MUCKLE_OK && !muckle_path_exists(path) &&
           muckle_ledger_folder_path(path, state_dir, OUTER_MARK, NULL) == MUCKLE_OK && !muckle_path_exists(path) &&
           muckle_path(path, NULL, "%s/" MUCKLE_LEDGER_NAME, state_dir) == MUCKLE_OK;
}

muckle_result muckle_ledger_read(struct muckle_buffer *text, const char *path, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    struct stat info;
    uint8_t *room;

    if (fd < 0 && (errno == ENOENT || errno == ENOTDIR))
        return MUCKLE_OK;
    if (fd < 0 || fstat(fd, &info) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read %s: %s", path, strerror(errno));
    if (info.st_uid != geteuid() || (info.st_mode & (S_IWGRP | S_IWOTH)) != 0 || info.st_nlink != 1)
        return muckle_fail(
            err, MUCKLE_ERR_REFUSED,
            "%s belongs to another user, can be written by others, or has a hard link; run this as the daemon's user",
            path);
    if (info.st_size > FILE_MAX || (room = muckle_buffer_grow(text, (size_t)info.st_size + 1)) == NULL ||
        read(fd, room, text->len--) != info.st_size)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read all of %s", path);
    return MUCKLE_OK;
}

muckle_result muckle_ledger_write(const char *path, struct muckle_bytes text, muckle_error *err)
{
    if (text.len == 0)
        return muckle_path_exists(path) ? muckle_file_remove(path, err) : MUCKLE_OK;
    MUCKLE_TRY(muckle_make_folder_for(path, err));
    return muckle_file_write(path, text, MUCKLE_WRITE_REPLACE, err);
}

static muckle_result lock_within(int *lock, const char *state_dir, uint64_t patience, muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/" MARK, state_dir));
    if ((*lock = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) < 0)
        return errno == ENOENT || errno == ENOTDIR
                   ? MUCKLE_OK
                   : muckle_fail(err, MUCKLE_ERR_IO, "cannot open %s: %s", path, strerror(errno));
    for (uint64_t waited = 0; flock(*lock, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK; waited += LOCK_PAUSE_MS) {
        if (waited == MUCKLE_SECOND)
            muckle_log("waiting for the keeper of an earlier daemon, which is still withdrawing its keys");
        if (waited >= patience)
            return muckle_fail(err, MUCKLE_ERR_BUSY, "the keeper of an earlier daemon still holds %s; end it first",
                               path);
        uv_sleep(LOCK_PAUSE_MS);
    }
    return MUCKLE_OK;
}

muckle_result muckle_ledger_lock(int *lock, const struct muckle_node_settings *node, muckle_error *err)
{
    return lock_within(lock, node->state_dir, MUCKLE_OUTPUT_LAST_TRIES * node->command_timeout + LOCK_SPARE_MS, err);
}

muckle_result muckle_ledger_try_lock(int *lock, const char *state_dir, muckle_error *err)
{
    return lock_within(lock, state_dir, 0, err);
}

static muckle_result move(const char *old, const char *state_dir, muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_ledger_read(&text, old, err));
    MUCKLE_TRY(muckle_ledger_path(path, state_dir, err));
    /* With no place to keep it, what it lists must go now. */
    if (text.len > 0 && muckle_ledger_write(path, muckle_buffer_bytes(&text), NULL) != MUCKLE_OK)
        MUCKLE_TRY(muckle_ledger_withdraw(old, NULL, err));
    return muckle_ledger_write(old, MUCKLE_NO_BYTES, err);
}

muckle_result muckle_ledger_take_over(const char *state_dir, muckle_error *err)
{
    char path[PATH_MAX];

    if (muckle_ledger_old_path(path, state_dir) && move(path, state_dir, err) != MUCKLE_OK)
        muckle_log("warning: keys that %s lists may still be installed: %s", path, err->text);
    /* The keeper warns of a folder that it cannot write to. */
    if (muckle_ledger_folder_path(path, state_dir, OUTER_MARK, NULL) == MUCKLE_OK && !muckle_path_exists(path))
        (void)!muckle_ledger_write(path, muckle_text("muckle ledger folder 1\n"), NULL);
    MUCKLE_TRY(muckle_path(path, err, "%s/" MARK, state_dir));
    if (muckle_path_exists(path))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_make_folder(path, err));
    MUCKLE_DEFER(muckle_close) int mark = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC | O_NOFOLLOW);
    if (mark < 0 || !muckle_file_inherit_owner(mark, path) || (fsync(mark) != 0 && errno != EINVAL))
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot make the folder %s: %s", path, strerror(errno));
    return MUCKLE_OK;
}

#include "engine/channel/state_file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>
#include <uv.h>

#include "config/settings.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define WRITE_FLAGS (MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_INHERIT)
#define SET_ASIDE_MAX 1000
#define DAEMON_LOCK_TRIES 50 /* a daemon that was killed a moment ago may still be going down */
#define DAEMON_LOCK_PAUSE_MS 20

static muckle_result lock_folder(const struct muckle_state_folder *folder, muckle_error *err)
{
    for (int tries = 1; flock(folder->fd, (folder->exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB) != 0; tries++) {
        if (errno != EWOULDBLOCK)
            return muckle_fail(err, MUCKLE_ERR_IO, "cannot lock the state folder %s: %s", folder->path,
                               strerror(errno));
        if (!folder->exclusive)
            return muckle_fail(err, MUCKLE_ERR_BUSY,
                               "the state folder %s is locked by a running daemon; stop it, or use one of its forwards",
                               folder->path);
        if (tries == DAEMON_LOCK_TRIES)
            return muckle_fail(err, MUCKLE_ERR_BUSY,
                               "the state folder %s is locked by another muckle process; end that one first",
                               folder->path);
        uv_sleep(DAEMON_LOCK_PAUSE_MS);
    }
    return MUCKLE_OK;
}

muckle_result muckle_state_folder_open(struct muckle_state_folder *folder, const struct muckle_settings *settings,
                                       bool exclusive, muckle_error *err)
{
    *folder = (struct muckle_state_folder){
        .path = strdup(settings->node->state_dir),
        .config_path = strdup(settings->ini.path),
        .exclusive = exclusive,
        .fd = -1,
    };
    if (folder->path == NULL || folder->config_path == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    snprintf(folder->own_name, sizeof folder->own_name, "%s", settings->node->name);
    MUCKLE_TRY(muckle_make_folder(folder->path, err));
    folder->fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder->fd < 0 || faccessat(AT_FDCWD, folder->path, W_OK, AT_EACCESS) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot use the state folder %s: %s", folder->path, strerror(errno));
    return lock_folder(folder, err);
}

void muckle_state_folder_close(struct muckle_state_folder *folder)
{
    if (folder->path != NULL && folder->fd >= 0)
        close(folder->fd);
    free(folder->path);
    free(folder->config_path);
    *folder = (struct muckle_state_folder){ 0 };
}

static muckle_result path_of(char path[PATH_MAX], const struct muckle_state_folder *folder, const char *peer,
                             const char *ending, muckle_error *err)
{
    return muckle_path(path, err, "%s/%s.%s", folder->path, peer, ending);
}

muckle_result muckle_state_file_lock(const struct muckle_state_folder *folder, const char *peer, int *fd,
                                     muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(path_of(path, folder, peer, "lock", err));
    *fd = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    bool made = *fd >= 0;
    if (!made && errno == EEXIST)
        *fd = open(path, O_RDWR | O_CLOEXEC | O_NOFOLLOW);
    if (*fd >= 0 && (!made || muckle_file_inherit_owner(*fd, path)) && flock(*fd, LOCK_EX | LOCK_NB) == 0)
        return MUCKLE_OK;
    int cause = errno;
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
    if (cause == EWOULDBLOCK)
        return muckle_fail(err, MUCKLE_ERR_BUSY, "another muckle process has locked %s; try again", path);
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot lock %s: %s", path, strerror(cause));
}

/* The block reaches the disk first: with neither file there, the next start would look like a first contact. */
static muckle_result set_aside(const char *path, const char *block, const muckle_error *damage, muckle_error *err)
{
    char aside[PATH_MAX];

    if (block != NULL)
        MUCKLE_TRY(muckle_file_write(block, muckle_text("muckle block 1\n"), WRITE_FLAGS, err));
    for (int n = 1; n <= SET_ASIDE_MAX; n++) {
        MUCKLE_TRY(muckle_path(aside, err, "%s.damaged.%d", path, n));
        if (muckle_path_exists(aside))
            continue;
        if (rename(path, aside) != 0)
            return muckle_fail(err, MUCKLE_ERR_IO, "cannot set the damaged state file %s aside: %s", path,
                               strerror(errno));
        muckle_log("state file %s is damaged (%s); it is now %s", path, damage->text, aside);
        return MUCKLE_OK;
    }
    return muckle_fail(err, MUCKLE_ERR_LIMIT,
                       "state file %s is damaged, and %d damaged files are set aside already; delete those", path,
                       SET_ASIDE_MAX);
}

/* Leaves `*state` NULL if there is no file. */
static muckle_result read_state(const struct muckle_state_folder *folder, const char *peer, const char *path,
                                muckle_state **state, muckle_error *err)
{
    MUCKLE_BUFFER stored = { 0 };
    muckle_result result = muckle_file_read(&stored, "state file", path, MUCKLE_STATE_MAX, 0, err);

    if (result == MUCKLE_ERR_IO && errno == ENOENT)
        return MUCKLE_OK;
    if (result != MUCKLE_OK)
        return result == MUCKLE_ERR_LIMIT ? muckle_fail(err, MUCKLE_ERR_STATE, "it is too large") : result;
    /* Its writer may have been killed before the new name reached the disk, and we are about to build on it. */
    if (fsync(folder->fd) != 0 && errno != EINVAL)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot sync the state folder %s: %s", folder->path, strerror(errno));
    result = muckle_state_new(state, folder->own_name, peer, stored.data, stored.len, err);
    if (result != MUCKLE_OK && result != MUCKLE_ERR_STATE)
        return muckle_fail_in(err, result, "state file %s", path);
    return result;
}

muckle_result muckle_state_file_load(const struct muckle_state_folder *folder, const char *peer,
                                     muckle_policy continuity, muckle_state **state, muckle_error *err)
{
    char path[PATH_MAX], block[PATH_MAX];
    bool required = continuity == MUCKLE_REQUIRED;

    *state = NULL;
    MUCKLE_TRY(path_of(path, folder, peer, "state", err));
    MUCKLE_TRY(path_of(block, folder, peer, "blocked", err));
    muckle_result result = read_state(folder, peer, path, state, err);
    if (result == MUCKLE_ERR_STATE)
        result = set_aside(path, required ? block : NULL, err, err);
    if (result == MUCKLE_OK && !required && muckle_path_exists(block))
        result = muckle_file_remove(block, err);
    if (result == MUCKLE_OK && muckle_path_exists(block))
        result = muckle_fail(err, MUCKLE_ERR_STATE,
                             "the state file for '%s' was damaged, and continuity is required; run: muckle reset -c %s "
                             "%s, and ask the operator of '%s' to run: muckle reset %s",
                             peer, muckle_shell_word(folder->config_path).text, peer, peer, folder->own_name);
    if (result == MUCKLE_OK)
        return *state != NULL ? MUCKLE_OK : muckle_state_new(state, folder->own_name, peer, NULL, 0, err);
    muckle_state_free(*state);
    *state = NULL;
    return result;
}

muckle_result muckle_state_file_save(const struct muckle_state_folder *folder, const char *peer, muckle_state *state,
                                     muckle_error *err)
{
    char path[PATH_MAX];
    uint8_t *stored;
    size_t len;

    MUCKLE_TRY(path_of(path, folder, peer, "state", err));
    MUCKLE_TRY(muckle_state_export(state, &stored, &len, err));
    muckle_result result = muckle_file_write(path, muckle_bytes_at(stored, len), WRITE_FLAGS, err);
    muckle_secret_free(stored, len);
    return result;
}

muckle_result muckle_state_file_reset(const struct muckle_state_folder *folder, const char *peer, muckle_error *err)
{
    char path[PATH_MAX];
    muckle_state *state = NULL;

    MUCKLE_TRY(path_of(path, folder, peer, "state", err));
    muckle_result found = read_state(folder, peer, path, &state, err);
    if (found == MUCKLE_ERR_STATE)
        found = set_aside(path, NULL, err, err);
    else if (found == MUCKLE_ERR_VERSION)
        found = MUCKLE_OK;
    if (found == MUCKLE_OK && state != NULL && muckle_state_reset(state))
        found = muckle_state_file_save(folder, peer, state, err);
    else if (found == MUCKLE_OK)
        found = muckle_file_remove(path, err);
    muckle_state_free(state);
    MUCKLE_TRY(found);
    MUCKLE_TRY(path_of(path, folder, peer, "state" MUCKLE_DRAFT_ENDING, err));
    MUCKLE_TRY(muckle_file_remove(path, err));
    MUCKLE_TRY(path_of(path, folder, peer, "blocked", err));
    return muckle_file_remove(path, err);
}

static muckle_result erase(const char *path, bool *found, muckle_error *err)
{
    *found |= muckle_path_exists(path);
    return muckle_file_remove(path, err);
}

muckle_result muckle_state_file_erase(const char *state_dir, const char *peer, bool *found, muckle_error *err)
{
    static const char *const endings[] = { "state", "state" MUCKLE_DRAFT_ENDING, "blocked",
                                           "blocked" MUCKLE_DRAFT_ENDING, "lock" };
    char path[PATH_MAX];

    for (size_t i = 0; i < MUCKLE_COUNT(endings); i++) {
        MUCKLE_TRY(muckle_path(path, err, "%s/%s.%s", state_dir, peer, endings[i]));
        MUCKLE_TRY(erase(path, found, err));
    }
    for (int n = 1; n <= SET_ASIDE_MAX; n++) {
        MUCKLE_TRY(muckle_path(path, err, "%s/%s.state.damaged.%d", state_dir, peer, n));
        MUCKLE_TRY(erase(path, found, err));
    }
    return MUCKLE_OK;
}

#include "site/change.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>
#include <uv.h>

#include "site/batch.h"
#include "site/own_card.h"
#include "site/remove.h"
#include "site/retired.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define LOCK_PATIENCE_MS 60000
#define LOCK_PAUSE_MS 20

static bool is_state_folder(const char *folder, const char *config)
{
    MUCKLE_SETTINGS *s = NULL;
    struct stat a, b;

    return muckle_settings_skim(&s, config, NULL) == MUCKLE_OK && stat(folder, &a) == 0 &&
           stat(s->node->state_dir, &b) == 0 && a.st_dev == b.st_dev && a.st_ino == b.st_ino;
}

/* The lock is on the folder, since the file may be missing or be replaced; unless a daemon locks that folder. */
static muckle_result lock_within(int *lock, const char *config, unsigned patience, muckle_error *err)
{
    char folder[PATH_MAX];

    /* A limit on the size of files is then an error like a full disk. */
    signal(SIGXFSZ, SIG_IGN);
    MUCKLE_TRY(muckle_path_beside(folder, config, ".", err));
    *lock = open(is_state_folder(folder, config) ? config : folder, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (*lock < 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read configuration %s: %s%s", config, strerror(errno),
                           errno == EACCES ? "; use sudo" : "");
    for (unsigned waited = 0; flock(*lock, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK; waited += LOCK_PAUSE_MS) {
        if (waited >= patience)
            return muckle_fail(err, MUCKLE_ERR_BUSY, "another command is changing %s; try again", config);
        uv_sleep(LOCK_PAUSE_MS);
    }
    return MUCKLE_OK;
}

muckle_result muckle_site_lock(int *lock, const char *config, muckle_error *err)
{
    return lock_within(lock, config, LOCK_PATIENCE_MS, err);
}

static muckle_result delete_unused(struct muckle_settings *s, muckle_error *err)
{
    for (size_t i = 0; i < s->peer_count; i++)
        MUCKLE_TRY(muckle_retired_card_delete(s, &s->peers[i], err));
    return muckle_own_card_tidy(s, false, err);
}

muckle_result muckle_site_read(struct muckle_settings **settings, const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *skimmed = NULL;

    *settings = NULL;
    if (muckle_settings_skim(&skimmed, config, NULL) == MUCKLE_OK) {
        MUCKLE_TRY(muckle_batch_finish(skimmed->node->peer_dir, err));
        MUCKLE_TRY(muckle_removals_finish(skimmed, err));
    }
    MUCKLE_TRY(muckle_settings_read(settings, config, err));
    return delete_unused(*settings, err);
}

void muckle_site_tidy(const struct muckle_settings *seen)
{
    const char *config = seen->ini.path;
    bool may_have_work = seen->node->former.key != NULL;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    MUCKLE_SETTINGS *s = NULL;
    char folder[PATH_MAX];
    muckle_error err;

    for (size_t i = 0; i < seen->peer_count; i++)
        may_have_work |= seen->peers[i].retired_card != NULL || seen->peers[i].cards.count > 1;
    if (may_have_work && muckle_path_beside(folder, config, ".", &err) == MUCKLE_OK && access(folder, W_OK) == 0 &&
        lock_within(&lock, config, 0, &err) == MUCKLE_OK && muckle_settings_read(&s, config, &err) == MUCKLE_OK &&
        delete_unused(s, &err) != MUCKLE_OK)
        muckle_log("warning: %s", err.text);
}

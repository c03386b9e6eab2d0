#include "stream/follow.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "config/settings_files.h"
#include "engine/channel/channel.h"
#include "util/log.h"

#define LOOK_EVERY_MS 500

struct muckle_follower {
    struct muckle_node *node;
    struct muckle_alarm *alarm;
    struct muckle_job job;
    uint64_t look_at;
    uint64_t seen, taken; /* stamps: at the last look, and when the files were last read */
    struct muckle_setup *next;
    bool *deleted; /* see muckle_settings_deleted_peers() */
    muckle_error err;
};

static void note_pipe(void *found, const struct muckle_ini_head *head, const char *setting, const char *path)
{
    struct stat info;

    (void)head, (void)setting;
    *(bool *)found |= stat(path, &info) == 0 && (S_ISFIFO(info.st_mode) || S_ISCHR(info.st_mode));
}

/* What came from a pipe or a terminal cannot be read again. */
static bool reads_a_pipe(const struct muckle_settings *settings)
{
    bool found = false;

    note_pipe(&found, NULL, NULL, settings->ini.path);
    muckle_ini_each_path(&settings->ini, note_pipe, &found);
    return found;
}

/* On a worker. A certificate and its key are two files, so a change counts once it has stood for one look. */
static void look(void *owner)
{
    struct muckle_follower *follower = owner;
    const struct muckle_settings *settings = follower->node->setup->settings;
    uint64_t before = follower->seen;

    follower->err.code = MUCKLE_OK;
    follower->seen = muckle_settings_stamp(settings);
    if (follower->seen == follower->taken || follower->seen != before)
        return;
    follower->taken = follower->seen;
    follower->err.code = muckle_setup_load(&follower->next, settings->ini.path, &follower->err);
    if (follower->err.code == MUCKLE_OK)
        return;
    /* No fault in the other files holds up a removal or a revocation. */
    muckle_error trouble;
    follower->deleted = muckle_settings_deleted_peers(settings);
    if (muckle_crls_stamp(settings) != settings->crl_stamp &&
        muckle_setup_reread(&follower->next, follower->node->setup, MUCKLE_REREAD_CRLS, &trouble) != MUCKLE_OK)
        muckle_log("cannot load the changed CRLs: %s", trouble.text);
}

static muckle_result take_over(struct muckle_follower *follower, muckle_error *err)
{
    struct muckle_node *node = follower->node;
    struct muckle_remote **remotes = NULL;

    MUCKLE_TRY(muckle_setup_attach(follower->next, node->loop, err));
    muckle_result result = muckle_node_prepare(node, follower->next, &remotes, err);
    if (result != MUCKLE_OK) {
        free(remotes);
        return result;
    }
    muckle_node_commit(node, follower->next, remotes);
    follower->next = NULL;
    muckle_channels_reconfigure(node);
    return MUCKLE_OK;
}

static void looked(void *owner)
{
    struct muckle_follower *follower = owner;

    for (size_t i = 0; follower->deleted != NULL && i < follower->node->setup->settings->peer_count; i++)
        if (follower->deleted[i])
            muckle_channels_shut_out(follower->node->remotes[i]);
    free(follower->deleted);
    follower->deleted = NULL;
    if ((follower->next != NULL && take_over(follower, &follower->err) != MUCKLE_OK) || follower->err.code != MUCKLE_OK)
        muckle_log("a changed file is refused, so the old files stay in use: %s", follower->err.text);
    muckle_setup_free(follower->next);
    follower->next = NULL;
    follower->look_at = muckle_node_now(follower->node) + LOOK_EVERY_MS + follower->node->setup->settings->peer_count;
    muckle_alarm_by(follower->alarm, follower->look_at);
}

static void run(void *owner)
{
    struct muckle_follower *follower = owner;

    if (follower->job.running || !muckle_alarm_due(follower->alarm, follower->look_at))
        return;
    follower->job = (struct muckle_job){ .work = look, .done = looked, .owner = follower };
    muckle_job_start(follower->node->reading, &follower->job, true);
}

struct muckle_follower *muckle_follower_new(struct muckle_node *node)
{
    struct muckle_follower *follower = calloc(1, sizeof *follower);

    if (follower == NULL || (follower->alarm = muckle_alarm_new(node->loop, run, follower)) == NULL) {
        free(follower);
        return NULL;
    }
    follower->node = node;
    follower->seen = follower->taken = muckle_settings_stamp(node->setup->settings);
    follower->look_at = reads_a_pipe(node->setup->settings) ? MUCKLE_NEVER : muckle_node_now(node) + LOOK_EVERY_MS;
    muckle_alarm_by(follower->alarm, follower->look_at);
    node->setup->users++;
    return follower;
}

void muckle_follower_free(struct muckle_follower *follower)
{
    /* A look that hangs on its disk may wake, and still has the follower. */
    if (follower == NULL || follower->job.running)
        return;
    muckle_alarm_free(follower->alarm);
    free(follower);
}

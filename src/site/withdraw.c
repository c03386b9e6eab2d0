#include "site/withdraw.h"

#include <sys/stat.h>
#include <unistd.h>

#include "engine/control.h"
#include "io/spawn.h"
#include "keeper/ledger.h"
#include "keeper/ledger_folder.h"
#include "site/fence.h"
#include "util/file.h"
#include "util/log.h"

static bool daemon_answers(const struct muckle_settings *settings)
{
    json_t *status = NULL;
    bool answers = muckle_control_ask(&status, settings->node->control_socket, "status\n", NULL) == MUCKLE_OK;

    json_decref(status);
    return answers;
}

/* The ledger is its writer's own, while a daemon that is root may use the state folder of another. */
void muckle_withdraw_as_daemon(const struct muckle_node_settings *node)
{
    char path[PATH_MAX];
    struct stat info;

    if (geteuid() == 0 && ((muckle_ledger_path(path, node->state_dir, NULL) == MUCKLE_OK && lstat(path, &info) == 0) ||
                           stat(node->state_dir, &info) == 0))
        muckle_spawn_powerless_as(info.st_uid, info.st_gid);
}

static void sweep_settings(struct muckle_sweep *sweep, void *user)
{
    const struct muckle_settings *settings = user;

    for (size_t i = 0; i < settings->peer_count; i++)
        for (size_t k = 0; k < muckle_output_kind_count; k++)
            if (muckle_output_place(muckle_output_kinds[k], &settings->peers[i]) != NULL)
                muckle_sweep_add(sweep, muckle_output_kinds[k], settings->node, &settings->peers[i]);
}

/* The ledger stays for as long as anything that it lists may hold a key. */
static muckle_result clear_ledger(const char *path, const struct muckle_settings *swept, bool they_are_empty,
                                  muckle_error *err)
{
    MUCKLE_TRY(muckle_ledger_withdraw(path, swept, err));
    return they_are_empty ? muckle_ledger_write(path, MUCKLE_NO_BYTES, err) : MUCKLE_OK;
}

/* The configuration goes first, since the ledger lies on a disk that may be what brought the daemon down. */
static muckle_result withdraw(const char *config_path, bool names_faults, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    muckle_error first = { 0 };
    char path[PATH_MAX];
    bool by_configuration = muckle_settings_read(&settings, config_path, &first) == MUCKLE_OK;

    if (!by_configuration && muckle_settings_skim(&settings, config_path, NULL) != MUCKLE_OK)
        return names_faults ? muckle_fail(err, first.code, "%s", first.text) : MUCKLE_OK;
    if (!by_configuration && names_faults)
        muckle_log("the configuration has an error, so this covers only the outputs in the daemon's ledger: %s",
                   first.text);
    if (daemon_answers(settings))
        return muckle_fail(err, MUCKLE_ERR_BUSY, "the daemon is running, and would put its keys back; stop it");
    /* A keeper that is stuck is one more reason to go on. */
    if (muckle_ledger_lock(&lock, settings->node, err) != MUCKLE_OK)
        muckle_log("%s", err->text);

    /* This takes one transaction, where ending the sessions of a hub takes minutes. */
    if (muckle_fence_revoke(settings->node, err) != MUCKLE_OK)
        muckle_log("warning: %s", err->text);
    muckle_withdraw_as_daemon(settings->node);
    const struct muckle_settings *swept = by_configuration ? settings : NULL;
    first.code = by_configuration ? muckle_sweep_alone(sweep_settings, settings, &first) : MUCKLE_OK;
    if (muckle_ledger_old_path(path, settings->node->state_dir))
        MUCKLE_TRY(clear_ledger(path, swept, first.code == MUCKLE_OK, err));
    MUCKLE_TRY(muckle_ledger_path(path, settings->node->state_dir, err));
    MUCKLE_TRY(clear_ledger(path, swept, first.code == MUCKLE_OK, err));
    return first.code == MUCKLE_OK ? MUCKLE_OK : muckle_fail(err, first.code, "%s", first.text);
}

muckle_result muckle_withdraw_all(const char *config_path, muckle_error *err)
{
    return withdraw(config_path, true, err);
}

void muckle_withdraw_leftovers(const char *config_path)
{
    muckle_error trouble = { 0 };

    if (withdraw(config_path, false, &trouble) != MUCKLE_OK && trouble.code != MUCKLE_ERR_BUSY)
        muckle_log("%s", trouble.text);
}

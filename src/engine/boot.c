#include "engine/boot.h"

#include <signal.h>

#include "engine/control.h"
#include "engine/systemd.h"
#include "keeper/ledger.h"
#include "util/log.h"

#define CLOCK_RETRY_MS 1000

static bool daemon_answers(const struct muckle_settings *settings)
{
    json_t *status = NULL;
    bool answers = muckle_control_ask(&status, settings->node->control_socket, "status\n", NULL) == MUCKLE_OK;

    json_decref(status);
    return answers;
}

static void sweep_settings(struct muckle_sweep *sweep, void *user)
{
    const struct muckle_settings *settings = user;

    for (size_t i = 0; i < settings->peer_count; i++)
        for (size_t k = 0; k < muckle_output_kind_count; k++)
            if (muckle_output_place(muckle_output_kinds[k], &settings->peers[i]) != NULL)
                muckle_sweep_add(sweep, muckle_output_kinds[k], settings->node, &settings->peers[i]);
}

/* The configuration goes first, since the ledger lies on a disk that may be what brought the daemon down. */
static muckle_result withdraw(const char *config_path, bool names_faults, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    muckle_error first = { 0 };
    bool by_configuration = muckle_settings_read(&settings, config_path, &first) == MUCKLE_OK;

    if (!by_configuration && muckle_settings_skim(&settings, config_path, NULL) != MUCKLE_OK)
        return names_faults ? muckle_fail(err, first.code, "%s", first.text) : MUCKLE_OK;
    if (!by_configuration && names_faults)
        muckle_log("the configuration is faulty, so only the ledger counts: %s", first.text);
    if (daemon_answers(settings))
        return muckle_fail(err, MUCKLE_ERR_BUSY, "the daemon is running, and would put its keys back; stop it");
    first.code = by_configuration ? muckle_sweep_alone(sweep_settings, settings, &first) : MUCKLE_OK;
    MUCKLE_TRY(muckle_ledger_withdraw(settings->node->state_dir, by_configuration ? settings : NULL, err));
    if (first.code != MUCKLE_OK)
        return muckle_fail(err, first.code, "%s", first.text);
    return muckle_ledger_remove(settings->node->state_dir, err);
}

muckle_result muckle_withdraw_all(const char *config_path, muckle_error *err)
{
    return withdraw(config_path, true, err);
}

static bool blames_the_clock(const muckle_error *err)
{
    return err->code == MUCKLE_ERR_EXPIRED && strstr(err->text, "is not valid before") != NULL;
}

/* False if a signal says to stop. */
static bool pause_for_clock(const sigset_t *signals)
{
    uint64_t ms = muckle_systemd_interval() != 0 ? muckle_systemd_interval() : CLOCK_RETRY_MS;

    return sigtimedwait(signals, NULL, &(struct timespec){ (time_t)(ms / 1000), (long)(ms % 1000) * 1000000 }) < 0;
}

/* A machine with no battery for its clock starts in 1970, when no certificate is valid. */
static muckle_result wait_for_clock(struct muckle_node **node, const char *config_path, muckle_error *err)
{
    muckle_result result = err->code;
    muckle_error trouble;
    sigset_t signals, before;
    bool stopped = false;

    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    muckle_node_free(node);
    if (muckle_withdraw_all(config_path, &trouble) != MUCKLE_OK)
        muckle_log("%s", trouble.text);
    pthread_sigmask(SIG_BLOCK, &signals, &before);
    muckle_log("waiting for the clock, with all keys withdrawn: %s", err->text);
    while (!stopped && result != MUCKLE_OK && blames_the_clock(err)) {
        muckle_systemd_report("waiting for the clock: %s", err->text);
        muckle_node_free(node);
        if (!(stopped = !pause_for_clock(&signals)))
            result = muckle_node_new(node, config_path, true, err);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return stopped ? MUCKLE_OK : result;
}

muckle_result muckle_boot(struct muckle_node **node, const char *config_path, muckle_error *err)
{
    muckle_result result = muckle_node_new(node, config_path, true, err);
    muckle_error trouble = { 0 };

    if (result != MUCKLE_OK && blames_the_clock(err))
        result = wait_for_clock(node, config_path, err);
    if (result != MUCKLE_OK && result != MUCKLE_ERR_BUSY && withdraw(config_path, false, &trouble) != MUCKLE_OK &&
        trouble.code != MUCKLE_ERR_BUSY)
        muckle_log("%s", trouble.text);
    return result;
}

void muckle_boot_abandon(const struct muckle_node *node)
{
    muckle_error trouble;

    if (muckle_ledger_withdraw(node->folder.path, NULL, &trouble) != MUCKLE_OK ||
        muckle_ledger_remove(node->folder.path, &trouble) != MUCKLE_OK)
        muckle_log("%s", trouble.text);
}

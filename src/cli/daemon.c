/* Starts the daemon's two processes. The one that the user started becomes the engine, and its child the keeper. */
#include "engine/daemon.h"

#include <errno.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/cli.h"
#include "engine/confine.h"
#include "engine/systemd.h"
#include "io/memory.h"
#include "keeper/ledger_folder.h"
#include "keeper/process.h"
#include "site/withdraw.h"
#include "util/file.h"
#include "util/log.h"

/* It ends when the engine does, and so must outlast whatever a terminal or a supervisor sends to both. */
static muckle_result be_keeper(struct muckle_boot *boot, struct muckle_ends engine, muckle_error *err)
{
    struct muckle_settings *settings = boot->settings;

    setsid();
    signal(SIGTERM, SIG_IGN);
    signal(SIGINT, SIG_IGN);
    muckle_memory_lock();
    boot->settings = NULL;
    muckle_boot_close(boot);
    MUCKLE_TRY(muckle_log_as_server(err));
    return muckle_keeper_run(settings, engine, err);
}

static muckle_result be_engine(struct muckle_boot *boot, muckle_error *err)
{
    muckle_result result = muckle_confine(boot->settings, boot->folder.fd, &boot->lacks, err);

    muckle_sockets_borrow_from(boot->keeper.sockets);
    return result == MUCKLE_OK ? muckle_daemon_run(boot, err) : result;
}

/* The keeper has logged its own failure. One that has died was reaped by the engine's loop, which then failed. */
static bool keeper_succeeds(pid_t keeper)
{
    int status = 0;
    pid_t ended;

    while ((ended = waitpid(keeper, &status, WUNTRACED)) < 0 && errno == EINTR)
        continue;
    if (ended > 0 && !WIFEXITED(status))
        muckle_log("the keeper was stopped or killed, so keys may still be installed; run 'muckle withdraw'");
    return ended > 0 && WIFEXITED(status) && WEXITSTATUS(status) == 0;
}

/* Gives what fork() does. The keeper then holds the ledger's lock, and has its own ends in `*engine`. */
static muckle_result split(struct muckle_boot *boot, pid_t *keeper, struct muckle_ends *engine, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;

    MUCKLE_TRY(muckle_ledger_take_over(boot->settings->node->state_dir, err));
    MUCKLE_TRY(muckle_ledger_lock(&lock, boot->settings->node, err));
    if (!muckle_ends_new(&boot->keeper, engine) || (*keeper = fork()) < 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot start the keeper: %s", strerror(errno));
    if (*keeper == 0) {
        lock = -1;
    } else {
        close(engine->messages);
        close(engine->sockets);
    }
    return MUCKLE_OK;
}

static int run(const struct muckle_command_line *cmdline)
{
    const char *file = NULL;
    const struct muckle_option options[] = { MUCKLE_CONFIG_OPTION(&file) };
    struct muckle_boot boot;
    struct muckle_ends engine;
    pid_t keeper = -1;
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    muckle_memory_close();
    /* A reload asked for while we start must not end us. */
    signal(SIGHUP, SIG_IGN);
    signal(SIGCHLD, SIG_DFL);
    muckle_systemd_open();
    if (muckle_confine_prepare(&err) != MUCKLE_OK)
        return muckle_finish(err.code, &err);
    muckle_result result = muckle_boot_open(&boot, file, &err);
    if (result == MUCKLE_OK && (result = split(&boot, &keeper, &engine, &err)) == MUCKLE_OK)
        result = keeper == 0 ? be_keeper(&boot, engine, &err) : be_engine(&boot, &err);
    muckle_boot_close(&boot);
    if (keeper < 0 && result != MUCKLE_ERR_BUSY)
        muckle_withdraw_leftovers(file);
    if (keeper > 0 && !keeper_succeeds(keeper) && result == MUCKLE_OK)
        return MUCKLE_EXIT_FAILED;
    return muckle_finish(result, &err);
}

const struct muckle_command muckle_daemon_command = {
    .name = "daemon",
    .run = run,
    .summary = "exchange keys with every peer, and forward TCP connections",
    .details = "It runs a stage (one key exchange) with each peer at the interval 'rekey', and gives the keys to "
               "WireGuard, IPsec, MACsec, files, commands and routers. It stays in the foreground and logs to standard "
               "error. SIGHUP or 'muckle reload' makes it read the configuration again; if that has an error, the old "
               "settings stay. On SIGTERM or SIGINT it removes the keys that it installed, and exits.",
};

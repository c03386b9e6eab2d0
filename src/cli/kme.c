/* muckle kme: runs the simulator until a signal ends it. */
#include <signal.h>

#include "cli/cli.h"
#include "kme/kme.h"
#include "util/file.h"
#include "util/log.h"

static void log_line(const char *line)
{
    muckle_log("%s", line);
}

static muckle_result simulate(const char *file, muckle_error *err)
{
    struct muckle_kme *kme;
    sigset_t signals;
    int received;

    /* Blocked before the servers' threads start, so that they inherit the mask. */
    sigemptyset(&signals);
    sigaddset(&signals, SIGHUP);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    muckle_allow_many_files();
    MUCKLE_TRY(muckle_log_as_server(err));
    MUCKLE_TRY(muckle_kme_start(&kme, file, log_line, err));
    muckle_log("ready; this is a simulator: its keys are random numbers, not quantum");
    while (sigwait(&signals, &received) == 0 && received == SIGHUP) {
        if (muckle_kme_reload(kme, err) == MUCKLE_OK)
            muckle_log("reloaded %s", file);
        else
            muckle_log("kept the old settings: %s", err->text);
    }
    muckle_kme_stop(kme);
    return MUCKLE_OK;
}

static int run(const struct muckle_command_line *cmdline)
{
    const char *file = NULL;
    const struct muckle_option options[] = {
        { "config", "FILE", "the simulator's file", .letter = 'c', .required = true, .text = &file },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(simulate(file, &err), &err);
}

const struct muckle_command muckle_kme_command = {
    .name = "kme",
    .run = run,
    .summary = "simulate a QKD network and its key managers",
    .details = "Serves ETSI GS QKD 014 and SKIP over HTTPS for each node in the file, and relays keys over the links "
               "between them. The keys are random numbers, not quantum. 'muckle lab' writes a file to start from. "
               "SIGHUP reads the links again. When it exits, it logs for each link how many keys it made and carried, "
               "and how many requests it refused.",
};

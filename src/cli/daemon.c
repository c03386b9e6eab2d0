#include "engine/daemon.h"
#include "cli/cli.h"

static int run(const struct muckle_call *call)
{
    const char *file = NULL;
    const struct muckle_option options[] = { MUCKLE_CONFIG_OPTION(&file) };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish(muckle_daemon_run(file, &err), &err);
}

const struct muckle_command muckle_daemon_command = {
    .name = "daemon",
    .run = run,
    .summary = "keep every peer keyed, and forward TCP connections",
    .details =
        "It runs a stage with each peer at an interval, and gives the keys to WireGuard, to files and to commands. "
        "It stays in the foreground and logs to standard error. SIGHUP or 'muckle reload' reads the configuration "
        "again, all or nothing. "
        "SIGTERM and SIGINT withdraw the keys and end it.",
};

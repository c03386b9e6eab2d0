#include <unistd.h>

#include "cli/cli.h"
#include "engine/control.h"
#include "io/capabilities.h"

static muckle_result reload(const char *config, muckle_error *err)
{
    json_t *answer = NULL;

    /* The systemd unit runs this with the keeper's capabilities, and the answer comes from the engine. */
    if (geteuid() != 0)
        muckle_capabilities_drop();
    muckle_result result = muckle_control_ask_node(&answer, config, "reload\n", err);
    json_decref(answer);
    return result;
}

static int run(const struct muckle_command_line *cmdline)
{
    return muckle_run_on_config(cmdline, reload);
}

const struct muckle_command muckle_reload_command = {
    .name = "reload",
    .run = run,
    .summary = "make the running daemon read its files again",
    .details = "Like SIGHUP, but it waits for the result. If a file has an error, it prints the error and exits with "
               "1, and the daemon keeps its old settings.",
};

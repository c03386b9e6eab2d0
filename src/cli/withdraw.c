#include "site/withdraw.h"

#include <stdlib.h>

#include "base/text.h"
#include "cli/cli.h"

static muckle_result withdraw(const char *config, muckle_error *err)
{
    /* As systemd's ExecStopPost: a daemon that ended with status 0 has withdrawn its keys itself. */
    if (muckle_same_text(getenv("EXIT_CODE"), "exited") && muckle_same_text(getenv("EXIT_STATUS"), "0"))
        return MUCKLE_OK;
    return muckle_withdraw_all(config, err);
}

static int run(const struct muckle_command_line *cmdline)
{
    return muckle_run_on_config(cmdline, withdraw);
}

const struct muckle_command muckle_withdraw_command = {
    .name = "withdraw",
    .run = run,
    .summary = "remove the keys that a crashed daemon has left installed",
    .details = "Use it if the keeper, the daemon's process that installs keys, was killed or has crashed. The systemd "
               "unit runs it automatically. It removes the keys from the tunnels, files and commands in the "
               "configuration, and from those that the daemon used when it ended. Run it as the daemon's user. The "
               "exit status is 1 if a key may still be installed, or if the daemon is running.",
};

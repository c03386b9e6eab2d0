#include "cli/cli.h"
#include "node/config/settings.h"
#include "node/daemon/control.h"

static muckle_result reload(const char *file, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    json_t *answer;

    MUCKLE_TRY(muckle_settings_read(&settings, file, err));
    MUCKLE_TRY(muckle_control_ask(&answer, settings->node->control_socket, "reload\n", err));
    json_decref(answer);
    return MUCKLE_OK;
}

static int run(const struct muckle_call *call)
{
    const char *file = NULL;
    const struct muckle_option options[] = { MUCKLE_CONFIG_OPTION(&file) };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish(reload(file, &err), &err);
}

const struct muckle_command muckle_reload_command = {
    .name = "reload",
    .run = run,
    .summary = "make the running daemon read its files again",
    .details = "Like SIGHUP, but it waits for the outcome. If the files are refused, it says why and exits with 1, and "
               "the daemon goes on with the old ones.",
};

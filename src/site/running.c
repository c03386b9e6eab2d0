#include "site/running.h"

#include "config/settings.h"

#define NOT_RUNNING "the daemon is not running"

muckle_result muckle_ask_if_running(json_t **answer, const char *config, const char *request, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;

    *answer = NULL;
    MUCKLE_TRY(muckle_settings_skim(&settings, config, err));
    muckle_result result = muckle_control_ask(answer, settings->node->control_socket, request, err);
    return result == MUCKLE_ERR_IO && strncmp(err->text, NOT_RUNNING, strlen(NOT_RUNNING)) == 0 ? MUCKLE_OK : result;
}

muckle_result muckle_reload_if_running(const char *config, bool *runs, muckle_error *err)
{
    json_t *answer = NULL;
    muckle_result result = muckle_ask_if_running(&answer, config, "reload\n", err);

    *runs = answer != NULL;
    json_decref(answer);
    if (result != MUCKLE_OK)
        return muckle_fail_in(err, result, "the files are changed, and the daemon has not reloaded them");
    if (*runs)
        printf("the daemon has reloaded\n");
    return MUCKLE_OK;
}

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

#include <errno.h>
#include <stdio.h>
#include <unistd.h>
#include <uv.h>

#include "cli/cli.h"
#include "config/settings.h"
#include "engine/channel/state_file.h"
#include "engine/control.h"
#include "util/file.h"
#include "util/log.h"

#define LOCK_PAUSE_MS 20

static muckle_result ask_daemon(const struct muckle_settings *settings, const char *peer, muckle_error *err)
{
    char request[sizeof "reset \n" + MUCKLE_NAME_MAX];
    json_t *answer;

    snprintf(request, sizeof request, "reset %s\n", peer);
    MUCKLE_TRY(muckle_control_ask(&answer, settings->node->control_socket, request, err));
    json_decref(answer);
    return MUCKLE_OK;
}

static muckle_result reset_files(const struct muckle_settings *settings, const char *peer, muckle_error *err)
{
    MUCKLE_DEFER(muckle_state_folder_close) struct muckle_state_folder folder = { 0 };
    MUCKLE_DEFER(muckle_close) int lock = -1;
    muckle_result result = muckle_state_folder_open(&folder, settings, false, err);

    if (result != MUCKLE_OK)
        return result == MUCKLE_ERR_BUSY ? ask_daemon(settings, peer, err) : result;
    for (uint64_t waited = 0; (result = muckle_state_file_lock(&folder, peer, &lock, err)) == MUCKLE_ERR_BUSY &&
                              waited < settings->node->handshake_timeout;
         waited += LOCK_PAUSE_MS)
        uv_sleep(LOCK_PAUSE_MS);
    return result == MUCKLE_OK ? muckle_state_file_reset(&folder, peer, err) : result;
}

static muckle_result reset(const char *file, const char *name, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    const struct muckle_peer_settings *peer;

    MUCKLE_TRY(muckle_settings_read(&settings, file, err));
    MUCKLE_TRY(muckle_settings_need_peer(settings, name, &peer, err));
    /* A folder that root made now would lock the daemon's user out. */
    if (access(settings->node->state_dir, F_OK) == 0 || errno != ENOENT)
        MUCKLE_TRY(reset_files(settings, peer->head.name, err));
    muckle_log("the state for '%s' is reset, and the next key exchange starts a new one. If the link still reports 'no "
               "common state', as after a reset at the wrong end, the operator of '%s' must run: muckle reset %s",
               peer->head.name, peer->head.name, settings->node->name);
    return MUCKLE_OK;
}

static int run(const struct muckle_command_line *cmdline)
{
    const char *file = NULL, *peer = NULL;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&file),
        { NULL, "PEER", "a peer's name in the configuration", .required = true, .text = &peer },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(reset(file, peer, &err), &err);
}

const struct muckle_command muckle_reset_command = {
    .name = "reset",
    .run = run,
    .summary = "forget the state that is shared with one peer",
    .details = "The state is a secret that two nodes keep from one key exchange to the next. Run this command when a "
               "peer has lost its state or was restored from a backup, and its operator has confirmed that. Both "
               "daemons may keep running: this one closes its connections to the peer, and the next key exchange "
               "starts a new state. Until then, anyone who has the peer's private keys can take its place. The command "
               "also unblocks a peer whose state file was damaged.",
};

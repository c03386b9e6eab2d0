#include "engine/boot.h"

#include <fcntl.h>
#include <signal.h>

#include "engine/control.h"
#include "engine/systemd.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define CLOCK_RETRY_MS 1000

muckle_result muckle_boot_open(struct muckle_boot *boot, const char *config_path, muckle_error *err)
{
    *boot = (struct muckle_boot){ .control = -1, .keeper = { -1, -1 } };
    MUCKLE_TRY(muckle_settings_read(&boot->settings, config_path, err));
    const struct muckle_node_settings *node = boot->settings->node;
    bool is_new = !muckle_path_exists(node->state_dir);
    MUCKLE_TRY(muckle_state_folder_open(&boot->folder, boot->settings, true, err));
    /* The engine runs as the folder's owner, who must be able to read the node's files. */
    if (is_new)
        muckle_file_inherit_owner(boot->folder.fd, config_path);
    return muckle_control_bind(&boot->control, node->control_socket, err);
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
static muckle_result wait_for_clock(struct muckle_setup **setup, const struct muckle_settings *settings,
                                    muckle_error *err)
{
    muckle_result result = err->code;
    sigset_t signals, before;
    bool stopped = false;

    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    pthread_sigmask(SIG_BLOCK, &signals, &before);
    muckle_log("waiting for the clock, with all keys withdrawn: %s", err->text);
    while (!stopped && result != MUCKLE_OK && blames_the_clock(err)) {
        muckle_systemd_report("waiting for the clock: %s", err->text);
        if (!(stopped = !pause_for_clock(&signals)))
            result = muckle_setup_renew(setup, settings, err);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return stopped ? MUCKLE_OK : result;
}

muckle_result muckle_boot_node(struct muckle_boot *boot, struct muckle_node **node, muckle_error *err)
{
    struct muckle_setup *setup = NULL;
    muckle_result result = muckle_setup_renew(&setup, boot->settings, err);

    if (result != MUCKLE_OK && blames_the_clock(err))
        result = wait_for_clock(&setup, boot->settings, err);
    muckle_settings_free(&boot->settings);
    return setup != NULL ? muckle_node_adopt(node, setup, &boot->folder, err) : result;
}

void muckle_boot_close(struct muckle_boot *boot)
{
    int fds[] = { muckle_take_fd(&boot->control), muckle_take_fd(&boot->keeper.messages),
                  muckle_take_fd(&boot->keeper.sockets) };

    for (size_t i = 0; i < MUCKLE_COUNT(fds); i++)
        muckle_close(&fds[i]);
    muckle_state_folder_close(&boot->folder);
    muckle_settings_free(&boot->settings);
}

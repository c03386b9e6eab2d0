#include "engine/daemon.h"

#include <signal.h>
#include <unistd.h>

#include "engine/confine.h"
#include "engine/control.h"
#include "engine/status/metrics.h"
#include "engine/status/saes.h"
#include "engine/systemd.h"
#include "util/log.h"

static const int signal_numbers[] = { SIGHUP, SIGTERM, SIGINT };

static struct muckle_remote *remote_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_remote, link);
}

static bool admits(const char *purpose)
{
    return strcmp(purpose, MUCKLE_LINK_PURPOSE) == 0 || strcmp(purpose, MUCKLE_FORWARD_PURPOSE) == 0;
}

static void adopt(void *user, struct muckle_channel *channel, const muckle_stage *stage)
{
    struct muckle_daemon *daemon = user;

    (void)stage;
    if (strcmp(muckle_conn_purpose(channel->conn), MUCKLE_FORWARD_PURPOSE) == 0)
        muckle_tunnel_adopt(&daemon->tunnels, channel);
    else
        muckle_link_adopt(channel->remote->keying, channel);
}

static void refused(struct muckle_remote *remote, const muckle_error *err, bool verified)
{
    muckle_link_hear_of(remote->keying, err, verified);
}

static void close_ports(struct muckle_daemon *daemon)
{
    muckle_listener_free(daemon->listener);
    muckle_forwards_close(&daemon->forwards);
    muckle_key_service_close(&daemon->keys);
    muckle_control_free(daemon->control);
    muckle_metrics_free(daemon->metrics);
    daemon->listener = NULL;
    daemon->control = NULL;
    daemon->metrics = NULL;
}

/* Outside state_dir this is not allowed, and the next start removes the file. */
static void remove_socket(void *owner)
{
    unlink(muckle_node_settings(((struct muckle_daemon *)owner)->node)->control_socket);
}

static void removed(void *owner)
{
    (void)owner;
}

static void stop(struct muckle_daemon *daemon)
{
    daemon->stopping = true;
    muckle_systemd_stopping();
    muckle_keeper_client_stop(&daemon->keeper);
    close_ports(daemon);
    daemon->removal = (struct muckle_job){ .work = remove_socket, .done = removed, .owner = daemon };
    muckle_job_start(daemon->node->disk, &daemon->removal, false);
    MUCKLE_EACH (item, &daemon->node->all_remotes) {
        struct muckle_remote *remote = remote_at(item);
        muckle_channels_abort(remote, MUCKLE_ERR_BUSY, "the daemon is stopping");
        if (remote->keying != NULL)
            muckle_link_stop(remote->keying);
    }
}

static void on_signal(uv_signal_t *handle, int number)
{
    struct muckle_daemon *daemon = handle->data;

    if (daemon->stopping)
        return;
    if (number == SIGHUP) {
        muckle_daemon_reload(daemon, NULL);
    } else {
        muckle_log("stopping: withdrawing all keys");
        stop(daemon);
    }
}

static muckle_result watch_signals(struct muckle_daemon *daemon, muckle_error *err)
{
    for (size_t i = 0; i < MUCKLE_COUNT(signal_numbers); i++) {
        uv_signal_t *handle = &daemon->signals[i];
        int status = uv_signal_init(daemon->node->loop, handle);
        daemon->signal_count += status == 0;
        handle->data = daemon;
        if (status != 0 || (status = uv_signal_start(handle, on_signal, signal_numbers[i])) != 0)
            return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot watch for signals: %s", uv_strerror(status));
    }
    return MUCKLE_OK;
}

static muckle_result open_forwards(struct muckle_daemon *daemon, muckle_error *err)
{
    const struct muckle_settings *settings = daemon->node->setup->settings;
    MUCKLE_DEFER(muckle_forwards_close) struct muckle_forwards forwards = { 0 };

    MUCKLE_TRY(muckle_forwards_bind(&forwards, settings, NULL, err));
    MUCKLE_TRY(muckle_forwards_attach(&forwards, &daemon->tunnels, err));
    muckle_forwards_commit(&daemon->forwards, &forwards, settings);
    return MUCKLE_OK;
}

/* The watchdog is fed only while the loops of both processes run. */
static void make_rounds(void *owner)
{
    struct muckle_daemon *daemon = owner;
    struct muckle_node *node = daemon->node;
    size_t count = node->setup->settings->peer_count, up = 0;
    uint64_t interval = muckle_systemd_interval();

    muckle_expiries_announce(&daemon->expiries, node, &daemon->keys.service->server.callers);
    if (!daemon->stopping)
        muckle_saes_watch_dates(daemon->keys.service, &daemon->saes_dated_at);
    muckle_watch_round(daemon);
    if (daemon->keeper.keeper.broken && !daemon->stopping)
        stop(daemon);
    for (size_t i = 0; interval != 0 && i < count; i++)
        up += muckle_link_health(node->remotes[i]->keying, NULL) == MUCKLE_OK;
    if (!muckle_keeper_client_is_silent(&daemon->keeper))
        muckle_systemd_report("%zu of %zu peers up", up, count);
    muckle_alarm_by(daemon->rounds, muckle_node_now(node) + (interval != 0 ? interval : MUCKLE_SECOND));
}

static muckle_result start(struct muckle_daemon *daemon, struct muckle_boot *boot, muckle_error *err)
{
    static const struct muckle_listener_user calls = { .admits = admits, .adopt = adopt, .refused = refused };
    struct muckle_node *node = daemon->node;
    const struct muckle_node_settings *settings = muckle_node_settings(node);

    daemon->lacks = boot->lacks;
    daemon->tunnels.node = node;
    muckle_list_init(&daemon->reload.asks);
    muckle_list_init(&daemon->reload.served);
    muckle_list_init(&daemon->reload.rechecks);
    MUCKLE_TRY(muckle_keeper_client_open(&daemon->keeper, node, muckle_take_fd(&boot->keeper.messages), err));
    MUCKLE_EACH (item, &node->all_remotes)
        MUCKLE_TRY(muckle_link_make(remote_at(item), &daemon->keeper, err));
    MUCKLE_TRY(muckle_keeper_client_await(&daemon->keeper, err));
    MUCKLE_TRY(watch_signals(daemon, err));
    MUCKLE_TRY(muckle_control_new(&daemon->control, daemon, muckle_take_fd(&boot->control), err));
    MUCKLE_TRY(muckle_listener_new(&daemon->listener, node, &settings->listen, &calls, daemon, err));
    MUCKLE_TRY(open_forwards(daemon, err));
    if (settings->metrics.port != 0)
        MUCKLE_TRY(muckle_metrics_new(&daemon->metrics, daemon, err));
    MUCKLE_TRY(muckle_expiries_read(&daemon->expiries, node->setup, err));
    if ((daemon->keeper.news = daemon->rounds = muckle_alarm_new(node->loop, make_rounds, daemon)) == NULL ||
        (daemon->reload.keeper.alarm = muckle_alarm_new(node->loop, muckle_daemon_reload_on, daemon)) == NULL ||
        (daemon->reload.alarm = muckle_alarm_new(node->loop, muckle_daemon_recheck, daemon)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(muckle_key_service_start(&daemon->keys, node, err));
    MUCKLE_TRY(muckle_log_as_server(err));
    muckle_alarm_ring(daemon->rounds);
    muckle_listener_announce(daemon->listener, &settings->listen);
    muckle_key_service_log_ports(&daemon->keys);
    for (size_t i = 0; i < MUCKLE_LACK_COUNT; i++)
        if (daemon->lacks >> i & 1)
            muckle_log("note: %s", muckle_lack_texts[i].meaning);
    muckle_log("%s is running; peers: %zu", settings->name, node->setup->settings->peer_count);
    return MUCKLE_OK;
}

static bool has_stopped(void *owner)
{
    struct muckle_daemon *daemon = owner;

    return daemon->stopping && muckle_key_service_closed(&daemon->keys);
}

muckle_result muckle_daemon_run(struct muckle_boot *boot, muckle_error *err)
{
    static struct muckle_daemon daemon; /* a job that hangs may outlast this call */
    muckle_result result = muckle_boot_node(boot, &daemon.node, err);

    if (result == MUCKLE_OK && daemon.node != NULL) {
        if ((result = start(&daemon, boot, err)) == MUCKLE_OK)
            muckle_node_run(daemon.node, has_stopped, &daemon);
        if (result == MUCKLE_OK && daemon.keeper.keeper.broken)
            result = muckle_fail(err, MUCKLE_ERR_IO,
                                 "the keeper has died, so keys may still be installed; start the daemon again, or run "
                                 "'muckle withdraw'");
        muckle_keeper_client_stop(&daemon.keeper);
        muckle_keeper_client_close(&daemon.keeper);
        muckle_alarm_free(daemon.rounds);
        muckle_alarm_free(daemon.reload.alarm);
        muckle_alarm_free(daemon.reload.keeper.alarm);
        muckle_expiries_free(&daemon.expiries);
        close_ports(&daemon);
        muckle_key_service_free(&daemon.keys);
        MUCKLE_EACH (item, &daemon.node->all_remotes)
            muckle_link_free(remote_at(item));
    }
    for (size_t i = 0; i < daemon.signal_count && i < MUCKLE_COUNT(signal_numbers); i++) {
        uv_close((uv_handle_t *)&daemon.signals[i], NULL);
        signal(signal_numbers[i], SIG_IGN);
    }
    /* A job that hangs may still read daemon.node. */
    muckle_node_free(&(struct muckle_node *){ daemon.node });
    return result;
}

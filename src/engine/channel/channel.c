/* A channel's life: its start, the turns in which its parts run, a new configuration, and its end. */
#include "engine/channel/channel_parts.h"

#include <stdarg.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "engine/channel/spare_keys.h"

#define REMOVED "the peer was removed from the configuration"

/* One allocation. It starts with the channel, so that is what is freed. */
struct whole {
    struct muckle_channel channel;
    struct muckle_channel_life life;
    struct muckle_channel_wire wire;
    struct muckle_channel_stage stage;
    struct muckle_channel_timing timing;
    struct muckle_channel_path path;
    struct muckle_address addresses[];
};

static const struct muckle_channel_user nobody = { 0 };

static struct muckle_channel *new_channel(struct muckle_node *node, muckle_conn *conn, size_t address_count)
{
    struct whole *whole = calloc(1, sizeof *whole + address_count * sizeof *whole->addresses);
    struct muckle_alarm *alarm = whole != NULL ? muckle_alarm_new(node->loop, muckle_channel_run, whole) : NULL;

    if (alarm == NULL) {
        free(whole);
        muckle_conn_free(conn);
        return NULL;
    }
    struct muckle_channel *channel = &whole->channel;
    *whole = (struct whole){
        .channel = { .node = node,
                     .conn = conn,
                     .alarm = alarm,
                     .life = &whole->life,
                     .wire = &whole->wire,
                     .stage = &whole->stage,
                     .timing = &whole->timing,
                     .path = &whole->path },
        .life = { .channel = channel, .callbacks = &nobody },
        .wire = { .trim_at = MUCKLE_NEVER },
        .stage = { .phase = MUCKLE_STAGE_BEGUN, .pass.alarm = alarm, .ask.alarm = alarm },
        .path = { .addresses = whole->addresses, .address_count = address_count },
    };
    muckle_timing_stage_began(channel);
    muckle_list_append(&node->channels, &channel->life->link);
    muckle_alarm_ring(channel->alarm);
    return channel;
}

static void free_channel(struct muckle_channel *channel)
{
    muckle_conn_free(channel->conn);
    muckle_stage_end(channel);
    muckle_list_remove(&channel->life->link);
    muckle_list_remove(&channel->life->peer_link);
    muckle_saved_error_clear(&channel->life->verdict);
    muckle_dial_free(channel->path->dial);
    muckle_alarm_free(channel->alarm);
    free(channel);
}

struct muckle_channel *muckle_channel_dial(struct muckle_remote *remote, const struct muckle_addresses *addresses,
                                           const char *purpose, muckle_error *err)
{
    muckle_conn *conn;

    if (muckle_remote_is_removed(remote)) {
        muckle_error_set(err, MUCKLE_ERR_UNKNOWN_PEER, REMOVED);
        return NULL;
    }
    if (muckle_conn_initiate(&conn, remote->node->setup->config, remote->name, purpose, err) != MUCKLE_OK)
        return NULL;
    struct muckle_channel *channel = new_channel(remote->node, conn, addresses->count);
    if (channel == NULL) {
        muckle_explain(err, MUCKLE_ERR_MEMORY);
        return NULL;
    }
    channel->initiator = true;
    channel->remote = remote;
    memcpy(channel->path->addresses, addresses->items, addresses->count * sizeof *addresses->items);
    muckle_list_append(&remote->channels, &channel->life->peer_link);
    return channel;
}

struct muckle_channel *muckle_channel_accept(struct muckle_node *node, int fd, const struct sockaddr_storage *from)
{
    muckle_conn *conn;
    struct muckle_channel *channel =
        muckle_conn_respond(&conn, node->setup->config, NULL) == MUCKLE_OK ? new_channel(node, conn, 0) : NULL;

    if (channel == NULL) {
        close(fd);
        return NULL;
    }
    channel->far = *from;
    channel->wire->socket = muckle_socket_new(node->loop, fd, muckle_channel_run, channel);
    if (channel->wire->socket != NULL)
        return channel;
    free_channel(channel);
    return NULL;
}

void muckle_channel_attach(struct muckle_channel *channel, const struct muckle_channel_user *callbacks, void *user)
{
    channel->life->callbacks = callbacks != NULL ? callbacks : &nobody;
    channel->life->user = user;
}

void muckle_channel_abort(struct muckle_channel *channel, muckle_result code, const char *format, ...)
{
    muckle_error verdict;
    va_list args;

    if (channel->life->verdict.code != MUCKLE_OK)
        return;
    va_start(args, format);
    muckle_error_vset(&verdict, code, format, args);
    va_end(args);
    muckle_error_save(&channel->life->verdict, &verdict);
    if (channel->stage->job.running)
        muckle_job_cancel(channel->node->crypto, &channel->stage->job);
    muckle_alarm_ring(channel->alarm);
}

void muckle_channels_abort(struct muckle_remote *remote, muckle_result code, const char *why)
{
    MUCKLE_EACH (item, &remote->channels)
        muckle_channel_abort(MUCKLE_OWNER(item, struct muckle_channel_life, peer_link)->channel, code, "%s", why);
}

void muckle_channels_shut_out(struct muckle_remote *remote)
{
    muckle_channels_abort(remote, MUCKLE_ERR_UNKNOWN_PEER, REMOVED);
    /* Settings that lack the peer keep it out by themselves, and the next that have it may be read already. */
    if (remote->settings != NULL)
        remote->removed_at = uv_hrtime();
    remote->has_parent = false;
    muckle_spare_keys_wipe(remote);
}

void muckle_channels_remove_peer(struct muckle_remote *remote, struct muckle_ask *ask)
{
    muckle_channels_shut_out(remote);
    remote->cards = (struct muckle_card_news){ 0 };
    muckle_store_erase(remote->store, ask);
}

void muckle_channels_reconfigure(struct muckle_node *node)
{
    const struct muckle_setup *before = muckle_node_former_setup(node);

    MUCKLE_EACH (item, &node->all_remotes) {
        struct muckle_remote *remote = MUCKLE_OWNER(item, struct muckle_remote, link);
        if (remote->settings == NULL && muckle_settings_peer(before->settings, remote->name) != NULL)
            muckle_channels_remove_peer(remote, NULL);
    }
    MUCKLE_EACH (item, &node->channels) {
        struct muckle_channel *channel = MUCKLE_OWNER(item, struct muckle_channel_life, link)->channel;
        channel->life->config = MUCKLE_CONFIG_OLD;
        muckle_alarm_ring(channel->alarm);
    }
}

void muckle_channel_defer_check(struct muckle_channel *channel)
{
    channel->life->config = MUCKLE_CONFIG_DEFERRED;
}

void muckle_channel_check_now(struct muckle_channel *channel)
{
    if (channel->life->config == MUCKLE_CONFIG_DEFERRED)
        channel->life->config = MUCKLE_CONFIG_OLD;
    muckle_alarm_ring(channel->alarm);
}

static void follow_reload(struct muckle_channel *channel)
{
    struct muckle_channel_life *life = channel->life;

    if (life->config == MUCKLE_CONFIG_CURRENT || !muckle_channel_alive(channel) ||
        (life->config == MUCKLE_CONFIG_DEFERRED && !muckle_channel_in_stage(channel)))
        return;
    life->config = MUCKLE_CONFIG_CURRENT;
    struct muckle_card_shown shown;
    muckle_config *config = muckle_cards_choose(&shown, channel->node->setup, channel->remote);
    /* A stage under way may have shown either card. */
    if (shown.card != channel->stage->shown.card || shown.former != channel->stage->shown.former)
        channel->stage->shown.card = 0;
    if (muckle_conn_set_config(channel->conn, config, time(NULL)) != MUCKLE_OK)
        muckle_channel_abort(channel, MUCKLE_ERR_REFUSED, "the new configuration does not allow this connection");
    else if (life->callbacks->reconfigured != NULL)
        life->callbacks->reconfigured(life->user, channel);
}

static bool step(struct muckle_channel *channel, struct muckle_reader *fresh)
{
    bool moved = muckle_wire_receive(channel, fresh);

    muckle_stage_observe(channel);
    follow_reload(channel);
    if (muckle_channel_alive(channel) && muckle_stage_serve(channel)) {
        muckle_stage_observe(channel);
        moved = true;
    }
    if (muckle_channel_alive(channel) && channel->life->callbacks->pump != NULL)
        moved |= channel->life->callbacks->pump(channel->life->user, channel);
    return muckle_wire_flush(channel) || moved;
}

static void exchange(struct muckle_channel *channel)
{
    struct muckle_reader fresh = { 0 };
    bool moved = false;

    while (muckle_channel_alive(channel) && (step(channel, &fresh) || muckle_timing_check(channel)))
        moved = true;
    if (!muckle_channel_alive(channel))
        return;
    muckle_path_watch(channel);
    muckle_window_watch(channel);
    if (!muckle_wire_keep(channel, &fresh))
        muckle_channel_abort(channel, MUCKLE_ERR_MEMORY, "out of memory");
    else if (muckle_conn_need(channel->conn) == MUCKLE_NEED_WORK && muckle_window_admits(channel))
        muckle_stage_work(channel);
    else
        muckle_wire_trim(channel, moved);
}

static void finish(struct muckle_channel *channel)
{
    if ((muckle_conn_status(channel->conn) & (MUCKLE_FAILED | MUCKLE_FINISHED)) == 0)
        muckle_conn_abort(channel->conn, channel->life->verdict.code, muckle_saved_text(&channel->life->verdict));
    const muckle_error *err = muckle_conn_error(channel->conn);
    muckle_error explained;

    if (err != NULL && muckle_channel_connected(channel)) {
        explained = *err;
        muckle_path_failed(channel, &explained);
        explained.from_peer = err->from_peer;
        err = &explained;
    }
    if (err != NULL)
        muckle_stage_failed(channel, err);
    muckle_wire_close(channel, err);
    if (channel->life->callbacks->ended != NULL)
        channel->life->callbacks->ended(channel->life->user, channel, err);
    free_channel(channel);
}

void muckle_channel_run(void *owner)
{
    struct muckle_channel *channel = owner;

    if (channel->stage->job.running)
        return;
    follow_reload(channel);
    if (!muckle_channel_connected(channel) && muckle_channel_alive(channel))
        muckle_path_dial(channel);
    if (muckle_channel_connected(channel) && muckle_channel_alive(channel)) {
        muckle_stage_observe(channel);
        exchange(channel);
    }
    if (!channel->stage->job.running && !muckle_channel_alive(channel))
        finish(channel);
}

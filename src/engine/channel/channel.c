/* A channel's life, and its bytes on the wire. */
#include "engine/channel/channel_parts.h"

#include <stdarg.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define STRANGER_CHUNK 16384 /* the most that an unauthenticated connection can make us keep in its backlog */
#define IDLE_MS 250

static const struct muckle_channel_user nobody = { 0 };

static struct muckle_channel *new_channel(struct muckle_node *node, muckle_conn *conn, size_t address_count)
{
    struct muckle_channel *channel = calloc(1, sizeof *channel + address_count * sizeof *channel->addresses);

    if (channel == NULL || (channel->alarm = muckle_alarm_new(node->loop, muckle_channel_run, channel)) == NULL) {
        free(channel);
        muckle_conn_free(conn);
        return NULL;
    }
    channel->calls = &nobody;
    channel->node = node;
    channel->conn = conn;
    muckle_conn_allow_extra_saves(conn);
    channel->pass.alarm = channel->request.ask.alarm = channel->alarm;
    channel->trim_at = MUCKLE_NEVER;
    channel->in_stage = true;
    muckle_timing_stage_began(channel);
    muckle_list_append(&node->channels, &channel->link);
    muckle_alarm_ring(channel->alarm);
    return channel;
}

static void free_channel(struct muckle_channel *channel)
{
    muckle_conn_free(channel->conn);
    muckle_stage_end(channel);
    muckle_list_remove(&channel->link);
    muckle_list_remove(&channel->peer_link);
    muckle_dial_free(channel->dial);
    muckle_buffer_free(&channel->backlog);
    muckle_note_clear(&channel->verdict);
    muckle_alarm_free(channel->alarm);
    free(channel);
}

struct muckle_channel *muckle_channel_dial(struct muckle_remote *remote, const struct muckle_addresses *addresses,
                                           const char *purpose, muckle_error *err)
{
    muckle_conn *conn;

    if (muckle_conn_initiate(&conn, remote->node->setup->config, remote->name, purpose, err) != MUCKLE_OK)
        return NULL;
    struct muckle_channel *channel = new_channel(remote->node, conn, addresses->count);
    if (channel == NULL) {
        muckle_explain(err, MUCKLE_ERR_MEMORY);
        return NULL;
    }
    channel->initiator = true;
    channel->remote = remote;
    channel->address_count = addresses->count;
    memcpy(channel->addresses, addresses->items, addresses->count * sizeof *addresses->items);
    muckle_list_append(&remote->channels, &channel->peer_link);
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
    channel->socket = muckle_socket_new(node->loop, fd, muckle_channel_run, channel);
    if (channel->socket != NULL)
        return channel;
    free_channel(channel);
    return NULL;
}

void muckle_channel_attach(struct muckle_channel *channel, const struct muckle_channel_user *calls, void *user)
{
    channel->calls = calls != NULL ? calls : &nobody;
    channel->user = user;
}

void muckle_channel_abort(struct muckle_channel *channel, muckle_result code, const char *format, ...)
{
    muckle_error why;
    va_list args;

    if (channel->verdict.code != MUCKLE_OK)
        return;
    va_start(args, format);
    muckle_error_vset(&why, code, format, args);
    va_end(args);
    muckle_note_keep(&channel->verdict, &why);
    muckle_broker_clear(&channel->request);
    if (channel->job.running)
        muckle_job_cancel(channel->node->crypto, &channel->job);
    muckle_alarm_ring(channel->alarm);
}

void muckle_channels_abort(struct muckle_remote *remote, muckle_result code, const char *why)
{
    MUCKLE_EACH (item, &remote->channels)
        muckle_channel_abort(MUCKLE_OWNER(item, struct muckle_channel, peer_link), code, "%s", why);
}

void muckle_channels_reconfigure(struct muckle_node *node)
{
    MUCKLE_EACH (item, &node->channels) {
        struct muckle_channel *channel = MUCKLE_OWNER(item, struct muckle_channel, link);
        channel->old_config = true;
        if (channel->remote != NULL && channel->remote->settings == NULL)
            muckle_channel_abort(channel, MUCKLE_ERR_UNKNOWN_PEER, "the peer was removed from the configuration");
        muckle_alarm_ring(channel->alarm);
    }
}

bool muckle_channel_can_send(const struct muckle_channel *channel)
{
    size_t waiting;

    muckle_conn_output(channel->conn, &waiting);
    return waiting < MUCKLE_RECORD_MAX && (muckle_conn_status(channel->conn) & MUCKLE_CAN_SEND) &&
           channel->socket->write_error == 0;
}

void muckle_channel_send(struct muckle_channel *channel, struct muckle_bytes data)
{
    size_t used = 0;

    muckle_conn_send(channel->conn, data.data, data.len, &used);
    channel->volume += used;
    if (used != data.len)
        muckle_channel_abort(channel, MUCKLE_ERR_INTERNAL, "the connection took only a part of the data");
}

struct muckle_bytes muckle_channel_data(const struct muckle_channel *channel)
{
    struct muckle_bytes data;

    data.data = muckle_conn_data(channel->conn, &data.len);
    return data;
}

void muckle_channel_take(struct muckle_channel *channel, size_t len)
{
    muckle_conn_data_taken(channel->conn, len);
    channel->volume += len;
}

static struct muckle_bytes output_of(const struct muckle_channel *channel)
{
    struct muckle_bytes output;

    output.data = muckle_conn_output(channel->conn, &output.len);
    return output;
}

/* A failed write ends nothing yet: the peer's alert may be waiting to be read, and the end of the input follows. */
static bool flush(struct muckle_channel *channel)
{
    struct muckle_bytes output = output_of(channel);
    size_t len = muckle_socket_write(channel->socket, output);

    if (channel->socket->write_error != 0)
        len = output.len;
    if (len > 0)
        muckle_conn_output_taken(channel->conn, len);
    return len > 0;
}

static bool end_input(struct muckle_channel *channel)
{
    muckle_need need = muckle_conn_need(channel->conn);

    /* Work may yet show what was wrong with the last message, and a save completes the stage. */
    if (!channel->socket->ended || channel->input_ended || need == MUCKLE_NEED_WORK || need == MUCKLE_NEED_SAVE)
        return false;
    channel->input_ended = true;
    muckle_conn_receive_end(channel->conn);
    return true;
}

/* `fresh` is what is left of the last read, in the node's buffer. It and the backlog are never both in use. */
static bool receive(struct muckle_channel *channel, struct muckle_reader *fresh)
{
    size_t used = 0;

    if (muckle_channel_data(channel).len > 0)
        return false;
    if (channel->backlog.len > 0) {
        muckle_conn_receive(channel->conn, channel->backlog.data, channel->backlog.len, &used);
        muckle_buffer_drop(&channel->backlog, used);
        return used > 0;
    }
    if (fresh->left == 0) {
        uint8_t *chunk = channel->node->wire_chunk;
        size_t size = channel->stages > 0 ? MUCKLE_WIRE_CHUNK : STRANGER_CHUNK;
        *fresh = muckle_reader_of(muckle_bytes_at(chunk, muckle_socket_read(channel->socket, chunk, size)));
    }
    if (fresh->left == 0)
        return end_input(channel);
    muckle_conn_receive(channel->conn, fresh->next, fresh->left, &used);
    muckle_read(fresh, used);
    return used > 0;
}

static void follow_reload(struct muckle_channel *channel)
{
    if (!channel->old_config || (channel->check_waits && !channel->in_stage) || !muckle_channel_alive(channel))
        return;
    channel->old_config = false;
    if (muckle_conn_set_config(channel->conn, channel->node->setup->config, time(NULL)) != MUCKLE_OK)
        muckle_channel_abort(channel, MUCKLE_ERR_REFUSED, "the new configuration does not allow this connection");
    else if (channel->calls->reconfigured != NULL)
        channel->calls->reconfigured(channel->user, channel);
}

static bool step(struct muckle_channel *channel, struct muckle_reader *fresh)
{
    bool moved = receive(channel, fresh);

    muckle_stage_observe(channel);
    follow_reload(channel);
    if (muckle_channel_alive(channel) && muckle_stage_serve(channel)) {
        muckle_stage_observe(channel);
        moved = true;
    }
    if (muckle_channel_alive(channel) && channel->calls->pump != NULL)
        moved |= channel->calls->pump(channel->user, channel);
    return flush(channel) || moved;
}

static void trim_when_idle(struct muckle_channel *channel, bool moved)
{
    if (moved)
        channel->trim_at = muckle_node_now(channel->node) + (channel->is_link ? 0 : IDLE_MS);
    if (!muckle_alarm_due(channel->alarm, channel->trim_at))
        return;
    channel->trim_at = MUCKLE_NEVER;
    muckle_conn_trim(channel->conn);
    if (channel->backlog.len == 0)
        muckle_buffer_free(&channel->backlog);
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
    if (fresh.left > 0)
        muckle_put(&channel->backlog, muckle_read(&fresh, fresh.left));
    if (channel->backlog.failed)
        muckle_channel_abort(channel, MUCKLE_ERR_MEMORY, "out of memory");
    else if (muckle_conn_need(channel->conn) == MUCKLE_NEED_WORK)
        muckle_stage_work(channel);
    else
        trim_when_idle(channel, moved);
}

static void finish(struct muckle_channel *channel)
{
    if ((muckle_conn_status(channel->conn) & (MUCKLE_FAILED | MUCKLE_FINISHED)) == 0)
        muckle_conn_abort(channel->conn, channel->verdict.code, muckle_note_text(&channel->verdict));
    const muckle_error *err = muckle_conn_error(channel->conn);
    muckle_error explained;

    if (err != NULL && channel->socket != NULL) {
        explained = *err;
        muckle_path_failed(channel, &explained);
        explained.from_peer = err->from_peer;
        err = &explained;
    }
    if (err != NULL)
        muckle_stage_failed(channel, err);
    if (channel->socket != NULL)
        flush(channel);
    /* A peer that has fallen silent would only keep us waiting again. */
    if (channel->socket == NULL || (err != NULL && err->code == MUCKLE_ERR_TIMEOUT))
        muckle_socket_free(channel->socket);
    else
        muckle_linger(&channel->node->lingering, channel->node->descriptors.caps.lingering, channel->socket,
                      output_of(channel));
    channel->socket = NULL;
    if (channel->calls->ended != NULL)
        channel->calls->ended(channel->user, channel, err);
    free_channel(channel);
}

void muckle_channel_run(void *owner)
{
    struct muckle_channel *channel = owner;

    if (channel->job.running)
        return;
    follow_reload(channel);
    if (channel->socket == NULL && muckle_channel_alive(channel))
        muckle_path_dial(channel);
    if (channel->socket != NULL && muckle_channel_alive(channel)) {
        muckle_stage_observe(channel);
        exchange(channel);
    }
    if (!channel->job.running && !muckle_channel_alive(channel))
        finish(channel);
}

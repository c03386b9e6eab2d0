/* A channel's bytes: between the socket and the connection, and between the connection and the user. */
#include "engine/channel/channel_parts.h"

#define STRANGER_CHUNK 16384 /* the most that an unauthenticated connection can make us keep in its backlog */
#define IDLE_MS 250

bool muckle_channel_connected(const struct muckle_channel *channel)
{
    return channel->wire->socket != NULL;
}

bool muckle_channel_can_send(const struct muckle_channel *channel)
{
    size_t waiting;

    muckle_conn_output(channel->conn, &waiting);
    return waiting < MUCKLE_RECORD_MAX && (muckle_conn_status(channel->conn) & MUCKLE_CAN_SEND) &&
           channel->wire->socket->write_error == 0;
}

void muckle_channel_send(struct muckle_channel *channel, struct muckle_bytes data)
{
    size_t used = 0;

    muckle_conn_send(channel->conn, data.data, data.len, &used);
    channel->timing->volume += used;
    if (used != data.len)
        muckle_channel_abort(channel, MUCKLE_ERR_INTERNAL,
                             "internal error: the connection accepted only a part of the data; please report this bug");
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
    channel->timing->volume += len;
}

static struct muckle_bytes output_of(const struct muckle_channel *channel)
{
    struct muckle_bytes output;

    output.data = muckle_conn_output(channel->conn, &output.len);
    return output;
}

/* A failed write ends nothing yet: the peer's alert may be waiting to be read, and the end of the input follows. */
bool muckle_wire_flush(struct muckle_channel *channel)
{
    struct muckle_bytes output = output_of(channel);
    size_t len = muckle_socket_write(channel->wire->socket, output);

    if (channel->wire->socket->write_error != 0)
        len = output.len;
    if (len > 0)
        muckle_conn_output_taken(channel->conn, len);
    return len > 0;
}

static bool end_input(struct muckle_channel *channel)
{
    muckle_need need = muckle_conn_need(channel->conn);

    /* Work may yet show what was wrong with the last message, and a save completes the stage. */
    if (!channel->wire->socket->ended || channel->wire->input_ended || need == MUCKLE_NEED_WORK ||
        need == MUCKLE_NEED_SAVE)
        return false;
    channel->wire->input_ended = true;
    muckle_conn_receive_end(channel->conn);
    return true;
}

/* `fresh` and the backlog are never both in use. */
bool muckle_wire_receive(struct muckle_channel *channel, struct muckle_reader *fresh)
{
    size_t used = 0;

    if (muckle_channel_data(channel).len > 0)
        return false;
    if (channel->wire->backlog.len > 0) {
        muckle_conn_receive(channel->conn, channel->wire->backlog.data, channel->wire->backlog.len, &used);
        muckle_buffer_drop(&channel->wire->backlog, used);
        return used > 0;
    }
    if (fresh->left == 0) {
        uint8_t *chunk = channel->node->wire_chunk;
        size_t size = channel->stages > 0 ? MUCKLE_WIRE_CHUNK : STRANGER_CHUNK;
        *fresh = muckle_reader_of(muckle_bytes_at(chunk, muckle_socket_read(channel->wire->socket, chunk, size)));
    }
    if (fresh->left == 0)
        return end_input(channel);
    muckle_conn_receive(channel->conn, fresh->next, fresh->left, &used);
    muckle_read(fresh, used);
    return used > 0;
}

bool muckle_wire_keep(struct muckle_channel *channel, struct muckle_reader *fresh)
{
    if (fresh->left > 0)
        muckle_put(&channel->wire->backlog, muckle_read(fresh, fresh->left));
    return !channel->wire->backlog.failed;
}

void muckle_wire_trim(struct muckle_channel *channel, bool moved)
{
    if (moved)
        channel->wire->trim_at = muckle_node_now(channel->node) + (channel->use == MUCKLE_FOR_LINK ? 0 : IDLE_MS);
    if (!muckle_alarm_due(channel->alarm, channel->wire->trim_at))
        return;
    channel->wire->trim_at = MUCKLE_NEVER;
    muckle_conn_trim(channel->conn);
    if (channel->wire->backlog.len == 0)
        muckle_buffer_free(&channel->wire->backlog);
}

void muckle_wire_close(struct muckle_channel *channel, const muckle_error *err)
{
    struct muckle_node *node = channel->node;

    if (channel->wire->socket == NULL)
        return;
    muckle_wire_flush(channel);
    /* A peer that has fallen silent would only keep us waiting again. */
    if (err != NULL && err->code == MUCKLE_ERR_TIMEOUT)
        muckle_socket_free(channel->wire->socket);
    else
        muckle_linger(&node->lingering, node->descriptors.caps.lingering, channel->wire->socket, output_of(channel));
    channel->wire->socket = NULL;
    muckle_buffer_free(&channel->wire->backlog);
}

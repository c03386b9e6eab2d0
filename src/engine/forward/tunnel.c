#include "engine/forward/tunnel.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "engine/channel/report.h"
#include "util/log.h"

#define COMPLAINT_PERIOD_US 1000000

struct tunnel {
    struct muckle_tunnels *tunnels;
    struct muckle_channel *channel;
    struct muckle_socket *plain;
    struct muckle_dial *dial;
    char forward[MUCKLE_NAME_MAX + 1]; /* empty at the service's end */
    char service[MUCKLE_NAME_MAX + 1];
    bool named; /* the service's name has been sent or read */
    uint8_t opening[1 + MUCKLE_NAME_MAX];
    size_t opening_len;
    bool closed, shut, shed;
    uint64_t idle_timeout, moved_at;
};

static bool is_client(const struct tunnel *tunnel)
{
    return tunnel->forward[0] != '\0';
}

static void log_line(const struct tunnel *tunnel, const char *peer, const char *what, const char *text)
{
    const char *name = is_client(tunnel) ? tunnel->forward : tunnel->service;

    muckle_log("%s: %s%s%s: %s%s", peer, is_client(tunnel) ? "forward" : "service", name[0] != '\0' ? " " : "", name,
               what, text);
}

/* The peer learns the same in both cases, so it cannot list the services of others. */
static const struct muckle_service_settings *allowed_service(struct tunnel *tunnel)
{
    struct muckle_channel *channel = tunnel->channel;
    const struct muckle_service_settings *service =
        muckle_settings_service(channel->node->setup->settings, tunnel->service);

    if (service == NULL)
        muckle_channel_abort(channel, MUCKLE_ERR_REFUSED, "there is no [service %s]", tunnel->service);
    else if (!muckle_service_allows(service, channel->remote->name))
        muckle_channel_abort(channel, MUCKLE_ERR_REFUSED, "'%s' is not in its 'allow' list", channel->remote->name);
    else
        return service;
    return NULL;
}

static struct muckle_dial_memory *memory_of(const struct muckle_node *node,
                                            const struct muckle_service_settings *service)
{
    return &node->setup->service_memories[service - node->setup->settings->services];
}

static void dial_service(struct tunnel *tunnel)
{
    struct muckle_channel *channel = tunnel->channel;
    struct muckle_node *node = channel->node;
    const struct muckle_service_settings *service = allowed_service(tunnel);

    if (service == NULL)
        return;
    log_line(tunnel, channel->remote->name, "",
             muckle_stage_text(muckle_conn_stage(channel->conn), channel->remote->settings).text);
    tunnel->idle_timeout = service->idle_timeout;
    tunnel->dial =
        muckle_dial_new(node->local, &service->address, 1, memory_of(node, service),
                        muckle_node_now(node) + muckle_node_settings(node)->handshake_timeout, channel->alarm);
    if (tunnel->dial == NULL)
        muckle_channel_abort(channel, MUCKLE_ERR_MEMORY, "out of memory");
}

static bool read_name(struct tunnel *tunnel)
{
    struct muckle_channel *channel = tunnel->channel;
    struct muckle_bytes data = muckle_channel_data(channel);
    size_t whole = tunnel->opening_len == 0 ? 1 : 1 + (size_t)tunnel->opening[0];

    if (whole > sizeof tunnel->opening || (muckle_conn_status(channel->conn) & MUCKLE_PEER_CLOSED)) {
        muckle_channel_abort(channel, MUCKLE_ERR_MALFORMED, "the peer named no service");
        return false;
    }
    data.len = muckle_min(data.len, whole - tunnel->opening_len);
    muckle_copy(tunnel->opening + tunnel->opening_len, data);
    tunnel->opening_len += data.len;
    muckle_channel_take(channel, data.len);
    struct muckle_bytes name = muckle_bytes_at(tunnel->opening + 1, tunnel->opening[0]);
    tunnel->named = tunnel->opening_len == 1 + name.len;
    if (tunnel->named && !muckle_is_name(name, MUCKLE_NAME_MAX)) {
        muckle_channel_abort(channel, MUCKLE_ERR_MALFORMED, "the peer named no service");
    } else if (tunnel->named) {
        muckle_lower(tunnel->service, name);
        dial_service(tunnel);
    }
    return data.len > 0;
}

static bool send_name(struct tunnel *tunnel)
{
    struct muckle_bytes name = muckle_text(tunnel->service);

    if (!muckle_channel_can_send(tunnel->channel))
        return false;
    tunnel->opening[0] = (uint8_t)name.len;
    muckle_copy(tunnel->opening + 1, name);
    muckle_channel_send(tunnel->channel, muckle_bytes_at(tunnel->opening, 1 + name.len));
    tunnel->named = true;
    return true;
}

static void finish_dial(struct tunnel *tunnel)
{
    muckle_error err;

    if (muckle_dial_poll(tunnel->dial, &tunnel->plain, &err) != MUCKLE_OK) {
        muckle_channel_abort(tunnel->channel, MUCKLE_ERR_IO, "%s", err.text);
    } else if (tunnel->plain != NULL) {
        const struct muckle_service_settings *service = allowed_service(tunnel);
        if (service != NULL)
            muckle_dial_worked(memory_of(tunnel->channel->node, service), muckle_dial_winner(tunnel->dial), false);
        muckle_socket_reset_on_close(tunnel->plain, true);
        muckle_socket_hand_over(tunnel->plain, muckle_channel_run, tunnel->channel);
        muckle_dial_free(tunnel->dial);
        tunnel->dial = NULL;
    }
}

static bool to_plain(struct tunnel *tunnel)
{
    struct muckle_channel *channel = tunnel->channel;
    size_t len = muckle_socket_write(tunnel->plain, muckle_channel_data(channel));

    if (len > 0)
        muckle_channel_take(channel, len);
    if (!tunnel->shut && (muckle_conn_status(channel->conn) & MUCKLE_PEER_CLOSED)) {
        tunnel->shut = true;
        shutdown(tunnel->plain->fd, SHUT_WR);
    }
    return len > 0;
}

static bool from_plain(struct tunnel *tunnel)
{
    struct muckle_channel *channel = tunnel->channel;
    struct muckle_socket *plain = tunnel->plain;
    uint8_t *chunk = channel->node->data_chunk;

    if (tunnel->closed || !muckle_channel_can_send(channel))
        return false;
    size_t len = muckle_socket_read(plain, chunk, MUCKLE_CHUNK);
    tunnel->closed = plain->ended && plain->read_error == 0 && plain->write_error == 0;
    if (len > 0)
        muckle_channel_send(channel, muckle_bytes_at(chunk, len));
    else if (tunnel->closed)
        muckle_conn_close(channel->conn);
    return len > 0 || tunnel->closed;
}

static bool relay(struct tunnel *tunnel)
{
    bool received = to_plain(tunnel), sent = from_plain(tunnel);
    int cause = tunnel->plain->read_error != 0 ? tunnel->plain->read_error : tunnel->plain->write_error;

    if (cause != 0)
        muckle_channel_abort(tunnel->channel, MUCKLE_ERR_IO, "the %s broke off: %s",
                             is_client(tunnel) ? "client" : "service", strerror(cause));
    return received || sent;
}

static bool pump(void *user, struct muckle_channel *channel)
{
    struct tunnel *tunnel = user;
    bool moved = false;

    if (!tunnel->named)
        moved = is_client(tunnel) ? send_name(tunnel) : read_name(tunnel);
    if (tunnel->dial != NULL)
        finish_dial(tunnel);
    if (tunnel->named && tunnel->plain != NULL)
        moved |= relay(tunnel);
    if (moved)
        tunnel->moved_at = muckle_node_now(channel->node);
    if (channel->stages > 0 && muckle_alarm_due(channel->alarm, tunnel->moved_at + tunnel->idle_timeout))
        muckle_channel_abort(channel, MUCKLE_ERR_TIMEOUT, "timed out: idle for %s",
                             muckle_quantity_text(MUCKLE_DURATION, tunnel->idle_timeout).text);
    return moved;
}

static void accepted(void *user, struct muckle_channel *channel, const muckle_stage *stage)
{
    struct tunnel *tunnel = user;

    if (stage->number == 1)
        tunnel->moved_at = muckle_node_now(channel->node);
    log_line(tunnel, channel->remote->name, "", muckle_stage_text(stage, channel->remote->settings).text);
}

static void stage_failed(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    log_line(user, channel->remote->name, "rekey failed: ", err->text);
}

/* A reload may have added peers or outputs, whose reserve comes first. */
static void shed_if_over(struct tunnel *tunnel)
{
    struct muckle_tunnels *tunnels = tunnel->tunnels;
    const struct muckle_descriptors *descriptors = &tunnels->node->descriptors;

    if (!descriptors->caps.cut || tunnels->open - tunnels->shed <= descriptors->caps.forwarded)
        return;
    tunnel->shed = true;
    tunnels->shed++;
    muckle_channel_abort(tunnel->channel, MUCKLE_ERR_BUSY,
                         "the limit on open files is too low for this connection after the reload");
}

static void reconfigured(void *user, struct muckle_channel *channel)
{
    struct tunnel *tunnel = user;
    const struct muckle_settings *settings = channel->node->setup->settings;

    shed_if_over(tunnel);
    if (!is_client(tunnel)) {
        if (tunnel->named)
            allowed_service(tunnel);
        return;
    }
    for (size_t i = 0; i < settings->forward_count; i++)
        if (settings->forwards[i].peer == channel->remote->settings &&
            strcmp(settings->forwards[i].head.name, tunnel->forward) == 0)
            return;
    muckle_channel_abort(channel, MUCKLE_ERR_REFUSED, "the forward was removed from the configuration");
}

/* A reset tells the plain end that its stream was cut, where a close would pass for the end of the data. */
static void ended(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    struct tunnel *tunnel = user;

    if (err != NULL) {
        log_line(tunnel, channel->remote->name, "failed: ", err->text);
        tunnel->tunnels->failed++;
    } else {
        muckle_socket_reset_on_close(tunnel->plain, false);
    }
    muckle_socket_free(tunnel->plain);
    muckle_dial_free(tunnel->dial);
    channel->remote->forwarded--;
    tunnel->tunnels->open--;
    tunnel->tunnels->shed -= tunnel->shed;
    free(tunnel);
}

static const struct muckle_channel_user tunnel_callbacks = {
    .pump = pump,
    .accepted = accepted,
    .stage_failed = stage_failed,
    .reconfigured = reconfigured,
    .ended = ended,
};

static void complain(struct muckle_tunnels *tunnels, const struct muckle_remote *remote, const char *why)
{
    tunnels->failed++;
    if (muckle_budget_take(&tunnels->complaints, muckle_node_now(tunnels->node), COMPLAINT_PERIOD_US, 1) == 0)
        muckle_log("%s: cannot forward a connection: %s", remote->name, why);
}

static struct tunnel *new_tunnel(struct muckle_tunnels *tunnels, const struct muckle_remote *remote)
{
    struct tunnel *tunnel = NULL;

    if (tunnels->open >= muckle_node_settings(tunnels->node)->max_forwarded)
        complain(tunnels, remote, "this node has reached max_forwarded");
    else if (tunnels->open >= tunnels->node->descriptors.caps.forwarded)
        complain(tunnels, remote, "the limit on open files allows no more; raise it (LimitNOFILE, or ulimit -n)");
    else if (remote->forwarded >= remote->settings->max_forwarded)
        complain(tunnels, remote, "this peer has reached max_forwarded");
    else if ((tunnel = calloc(1, sizeof *tunnel)) == NULL)
        complain(tunnels, remote, "out of memory");
    return tunnel;
}

static void join(struct tunnel *tunnel, struct muckle_tunnels *tunnels, struct muckle_channel *channel)
{
    tunnel->tunnels = tunnels;
    tunnel->channel = channel;
    tunnel->moved_at = muckle_node_now(tunnels->node);
    channel->remote->forwarded++;
    tunnels->open++;
    tunnels->opened++;
    muckle_channel_attach(channel, &tunnel_callbacks, tunnel);
}

void muckle_tunnel_open(struct muckle_tunnels *tunnels, const struct muckle_forward_settings *forward, int fd)
{
    struct muckle_node *node = tunnels->node;
    struct muckle_remote *remote = muckle_node_remote(node, forward->peer->head.name);
    struct muckle_socket *plain = muckle_socket_new(node->loop, fd, muckle_channel_run, NULL);
    struct tunnel *tunnel = plain != NULL ? new_tunnel(tunnels, remote) : NULL;
    struct muckle_channel *channel = NULL;
    muckle_error err;

    muckle_socket_reset_on_close(plain, true);
    if (tunnel != NULL &&
        (channel = muckle_channel_dial(remote, &forward->peer->addresses, MUCKLE_FORWARD_PURPOSE, &err)) == NULL)
        complain(tunnels, remote, err.text);
    if (channel == NULL) {
        muckle_socket_free(plain);
        free(tunnel);
        return;
    }
    channel->resume = forward->stage;
    channel->use = MUCKLE_FOR_FORWARD;
    /* In a resumed stage the responder's MAC comes before ours, so this saves a round trip and gives up nothing. */
    if (forward->stage != MUCKLE_RESUME_NO)
        muckle_conn_allow_early_data(channel->conn);
    muckle_socket_hand_over(plain, muckle_channel_run, channel);
    tunnel->plain = plain;
    tunnel->idle_timeout = forward->idle_timeout;
    snprintf(tunnel->forward, sizeof tunnel->forward, "%s", forward->head.name);
    snprintf(tunnel->service, sizeof tunnel->service, "%s", forward->service);
    join(tunnel, tunnels, channel);
}

void muckle_tunnel_adopt(struct muckle_tunnels *tunnels, struct muckle_channel *channel)
{
    struct tunnel *tunnel = new_tunnel(tunnels, channel->remote);

    if (tunnel == NULL) {
        muckle_channel_abort(channel, MUCKLE_ERR_BUSY, "too many forwarded connections");
        return;
    }
    tunnel->idle_timeout = muckle_node_settings(tunnels->node)->handshake_timeout;
    join(tunnel, tunnels, channel);
}

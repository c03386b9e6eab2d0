#include "site/probe.h"

#include <errno.h>
#include <poll.h>
#include <strings.h>
#include <time.h>
#include <unistd.h>

#include "config/load.h"
#include "engine/channel/channel.h"
#include "io/network.h"
#include "qkd/client.h"
#include "util/file.h"

struct probe {
    const struct muckle_peer_settings *peer;
    muckle_qkd *const *qkd;
    muckle_config *config;
    muckle_state *state;
    muckle_conn *conn;
    int fd;
    uint64_t timeout, deadline;
    struct muckle_buffer input;
    unsigned flights_left; /* before the one with our MAC */
};

static void probe_free(struct probe *p)
{
    muckle_conn_free(p->conn);
    muckle_state_free(p->state);
    muckle_config_free(p->config);
    muckle_buffer_free(&p->input);
    muckle_close(&p->fd);
}

static uint64_t now_ms(void)
{
    return uv_hrtime() / 1000000;
}

/* On failure errno holds the cause. */
static bool wait_for(const struct probe *p, short events)
{
    uint64_t now = now_ms();
    int ready = now < p->deadline ? poll(&(struct pollfd){ p->fd, events, 0 }, 1, (int)(p->deadline - now)) : 0;

    if (ready == 0)
        errno = ETIMEDOUT;
    return ready > 0;
}

/* Gives 0 or a value of errno. */
static int call(struct probe *p, const union muckle_endpoint *to, uint32_t mark)
{
    int cause;

    muckle_close(&p->fd);
    p->fd = muckle_tcp_socket(to->any.sa_family, mark);
    p->deadline = now_ms() + p->timeout;
    if (p->fd < 0 || (connect(p->fd, &to->any, muckle_endpoint_len(to)) != 0 && errno != EINPROGRESS) ||
        !wait_for(p, POLLOUT) || getsockopt(p->fd, SOL_SOCKET, SO_ERROR, &cause, &(socklen_t){ sizeof cause }) != 0)
        return errno;
    return cause;
}

static muckle_result reach(struct probe *p, const struct muckle_address *address, uint32_t mark, muckle_error *err)
{
    struct muckle_endpoints found = { 0 };
    int cause = EHOSTUNREACH;

    MUCKLE_TRY(muckle_endpoints_of(&found, address, err));
    for (size_t i = 0; i < found.count && cause != 0; i++)
        cause = call(p, &found.items[i], mark);
    p->deadline = now_ms() + p->timeout;
    if (cause == 0)
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot connect: %s%s", strerror(cause),
                       cause == ECONNREFUSED ? "; start the daemon there, or check the port"
                       : cause == ETIMEDOUT  ? "; check the address, and that firewalls pass TCP to this port"
                                             : muckle_socket_advice(cause, mark));
}

static muckle_result give_qkd_key(struct probe *p, muckle_error *err)
{
    MUCKLE_DEFER(muckle_source_key_wipe) struct muckle_source_key key = { 0 };
    int at = p->peer->network_count > 1 ? muckle_peer_network(p->peer, muckle_conn_qkd_network(p->conn, 0, NULL)) : 0;

    if (at < 0)
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    struct muckle_qkd_query query = muckle_source_key_query(&key, p->peer->networks[at].sae_id);
    MUCKLE_TRY(muckle_qkd_run_query(p->qkd[at], &query, err));
    muckle_conn_set_qkd_key(p->conn, key.id, key.bytes);
    return MUCKLE_OK;
}

static muckle_result send_flight(struct probe *p, muckle_error *err)
{
    size_t len;

    p->flights_left--;
    for (const uint8_t *bytes; (bytes = muckle_conn_output(p->conn, &len), len > 0);) {
        ssize_t sent = wait_for(p, POLLOUT) ? write(p->fd, bytes, len) : -1;
        if (sent < 0 && errno != EAGAIN)
            return muckle_fail(err, MUCKLE_ERR_IO, "it accepted the connection, but cannot be written to: %s",
                               strerror(errno));
        muckle_conn_output_taken(p->conn, sent > 0 ? (size_t)sent : 0);
    }
    return MUCKLE_OK;
}

static muckle_result receive(struct probe *p, muckle_error *err)
{
    uint8_t piece[16384];
    size_t used = 0;

    if (p->input.len == 0) {
        ssize_t len = wait_for(p, POLLIN) ? read(p->fd, piece, sizeof piece) : -1;
        if (len == 0 || (len < 0 && errno != EAGAIN))
            return muckle_fail(err, MUCKLE_ERR_IO,
                               "it accepted the connection, but gave no answer: %s; is that muckle's port?",
                               len == 0 ? "it closed the connection" : strerror(errno));
        muckle_put(&p->input, muckle_bytes_at(piece, len > 0 ? (size_t)len : 0));
    }
    muckle_conn_receive(p->conn, p->input.data, p->input.len, &used);
    muckle_buffer_drop(&p->input, used);
    return muckle_explain(err, muckle_buffer_result(&p->input));
}

static muckle_result run(struct probe *p, muckle_error *err)
{
    while (muckle_conn_error(p->conn) == NULL) {
        size_t waiting;
        muckle_need need = muckle_conn_need(p->conn);
        muckle_conn_output(p->conn, &waiting);
        if (need == MUCKLE_NEED_STATE)
            MUCKLE_TRY(muckle_conn_set_state(p->conn, p->state, time(NULL), err));
        else if (need == MUCKLE_NEED_QKD_KEY)
            MUCKLE_TRY(give_qkd_key(p, err));
        else if (need == MUCKLE_NEED_WORK)
            muckle_conn_work(p->conn, time(NULL));
        else if (waiting > 0 && p->flights_left == 0)
            return MUCKLE_OK;
        else
            MUCKLE_TRY(waiting > 0 ? send_flight(p, err) : receive(p, err));
    }
    *err = *muckle_conn_error(p->conn);
    return err->code;
}

/* With the empty state, since the real one may be the running daemon's. */
static muckle_result prepare(struct probe *p, const struct muckle_settings *s, muckle_error *err)
{
    struct muckle_peer_settings peer = *p->peer;
    struct muckle_settings alone = *s;

    peer.continuity = MUCKLE_PREFERRED;
    peer.qkd = p->qkd != NULL ? MUCKLE_REQUIRED : MUCKLE_OFF;
    alone.peers = &peer;
    alone.peer_count = 1;
    MUCKLE_TRY(muckle_load_config(&p->config, &alone, err));
    MUCKLE_TRY(muckle_state_new(&p->state, s->node->name, peer.head.name, NULL, 0, err));
    return muckle_conn_initiate(&p->conn, p->config, peer.head.name, MUCKLE_LINK_PURPOSE, err);
}

muckle_result muckle_probe(const char **found, const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                           const struct muckle_address *address, muckle_qkd *const *qkd, muckle_error *err)
{
    bool by_kem = strncasecmp(peer->mode, "kem", 3) == 0;
    MUCKLE_DEFER(probe_free)
    struct probe p = {
        .peer = peer, .qkd = qkd, .fd = -1, .timeout = s->node->handshake_timeout, .flights_left = by_kem ? 2 : 1
    };

    MUCKLE_TRY(prepare(&p, s, err));
    MUCKLE_TRY(reach(&p, address, (uint32_t)s->node->fwmark, err));
    muckle_result result = run(&p, err);
    if (result == MUCKLE_OK && qkd != NULL && peer->network_count > 1)
        *found = by_kem ? "both ends got the same QKD key from every network, and each trusts the other"
                        : "both ends got the same QKD key from every network, and we trust it";
    else if (result == MUCKLE_OK && qkd != NULL)
        *found = by_kem ? "both ends got the same QKD key, and each trusts the other"
                        : "both ends got the same QKD key, and we trust it";
    else if (result == MUCKLE_OK)
        *found = by_kem ? "each end trusts the other" : "it knows this node's name, and we trust it";
    else if (result == MUCKLE_ERR_CONTINUITY && err->from_peer)
        *found = "it knows this node's name; it runs Muckle 1.0 with continuity = required, so only the running daemon "
                 "can test more";
    else if (result == MUCKLE_ERR_QKD_POLICY && err->from_peer && qkd == NULL && peer->qkd != MUCKLE_OFF)
        *found = peer->via_name != NULL ? "it knows this node's name; only the daemon can try a key through the bridge"
                                        : "it knows this node's name; to try the certificates too, give --spend-key";
    else if (result == MUCKLE_ERR_UNKNOWN_PEER && err->from_peer)
        return muckle_fail(err, result, "it does not know '%s'; add this node there, as with 'muckle peer add'",
                           s->node->name);
    else
        return result;
    return MUCKLE_OK;
}

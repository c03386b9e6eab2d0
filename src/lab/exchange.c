#include "lab/exchange.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <uv.h>

#include "crypto/library.h"
#include "lab/layout.h"

#define PATIENCE_MS 10000

static double clock_seconds(void)
{
    return (double)uv_hrtime() / 1e9;
}

static muckle_result socket_failure(muckle_error *err)
{
    return muckle_fail(err, MUCKLE_ERR_IO, "TCP on 127.0.0.1 failed: %s", strerror(errno));
}

static bool take_socket(struct muckle_exchange_end *end, int fd)
{
    end->fd = fd;
    end->has_socket = fd >= 0;
    return fd >= 0 && setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int)) == 0;
}

static muckle_result connect_ends(struct muckle_exchange *x, muckle_error *err)
{
    struct sockaddr_in address = { .sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
    struct sockaddr *any = (struct sockaddr *)&address;
    socklen_t len = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (listener < 0)
        return socket_failure(err);
    bool connected = bind(listener, any, len) == 0 && listen(listener, 1) == 0 &&
                     getsockname(listener, any, &len) == 0 &&
                     take_socket(&x->initiator, socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) &&
                     connect(x->initiator.fd, any, len) == 0 &&
                     take_socket(&x->responder, accept4(listener, NULL, NULL, SOCK_CLOEXEC));
    muckle_result result = connected ? MUCKLE_OK : socket_failure(err);
    close(listener);
    return result;
}

static muckle_result fetch_qkd_key(struct muckle_exchange *x, const struct muckle_exchange_end *end)
{
    const char *id, *network = muckle_conn_qkd_network(end->conn, 0, &id);
    bool is_first = strcmp(network, muckle_lab_networks[1].name) != 0;
    muckle_qkd *qkd = end->node->qkd[!is_first];
    double start = clock_seconds();
    muckle_qkd_key key;
    muckle_error why;

    if (is_first && end->access == MUCKLE_OMITS_QKD_KEY)
        return muckle_conn_no_qkd_key(end->conn, "it is left out");
    muckle_result result = id == NULL ? muckle_qkd_get_key(qkd, end->node->peer_name, &key, &why)
                                      : muckle_qkd_get_key_by_id(qkd, end->node->peer_name, id, &key, &why);
    x->kme_seconds += clock_seconds() - start;
    if (result == MUCKLE_OK && is_first && end->access == MUCKLE_GUESSES_QKD_KEY)
        result = muckle_explain(&why, muckle_random(key.bytes, sizeof key.bytes));
    result = result == MUCKLE_OK ? muckle_conn_set_qkd_key(end->conn, key.id, key.bytes)
                                 : muckle_conn_no_qkd_key(end->conn, why.text);
    muckle_qkd_key_wipe(&key);
    return result;
}

static void answer_needs(struct muckle_exchange *x, const struct muckle_exchange_end *end)
{
    for (muckle_need need; muckle_conn_error(end->conn) == NULL && (need = muckle_conn_need(end->conn)) != 0;) {
        muckle_result result =
            need == MUCKLE_NEED_QKD_KEY ? fetch_qkd_key(x, end) : muckle_testbed_answer(end->node, end->conn, need);
        if (result != MUCKLE_OK && muckle_conn_error(end->conn) == NULL)
            muckle_conn_abort(end->conn, result, muckle_result_text(result));
    }
}

static bool is_settled(const struct muckle_exchange_end *end)
{
    return (muckle_conn_status(end->conn) & (MUCKLE_ESTABLISHED | MUCKLE_FAILED)) != 0;
}

/* What the connection does not take yet stays in the socket. */
static muckle_result receive(struct muckle_exchange_end *end, muckle_error *err)
{
    uint8_t bytes[65536];
    size_t used = 0;
    ssize_t len = recv(end->fd, bytes, sizeof bytes, MSG_PEEK | MSG_DONTWAIT);

    if (len < 0)
        return errno == EAGAIN || errno == EINTR ? MUCKLE_OK : socket_failure(err);
    if (len == 0)
        (void)muckle_conn_receive_end(end->conn);
    else
        (void)muckle_conn_receive(end->conn, bytes, (size_t)len, &used);
    end->received += used;
    return used == 0 || recv(end->fd, bytes, used, 0) == (ssize_t)used ? MUCKLE_OK : socket_failure(err);
}

/* Does what one end can do now, and says what it waits for. */
static muckle_result step(struct muckle_exchange *x, struct muckle_exchange_end *end, struct pollfd *wait,
                          muckle_error *err)
{
    size_t len;

    if (!is_settled(end))
        MUCKLE_TRY(receive(end, err));
    answer_needs(x, end);
    const uint8_t *output = muckle_conn_output(end->conn, &len);
    ssize_t sent = len > 0 ? send(end->fd, output, len, MSG_DONTWAIT | MSG_NOSIGNAL) : 0;
    if (sent < 0 && errno != EAGAIN && errno != EINTR)
        return socket_failure(err);
    if (sent > 0) {
        muckle_conn_output_taken(end->conn, (size_t)sent);
        end->sent += (size_t)sent;
        len -= (size_t)sent;
    }
    *wait = (struct pollfd){ end->fd, (short)((is_settled(end) ? 0 : POLLIN) | (len > 0 ? POLLOUT : 0)), 0 };
    return MUCKLE_OK;
}

muckle_result muckle_exchange_run(struct muckle_exchange *x, muckle_error *err)
{
    struct muckle_exchange_end *initiator = &x->initiator, *responder = &x->responder;
    struct pollfd waits[2];

    MUCKLE_TRY(connect_ends(x, err));
    double start = clock_seconds();
    MUCKLE_TRY(muckle_conn_initiate(&initiator->conn, initiator->node->config, initiator->node->peer_name, NULL, err));
    MUCKLE_TRY(muckle_conn_respond(&responder->conn, responder->node->config, err));
    MUCKLE_TRY(muckle_explain(err, muckle_conn_resume(initiator->conn, x->resume, NULL)));
    for (;;) {
        MUCKLE_TRY(step(x, initiator, &waits[0], err));
        MUCKLE_TRY(step(x, responder, &waits[1], err));
        if (is_settled(initiator) && is_settled(responder))
            break;
        if (poll(waits, MUCKLE_COUNT(waits), PATIENCE_MS) == 0)
            return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "the exchange on loopback stalled for %d s",
                               PATIENCE_MS / 1000);
    }
    x->seconds = clock_seconds() - start;
    return MUCKLE_OK;
}

muckle_result muckle_exchange_drain(struct muckle_exchange *x, muckle_error *err)
{
    struct muckle_exchange_end *responder = &x->responder;
    struct pollfd wait = { responder->fd, POLLIN, 0 };

    while (responder->received < x->initiator.sent && muckle_conn_error(responder->conn) == NULL) {
        if (poll(&wait, 1, PATIENCE_MS) == 0)
            return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "the exchange on loopback stalled after its stage");
        MUCKLE_TRY(receive(responder, err));
        answer_needs(x, responder);
    }
    return muckle_exchange_check(x->initiator.conn, responder->conn, err);
}

muckle_result muckle_exchange_check(const muckle_conn *initiator, const muckle_conn *responder, muckle_error *err)
{
    const muckle_error *failure = muckle_conn_error(initiator), *other = muckle_conn_error(responder);

    if (other != NULL && (failure == NULL || failure->from_peer))
        failure = other;
    return failure == NULL ? MUCKLE_OK : muckle_fail(err, failure->code, "the stage failed: %s", failure->text);
}

static void free_end(struct muckle_exchange_end *end)
{
    muckle_conn_free(end->conn);
    if (end->has_socket)
        close(end->fd);
    *end = (struct muckle_exchange_end){ 0 };
}

void muckle_exchange_free(struct muckle_exchange *x)
{
    free_end(&x->initiator);
    free_end(&x->responder);
}

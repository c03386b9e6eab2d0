#include "keyapi/connection.h"

#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include <openssl/err.h>

#include "crypto/library.h"
#include "io/acceptor.h"

#define PATIENCE_MS 10000 /* for a handshake, for a request once it has begun, and for a reply to be read */
#define IDLE_MS 300000
#define HALF_CLOSED_MS 1000
#define LEAVING_MS 2000
#define JUDGE_EVERY_MS 10000 /* certificates and CRLs expire while a connection stands */
#define PIECE 16384

static void run(void *owner);

static uint64_t now_of(const struct muckle_connection *connection)
{
    return muckle_now(connection->server->loop);
}

static bool in_the_clear(const struct muckle_connection *connection)
{
    return connection->server->pages != NULL;
}

static uint64_t idle_limit(const struct muckle_connection *connection)
{
    return in_the_clear(connection) ? PATIENCE_MS : IDLE_MS;
}

static void enter(struct muckle_connection *connection, enum muckle_connection_phase phase, uint64_t limit)
{
    connection->phase = phase;
    connection->deadline = limit == MUCKLE_NEVER ? limit : now_of(connection) + limit;
}

static void free_connection(struct muckle_connection *connection)
{
    SSL_free(connection->ssl);
    muckle_proof_free(&connection->proof);
    muckle_tls_release(&connection->judged_by);
    muckle_http_reset(&connection->http);
    muckle_buffer_free(&connection->wire_in);
    muckle_buffer_free(&connection->wire_out);
    muckle_buffer_free(&connection->plain_in);
    muckle_buffer_free(&connection->request.body);
    free(connection);
}

static void check_receipt(struct muckle_connection *connection, bool last_look)
{
    enum muckle_reply_fate fate = muckle_receipt_check(&connection->receipt, connection->socket->fd, last_look);

    if (fate != MUCKLE_REPLY_ON_ITS_WAY)
        muckle_request_settle(&connection->request, fate == MUCKLE_REPLY_LOST);
}

void muckle_connection_end(struct muckle_connection *connection)
{
    const struct muckle_key_server *server = connection->server;

    if (connection->phase == MUCKLE_CONNECTION_ANSWERING && connection->request.status == 0)
        server->source->abandon(server->user, &connection->request);
    if (connection->request.unsettled && connection->socket != NULL)
        check_receipt(connection, true);
    muckle_client_leave(connection);
    muckle_socket_free(connection->socket);
    muckle_alarm_free(connection->alarm);
    if (!connection->job.running || muckle_job_cancel(server->workers, &connection->job))
        free_connection(connection);
}

static void turn_away(struct muckle_connection *connection, const muckle_error *why)
{
    struct muckle_key_server *server = connection->server;

    server->turned_away++;
    server->source->turned_away(server->user, muckle_sockaddr_text(&connection->from).text, why);
}

/* Moves what TLS has written to the socket. True once all of it has left. */
static bool flush(struct muckle_connection *connection)
{
    BIO *out = connection->ssl != NULL ? SSL_get_wbio(connection->ssl) : NULL;
    size_t len = out != NULL ? BIO_ctrl_pending(out) : 0;
    uint8_t *to = len > 0 ? muckle_buffer_grow(&connection->wire_out, len) : NULL;

    if (to != NULL)
        BIO_read(out, to, (int)len);
    len = muckle_receipt_may_write(&connection->receipt, connection->socket->fd, connection->wire_out.len);
    size_t sent = muckle_socket_write(connection->socket, muckle_bytes_at(connection->wire_out.data, len));
    muckle_buffer_drop(&connection->wire_out, sent);
    connection->receipt.written += sent;
    /* A hub's page has megabytes, so a slow reader gets time for as long as it reads. */
    if (sent > 0 && connection->slow && in_the_clear(connection))
        connection->deadline = now_of(connection) + PATIENCE_MS;
    return connection->wire_out.len == 0;
}

static void leave(struct muckle_connection *connection)
{
    if (connection->shook_hands && !connection->failed)
        SSL_shutdown(connection->ssl);
    ERR_clear_error();
    enter(connection, MUCKLE_CONNECTION_LEAVING, PATIENCE_MS);
}

/* On a worker. */
static void shake_hands(void *owner)
{
    struct muckle_connection *connection = owner;
    int status = -1;

    if (connection->ssl == NULL)
        connection->ssl = muckle_tls_accept(&connection->proof);
    if (connection->ssl != NULL &&
        BIO_write(SSL_get_rbio(connection->ssl), connection->wire_in.data, (int)connection->wire_in.len) > 0)
        status = SSL_do_handshake(connection->ssl);
    muckle_buffer_free(&connection->wire_in);
    if (status == 1) {
        connection->shook_hands = true;
        muckle_proof_complete(&connection->proof, connection->ssl, (const struct sockaddr *)&connection->from);
        connection->verdict.code =
            muckle_tls_identify(connection->proof.tls, &connection->proof, connection->sae, &connection->verdict);
    } else if (connection->ssl == NULL || SSL_get_error(connection->ssl, status) != SSL_ERROR_WANT_READ) {
        const char *reason = ERR_reason_error_string(ERR_peek_error());
        connection->failed = true;
        muckle_error_set(&connection->verdict, MUCKLE_ERR_AUTH, "the TLS handshake failed: %s%s",
                         reason != NULL ? reason : "out of memory",
                         connection->proof.psk != NULL ? "; check that both ends have the same PSK, as hex or as text"
                                                       : "");
    }
    ERR_clear_error();
}

static void shook(void *owner)
{
    struct muckle_connection *connection = owner;

    if (connection->client == NULL) {
        free_connection(connection);
        return;
    }
    if (connection->failed) {
        turn_away(connection, &connection->verdict);
        leave(connection);
    } else if (connection->shook_hands) {
        bool known = connection->verdict.code == MUCKLE_OK && muckle_client_join(connection, connection->sae);
        if (known && muckle_tls_has_sae(connection->server->tls, connection->sae))
            muckle_callers_note(&connection->server->callers, connection->sae, &connection->proof);
        connection->judged_by = muckle_tls_hold(connection->proof.tls);
        connection->judged_at = now_of(connection);
        enter(connection, MUCKLE_CONNECTION_READING, known ? IDLE_MS : PATIENCE_MS);
    }
    run(connection);
}

/* Each phase's step gives true if there may be more to do at once. */
static bool step_handshake(struct muckle_connection *connection)
{
    uint8_t piece[PIECE];
    size_t len = muckle_socket_read(connection->socket, piece, sizeof piece);

    if (len == 0)
        return false;
    muckle_put(&connection->wire_in, muckle_bytes_at(piece, len));
    connection->job = (struct muckle_job){ .work = shake_hands, .done = shook, .owner = connection };
    muckle_job_start(connection->server->workers, &connection->job, false);
    return false;
}

/* Whether the client is still the SAE that it was. */
static bool passes(struct muckle_connection *connection)
{
    struct muckle_tls *tls = connection->server->tls;
    bool expired = connection->proof.not_after != 0 && time(NULL) > connection->proof.not_after;

    if (connection->verdict.code == MUCKLE_OK &&
        (connection->judged_by != tls || expired || now_of(connection) - connection->judged_at >= JUDGE_EVERY_MS)) {
        char sae[sizeof connection->sae];
        connection->verdict.code = muckle_tls_identify(tls, &connection->proof, sae, &connection->verdict);
        if (connection->verdict.code == MUCKLE_OK && strcmp(sae, connection->sae) != 0)
            muckle_error_set(&connection->verdict, MUCKLE_ERR_REVOKED,
                             "these credentials now belong to another SAE; connect again");
        muckle_tls_hold(tls);
        muckle_tls_release(&connection->judged_by);
        connection->judged_by = tls;
        connection->judged_at = now_of(connection);
    }
    return connection->verdict.code == MUCKLE_OK;
}

static void start_request(struct muckle_connection *connection)
{
    struct muckle_key_request *request = &connection->request;

    *request = (struct muckle_key_request){ .source = connection->server->source, .user = connection->server->user };
    request->caller = connection->sae;
    request->proof = &connection->proof;
    enter(connection, MUCKLE_CONNECTION_ANSWERING, MUCKLE_NEVER);
    connection->asked_at = now_of(connection);
    connection->receipt.reply_end = UINT64_MAX;
    if (passes(connection)) {
        muckle_client_join(connection, connection->sae);
        muckle_http_start(&connection->http, request);
    } else {
        muckle_request_refuse(request, MUCKLE_HTTP_UNAUTHORIZED, "%s", connection->verdict.text);
    }
    request->alarm = connection->alarm;
}

static bool has_input(const struct muckle_connection *connection)
{
    return connection->plain_in.len > 0 ||
           (!in_the_clear(connection) &&
            (SSL_has_pending(connection->ssl) || BIO_ctrl_pending(SSL_get_rbio(connection->ssl)) > 0));
}

static bool read_wire(struct muckle_connection *connection)
{
    uint8_t piece[PIECE];
    size_t len = muckle_socket_read(connection->socket, piece, sizeof piece);

    if (!in_the_clear(connection))
        return len > 0 && BIO_write(SSL_get_rbio(connection->ssl), piece, (int)len) > 0;
    muckle_put(&connection->plain_in, muckle_bytes_at(piece, len));
    if (connection->plain_in.failed)
        leave(connection);
    return len > 0;
}

static bool receive(struct muckle_connection *connection)
{
    uint8_t piece[PIECE];
    size_t len = 0;

    if (has_input(connection)) {
        ERR_clear_error(); /* SSL_get_error() would take the loop's other errors for its own */
        int status = SSL_read_ex(connection->ssl, piece, sizeof piece, &len);
        muckle_put(&connection->plain_in, muckle_bytes_at(piece, len));
        int fault = SSL_get_error(connection->ssl, status);
        if (fault != SSL_ERROR_WANT_READ) {
            connection->failed = fault != SSL_ERROR_NONE && fault != SSL_ERROR_ZERO_RETURN;
            if (fault != SSL_ERROR_NONE || connection->plain_in.failed)
                leave(connection);
            return true;
        }
    }
    return read_wire(connection);
}

/* Once the reply is written: waits for the next request, or leaves. */
static void end_request(struct muckle_connection *connection)
{
    if (connection->http.last || connection->failed)
        leave(connection);
    else
        enter(connection, MUCKLE_CONNECTION_READING, idle_limit(connection));
    muckle_http_reset(&connection->http);
    connection->slow = !flush(connection);
    if (connection->slow)
        connection->deadline = now_of(connection) + PATIENCE_MS;
    /* Requests that came in one piece take a turn of the loop each. */
    if (connection->phase == MUCKLE_CONNECTION_READING && has_input(connection))
        connection->rests_until = now_of(connection) + 1;
}

static void give_page(struct muckle_connection *connection)
{
    muckle_client_join(connection, NULL);
    muckle_http_reply_page(&connection->http, connection->server->pages, connection->server->user,
                           &connection->wire_out);
    end_request(connection);
}

static bool step_reading(struct muckle_connection *connection)
{
    struct muckle_http *http = &connection->http;
    bool was_idle = http->phase == MUCKLE_HTTP_IDLE;

    if (connection->plain_in.len == 0)
        return receive(connection);
    muckle_buffer_drop(&connection->plain_in, muckle_http_read(http, muckle_buffer_bytes(&connection->plain_in)));
    if (was_idle && http->phase != MUCKLE_HTTP_IDLE && connection->verdict.code == MUCKLE_OK)
        enter(connection, MUCKLE_CONNECTION_READING, PATIENCE_MS);
    if (http->phase == MUCKLE_HTTP_COMPLETE)
        (in_the_clear(connection) ? give_page : start_request)(connection);
    else if (http->expects_continue && !in_the_clear(connection))
        SSL_write(connection->ssl, MUCKLE_HTTP_CONTINUE, strlen(MUCKLE_HTTP_CONTINUE));
    http->expects_continue = false;
    return true;
}

/* A client may end its direction and still read a quick reply. After that it has gone, and its request costs QKD keys.
 */
static bool watch_for_end(struct muckle_connection *connection)
{
    if (muckle_alarm_due(connection->alarm, connection->asked_at + HALF_CLOSED_MS) &&
        BIO_ctrl_pending(SSL_get_rbio(connection->ssl)) < PIECE)
        read_wire(connection);
    return false;
}

static bool step_answering(struct muckle_connection *connection)
{
    struct muckle_key_request *request = &connection->request;
    MUCKLE_BUFFER reply = { 0 };

    if (request->status == 0)
        return watch_for_end(connection);
    /* A reload may have come while the request was open. */
    if (connection->judged_by != connection->server->tls && !passes(connection))
        muckle_request_refuse(request, MUCKLE_HTTP_UNAUTHORIZED, "%s", connection->verdict.text);
    connection->http.last |= connection->verdict.code != MUCKLE_OK;
    muckle_http_reply(&connection->http, request, &reply);
    muckle_buffer_free(&request->body);
    connection->failed = reply.failed || SSL_write(connection->ssl, reply.data, (int)reply.len) <= 0;
    if (!connection->failed && request->status == MUCKLE_HTTP_OK && request->unsettled)
        muckle_receipt_expect(&connection->receipt, connection->socket->fd,
                              connection->wire_out.len + BIO_ctrl_pending(SSL_get_wbio(connection->ssl)));
    connection->replied_at = now_of(connection);
    end_request(connection);
    if (connection->verdict.code == MUCKLE_OK)
        request->source->replied(request->user, request);
    else
        turn_away(connection, &connection->verdict);
    if (request->kind != MUCKLE_REQUEST_OTHER)
        muckle_wipe_openssl_stack();
    return true;
}

static bool step_leaving(struct muckle_connection *connection)
{
    connection->receipt.written += shutdown(connection->socket->fd, SHUT_WR) == 0; /* TCP counts the FIN as a byte */
    enter(connection, MUCKLE_CONNECTION_DRAINING, LEAVING_MS);
    return true;
}

/* To close a socket with unread input resets it, and the reset may overtake the reply. */
static bool step_draining(struct muckle_connection *connection)
{
    uint8_t piece[PIECE];

    muckle_socket_read(connection->socket, piece, sizeof piece);
    return false;
}

/* No event tells of an acknowledgement, so while this holds we look at growing intervals. */
static bool awaits_receipt(const struct muckle_connection *connection)
{
    return connection->request.unsettled && connection->phase != MUCKLE_CONNECTION_ANSWERING;
}

static void run(void *owner)
{
    static bool (*const steps[])(struct muckle_connection *) = {
        step_handshake, step_reading, step_answering, step_leaving, step_draining,
    };
    static const muckle_error slow = { MUCKLE_ERR_TIMEOUT, .text = "the TLS handshake took over 10 s" };
    struct muckle_connection *connection = owner;

    if (awaits_receipt(connection))
        check_receipt(connection, false);
    /* A caller that takes no reply must not go on drawing keys. */
    if (awaits_receipt(connection) && muckle_alarm_due(connection->alarm, connection->replied_at + PATIENCE_MS)) {
        muckle_connection_end(connection);
        return;
    }
    while (!connection->request.lost && !connection->job.running && flush(connection)) {
        if (connection->slow && connection->phase == MUCKLE_CONNECTION_READING)
            enter(connection, MUCKLE_CONNECTION_READING, idle_limit(connection));
        connection->slow = false;
        /* The next request waits its turn, so that a caller that has gone loses no key however many it asked for. */
        if (connection->phase == MUCKLE_CONNECTION_READING && connection->request.unsettled)
            break;
        if (!muckle_alarm_due(connection->alarm, connection->rests_until) || !steps[connection->phase](connection))
            break;
    }
    bool late = muckle_alarm_due(connection->alarm, connection->deadline);
    if (late && connection->phase == MUCKLE_CONNECTION_HANDSHAKE)
        turn_away(connection, &slow);
    if (awaits_receipt(connection))
        muckle_alarm_by(connection->alarm, now_of(connection) + 1 + (now_of(connection) - connection->replied_at) / 2);
    bool ended = connection->request.lost || (connection->socket->ended && !awaits_receipt(connection));
    if (late || ended || connection->socket->write_error != 0 || connection->wire_out.failed)
        muckle_connection_end(connection);
}

struct muckle_connection *muckle_connection_new(struct muckle_key_server *server, int fd,
                                                const struct sockaddr_storage *from)
{
    struct muckle_connection *connection = calloc(1, sizeof *connection);

    if (connection == NULL) {
        close(fd);
        return NULL;
    }
    connection->server = server;
    connection->from = *from;
    connection->proof.tls = in_the_clear(connection) ? NULL : muckle_tls_hold(server->tls);
    muckle_http_reset(&connection->http);
    connection->socket = muckle_socket_new(server->loop, fd, run, connection);
    connection->alarm = muckle_alarm_new(server->loop, run, connection);
    if (connection->socket == NULL || connection->alarm == NULL) {
        muckle_connection_end(connection);
        return NULL;
    }
    enter(connection, in_the_clear(connection) ? MUCKLE_CONNECTION_READING : MUCKLE_CONNECTION_HANDSHAKE, PATIENCE_MS);
    muckle_alarm_by(connection->alarm, connection->deadline);
    return connection;
}

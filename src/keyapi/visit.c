#include "keyapi/visit.h"

#include <stdlib.h>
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

static uint64_t now_of(const struct muckle_visit *visit)
{
    return muckle_now(visit->server->loop);
}

static void enter(struct muckle_visit *visit, enum muckle_visit_phase phase, uint64_t limit)
{
    visit->phase = phase;
    visit->deadline = limit == MUCKLE_NEVER ? limit : now_of(visit) + limit;
}

static void free_visit(struct muckle_visit *visit)
{
    SSL_free(visit->ssl);
    muckle_proof_free(&visit->proof);
    muckle_tls_release(&visit->judged_by);
    muckle_http_reset(&visit->http);
    muckle_buffer_free(&visit->wire_in);
    muckle_buffer_free(&visit->wire_out);
    muckle_buffer_free(&visit->plain_in);
    muckle_buffer_free(&visit->call.body);
    free(visit);
}

void muckle_visit_end(struct muckle_visit *visit)
{
    const struct muckle_key_server *server = visit->server;

    if (visit->phase == MUCKLE_VISIT_CALLING && visit->call.status == 0)
        server->source->abandon(server->user, &visit->call);
    muckle_crowd_leave(visit);
    muckle_socket_free(visit->socket);
    muckle_alarm_free(visit->alarm);
    if (!visit->job.running || muckle_job_cancel(server->workers, &visit->job))
        free_visit(visit);
}

static void turn_away(struct muckle_visit *visit, const muckle_error *why)
{
    struct muckle_key_server *server = visit->server;

    server->turned_away++;
    server->source->turned_away(server->user, muckle_sockaddr_text(&visit->from).text, why);
}

/* Moves what TLS has written to the socket. True once all of it has left. */
static bool flush(struct muckle_visit *visit)
{
    BIO *out = visit->ssl != NULL ? SSL_get_wbio(visit->ssl) : NULL;
    size_t len = out != NULL ? BIO_ctrl_pending(out) : 0;
    uint8_t *to = len > 0 ? muckle_buffer_grow(&visit->wire_out, len) : NULL;

    if (to != NULL)
        BIO_read(out, to, (int)len);
    muckle_buffer_drop(&visit->wire_out, muckle_socket_write(visit->socket, muckle_buffer_bytes(&visit->wire_out)));
    return visit->wire_out.len == 0;
}

static void leave(struct muckle_visit *visit)
{
    if (visit->shook_hands && !visit->failed)
        SSL_shutdown(visit->ssl);
    ERR_clear_error();
    enter(visit, MUCKLE_VISIT_LEAVING, PATIENCE_MS);
}

/* On a worker. */
static void shake_hands(void *owner)
{
    struct muckle_visit *visit = owner;
    int status = -1;

    if (visit->ssl == NULL)
        visit->ssl = muckle_tls_accept(&visit->proof);
    if (visit->ssl != NULL && BIO_write(SSL_get_rbio(visit->ssl), visit->wire_in.data, (int)visit->wire_in.len) > 0)
        status = SSL_do_handshake(visit->ssl);
    muckle_buffer_free(&visit->wire_in);
    if (status == 1) {
        visit->shook_hands = true;
        muckle_proof_complete(&visit->proof, visit->ssl);
        visit->verdict.code = muckle_tls_identify(visit->proof.tls, &visit->proof, visit->sae, &visit->verdict);
    } else if (visit->ssl == NULL || SSL_get_error(visit->ssl, status) != SSL_ERROR_WANT_READ) {
        const char *reason = ERR_reason_error_string(ERR_peek_error());
        visit->failed = true;
        muckle_error_set(&visit->verdict, MUCKLE_ERR_AUTH, "the TLS handshake failed: %s%s",
                         reason != NULL ? reason : "out of memory",
                         visit->proof.psk != NULL ? "; check that both ends have the same PSK, as hex or as text" : "");
    }
    ERR_clear_error();
}

static void shook(void *owner)
{
    struct muckle_visit *visit = owner;

    if (visit->crowd == NULL) {
        free_visit(visit);
        return;
    }
    if (visit->failed) {
        turn_away(visit, &visit->verdict);
        leave(visit);
    } else if (visit->shook_hands) {
        bool known = visit->verdict.code == MUCKLE_OK && muckle_crowd_join(visit, visit->sae);
        visit->judged_by = muckle_tls_hold(visit->proof.tls);
        visit->judged_at = now_of(visit);
        enter(visit, MUCKLE_VISIT_READING, known ? IDLE_MS : PATIENCE_MS);
    }
    run(visit);
}

/* Each phase's step gives true if there may be more to do at once. */
static bool step_handshake(struct muckle_visit *visit)
{
    uint8_t piece[PIECE];
    size_t len = muckle_socket_read(visit->socket, piece, sizeof piece);

    if (len == 0)
        return false;
    muckle_put(&visit->wire_in, muckle_bytes_at(piece, len));
    visit->job = (struct muckle_job){ .work = shake_hands, .done = shook, .owner = visit };
    muckle_job_start(visit->server->workers, &visit->job, false);
    return false;
}

/* Whether the client is still the SAE that it was. */
static bool passes(struct muckle_visit *visit)
{
    struct muckle_tls *tls = visit->server->tls;

    if (visit->verdict.code == MUCKLE_OK &&
        (visit->judged_by != tls || now_of(visit) - visit->judged_at >= JUDGE_EVERY_MS)) {
        char sae[sizeof visit->sae];
        visit->verdict.code = muckle_tls_identify(tls, &visit->proof, sae, &visit->verdict);
        if (visit->verdict.code == MUCKLE_OK && strcmp(sae, visit->sae) != 0)
            muckle_error_set(&visit->verdict, MUCKLE_ERR_REVOKED,
                             "these credentials are now another SAE's; call again");
        muckle_tls_hold(tls);
        muckle_tls_release(&visit->judged_by);
        visit->judged_by = tls;
        visit->judged_at = now_of(visit);
    }
    return visit->verdict.code == MUCKLE_OK;
}

static void start_call(struct muckle_visit *visit)
{
    struct muckle_key_call *call = &visit->call;

    *call = (struct muckle_key_call){ .source = visit->server->source, .user = visit->server->user };
    call->caller = visit->sae;
    call->proof = &visit->proof;
    enter(visit, MUCKLE_VISIT_CALLING, MUCKLE_NEVER);
    visit->called_at = now_of(visit);
    if (passes(visit)) {
        muckle_crowd_join(visit, visit->sae);
        muckle_http_call(&visit->http, call);
    } else {
        muckle_call_refuse(call, MUCKLE_HTTP_UNAUTHORIZED, "%s", visit->verdict.text);
    }
    call->alarm = visit->alarm;
}

static bool has_input(const struct muckle_visit *visit)
{
    return visit->plain_in.len > 0 || SSL_has_pending(visit->ssl) || BIO_ctrl_pending(SSL_get_rbio(visit->ssl)) > 0;
}

static bool read_wire(struct muckle_visit *visit)
{
    uint8_t piece[PIECE];
    size_t len = muckle_socket_read(visit->socket, piece, sizeof piece);

    return len > 0 && BIO_write(SSL_get_rbio(visit->ssl), piece, (int)len) > 0;
}

static bool receive(struct muckle_visit *visit)
{
    uint8_t piece[PIECE];
    size_t len = 0;

    if (has_input(visit)) {
        ERR_clear_error(); /* SSL_get_error() would take the loop's other errors for its own */
        int status = SSL_read_ex(visit->ssl, piece, sizeof piece, &len);
        muckle_put(&visit->plain_in, muckle_bytes_at(piece, len));
        int fault = SSL_get_error(visit->ssl, status);
        if (fault != SSL_ERROR_WANT_READ) {
            visit->failed = fault != SSL_ERROR_NONE && fault != SSL_ERROR_ZERO_RETURN;
            if (fault != SSL_ERROR_NONE || visit->plain_in.failed)
                leave(visit);
            return true;
        }
    }
    return read_wire(visit);
}

static bool step_reading(struct muckle_visit *visit)
{
    struct muckle_http *http = &visit->http;

    if (visit->plain_in.len == 0)
        return receive(visit);
    if (http->taken == 0 && visit->verdict.code == MUCKLE_OK)
        enter(visit, MUCKLE_VISIT_READING, PATIENCE_MS);
    muckle_buffer_drop(&visit->plain_in, muckle_http_read(http, muckle_buffer_bytes(&visit->plain_in)));
    if (http->complete)
        start_call(visit);
    else if (http->expects_continue)
        SSL_write(visit->ssl, MUCKLE_HTTP_CONTINUE, strlen(MUCKLE_HTTP_CONTINUE));
    http->expects_continue = false;
    return true;
}

/* A client may end its direction and still read a quick reply. After that it has gone, and its call costs QKD keys. */
static bool watch_for_end(struct muckle_visit *visit)
{
    if (muckle_alarm_due(visit->alarm, visit->called_at + HALF_CLOSED_MS) &&
        BIO_ctrl_pending(SSL_get_rbio(visit->ssl)) < PIECE)
        read_wire(visit);
    return false;
}

static bool step_calling(struct muckle_visit *visit)
{
    struct muckle_key_call *call = &visit->call;
    MUCKLE_BUFFER reply = { 0 };

    if (call->status == 0)
        return watch_for_end(visit);
    /* A reload may have come while the call was open. */
    if (visit->judged_by != visit->server->tls && !passes(visit))
        muckle_call_refuse(call, MUCKLE_HTTP_UNAUTHORIZED, "%s", visit->verdict.text);
    visit->http.last |= visit->verdict.code != MUCKLE_OK;
    muckle_http_reply(&visit->http, call, &reply);
    muckle_buffer_free(&call->body);
    visit->failed = reply.failed || SSL_write(visit->ssl, reply.data, (int)reply.len) <= 0;
    if (visit->http.last || visit->failed)
        leave(visit);
    else
        enter(visit, MUCKLE_VISIT_READING, IDLE_MS);
    muckle_http_reset(&visit->http);
    if (!flush(visit))
        visit->deadline = now_of(visit) + PATIENCE_MS;
    visit->slow = visit->wire_out.len > 0;
    if (visit->verdict.code == MUCKLE_OK)
        call->source->replied(call->user, call);
    else
        turn_away(visit, &visit->verdict);
    if (call->kind != MUCKLE_CALL_OTHER)
        muckle_wipe_openssl_stack();
    /* Requests that came in one piece take a turn of the loop each. */
    if (visit->phase == MUCKLE_VISIT_READING && has_input(visit))
        visit->rests_until = now_of(visit) + 1;
    return true;
}

/* To close a socket with unread input resets it, and the reset may overtake the reply. */
static bool step_leaving(struct muckle_visit *visit)
{
    uint8_t piece[PIECE];

    if (!visit->shut) {
        visit->shut = true;
        shutdown(visit->socket->fd, SHUT_WR);
        enter(visit, MUCKLE_VISIT_LEAVING, LEAVING_MS);
    }
    muckle_socket_read(visit->socket, piece, sizeof piece);
    return false;
}

static void run(void *owner)
{
    static bool (*const steps[])(struct muckle_visit *) = { step_handshake, step_reading, step_calling, step_leaving };
    static const muckle_error slow = { MUCKLE_ERR_TIMEOUT, .text = "the TLS handshake took over 10 s" };
    struct muckle_visit *visit = owner;

    while (!visit->job.running && flush(visit)) {
        if (visit->slow && visit->phase == MUCKLE_VISIT_READING)
            enter(visit, MUCKLE_VISIT_READING, IDLE_MS);
        visit->slow = false;
        if (!muckle_alarm_due(visit->alarm, visit->rests_until) || !steps[visit->phase](visit))
            break;
    }
    bool late = muckle_alarm_due(visit->alarm, visit->deadline);
    if (late && visit->phase == MUCKLE_VISIT_HANDSHAKE)
        turn_away(visit, &slow);
    if (late || visit->socket->ended || visit->socket->write_error != 0 || visit->wire_out.failed)
        muckle_visit_end(visit);
}

struct muckle_visit *muckle_visit_new(struct muckle_key_server *server, int fd, const struct sockaddr_storage *from)
{
    struct muckle_visit *visit = calloc(1, sizeof *visit);

    if (visit == NULL) {
        close(fd);
        return NULL;
    }
    visit->server = server;
    visit->from = *from;
    visit->proof.tls = muckle_tls_hold(server->tls);
    muckle_http_reset(&visit->http);
    visit->socket = muckle_socket_new(server->loop, fd, run, visit);
    visit->alarm = muckle_alarm_new(server->loop, run, visit);
    if (visit->socket == NULL || visit->alarm == NULL) {
        muckle_visit_end(visit);
        return NULL;
    }
    enter(visit, MUCKLE_VISIT_HANDSHAKE, PATIENCE_MS);
    muckle_alarm_by(visit->alarm, visit->deadline);
    return visit;
}

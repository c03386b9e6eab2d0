#include "kme/server.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <gnutls/x509.h>
#include <microhttpd.h>

enum {
    STRANGER_IDLE_SECONDS = 10,
    SAE_IDLE_SECONDS = 300,
    CONNECTION_MEMORY = 16384
};

/* A connection, and the request on it. */
struct visit {
    char caller[MUCKLE_SAE_ID_MAX + 1]; /* empty until its certificate is verified */
    char *target;
    uint8_t *body;
    size_t body_len;
};

static struct visit *visit_of(struct MHD_Connection *connection)
{
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
}

static void forget_request(struct visit *visit)
{
    free(visit->target);
    free(visit->body);
    visit->target = NULL;
    visit->body = NULL;
    visit->body_len = 0;
}

static void on_connection(void *user, struct MHD_Connection *connection, void **visit,
                          enum MHD_ConnectionNotificationCode event)
{
    (void)user, (void)connection;
    if (event == MHD_CONNECTION_NOTIFY_STARTED) {
        *visit = calloc(1, sizeof(struct visit));
    } else if (*visit != NULL) {
        forget_request(*visit);
        free(*visit);
        *visit = NULL;
    }
}

/* Only here is the target still encoded, and an SAE ID may hold a slash. */
static void *on_target(void *user, const char *target, struct MHD_Connection *connection)
{
    struct visit *visit = visit_of(connection);

    (void)user;
    if (visit != NULL) {
        forget_request(visit);
        visit->target = strndup(target != NULL ? target : "", MUCKLE_KME_TARGET_MAX + 1);
    }
    return NULL;
}

/* libmicrohttpd asks for a client certificate, but leaves it to us to verify. */
static bool read_caller(char name[MUCKLE_SAE_ID_MAX + 1], struct MHD_Connection *connection)
{
    gnutls_session_t session = MHD_get_connection_info(connection, MHD_CONNECTION_INFO_GNUTLS_SESSION)->tls_session;
    gnutls_typed_vdata_st purpose = { GNUTLS_DT_KEY_PURPOSE_OID, (unsigned char *)GNUTLS_KP_TLS_WWW_CLIENT, 0 };
    unsigned faults, count = 0;
    const gnutls_datum_t *chain = gnutls_certificate_get_peers(session, &count);
    size_t len = MUCKLE_SAE_ID_MAX + 1;
    gnutls_x509_crt_t cert;

    if (chain == NULL || count == 0 || gnutls_certificate_verify_peers(session, &purpose, 1, &faults) < 0 ||
        faults != 0 || gnutls_x509_crt_init(&cert) < 0)
        return false;
    bool named = gnutls_x509_crt_import(cert, &chain[0], GNUTLS_X509_FMT_DER) >= 0 &&
                 gnutls_x509_crt_get_dn_by_oid(cert, GNUTLS_OID_X520_COMMON_NAME, 0, 0, name, &len) >= 0;
    gnutls_x509_crt_deinit(cert);
    return named && len > 0 && strlen(name) == len;
}

static enum MHD_Result respond(const struct muckle_kme_server *server, struct MHD_Connection *connection,
                               struct visit *visit, const char *method, bool too_long)
{
    struct muckle_kme_reply reply;
    struct muckle_kme_request request = { .node = server->node,
                                          .caller = visit->caller[0] != '\0' ? visit->caller : NULL,
                                          .method = method,
                                          .target = visit->target,
                                          .body = muckle_bytes_at(visit->body, visit->body_len),
                                          .too_long = too_long };

    server->answer(server->user, &request, &reply);
    forget_request(visit);
    if (reply.body == NULL)
        return MHD_NO;
    struct MHD_Response *response =
        MHD_create_response_from_buffer_with_free_callback(strlen(reply.body), reply.body, muckle_kme_body_free);
    if (response == NULL) {
        muckle_kme_body_free(reply.body);
        return MHD_NO;
    }
    MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, "application/json");
    MHD_add_response_header(response, MHD_HTTP_HEADER_CACHE_CONTROL, "no-store");
    if (request.caller == NULL)
        MHD_add_response_header(response, MHD_HTTP_HEADER_CONNECTION, "close");
    enum MHD_Result result = MHD_queue_response(connection, reply.status, response);
    MHD_destroy_response(response);
    return result;
}

static enum MHD_Result on_headers(const struct muckle_kme_server *server, struct MHD_Connection *connection,
                                  struct visit *visit, const char *method)
{
    const char *length = MHD_lookup_connection_value(connection, MHD_HEADER_KIND, MHD_HTTP_HEADER_CONTENT_LENGTH);

    if (visit->caller[0] == '\0') {
        if (read_caller(visit->caller, connection))
            MHD_set_connection_option(connection, MHD_CONNECTION_OPTION_TIMEOUT, (unsigned)SAE_IDLE_SECONDS);
        else
            visit->caller[0] = '\0';
    }
    if (length != NULL && strtoull(length, NULL, 10) > MUCKLE_KME_BODY_MAX)
        return respond(server, connection, visit, method, true);
    return MHD_YES;
}

/* Called once for the headers, once for each piece of the body, and once at the end. */
static enum MHD_Result on_request(void *server, struct MHD_Connection *connection, const char *path, const char *method,
                                  const char *version, const char *piece, size_t *piece_len, void **begun)
{
    struct visit *visit = visit_of(connection);

    (void)path, (void)version;
    if (visit == NULL || visit->target == NULL)
        return MHD_NO;
    if (*begun == NULL) {
        *begun = visit;
        return on_headers(server, connection, visit, method);
    }
    if (*piece_len == 0)
        return respond(server, connection, visit, method, false);
    if (*piece_len > MUCKLE_KME_BODY_MAX - visit->body_len)
        return MHD_NO;
    uint8_t *body = realloc(visit->body, visit->body_len + *piece_len);
    if (body == NULL)
        return MHD_NO;
    memcpy(body + visit->body_len, piece, *piece_len);
    visit->body = body;
    visit->body_len += *piece_len;
    *piece_len = 0;
    return MHD_YES;
}

/* The socket, or -1 with errno set. */
static int listen_at(const struct addrinfo *at, uint16_t *port)
{
    int fd = socket(at->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0), on = 1;
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } bound = { .v6 = { 0 } };
    socklen_t len = sizeof bound;

    if (fd < 0)
        return -1;
    /* Connections inherit TCP_NODELAY, without which the small writes of a TLS handshake wait for each other. */
    if (setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) != 0 || bind(fd, at->ai_addr, at->ai_addrlen) != 0 ||
        listen(fd, SOMAXCONN) != 0 || getsockname(fd, &bound.any, &len) != 0) {
        int cause = errno;
        close(fd);
        errno = cause;
        return -1;
    }
    *port = ntohs(at->ai_family == AF_INET6 ? bound.v6.sin6_port : bound.v4.sin_port);
    return fd;
}

static muckle_result open_socket(int *fd, struct muckle_address *address, muckle_error *err)
{
    struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV }, *found = NULL;
    char port[8];

    snprintf(port, sizeof port, "%u", address->port);
    int status = getaddrinfo(address->host, port, &hints, &found);
    if (status != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot look up %s: %s; give an address of this machine", address->host,
                           gai_strerror(status));
    *fd = listen_at(found, &address->port);
    int cause = errno;
    freeaddrinfo(found);
    if (*fd < 0)
        return muckle_fail(
            err, MUCKLE_ERR_IO, "cannot listen on %s: %s; %s", muckle_address_text(address).text, strerror(cause),
            cause == EADDRINUSE ? "stop what uses that port, or choose another" : "choose another address or port");
    return MUCKLE_OK;
}

muckle_result muckle_kme_server_start(struct muckle_kme_server *server, const struct muckle_qkd_identity *identity,
                                      const struct muckle_qkd_pem *client_ca, unsigned connections, muckle_error *err)
{
    int fd = -1;

    MUCKLE_TRY(open_socket(&fd, &server->address, err));
    struct MHD_OptionItem options[] = {
        { MHD_OPTION_LISTEN_SOCKET, fd, NULL },
        { MHD_OPTION_HTTPS_MEM_CERT, 0, identity->chain.text },
        { MHD_OPTION_HTTPS_MEM_KEY, 0, identity->key.text },
        { MHD_OPTION_HTTPS_MEM_TRUST, 0, client_ca->text },
        { MHD_OPTION_HTTPS_PRIORITIES, 0, "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2" },
        { MHD_OPTION_CONNECTION_LIMIT, (intptr_t)connections, NULL },
        { MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_MEMORY, NULL },
        { MHD_OPTION_CONNECTION_TIMEOUT, STRANGER_IDLE_SECONDS, NULL },
        { MHD_OPTION_END, 0, NULL },
    };
    /* Not epoll: with it, libmicrohttpd 0.9.75 spins for as long as a client stalls in the TLS handshake. */
    server->daemon =
        MHD_start_daemon(MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC | MHD_USE_TLS, 0, NULL, NULL, on_request, server,
                         MHD_OPTION_ARRAY, options, MHD_OPTION_NOTIFY_CONNECTION, on_connection, NULL,
                         MHD_OPTION_URI_LOG_CALLBACK, on_target, NULL, MHD_OPTION_END);
    if (server->daemon == NULL)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot serve HTTPS on %s; check the limits on open files and threads",
                           muckle_address_text(&server->address).text);
    return MUCKLE_OK;
}

void muckle_kme_server_stop(struct muckle_kme_server *server)
{
    if (server->daemon != NULL)
        MHD_stop_daemon(server->daemon);
    server->daemon = NULL;
}

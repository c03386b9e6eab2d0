#include "engine/status/metrics.h"

#include <fcntl.h>
#include <microhttpd.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/daemon.h"

#define CLIENTS_MAX 16U
#define CLIENTS_LEAVING_MAX 240U /* displaced, and not yet cleared away */
#define CLIENT_TIMEOUT_S 10U

struct muckle_metrics {
    const struct muckle_daemon *daemon;
    struct MHD_Daemon *http;
    struct muckle_acceptor *acceptor;
    struct muckle_socket *events; /* libmicrohttpd's epoll descriptor */
    struct muckle_alarm *alarm;
    struct muckle_list clients; /* oldest first */
    size_t client_count;
};

struct client {
    struct muckle_list link;
    int fd;
};

static struct MHD_Response *page_of(const struct muckle_daemon *daemon)
{
    struct MHD_Response *response = NULL;
    char *text = NULL;
    size_t len = 0;
    FILE *out = open_memstream(&text, &len);
    bool printed = out != NULL && muckle_metrics_print(out, daemon);

    if (out != NULL && fclose(out) == 0 && printed)
        response = MHD_create_response_from_buffer(len, text, MHD_RESPMEM_MUST_FREE);
    if (response == NULL)
        free(text);
    return response;
}

static enum MHD_Result on_request(void *owner, struct MHD_Connection *connection, const char *url, const char *method,
                                  const char *version, const char *upload, size_t *upload_len, void **slot)
{
    static char hint[] = "GET /metrics\n";
    bool found = strcmp(url, "/metrics") == 0 && (strcmp(method, "GET") == 0 || strcmp(method, "HEAD") == 0);
    struct MHD_Response *response = found ? page_of(((struct muckle_metrics *)owner)->daemon)
                                          : MHD_create_response_from_buffer(strlen(hint), hint, MHD_RESPMEM_PERSISTENT);

    (void)version, (void)upload, (void)upload_len, (void)slot;
    if (response == NULL)
        return MHD_NO;
    MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8");
    enum MHD_Result queued = MHD_queue_response(connection, found ? MHD_HTTP_OK : MHD_HTTP_NOT_FOUND, response);
    MHD_destroy_response(response);
    return queued;
}

static void forget(struct muckle_metrics *metrics, struct client *client)
{
    metrics->client_count -= muckle_listed(&client->link);
    muckle_list_remove(&client->link);
}

/* A newcomer displaces the oldest, so that clients who send a byte now and then cannot keep all the places. */
static void on_client(void *owner, struct MHD_Connection *connection, void **slot,
                      enum MHD_ConnectionNotificationCode event)
{
    struct muckle_metrics *metrics = owner;
    struct client *client = *slot;

    if (event == MHD_CONNECTION_NOTIFY_CLOSED && client != NULL) {
        forget(metrics, client);
        free(client);
    } else if (event == MHD_CONNECTION_NOTIFY_STARTED && (*slot = client = calloc(1, sizeof *client)) != NULL) {
        client->fd = MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
        muckle_list_append(&metrics->clients, &client->link);
        if (++metrics->client_count <= CLIENTS_MAX)
            return;
        struct client *oldest = MUCKLE_OWNER(metrics->clients.next, struct client, link);
        shutdown(oldest->fd, SHUT_RDWR);
        forget(metrics, oldest);
    }
}

static void run(void *owner)
{
    struct muckle_metrics *metrics = owner;
    MHD_UNSIGNED_LONG_LONG ms;

    MHD_run(metrics->http);
    muckle_socket_await_readable(metrics->events);
    if (MHD_get_timeout(metrics->http, &ms) == MHD_YES)
        muckle_alarm_by(metrics->alarm, muckle_node_now(metrics->daemon->node) + ms + 1);
}

static void on_connection(void *owner, int fd, const struct sockaddr_storage *from)
{
    struct muckle_metrics *metrics = owner;
    socklen_t len = from->ss_family == AF_INET ? sizeof(struct sockaddr_in) : sizeof(struct sockaddr_in6);

    MHD_add_connection(metrics->http, fd, (const struct sockaddr *)from, len);
    muckle_alarm_ring(metrics->alarm);
}

muckle_result muckle_metrics_new(struct muckle_metrics **metrics, const struct muckle_daemon *daemon, muckle_error *err)
{
    struct muckle_metrics *made = *metrics = calloc(1, sizeof *made);
    uv_loop_t *loop = daemon->node->loop;

    if (made == NULL || (made->alarm = muckle_alarm_new(loop, run, made)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    made->daemon = daemon;
    muckle_list_init(&made->clients);
    made->http =
        MHD_start_daemon(MHD_USE_EPOLL | MHD_USE_NO_LISTEN_SOCKET, 0, NULL, NULL, on_request, made,
                         MHD_OPTION_CONNECTION_LIMIT, CLIENTS_MAX + CLIENTS_LEAVING_MAX, MHD_OPTION_NOTIFY_CONNECTION,
                         on_client, made, MHD_OPTION_CONNECTION_TIMEOUT, CLIENT_TIMEOUT_S, MHD_OPTION_END);
    const union MHD_DaemonInfo *info =
        made->http != NULL ? MHD_get_daemon_info(made->http, MHD_DAEMON_INFO_EPOLL_FD) : NULL;
    int fd = info != NULL ? fcntl(info->epoll_fd, F_DUPFD_CLOEXEC, 0) : -1;
    if (fd < 0 || (made->events = muckle_socket_new(loop, fd, run, made)) == NULL)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot start the HTTP server for the metrics");
    return muckle_acceptor_open(&made->acceptor, daemon->node->local, &muckle_node_settings(daemon->node)->metrics,
                                on_connection, made, err);
}

void muckle_metrics_free(struct muckle_metrics *metrics)
{
    if (metrics == NULL)
        return;
    muckle_acceptor_free(metrics->acceptor);
    muckle_socket_free(metrics->events);
    muckle_alarm_free(metrics->alarm);
    if (metrics->http != NULL)
        MHD_stop_daemon(metrics->http);
    free(metrics);
}

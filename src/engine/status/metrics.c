#include "engine/status/metrics.h"

#include <stdlib.h>

#include "engine/daemon.h"
#include "engine/status/status.h"
#include "keyapi/server.h"

#define CLIENTS_MAX 16

struct muckle_metrics {
    const struct muckle_daemon *daemon;
    struct muckle_key_server server;
    struct muckle_acceptor *acceptor;
};

static enum muckle_http_status print_metrics(FILE *out, void *user)
{
    return muckle_metrics_print(out, ((struct muckle_metrics *)user)->daemon) ? MUCKLE_HTTP_OK
                                                                              : MUCKLE_HTTP_UNAVAILABLE;
}

/* Anyone may ask, so the cause stays with `muckle status`: it may name files, addresses and what a peer has said. */
static enum muckle_http_status print_health(FILE *out, void *user)
{
    muckle_error why;
    bool healthy = muckle_status_health(((struct muckle_metrics *)user)->daemon, &why) == MUCKLE_OK;

    fputs(healthy ? "healthy\n" : "unhealthy; 'muckle status' has the reason\n", out);
    return healthy ? MUCKLE_HTTP_OK : MUCKLE_HTTP_UNAVAILABLE;
}

static const struct muckle_page pages[] = {
    { "/metrics", "text/plain; version=0.0.4; charset=utf-8", print_metrics },
    { "/health", "text/plain; charset=utf-8", print_health },
    { 0 },
};

muckle_result muckle_metrics_new(struct muckle_metrics **metrics, const struct muckle_daemon *daemon, muckle_error *err)
{
    struct muckle_metrics *made = *metrics = calloc(1, sizeof *made);

    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    made->daemon = daemon;
    made->server = (struct muckle_key_server){
        .loop = daemon->node->loop, .pages = pages, .user = made, .max_connections = CLIENTS_MAX
    };
    muckle_key_server_init(&made->server);
    return muckle_acceptor_open(&made->acceptor, daemon->node->local, &muckle_node_settings(daemon->node)->metrics,
                                muckle_key_server_accept, &made->server, err);
}

void muckle_metrics_free(struct muckle_metrics *metrics)
{
    if (metrics == NULL)
        return;
    muckle_acceptor_free(metrics->acceptor);
    muckle_key_server_close(&metrics->server);
    free(metrics);
}

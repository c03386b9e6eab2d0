#include "kme/kme.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "keyapi/host.h"
#include "keyapi/server.h"
#include "kme/report.h"
#include "kme/source.h"
#include "util/path.h"

enum {
    REFUSALS_LOGGED_A_SECOND = 10,
    HANDSHAKE_THREADS = 4,
    METRICS_CLIENTS = 16
};

struct port {
    struct muckle_kme_desk desk; /* first, since the source takes a port for it */
    struct muckle_kme *kme;
    struct muckle_key_server server;
    struct muckle_acceptor *acceptor;
    struct muckle_address address; /* a port of 0 becomes the one that was taken */
};

struct muckle_kme {
    char path[PATH_MAX];
    muckle_kme_log_fn *log;
    struct muckle_keyapi_source source;
    struct port *ports; /* one for each node */
    struct port metrics;
    struct muckle_kme_network network;
    struct muckle_budget refusals;

    struct muckle_host host;
};

MUCKLE_PRINTF(2) static void say(const struct muckle_kme *kme, const char *format, ...)
{
    char line[1024];
    va_list args;

    va_start(args, format);
    vsnprintf(line, sizeof line, format, args);
    va_end(args);
    if (kme->log != NULL)
        kme->log(line);
}

static bool may_log_refusal(struct muckle_kme *kme)
{
    return muckle_budget_take(&kme->refusals, uv_now(&kme->host.loop), 1000000 / REFUSALS_LOGGED_A_SECOND,
                              REFUSALS_LOGGED_A_SECOND) == 0;
}

static const char *name_of(const struct port *port)
{
    return port->kme->network.config.nodes[port->desk.node].head.name;
}

static void admit(void *user, struct muckle_key_request *request)
{
    struct port *port = user;

    muckle_kme_network_advance(&port->kme->network, uv_now(&port->kme->host.loop));
    muckle_kme_source.admit(user, request);
}

static void replied(void *user, struct muckle_key_request *request)
{
    struct port *port = user;

    if (request->status != MUCKLE_HTTP_OK && may_log_refusal(port->kme))
        say(port->kme, "node %s answered %u: %s", name_of(port), request->status, request->reason.text);
}

static void turned_away(void *user, const char *address, const muckle_error *why)
{
    struct port *port = user;

    if (may_log_refusal(port->kme))
        say(port->kme, "node %s refused the client %s: %s", name_of(port), address, why->text);
}

muckle_result muckle_kme_reload(struct muckle_kme *kme, muckle_error *err)
{
    MUCKLE_DEFER(muckle_kme_config_free) struct muckle_kme_config config = { 0 };

    MUCKLE_TRY(muckle_kme_config_read(&config, kme->path, MUCKLE_NO_BYTES, err));
    muckle_host_pause(&kme->host);
    uv_update_time(&kme->host.loop);
    muckle_kme_network_advance(&kme->network, uv_now(&kme->host.loop));
    muckle_result result = muckle_kme_network_configure(&kme->network, &config, err);
    MUCKLE_TRY(muckle_host_run(&kme->host, err));
    return result;
}

static muckle_result listen_at(struct muckle_kme *kme, struct port *port, muckle_error *err)
{
    struct muckle_bound bound;

    MUCKLE_TRY(muckle_bind_any_port(&bound, &port->address, err));
    return muckle_acceptor_new(&port->acceptor, &kme->host.loop, &bound, muckle_key_server_accept, &port->server, err);
}

static muckle_result open_port(struct muckle_kme *kme, size_t node, struct muckle_tls *tls, muckle_error *err)
{
    struct port *port = &kme->ports[node];

    *port = (struct port){ { &kme->network, node }, kme, .address = kme->network.config.nodes[node].address };
    port->server = (struct muckle_key_server){ .loop = &kme->host.loop,
                                               .workers = kme->host.workers,
                                               .source = &kme->source,
                                               .user = port,
                                               .max_connections = (size_t)kme->network.config.limits->connections };
    muckle_key_server_init(&port->server);
    muckle_key_server_use(&port->server, tls);
    return listen_at(kme, port, err);
}

static enum muckle_http_status print_metrics(FILE *out, void *user)
{
    struct muckle_kme *kme = user;

    muckle_kme_network_advance(&kme->network, uv_now(&kme->host.loop));
    muckle_kme_print_metrics(out, &kme->network);
    return MUCKLE_HTTP_OK;
}

static muckle_result open_metrics(struct muckle_kme *kme, muckle_error *err)
{
    static const struct muckle_page pages[] = {
        { "/metrics", "text/plain; version=0.0.4; charset=utf-8", print_metrics },
        { 0 },
    };
    struct port *port = &kme->metrics;

    port->address = kme->network.config.metrics->address;
    port->server = (struct muckle_key_server){
        .loop = &kme->host.loop, .pages = pages, .user = kme, .max_connections = METRICS_CLIENTS
    };
    muckle_key_server_init(&port->server);
    MUCKLE_TRY(listen_at(kme, port, err));
    say(kme, "the metrics are at http://%s/metrics", muckle_address_text(&port->address).text);
    return MUCKLE_OK;
}

static muckle_result open_ports(struct muckle_kme *kme, muckle_error *err)
{
    const struct muckle_kme_config *config = &kme->network.config;
    const struct muckle_kme_tls *files = config->tls;
    MUCKLE_DEFER(muckle_tls_release) struct muckle_tls *tls = NULL;

    MUCKLE_TRY(muckle_tls_new(&tls, err));
    tls->any_name = true;
    tls->allow_missing_crls = true; /* the simulator has no setting for them */
    MUCKLE_TRY(muckle_tls_load_identity(tls, files->certificate, files->key, files->passphrase_file, err));
    MUCKLE_TRY(muckle_tls_load_ca(tls, files->client_ca, err));
    kme->ports = calloc(config->node_count, sizeof *kme->ports);
    if (kme->ports == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < config->node_count; i++)
        if (config->nodes[i].listen != NULL)
            MUCKLE_TRY(muckle_ini_at(&config->ini, &config->nodes[i].head, "listen", open_port(kme, i, tls, err), err));
    for (size_t i = 0; i < config->node_count; i++) {
        if (config->nodes[i].listen != NULL)
            say(kme, "node %s listens on https://%s", config->nodes[i].head.name,
                muckle_address_text(&kme->ports[i].address).text);
        else
            say(kme, "node %s only relays", config->nodes[i].head.name);
    }
    if (config->metrics == NULL)
        return MUCKLE_OK;
    return muckle_ini_at(&config->ini, &config->metrics->head, "listen", open_metrics(kme, err), err);
}

static muckle_result start(struct muckle_kme *kme, const char *path, muckle_error *err)
{
    MUCKLE_DEFER(muckle_kme_config_free) struct muckle_kme_config config = { 0 };

    MUCKLE_TRY(muckle_path(kme->path, err, "%s", path));
    MUCKLE_TRY(muckle_kme_config_read(&config, kme->path, MUCKLE_NO_BYTES, err));
    MUCKLE_TRY(muckle_host_open(&kme->host, HANDSHAKE_THREADS, err));
    muckle_kme_network_advance(&kme->network, uv_now(&kme->host.loop));
    MUCKLE_TRY(muckle_kme_network_configure(&kme->network, &config, err));
    MUCKLE_TRY(open_ports(kme, err));
    return muckle_host_run(&kme->host, err);
}

muckle_result muckle_kme_start(struct muckle_kme **kme, const char *config_path, muckle_kme_log_fn *log,
                               muckle_error *err)
{
    struct muckle_kme *made = malloc(sizeof *made);

    *kme = NULL;
    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    *made = (struct muckle_kme){ .log = log, .source = muckle_kme_source };
    made->source.admit = admit;
    made->source.replied = replied;
    made->source.turned_away = turned_away;
    muckle_result result = start(made, config_path, err);
    if (result == MUCKLE_OK)
        *kme = made;
    else
        muckle_kme_stop(made);
    return result;
}

uint16_t muckle_kme_port(const struct muckle_kme *kme, const char *node)
{
    const struct muckle_kme_node *found = muckle_kme_find_node(&kme->network.config, node);

    return found != NULL ? kme->ports[found - kme->network.config.nodes].address.port : 0;
}

void muckle_kme_stop(struct muckle_kme *kme)
{
    if (kme == NULL)
        return;
    bool ran = kme->host.running;
    muckle_host_pause(&kme->host);
    if (ran && kme->log != NULL) {
        uv_update_time(&kme->host.loop);
        muckle_kme_network_advance(&kme->network, uv_now(&kme->host.loop));
        muckle_kme_log_totals(kme->log, &kme->network);
    }
    muckle_acceptor_free(kme->metrics.acceptor);
    muckle_key_server_close(&kme->metrics.server);
    for (size_t i = 0; kme->ports != NULL && i < kme->network.config.node_count; i++) {
        muckle_acceptor_free(kme->ports[i].acceptor);
        muckle_key_server_close(&kme->ports[i].server);
    }
    muckle_host_close(&kme->host);
    free(kme->ports);
    muckle_kme_network_free(&kme->network);
    free(kme);
}

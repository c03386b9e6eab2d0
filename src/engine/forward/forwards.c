#include "engine/forward/forwards.h"

#include <stdlib.h>

struct muckle_port {
    const struct muckle_forward_settings *forward;
    struct muckle_tunnels *tunnels;
    struct muckle_bound bound; /* until there is an acceptor */
    struct muckle_acceptor *acceptor;
};

static bool has_port(const struct muckle_settings *settings, const struct muckle_address *address)
{
    for (size_t i = 0; settings != NULL && i < settings->forward_count; i++)
        if (muckle_same_address(&settings->forwards[i].listen, address))
            return true;
    return false;
}

muckle_result muckle_forwards_bind(struct muckle_forwards *forwards, const struct muckle_settings *settings,
                                   const struct muckle_settings *previous, muckle_error *err)
{
    forwards->settings = settings;
    forwards->ports = calloc(settings->forward_count + 1, sizeof(struct muckle_port *));
    if (forwards->ports == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    forwards->count = settings->forward_count;
    for (size_t i = 0; i < forwards->count; i++) {
        const struct muckle_forward_settings *forward = &settings->forwards[i];
        if (has_port(previous, &forward->listen))
            continue;
        if ((forwards->ports[i] = calloc(1, sizeof(struct muckle_port))) == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        if (previous != NULL && muckle_bind(&forwards->ports[i]->bound, &forward->listen, err) != MUCKLE_OK) {
            muckle_ini_locate(&settings->ini, &forward->head, "listen", err);
            return MUCKLE_ERR_IO;
        }
    }
    return MUCKLE_OK;
}

static void on_connection(void *owner, int fd, const struct sockaddr_storage *from)
{
    const struct muckle_port *port = owner;

    (void)from;
    muckle_tunnel_open(port->tunnels, port->forward, fd);
}

muckle_result muckle_forwards_attach(struct muckle_forwards *forwards, struct muckle_tunnels *tunnels,
                                     muckle_error *err)
{
    for (size_t i = 0; i < forwards->count; i++) {
        struct muckle_port *port = forwards->ports[i];
        if (port == NULL)
            continue;
        port->tunnels = tunnels;
        const struct muckle_forward_settings *forward = &forwards->settings->forwards[i];
        if (port->bound.count > 0) {
            MUCKLE_TRY(
                muckle_acceptor_new(&port->acceptor, tunnels->node->loop, &port->bound, on_connection, port, err));
        } else if (muckle_acceptor_open(&port->acceptor, tunnels->node->local, &forward->listen, on_connection, port,
                                        err) != MUCKLE_OK) {
            muckle_ini_locate(&forwards->settings->ini, &forward->head, "listen", err);
            return MUCKLE_ERR_IO;
        }
    }
    return MUCKLE_OK;
}

static struct muckle_port *take_port(struct muckle_forwards *forwards, const struct muckle_address *address)
{
    for (size_t i = 0; i < forwards->count; i++) {
        struct muckle_port *port = forwards->ports[i];
        if (port != NULL && muckle_same_address(&port->forward->listen, address)) {
            forwards->ports[i] = NULL;
            return port;
        }
    }
    return NULL;
}

void muckle_forwards_commit(struct muckle_forwards *current, struct muckle_forwards *next,
                            const struct muckle_settings *settings)
{
    for (size_t i = 0; i < next->count; i++) {
        if (next->ports[i] == NULL)
            next->ports[i] = take_port(current, &settings->forwards[i].listen);
        if (next->ports[i] != NULL)
            next->ports[i]->forward = &settings->forwards[i];
    }
    muckle_forwards_close(current);
    *current = *next;
    *next = (struct muckle_forwards){ 0 };
}

void muckle_forwards_close(struct muckle_forwards *forwards)
{
    for (size_t i = 0; i < forwards->count; i++) {
        if (forwards->ports[i] == NULL)
            continue;
        muckle_bound_close(&forwards->ports[i]->bound);
        muckle_acceptor_free(forwards->ports[i]->acceptor);
        free(forwards->ports[i]);
    }
    free(forwards->ports);
    *forwards = (struct muckle_forwards){ 0 };
}

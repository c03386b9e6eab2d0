#include "engine/service/key_service.h"

#include <stdio.h>

#include "config/load_key_service.h"
#include "engine/channel/pads.h"
#include "engine/link/link.h"
#include "engine/service/locker.h"
#include "util/log.h"

#define HANDSHAKE_THREADS 1 /* however many clients call, they leave the other cores to the stages */
#define AT_LISTEN(call) MUCKLE_TRY(muckle_ini_at(&settings->ini, &settings->key_service->head, "listen", (call), err))

static void say(void *link, unsigned type, struct muckle_bytes body)
{
    muckle_link_talk_say(link, type, body);
}

static void want_stage(void *owner)
{
    struct muckle_link *link = owner;

    muckle_channel_rekey_by(link->channel, 0);
}

static void draw(void *link, size_t count, size_t len, struct muckle_pads_ask *ask)
{
    muckle_pads_draw(((struct muckle_link *)link)->remote, count, len, ask);
}

static void fetch(void *link, size_t count, size_t len, struct muckle_bytes names, struct muckle_pads_ask *ask)
{
    muckle_pads_fetch(((struct muckle_link *)link)->remote, count, len, names, ask);
}

static struct muckle_pads_outlook outlook(void *link)
{
    return muckle_pads_outlook(((struct muckle_link *)link)->remote);
}

void muckle_key_service_confirm(struct muckle_link *link)
{
    const muckle_conn *conn = link->channel->conn;
    struct muckle_supply_stage stage;

    if (muckle_supply_stage_of(&stage, conn, link->talk.accepted_at) == MUCKLE_OK &&
        muckle_supply_note_basis(&link->supply, conn))
        muckle_supply_confirmed(&link->supply, &stage, link->channel->initiator);
    else
        muckle_channel_abort(link->channel, MUCKLE_ERR_MEMORY, "cannot export the key service's secret");
    muckle_wipe(&stage, sizeof stage);
}

static bool listens_at(const struct muckle_settings *settings, const struct muckle_address *address)
{
    for (size_t i = 0; settings->key_service != NULL && i < settings->key_service->listen.count; i++)
        if (muckle_same_address(&settings->key_service->listen.items[i], address))
            return true;
    return false;
}

/* At the start there are no `current` settings, and the ports are opened later. */
muckle_result muckle_key_service_read(struct muckle_key_service *next, struct muckle_setup *setup,
                                      const struct muckle_settings *current, muckle_error *err)
{
    const struct muckle_settings *settings = setup->settings;
    MUCKLE_COPYING_TO(&setup->files);

    MUCKLE_TRY(muckle_service_plan(&next->plan, settings, err));
    MUCKLE_TRY(muckle_load_key_service(&next->plan.tls, settings, err));
    MUCKLE_TRY(muckle_service_digest_rules(&next->plan, settings, err));
    while (settings->key_service != NULL && next->port_count < settings->key_service->listen.count) {
        struct muckle_key_port *port = &next->ports[next->port_count];
        port->address = settings->key_service->listen.items[next->port_count++];
        if (current != NULL && !listens_at(current, &port->address))
            AT_LISTEN(muckle_bind(&port->bound, &port->address, err));
    }
    return MUCKLE_OK;
}

muckle_result muckle_key_service_prepare(struct muckle_key_service *keys, struct muckle_key_service *next,
                                         const struct muckle_settings *settings, struct muckle_remote **remotes,
                                         muckle_error *err)
{
    static const struct muckle_supply_callbacks callbacks = {
        say, want_stage, draw, fetch, muckle_pads_clear, outlook
    };
    struct muckle_key_server *server = &keys->service->server;

    for (size_t i = 0; i < settings->peer_count; i++) {
        struct muckle_link *link = remotes[i]->keying;
        muckle_supply_attach(next->plan.supplies[i] = &link->supply, keys->service, remotes[i]->name, &callbacks, link);
    }
    if (next->port_count > 0 && server->workers == NULL &&
        (server->workers = muckle_workers_new(server->loop, HANDSHAKE_THREADS)) == NULL)
        return muckle_fail(err, MUCKLE_ERR_MEMORY, "out of memory or threads");
    for (struct muckle_key_port *port = next->ports; port < next->ports + next->port_count; port++)
        if (port->bound.count > 0)
            AT_LISTEN(muckle_acceptor_new(&port->acceptor, server->loop, &port->bound, muckle_key_server_accept, server,
                                          err));
    return MUCKLE_OK;
}

static void close_ports(struct muckle_key_service *keys)
{
    while (keys->port_count > 0) {
        struct muckle_key_port *port = &keys->ports[--keys->port_count];
        muckle_acceptor_free(port->acceptor);
        muckle_bound_close(&port->bound);
        *port = (struct muckle_key_port){ 0 };
    }
}

static void take_ports(struct muckle_key_service *keys, struct muckle_key_service *next)
{
    for (struct muckle_key_port *port = next->ports; port < next->ports + next->port_count; port++) {
        for (struct muckle_key_port *old = keys->ports; old < keys->ports + keys->port_count; old++) {
            if (port->acceptor == NULL && muckle_same_address(&old->address, &port->address)) {
                *port = *old;
                old->acceptor = NULL;
            }
        }
    }
    close_ports(keys);
    memcpy(keys->ports, next->ports, sizeof keys->ports);
    keys->port_count = next->port_count;
    *next = (struct muckle_key_service){ 0 };
}

void muckle_key_service_log_ports(struct muckle_key_service *keys)
{
    for (struct muckle_key_port *port = keys->ports; port < keys->ports + keys->port_count; port++) {
        if (!port->logged && muckle_acceptor_awaits(port->acceptor) == NULL)
            muckle_log("key service: listening on https://%s", muckle_address_text(&port->address).text);
        port->logged = true;
    }
}

/* A link learns that its peer is revoked only when its connection next runs, and no key must be fetched till then. */
static void check_peers(const struct muckle_node *node)
{
    for (size_t i = 0; i < node->setup->settings->peer_count; i++) {
        struct muckle_link *link = node->remotes[i]->keying;
        /* If it was our own certificate, the link stands, and a stage with the new one lets it serve again. */
        if (muckle_supply_judge(&link->supply, node->setup->config) && link->channel != NULL)
            want_stage(link);
    }
}

void muckle_key_service_commit(struct muckle_key_service *keys, struct muckle_key_service *next,
                               struct muckle_node *node)
{
    const struct muckle_settings *settings = node->setup->settings;
    size_t connections = settings->key_service != NULL ? (size_t)settings->key_service->max_connections : 0;

    muckle_service_commit(keys->service, &next->plan, settings);
    check_peers(node);
    take_ports(keys, next);
    muckle_node_reserve(node, connections + keys->port_count * (MUCKLE_BOUND_MAX + 1));
}

static void take_over(struct muckle_key_service *keys, const struct muckle_node *node)
{
    MUCKLE_BUFFER handover = { 0 };
    muckle_error err;

    if (muckle_locker_take(node->folder.path, &handover, &err) != MUCKLE_OK)
        muckle_log("key service: the keys that waited before the restart are lost: %s", err.text);
    else if (handover.len > 0 && !muckle_service_take_over(keys->service, muckle_buffer_bytes(&handover)))
        muckle_log("key service: the keys that waited before the restart are lost: this version cannot read them");
    else if (handover.len > 0)
        check_peers(node);
    if (keys->service->waiting.count > 0)
        muckle_log("key service: keys that wait from before the restart: %zu", keys->service->waiting.count);
}

/* On a worker, since the disk may hang. */
static void hand_over(void *owner)
{
    struct muckle_key_service *keys = owner;
    muckle_error err;

    if (muckle_explain(&err, muckle_buffer_result(&keys->handover)) != MUCKLE_OK ||
        muckle_locker_put(keys->state_dir, muckle_buffer_bytes(&keys->handover), &err) != MUCKLE_OK)
        muckle_log("key service: the waiting keys are lost: %s", err.text);
    muckle_buffer_free(&keys->handover);
}

static void handed_over(void *owner)
{
    (void)owner;
}

muckle_result muckle_key_service_start(struct muckle_key_service *keys, struct muckle_node *node, muckle_error *err)
{
    const struct muckle_settings *settings = node->setup->settings;
    MUCKLE_DEFER(muckle_key_service_close) struct muckle_key_service first = { 0 };

    if ((keys->service = muckle_service_new(node->loop)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(muckle_key_service_read(&first, node->setup, NULL, err));
    MUCKLE_TRY(muckle_key_service_prepare(keys, &first, settings, node->remotes, err));
    for (struct muckle_key_port *port = first.ports; port < first.ports + first.port_count; port++)
        AT_LISTEN(muckle_acceptor_open(&port->acceptor, node->local, &port->address, muckle_key_server_accept,
                                       &keys->service->server, err));
    muckle_key_service_commit(keys, &first, node);
    take_over(keys, node);
    keys->disk = node->disk;
    snprintf(keys->state_dir, sizeof keys->state_dir, "%s", node->folder.path);
    return MUCKLE_OK;
}

void muckle_key_service_close(struct muckle_key_service *keys)
{
    struct muckle_workers *disk = keys->disk;

    keys->disk = NULL;
    close_ports(keys);
    muckle_service_plan_free(&keys->plan);
    muckle_service_stop(keys->service, disk != NULL ? &keys->handover : NULL);
    if (disk != NULL && (keys->handover.len > 0 || keys->handover.failed)) {
        keys->handing = (struct muckle_job){ .work = hand_over, .done = handed_over, .owner = keys };
        muckle_job_start(disk, &keys->handing, false);
    }
}

bool muckle_key_service_closed(const struct muckle_key_service *keys)
{
    return keys->service == NULL || muckle_workers_idle(keys->service->server.workers);
}

void muckle_key_service_free(struct muckle_key_service *keys)
{
    if (keys->service != NULL && muckle_workers_free(keys->service->server.workers))
        muckle_service_free(keys->service);
    keys->service = NULL;
}

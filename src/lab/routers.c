#include "lab/routers.h"

#include <stdlib.h>

#include "ca/sae_folder.h"
#include "config/load.h"
#include "config/load_key_service.h"
#include "engine/channel/pads.h"
#include "engine/service/service.h"
#include "keyapi/host.h"
#include "lab/layout.h"
#include "util/path.h"

#define PATIENCE (30 * MUCKLE_SECOND) /* nothing here is lost, but a busy machine may stall */
#define NAME_HEAD 3                   /* bytes of a pad's name before its key ID: no KME's name, and the key's size */

struct site {
    struct muckle_routers *routers;
    struct muckle_settings *settings;
    struct muckle_service_plan plan;
    struct muckle_bound bound;
    muckle_qkd *router, *kme;

    muckle_conn *conn;
    struct muckle_service *service;
    struct muckle_supply supply;
    struct muckle_acceptor *acceptor;
    struct muckle_buffer in;
};

struct muckle_routers {
    struct site sites[2];
    struct muckle_host host;
    struct muckle_alarm *alarm;
    size_t link_bytes;
};

static muckle_result load_router(struct site *site, const char *dir, size_t node, muckle_error *err)
{
    char url[64], ca[PATH_MAX], cert[PATH_MAX], key[PATH_MAX];
    struct muckle_kme_settings kme = site->settings->kmes[0];
    struct muckle_address address = { "127.0.0.1", 0 };

    MUCKLE_TRY(muckle_bind_any_port(&site->bound, &address, err));
    snprintf(url, sizeof url, "https://127.0.0.1:%u", address.port);
    MUCKLE_TRY(muckle_path(ca, err, "%s/" LAB_SERVICE_CA, dir));
    MUCKLE_TRY(muckle_path(cert, err, "%s/%s/" MUCKLE_SAE_CERT, dir, muckle_lab_router_name(node)));
    MUCKLE_TRY(muckle_path(key, err, "%s/%s/" MUCKLE_SAE_KEY, dir, muckle_lab_router_name(node)));
    kme.url = url;
    kme.ca = (struct muckle_texts){ (const char *[]){ ca }, 1 };
    kme.certificate = cert;
    kme.key = key;
    kme.timeout = site->settings->key_service->timeout = PATIENCE;
    return muckle_load_qkd(&site->router, site->settings, &kme, err);
}

muckle_result muckle_routers_load(struct muckle_routers **routers, const char *dir, muckle_qkd *const kmes[2],
                                  muckle_error *err)
{
    char path[PATH_MAX];

    if ((*routers = calloc(1, sizeof **routers)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t node = 0; node < 2; node++) {
        struct site *site = &(*routers)->sites[node];
        site->routers = *routers;
        site->kme = kmes[node];
        MUCKLE_TRY(muckle_path(path, err, "%s/%s/" LAB_CONF, dir, muckle_lab_node_name(node).text));
        MUCKLE_TRY(muckle_settings_read(&site->settings, path, err));
        MUCKLE_TRY(muckle_service_plan(&site->plan, site->settings, err));
        MUCKLE_TRY(muckle_load_key_service(&site->plan.tls, site->settings, err));
        MUCKLE_TRY(load_router(site, dir, node, err));
    }
    return MUCKLE_OK;
}

static void say(void *owner, unsigned type, struct muckle_bytes body)
{
    struct site *site = owner;
    MUCKLE_BUFFER message = { 0 };
    size_t used;

    muckle_put_int(&message, type, 1);
    muckle_put_sized(&message, body, 1);
    if (muckle_conn_send(site->conn, message.data, message.len, &used) == MUCKLE_OK)
        muckle_alarm_ring(site->routers->alarm);
}

static void wipe_key(muckle_qkd_key *key)
{
    muckle_wipe(key, sizeof *key);
}

/* Each site has one network, and the demo's one key has 256 bits. So these two may simply wait for the simulator. */
static muckle_result get_pads(const struct site *site, size_t count, struct muckle_reader *names,
                              struct muckle_pads_ask *ask, muckle_error *err)
{
    const char *peer = site->settings->peers[0].head.name;

    for (size_t i = 0; i <= count; i++) {
        MUCKLE_DEFER(wipe_key) muckle_qkd_key key = { 0 };
        char id[UINT8_MAX + 1] = "";
        if (names != NULL) {
            muckle_read(names, 2 + NAME_HEAD);
            muckle_copy(id, muckle_read_sized(names, 1));
        }
        MUCKLE_TRY(names != NULL ? muckle_qkd_get_key_by_id(site->kme, peer, id, &key, err)
                                 : muckle_qkd_get_key(site->kme, peer, &key, err));
        muckle_put(&ask->pads, MUCKLE_ARRAY(key.bytes));
        muckle_put_int(&ask->names, NAME_HEAD + 1 + strlen(key.id), 2);
        muckle_put_int(&ask->names, sizeof key.bytes, NAME_HEAD);
        muckle_put_sized(&ask->names, muckle_text(key.id), 1);
    }
    return muckle_explain(err, muckle_buffer_result(&ask->pads));
}

static void fetch(void *site, size_t count, size_t len, struct muckle_bytes names, struct muckle_pads_ask *ask)
{
    struct muckle_reader r = muckle_reader_of(names);
    muckle_error err;
    muckle_result result = len == MUCKLE_QKD_KEY_LEN ? get_pads(site, count, names.len > 0 ? &r : NULL, ask, &err)
                                                     : muckle_explain(&err, MUCKLE_ERR_LIMIT);

    muckle_answer(&ask->ask, result == MUCKLE_OK ? NULL : &err);
}

static void draw(void *site, size_t count, size_t len, struct muckle_pads_ask *ask)
{
    fetch(site, count, len, MUCKLE_NO_BYTES, ask);
}

static void clear(struct muckle_pads_ask *ask)
{
    muckle_buffer_free(&ask->pads);
    muckle_buffer_free(&ask->names);
}

static struct muckle_pads_outlook outlook(void *site)
{
    (void)site;
    return (struct muckle_pads_outlook){ .keys = -1 };
}

static void carry(struct site *from, struct site *to)
{
    size_t len, used = 0;
    const uint8_t *bytes = muckle_conn_output(from->conn, &len);

    if (len == 0 || muckle_conn_receive(to->conn, bytes, len, &used) != MUCKLE_OK)
        return;
    muckle_conn_output_taken(from->conn, used);
    from->routers->link_bytes += used;
    muckle_alarm_ring(from->routers->alarm);
    bytes = muckle_conn_data(to->conn, &len);
    muckle_put(&to->in, muckle_bytes_at(bytes, len));
    muckle_conn_data_taken(to->conn, len);
    for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&to->in)); r.left > 0;) {
        unsigned type = (unsigned)muckle_read_int(&r, 1);
        struct muckle_bytes body = muckle_read_sized(&r, 1);
        if (r.failed)
            break;
        muckle_supply_hear(&to->supply, type, body);
        muckle_buffer_drop(&to->in, to->in.len - r.left);
    }
}

static void carry_both(void *owner)
{
    struct site *sites = ((struct muckle_routers *)owner)->sites;

    carry(&sites[0], &sites[1]);
    carry(&sites[1], &sites[0]);
}

static muckle_result start_site(struct site *site, muckle_error *err)
{
    static const struct muckle_supply_callbacks callbacks = {
        say, NULL, draw, fetch, clear, outlook
    }; /* no keys_per_stage */
    struct muckle_routers *routers = site->routers;
    struct muckle_supply_stage stage;

    if ((site->service = muckle_service_new(&routers->host.loop)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    site->service->server.workers = routers->host.workers;
    site->service->logs_no_keys = true;
    site->plan.supplies[0] = &site->supply;
    muckle_supply_attach(&site->supply, site->service, site->settings->peers[0].head.name, &callbacks, site);
    muckle_service_commit(site->service, &site->plan, site->settings);
    muckle_result result = muckle_supply_stage_of(&stage, site->conn, muckle_now(&routers->host.loop));
    if (result == MUCKLE_OK)
        muckle_supply_confirmed(&site->supply, &stage, site == routers->sites);
    muckle_wipe(&stage, sizeof stage);
    MUCKLE_TRY(muckle_explain(err, result));
    return muckle_acceptor_new(&site->acceptor, &routers->host.loop, &site->bound, muckle_key_server_accept,
                               &site->service->server, err);
}

static muckle_result serve_and_call(struct muckle_routers *routers, struct muckle_routers_outcome *outcome,
                                    muckle_error *err)
{
    struct site *alice = &routers->sites[MUCKLE_LAB_ALICE], *bob = &routers->sites[MUCKLE_LAB_BOB];

    MUCKLE_TRY(muckle_host_open(&routers->host, 1, err));
    if ((routers->alarm = muckle_alarm_new(&routers->host.loop, carry_both, routers)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(start_site(alice, err));
    MUCKLE_TRY(start_site(bob, err));
    MUCKLE_TRY(muckle_host_run(&routers->host, err));
    MUCKLE_TRY(muckle_qkd_get_key(alice->router, muckle_lab_router_name(MUCKLE_LAB_BOB), &outcome->drawn, err));
    return muckle_qkd_get_key_by_id(bob->router, muckle_lab_router_name(MUCKLE_LAB_ALICE), outcome->drawn.id,
                                    &outcome->fetched, err);
}

muckle_result muckle_routers_run(struct muckle_routers *routers, muckle_conn *alice, muckle_conn *bob,
                                 struct muckle_routers_outcome *outcome, muckle_error *err)
{
    routers->sites[MUCKLE_LAB_ALICE].conn = alice;
    routers->sites[MUCKLE_LAB_BOB].conn = bob;
    muckle_result result = serve_and_call(routers, outcome, err);
    muckle_host_pause(&routers->host);
    outcome->link_bytes = routers->link_bytes;
    for (struct site *site = routers->sites; site < routers->sites + 2; site++) {
        muckle_acceptor_free(site->acceptor);
        muckle_service_free(site->service);
    }
    muckle_alarm_free(routers->alarm);
    muckle_host_close(&routers->host);
    return result;
}

void muckle_routers_free(struct muckle_routers *routers)
{
    for (size_t i = 0; routers != NULL && i < 2; i++) {
        struct site *site = &routers->sites[i];
        muckle_qkd_free(site->router);
        muckle_bound_close(&site->bound);
        muckle_service_plan_free(&site->plan);
        muckle_settings_free(&site->settings);
        muckle_buffer_free(&site->in);
    }
    free(routers);
}

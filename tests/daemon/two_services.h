/* The key services of alice and bob in memory, with their link and their mock KMEs in the caller's hands. */
#ifndef TESTS_TWO_SERVICES_H
#define TESTS_TWO_SERVICES_H

#include <stdio.h>
#include <stdlib.h>

#include "daemon/due.h"
#include "engine/channel/pads.h"
#include "engine/service/service.h"
#include "qkd/json.h"

#define SITE_FILE(own, peer, more, near, far)                                                               \
    "[node]\nname=" own "\n[kme]\nurl=https://kme\n[peer " peer "]\n" more "[peer carol]\nqkd=off\n"        \
    "[key_service]\nlisten=1\nmax_waiting=300\n[sae " near "]\npsk_file=a\nallow=" far ",far-c\n[sae " near \
    "2]\npsk_file=b\nallow=" far "\n[sae " far "]\npeer=" peer "\n[sae " far "2]\npeer=" peer               \
    "\n[sae far-c]\npeer=carol\n"
#define ALICE_FILE(more) SITE_FILE("alice", "bob", more, "router-a", "router-b")
#define BOB_FILE(more) SITE_FILE("bob", "alice", more, "router-b", "router-a")

#define DERIVED "keys_per_stage=unlimited\n"

/* A QKD network whose key number n is made from n alone. Starts as { 0 }, which is a fast one. */
struct network {
    uint64_t drawn;
    uint64_t made; /* it has no keys beyond this number; 0 for no limit */
};

struct site {
    struct network *network;
    struct muckle_list asks;
    bool kme_is_dead;
    uint64_t changed_key; /* this site's KME gives the key of that number with CHANGE xored into each byte */

    struct muckle_settings *settings;
    struct muckle_service *service;
    struct muckle_supply supplies[2]; /* to the other site, and to carol */
    struct muckle_buffer out, said;   /* what is on its way, and all that ever was */
    unsigned stages_wanted;
};

#define CHANGE 0x5a

static inline void must(bool holds)
{
    if (!holds)
        abort();
}

static inline void site_say(void *owner, unsigned type, struct muckle_bytes body)
{
    struct site *site = owner;

    muckle_put_int(&site->out, type, 1);
    muckle_put_sized(&site->out, body, 1);
    muckle_put(&site->said, body);
    must(!site->out.failed);
}

static inline void site_want_stage(void *site)
{
    ((struct site *)site)->stages_wanted++;
}

static inline void site_draw(void *site, size_t count, size_t len, struct muckle_pads_ask *ask)
{
    ask->count = count;
    ask->len = len;
    muckle_list_append(&((struct site *)site)->asks, &ask->ask.link);
}

static inline void site_fetch(void *site, size_t count, size_t len, struct muckle_bytes names,
                              struct muckle_pads_ask *ask)
{
    muckle_put(&ask->names, names);
    ask->fetch = (void *)ask;
    site_draw(site, count, len, ask);
}

static inline void site_clear(struct muckle_pads_ask *ask)
{
    muckle_ask_clear(&ask->ask);
    muckle_buffer_free(&ask->pads);
    muckle_buffer_free(&ask->names);
}

static inline struct muckle_pads_outlook site_outlook(void *owner)
{
    const struct site *site = owner;
    struct muckle_pads_outlook outlook = { .keys = -1, .failing = site->kme_is_dead };

    if (site->network->made != 0)
        outlook.keys = (int64_t)(site->network->made - site->network->drawn);
    if (site->kme_is_dead)
        muckle_error_set(&outlook.obstacle, MUCKLE_ERR_QKD, "the KME is dead");
    return outlook;
}

/* Its ID is "key-" and 8 decimal digits. */
static inline void put_name(struct muckle_buffer *names, uint64_t number, size_t len)
{
    char id[32];

    snprintf(id, sizeof id, "key-%08u", (unsigned)number);
    muckle_put_int(names, 4 + strlen(id), 2);
    muckle_put_int(names, len, 3);
    muckle_put_sized(names, muckle_text(id), 1);
}

/* False if the names are not those that put_name() writes. */
static inline bool put_pads(const struct site *site, struct muckle_pads_ask *ask)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&ask->names));

    for (size_t i = 0; i <= ask->count; i++) {
        size_t len = i < ask->count ? ask->len : MUCKLE_MASK_LEN;
        char digits[9] = "";
        MUCKLE_BUFFER name = { 0 };
        struct muckle_bytes given = muckle_read(&r, 18);
        if (r.failed)
            return false;
        memcpy(digits, given.data + 10, 8);
        uint64_t number = strtoull(digits, NULL, 10), x = number;
        put_name(&name, number, len);
        if (name.len != given.len || memcmp(name.data, given.data, name.len) != 0)
            return false;
        for (size_t k = 0; k < len; k++) {
            x = x * 6364136223846793005U + 1442695040888963407U;
            muckle_put_int(&ask->pads, (x >> 56) ^ (number == site->changed_key ? CHANGE : 0), 1);
        }
    }
    return r.left == 0;
}

/* The KME answers all that it can, in order, and the service then has its turn of the loop. */
static inline void site_serve(struct site *site)
{
    static const muckle_error dead = { MUCKLE_ERR_QKD, .text = "the KME is dead" };
    struct network *network = site->network;
    bool empty = false;

    MUCKLE_EACH (item, &site->asks) {
        struct muckle_pads_ask *ask = MUCKLE_OWNER(item, struct muckle_pads_ask, ask.link);
        if (ask->fetch == NULL && !site->kme_is_dead) {
            if ((empty |= network->made != 0 && network->drawn + ask->count + 1 > network->made))
                continue;
            for (size_t i = 0; i <= ask->count; i++)
                put_name(&ask->names, ++network->drawn, i < ask->count ? ask->len : MUCKLE_MASK_LEN);
        }
        muckle_answer(&ask->ask, site->kme_is_dead || !put_pads(site, ask) ? &dead : NULL);
    }
    run_due(site->service->loop);
}

/* The first time on { 0 } with a network; after that it is a reload. */
static inline void site_configure(struct site *site, uv_loop_t *loop, const char *file)
{
    static const struct muckle_supply_callbacks callbacks = { site_say,   site_want_stage, site_draw,
                                                              site_fetch, site_clear,      site_outlook };
    static struct muckle_tls *tls;
    MUCKLE_SETTINGS *old = site->settings;
    struct muckle_service_plan plan = { 0 };

    if (site->service == NULL)
        muckle_list_init(&site->asks);
    must(tls != NULL || muckle_tls_new(&tls, NULL) == MUCKLE_OK);
    must(site->service != NULL || (site->service = muckle_service_new(loop)) != NULL);
    must(muckle_settings_parse(&site->settings, "muckle.conf", muckle_text(file), NULL) == MUCKLE_OK);
    must(muckle_service_plan(&plan, site->settings, NULL) == MUCKLE_OK);
    plan.tls = muckle_tls_hold(tls);
    for (size_t i = 0; i < 2; i++)
        muckle_supply_attach(plan.supplies[i] = &site->supplies[i], site->service, site->settings->peers[i].head.name,
                             &callbacks, site);
    muckle_service_commit(site->service, &plan, site->settings);
    (void)old;
}

/* A stage whose ID and secret are this byte over and over. */
static inline void site_confirm(struct site *site, uint8_t number, bool initiator)
{
    struct muckle_supply_stage stage = { .secret.len = MUCKLE_HASH_LEN, .time = muckle_now(site->service->loop) };

    memset(stage.id, number, sizeof stage.id);
    memset(stage.secret.bytes, number, stage.secret.len);
    muckle_supply_confirmed(site->supplies, &stage, initiator);
}

static inline void site_hear(struct site *site, struct muckle_bytes messages)
{
    for (struct muckle_reader r = muckle_reader_of(messages); r.left > 0 && !r.failed;) {
        unsigned type = (unsigned)muckle_read_int(&r, 1);
        muckle_supply_hear(site->supplies, type, muckle_read_sized(&r, 1));
    }
}

static inline void site_carry(struct site *from, struct site *to)
{
    site_hear(to, muckle_buffer_bytes(&from->out));
    muckle_buffer_free(&from->out);
}

static inline void site_request(struct site *site, struct muckle_key_request *request, const char *caller,
                                const char *target)
{
    *request = (struct muckle_key_request){ .source = &muckle_service_source, .user = site->service, .caller = caller };
    muckle_request_start(request, &(struct muckle_http_message){ "GET", target, MUCKLE_NO_BYTES });
}

static inline void site_end_request(struct muckle_key_request *request)
{
    if (request->source != NULL && request->status == 0)
        request->source->abandon(request->user, request);
    if (request->source != NULL)
        muckle_request_settle(request, false);
    muckle_buffer_free(&request->body);
    request->source = NULL;
}

static inline void site_free(struct site *site)
{
    muckle_service_free(site->service);
    muckle_settings_free(&site->settings);
    muckle_buffer_free(&site->out);
    muckle_buffer_free(&site->said);
    *site = (struct site){ .network = site->network };
}

#endif

/* The key services of alice and bob in memory, with the messages of their link in the caller's hands. */
#ifndef TESTS_TWO_SERVICES_H
#define TESTS_TWO_SERVICES_H

#include <stdio.h>
#include <stdlib.h>

#include "engine/service/service.h"
#include "qkd/json.h"

#define SITE_FILE(own, peer, more, near, far)                                                               \
    "[node]\nname=" own "\n[peer " peer "]\nqkd=off\n" more "[peer carol]\nqkd=off\n"                       \
    "[key_service]\nlisten=1\nmax_waiting=300\n[sae " near "]\npsk_file=a\nallow=" far ",far-c\n[sae " near \
    "2]\npsk_file=b\nallow=" far "\n[sae " far "]\npeer=" peer "\n[sae " far "2]\npeer=" peer               \
    "\n[sae far-c]\npeer=carol\n"
#define ALICE_FILE(more) SITE_FILE("alice", "bob", more, "router-a", "router-b")
#define BOB_FILE(more) SITE_FILE("bob", "alice", more, "router-b", "router-a")

struct site {
    struct muckle_settings *settings;
    struct muckle_service *service;
    struct muckle_supply supplies[2]; /* to the other site, and to carol */
    struct muckle_buffer out, said;   /* what is on its way, and all that ever was */
    unsigned stages_wanted;
};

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

static inline int64_t site_stock(void *site)
{
    (void)site;
    return 7;
}

/* The first time on { 0 }; after that it is a reload. */
static inline void site_configure(struct site *site, uv_loop_t *loop, const char *file)
{
    static const struct muckle_supply_callbacks callbacks = { site_say, site_want_stage, site_stock };
    static struct muckle_tls *tls;
    MUCKLE_SETTINGS *old = site->settings;
    struct muckle_service_plan plan = { 0 };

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
    muckle_buffer_free(&request->body);
    request->source = NULL;
}

static inline void site_free(struct site *site)
{
    muckle_service_free(site->service);
    muckle_settings_free(&site->settings);
    muckle_buffer_free(&site->out);
    muckle_buffer_free(&site->said);
    *site = (struct site){ 0 };
}

#endif

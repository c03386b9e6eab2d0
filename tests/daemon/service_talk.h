/* For the tests of the key service: alice and bob, requests of their routers, and a link and a clock to move. */
#ifndef TESTS_SERVICE_TALK_H
#define TESTS_SERVICE_TALK_H

#include "support/support.h"

#include "daemon/fake_clock.h"
#include "daemon/two_services.h"
#include "engine/service/order.h"
#include "support/dice.h"

#define ETSI "/api/v1/keys/"
#define TO_B ETSI "router-b/enc_keys"
#define TO_A ETSI "router-a/enc_keys"

static uv_loop_t loop;
static struct network network;
static struct site alice = { .network = &network }, bob = { .network = &network }; /* alice is the initiator */
static struct muckle_key_request requests[4];
static uint8_t stage;

static inline void talk(void)
{
    for (int quiet = 0; quiet<2; quiet = alice.out.len + bob.out.len> 0 ? 0 : quiet + 1) {
        site_carry(&alice, &bob);
        site_serve(&bob);
        site_carry(&bob, &alice);
        site_serve(&alice);
    }
}

static inline void pass_time(uint64_t ms)
{
    clock_ms += ms;
    run_due(&loop);
}

/* Until alice's keys wait at bob, and `held` is on its way. */
static inline void talk_until_held(void)
{
    while (bob.service->waiting.count == 0) {
        site_carry(&bob, &alice);
        site_serve(&alice);
        site_carry(&alice, &bob);
        site_serve(&bob);
    }
}

static inline void lose_link(void)
{
    muckle_supply_lost(alice.supplies);
    muckle_supply_lost(bob.supplies);
    muckle_buffer_free(&alice.out);
    muckle_buffer_free(&bob.out);
}

/* bob hears of a stage behind all that alice has said before it. */
static inline void next_stage(void)
{
    site_carry(&alice, &bob);
    site_confirm(&bob, ++stage, false);
    site_confirm(&alice, stage, true);
}

static inline void start(const char *alices, const char *bobs)
{
    site_configure(&alice, &loop, alices);
    site_configure(&bob, &loop, bobs);
    next_stage();
    talk();
}

static inline int reset(void **state)
{
    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(requests); i++)
        site_end_request(&requests[i]);
    site_free(&alice);
    site_free(&bob);
    uv_run(&loop, UV_RUN_DEFAULT);
    network = (struct network){ 0 };
    stage = 0;
    dice_use(NULL);
    return 0;
}

static inline json_t *keys_of(const struct muckle_key_request *request)
{
    json_t *body = muckle_qkd_json_object(muckle_buffer_bytes(&request->body));
    json_t *keys = json_incref(json_object_get(body, "keys"));

    assert_int_equal(request->status, 200);
    json_decref(body);
    return keys;
}

static inline const char *text_at(const json_t *keys, size_t index, const char *member)
{
    return json_string_value(json_object_get(json_array_get(keys, index), member));
}

/* NULL if it is refused. */
static inline json_t *fetch(struct site *site, const char *slave, const char *master, const char *id)
{
    struct muckle_key_request request;
    char target[200];

    snprintf(target, sizeof target, ETSI "%s/dec_keys?key_ID=%s", master, id);
    site_request(site, &request, slave, target);
    json_t *keys = request.status == 200 ? keys_of(&request) : NULL;
    site_end_request(&request);
    return keys;
}

static inline void assert_arrives(const struct muckle_key_request *request, struct site *far, size_t count)
{
    json_t *keys = keys_of(request);

    assert_int_equal(json_array_size(keys), count);
    for (size_t i = 0; i < count; i++) {
        json_t *fetched = fetch(far, request->other, request->caller, text_at(keys, i, "key_ID"));
        assert_true(json_equal(json_array_get(fetched, 0), json_array_get(keys, i)));
        json_decref(fetched);
    }
    json_decref(keys);
}

static inline void assert_readiness(const struct site *site, const char *far, const char *cause)
{
    muckle_error why;

    assert_int_equal(muckle_sae_readiness(muckle_service_sae(site->service, muckle_text(far)), &why) == MUCKLE_OK,
                     cause == NULL);
    if (cause != NULL)
        assert_contains(why.text, cause);
}

static inline json_int_t stored(const char *caller, const char *target)
{
    site_request(&alice, &requests[3], caller, target);
    talk();
    json_t *body = muckle_qkd_json_object(muckle_buffer_bytes(&requests[3].body));
    json_int_t count = json_integer_value(json_object_get(body, "stored_key_count"));
    assert_int_equal(requests[3].status, 200);
    assert_int_equal(count == 0, json_object_get(json_object_get(body, "status_extension"), "muckle_obstacle") != NULL);
    json_decref(body);
    site_end_request(&requests[3]);
    return count;
}

/* `owns` SAEs of `own`, each of which allows all `fars` SAEs of `peer`. An SAE is named by its node and a number. */
static inline void configure_many(struct site *site, const char *own, size_t owns, const char *peer, size_t fars)
{
    char *file = NULL;
    size_t len = 0;
    FILE *out = open_memstream(&file, &len);

    fprintf(out, "[node]\nname=%s\n[kme]\nurl=https://kme\n[peer %s]\n[peer carol]\nqkd=off\n", own, peer);
    fprintf(out, "[key_service]\nlisten=1\nmax_waiting=256\nmax_waiting_per_peer=65536\n");
    fprintf(out, "[sae c]\npeer=carol\n[sae stays]\npsk_file=s\nallow=c\n");
    for (size_t i = 0; i < owns; i++) {
        fprintf(out, "[sae %s%zu]\npsk_file=%zu\n", own, i, i);
        for (size_t k = 0; k < fars; k++)
            fprintf(out, "allow=%s%zu\n", peer, k);
    }
    for (size_t k = 0; k < fars; k++)
        fprintf(out, "[sae %s%zu]\npeer=%s\n", peer, k, peer);
    fclose(out);
    site_configure(site, &loop, file);
    site->service->logs_no_keys = true;
    free(file);
}

static inline void start_many(size_t at_alice, size_t at_bob)
{
    configure_many(&alice, "alice", at_alice, "bob", at_bob);
    configure_many(&bob, "bob", at_bob, "alice", at_alice);
    next_stage();
    talk();
}

static inline unsigned draw_once(const char *caller, const char *target)
{
    site_request(&alice, &requests[0], caller, target);
    talk();
    site_end_request(&requests[0]);
    return requests[0].status;
}

#endif

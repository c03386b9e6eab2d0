/* The key service's messages, one by one: its known answers, the races between its two ends, and a faulty peer. */
#include "support/support.h"

#include "base/base64.h"
#include "daemon/fake_clock.h"
#include "daemon/two_services.h"
#include "engine/service/order.h"
#include "protocol/schedule.h"
#include "support/dice.h"

#define ETSI "/api/v1/keys/"
#define TO_B ETSI "router-b/enc_keys"
#define TO_A ETSI "router-a/enc_keys"

static uv_loop_t loop;
static struct network network;
static struct site alice = { .network = &network }, bob = { .network = &network }; /* alice is the initiator */
static struct muckle_key_request requests[4];
static uint8_t stage;

static void talk(void)
{
    for (int quiet = 0; quiet<2; quiet = alice.out.len + bob.out.len> 0 ? 0 : quiet + 1) {
        site_carry(&alice, &bob);
        site_serve(&bob);
        site_carry(&bob, &alice);
        site_serve(&alice);
    }
}

static void pass_time(uint64_t ms)
{
    clock_ms += ms;
    run_due(&loop);
}

/* Until alice's keys wait at bob, and `held` is on its way. */
static void talk_until_held(void)
{
    while (bob.service->waiting.count == 0) {
        site_carry(&bob, &alice);
        site_serve(&alice);
        site_carry(&alice, &bob);
        site_serve(&bob);
    }
}

static void lose_link(void)
{
    muckle_supply_lost(alice.supplies);
    muckle_supply_lost(bob.supplies);
    muckle_buffer_free(&alice.out);
    muckle_buffer_free(&bob.out);
}

/* bob hears of a stage behind all that alice has said before it. */
static void next_stage(void)
{
    site_carry(&alice, &bob);
    site_confirm(&bob, ++stage, false);
    site_confirm(&alice, stage, true);
}

static void start(const char *alices, const char *bobs)
{
    site_configure(&alice, &loop, alices);
    site_configure(&bob, &loop, bobs);
    next_stage();
    talk();
}

static int reset(void **state)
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

static json_t *keys_of(const struct muckle_key_request *request)
{
    json_t *body = muckle_qkd_json_object(muckle_buffer_bytes(&request->body));
    json_t *keys = json_incref(json_object_get(body, "keys"));

    assert_int_equal(request->status, 200);
    json_decref(body);
    return keys;
}

static const char *text_at(const json_t *keys, size_t index, const char *member)
{
    return json_string_value(json_object_get(json_array_get(keys, index), member));
}

/* NULL if it is refused. */
static json_t *fetch(struct site *site, const char *slave, const char *master, const char *id)
{
    struct muckle_key_request request;
    char target[200];

    snprintf(target, sizeof target, ETSI "%s/dec_keys?key_ID=%s", master, id);
    site_request(site, &request, slave, target);
    json_t *keys = request.status == 200 ? keys_of(&request) : NULL;
    site_end_request(&request);
    return keys;
}

static void assert_arrives(const struct muckle_key_request *request, struct site *far, size_t count)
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

#define VECTORS_FILE(more)                                                                                   \
    "[node]\nname=bob\n[kme]\nurl=https://kme\n[peer alice]\n" more "[peer carol]\nqkd=off\n[key_service]\n" \
    "listen=1\nmax_waiting=300\n[sae router-b]\npsk_file=a\nallow=router-a\n[sae router-a]\npeer=alice\n"

static void run_vectors(const char *path, const char *alices, const char *bobs)
{
    json_t *file = load_json(source_path(path));
    const json_t *orders = json_object_get(file, "orders");
    MUCKLE_BUFFER EMS = hex_member(file, "EMS"), secret = hex_member(file, "S"), id = hex_member(file, "stage_id");
    struct muckle_supply_stage given = { .secret.len = MUCKLE_HASH_LEN, .time = muckle_now(&loop) };
    struct muckle_key key = { .len = EMS.len };

    muckle_copy(key.bytes, muckle_buffer_bytes(&EMS));
    muckle_copy(given.id, muckle_buffer_bytes(&id));
    assert_ok(muckle_export(&key, muckle_text(MUCKLE_SERVICE_LABEL), MUCKLE_NO_BYTES, given.secret.bytes, secret.len));
    assert_memory_equal(given.secret.bytes, secret.data, secret.len);
    start(alices, bobs);
    muckle_supply_confirmed(bob.supplies, &given, false);
    bob.supplies->talk.peer_serial = 0;
    assert_int_equal(json_array_size(orders), 3);
    for (size_t i = 0; i < json_array_size(orders); i++) {
        const json_t *order = json_array_get(orders, i), *keys = json_object_get(order, "keys");
        MUCKLE_BUFFER heard = hex_member(order, "from_alice"), said = hex_member(order, "from_bob");
        site_hear(&bob, muckle_buffer_bytes(&heard));
        site_serve(&bob);
        assert_int_equal(bob.out.len, said.len);
        assert_memory_equal(bob.out.data, said.data, said.len);
        muckle_buffer_free(&bob.out);
        for (size_t k = 0; k < json_array_size(keys); k++) {
            json_t *fetched = fetch(&bob, "router-b", "router-a", text_at(keys, k, "key_ID"));
            assert_true(json_equal(json_array_get(fetched, 0), json_array_get(keys, k)));
            json_decref(fetched);
        }
    }
    json_decref(file);
}

static void known_answers(void **state)
{
    run_vectors("tests/vectors/key_service.json", ALICE_FILE(DERIVED), VECTORS_FILE(DERIVED));
    reset(state);
    run_vectors("tests/vectors/key_service_pads.json", ALICE_FILE(""), VECTORS_FILE(""));
}

static void no_key_crosses_the_link(void **state)
{
    uint8_t key[MUCKLE_REQUEST_BITS_MAX / 8];

    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B "?number=128&size=4096");
    site_request(&bob, &requests[1], "router-b", TO_A "?number=128&size=4096");
    assert_int_equal(requests[0].status + requests[1].status, 0);
    talk();
    assert_int_equal(network.drawn, 2 * 129);
    for (size_t i = 0; i < 2; i++) {
        json_t *keys = keys_of(&requests[i]);
        for (size_t k = 0; k < json_array_size(keys); k++) {
            assert_true(muckle_base64_decode_exact(key, sizeof key, muckle_text(text_at(keys, k, "key"))));
            for (size_t at = 0; at < sizeof key; at += 8)
                assert_true(memmem(alice.said.data, alice.said.len, key + at, 8) == NULL &&
                            memmem(bob.said.data, bob.said.len, key + at, 8) == NULL);
        }
        json_decref(keys);
    }
    assert_arrives(&requests[0], &bob, 128);
    assert_arrives(&requests[1], &alice, 128);
}

static void a_stage_may_end_in_between(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B);
    site_request(&bob, &requests[1], "router-b", TO_A);
    next_stage();
    next_stage();
    talk();
    assert_arrives(&requests[0], &bob, 1);
    assert_arrives(&requests[1], &alice, 1);
}

static void an_order_outlasts_a_change_of_connection(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B "?number=2");
    site_carry(&alice, &bob);
    muckle_buffer_free(&bob.out);
    muckle_supply_lost(alice.supplies);
    muckle_supply_lost(bob.supplies);
    next_stage();
    talk();
    assert_arrives(&requests[0], &bob, 2);
    assert_int_equal(bob.service->waiting.count, 0);
}

/* But a begun order is finished first. */
static void saes_take_turns_at_the_stages(void **state)
{
    (void)state;
    start(ALICE_FILE(DERIVED), BOB_FILE("keys_per_stage=1\n"));
    site_request(&alice, &requests[0], "router-a", TO_B "?number=5");
    site_request(&alice, &requests[1], "router-a", TO_B "?number=5");
    talk();
    site_request(&bob, &requests[2], "router-b", TO_A);
    talk();
    for (unsigned keys = 1; keys < 11; keys++) {
        assert_int_equal(alice.stages_wanted, keys);
        assert_int_equal(requests[2].status, keys >= 6 ? 200 : 0);
        assert_int_equal(requests[1].status, 0);
        next_stage();
        talk();
    }
    assert_arrives(&requests[0], &bob, 5);
    assert_arrives(&requests[1], &bob, 5);
    assert_arrives(&requests[2], &alice, 1);
}

static void each_stage_renews_the_patience_of_its_order(void **state)
{
    (void)state;
    start(ALICE_FILE("keys_per_stage=1\n"), BOB_FILE(DERIVED));
    site_request(&bob, &requests[0], "router-b", TO_A "?number=4");
    for (int i = 0; i < 3; i++) {
        talk();
        pass_time(bob.settings->key_service->timeout - 1);
        next_stage();
    }
    talk();
    assert_arrives(&requests[0], &alice, 4);
}

static void the_responder_keeps_its_own_limit(void **state)
{
    (void)state;
    start(ALICE_FILE(DERIVED), BOB_FILE(DERIVED));
    site_configure(&bob, &loop, BOB_FILE("keys_per_stage=2\n"));
    site_request(&alice, &requests[0], "router-a", TO_B "?number=3");
    talk();
    assert_int_equal(requests[0].status, 503);
    assert_int_equal(bob.service->waiting.count, 0);
}

static void an_offer_that_comes_again_gives_no_key_again(void **state)
{
    MUCKLE_BUFFER again = { 0 };

    (void)state;
    start(ALICE_FILE(DERIVED), BOB_FILE(DERIVED));
    site_request(&alice, &requests[0], "router-a", TO_B);
    muckle_put(&again, muckle_buffer_bytes(&alice.out));
    talk();
    assert_arrives(&requests[0], &bob, 1);
    site_hear(&bob, muckle_buffer_bytes(&again));
    assert_int_equal(bob.service->waiting.count, 0);

    /* Under a new serial it has the same ID, and another key. */
    size_t assign = 2 + again.data[1];
    again.data[2 + 7]++;
    again.data[assign + 2 + 7]++;
    site_hear(&bob, muckle_buffer_bytes(&again));
    json_t *first = keys_of(&requests[0]), *second = fetch(&bob, "router-b", "router-a", text_at(first, 0, "key_ID"));
    assert_non_null(second);
    assert_string_not_equal(text_at(first, 0, "key"), text_at(second, 0, "key"));
    json_decref(first);
    json_decref(second);
}

static void a_key_comes_from_the_stage_that_both_mean(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_confirm(&bob, 99, false);
    site_request(&alice, &requests[0], "router-a", TO_B);
    site_request(&bob, &requests[1], "router-b", TO_A);
    talk();
    assert_true(requests[0].status == 503 && requests[1].status == 503);
    assert_int_equal(alice.service->waiting.count + bob.service->waiting.count, 0);
}

static void a_peer_cannot_say_that_it_holds_what_has_no_stage(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&bob, &requests[0], "router-b", TO_A);
    uint8_t serial = (uint8_t)bob.supplies->talk.serial;
    site_hear(&bob, MUCKLE_ARRAY(((uint8_t[]){ MUCKLE_SAY_HELD, 8, 0, 0, 0, 0, 0, 0, 0, serial })));
    assert_int_equal(requests[0].status, 503);
}

static void a_peer_cannot_speak_for_the_sae_of_another(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B);
    uint8_t *master = memmem(alice.out.data, alice.out.len, "router-a", 8);
    MUCKLE_BUFFER claim = { 0 };
    muckle_put(&claim, muckle_bytes_at(alice.out.data + 2, (size_t)(master - alice.out.data) - 3));
    muckle_put_sized(&claim, muckle_text("far-c"), 1);
    muckle_put_sized(&claim, muckle_text("router-b"), 1);
    muckle_supply_hear(bob.supplies, MUCKLE_SAY_OFFER, muckle_buffer_bytes(&claim));
    talk();
    assert_int_equal(requests[0].status, 401);
    assert_int_equal(bob.service->waiting.count, 0);
}

static void a_caller_that_leaves_leaves_no_key(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B "?number=9");
    talk_until_held();
    assert_int_equal(bob.service->waiting.count, 9);
    site_end_request(&requests[0]);
    talk();
    assert_int_equal(bob.service->waiting.count, 0);
}

static void an_old_stage_gives_no_key(void **state)
{
    (void)state;
    start(ALICE_FILE("rekey=1s\nmax_key_age=2s\n"), BOB_FILE(""));
    pass_time(2000);
    site_request(&alice, &requests[0], "router-a", TO_B);
    assert_int_equal(requests[0].status, 503);
    assert_contains(requests[0].reason.text, "max_key_age");
    site_request(&bob, &requests[1], "router-b", TO_A);
    talk();
    assert_int_not_equal(requests[1].status, 200);
}

static void a_removal_reaches_the_peer_with_the_next_link(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B);
    talk();
    muckle_supply_lost(alice.supplies);
    muckle_supply_lost(bob.supplies);
    site_configure(&alice, &loop, SITE_FILE("alice", "bob", "", "router-x", "router-b"));
    assert_int_equal(bob.service->waiting.count, 1);
    next_stage();
    muckle_buffer_free(&alice.out); /* the first try is lost */
    muckle_supply_lost(alice.supplies);
    muckle_supply_lost(bob.supplies);
    next_stage();
    talk();
    assert_int_equal(bob.service->waiting.count, 0);
}

static void a_slave_has_its_own_room_and_loses_its_keys_alone(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    for (size_t i = 0; i < 2; i++) {
        site_request(&alice, &requests[i], "router-a", TO_B "?number=128");
        talk();
        assert_int_equal(requests[i].status, i == 0 ? 200 : 503);
    }
    site_configure(&alice, &loop, ALICE_FILE(""));
    talk();
    assert_int_equal(bob.service->waiting.count, 128);
    site_configure(&alice, &loop, SITE_FILE("alice", "bob", "", "router-a", "router-x"));
    talk();
    assert_int_equal(bob.service->waiting.count, 0);
}

/* A draw of two keys, from the same stage and seed each time. */
static void draw_with_changed_key(uint8_t keys[2][32], uint64_t number, void **state)
{
    dice_fix(1);
    start(ALICE_FILE(""), BOB_FILE(""));
    alice.changed_key = bob.changed_key = number;
    site_request(&alice, &requests[0], "router-a", TO_B "?number=2");
    talk();
    json_t *drawn = keys_of(&requests[0]);
    for (size_t i = 0; i < 2; i++)
        assert_true(muckle_base64_decode_exact(keys[i], 32, muckle_text(text_at(drawn, i, "key"))));
    json_decref(drawn);
    assert_arrives(&requests[0], &bob, 2);
    reset(state);
}

static void a_changed_pad_changes_its_key_by_just_that(void **state)
{
    uint8_t plain[2][32], changed[2][32];

    draw_with_changed_key(plain, 0, state);
    for (size_t number = 1; number <= 3; number++) {
        draw_with_changed_key(changed, number, state);
        for (size_t i = 0; i < 2; i++)
            for (size_t at = 0; at < 32; at++)
                assert_int_equal(plain[i][at] ^ changed[i][at], i + 1 == number ? CHANGE : 0);
    }
}

static void kmes_that_disagree_give_no_key(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    for (size_t which = 1; which <= 4; which++) { /* the last is A */
        bob.changed_key = network.drawn + which;
        site_request(&alice, &requests[0], "router-a", TO_B "?number=3");
        talk();
        assert_int_equal(requests[0].status, 503);
        assert_contains(requests[0].reason.text, "other QKD keys");
        assert_int_equal(bob.service->waiting.count, 0);
        site_end_request(&requests[0]);
    }
    assert_int_equal(alice.service->wasted, network.drawn);
}

static void assert_readiness(const struct site *site, const char *far, const char *cause)
{
    muckle_error why;

    assert_int_equal(muckle_sae_readiness(muckle_service_sae(site->service, muckle_text(far)), &why) == MUCKLE_OK,
                     cause == NULL);
    if (cause != NULL)
        assert_contains(why.text, cause);
}

static json_int_t stored(const char *caller, const char *target)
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

static void the_settings_of_both_ends_choose_the_kind(void **state)
{
    static const struct {
        const char *alices, *bobs;
        unsigned status;
        uint64_t qkd_keys;
    } cases[] = {
        { ALICE_FILE(""), BOB_FILE(""), 200, 4 },
        { ALICE_FILE("qkd=preferred\n"), BOB_FILE("qkd=preferred\n"), 200, 4 },
        { ALICE_FILE(DERIVED), BOB_FILE(""), 200, 4 },
        { ALICE_FILE(""), BOB_FILE("keys_per_stage=1\n"), 200, 4 },
        { ALICE_FILE(DERIVED), BOB_FILE("keys_per_stage=9\n"), 200, 0 },
        { ALICE_FILE("qkd=off\n"), BOB_FILE("qkd=off\n"), 200, 0 },
        { ALICE_FILE("qkd=off\n"), BOB_FILE("qkd=preferred\n" DERIVED), 200, 0 },
        { ALICE_FILE("qkd=off\n"), BOB_FILE("qkd=preferred\n"), 503, 0 },
        { ALICE_FILE("qkd=preferred\n"), BOB_FILE("qkd=off\n"), 503, 0 },
    };

    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        start(cases[i].alices, cases[i].bobs);
        site_request(&alice, &requests[0], "router-a", TO_B "?number=3");
        assert_int_equal(requests[0].status, cases[i].status == 503 ? 503 : 0);
        assert_readiness(&alice, "router-b", cases[i].status == 503 ? "qkd = off" : NULL);
        talk();
        assert_int_equal(requests[0].status, cases[i].status);
        assert_int_equal(network.drawn, cases[i].qkd_keys);
        reset(state);
    }
}

static void a_peer_cannot_offer_the_other_kind(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B);
    alice.out.data[0] = MUCKLE_SAY_OFFER;
    talk();
    assert_int_equal(requests[0].status, 503);
    assert_int_equal(bob.service->waiting.count + network.drawn, 0);
}

static void a_dead_kme_shows_at_both_ends_and_costs_no_key(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    bob.kme_is_dead = true;
    pass_time(1000);
    site_request(&alice, &requests[0], "router-a", TO_B);
    site_request(&bob, &requests[1], "router-b", TO_A);
    talk();
    assert_true(requests[0].status == 503 && requests[1].status == 503 && network.drawn == 0);
    assert_readiness(&alice, "router-b", "from its KME");
    assert_readiness(&bob, "router-a", "the KME is dead");
    assert_int_equal(stored("router-a", ETSI "router-b/status"), 0);
    bob.kme_is_dead = false;
    network.made = 11;
    pass_time(1000);
    assert_int_equal(stored("router-a", ETSI "router-b/status"), 10);
    assert_readiness(&alice, "router-b", NULL);
    network.made = 1;
    assert_int_equal(stored("router-a", ETSI "router-b/status"), 0);
    assert_readiness(&alice, "router-b", "no QKD key to spare");
}

static void a_spent_stage_and_a_dead_kme_are_not_ready(void **state)
{
    (void)state;
    start(ALICE_FILE("keys_per_stage=1\n"), BOB_FILE(DERIVED));
    alice.kme_is_dead = true;
    assert_int_equal(stored("router-a", ETSI "router-b/status"), 1);
    site_request(&alice, &requests[0], "router-a", TO_B);
    talk();
    assert_int_equal(stored("router-a", ETSI "router-b/status"), 0);
    assert_readiness(&alice, "router-b", "the KME is dead");
}

static void readiness_follows_the_far_settings_with_no_draw(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    assert_readiness(&alice, "router-b", NULL);
    site_configure(&bob, &loop, SITE_FILE("bob", "alice", "", "router-x", "router-a"));
    bob.service->plan.rules[0]++; /* as a change of its SAEs does */
    muckle_supply_advance(bob.supplies);
    talk();
    assert_readiness(&alice, "router-b", "peer bob has no such SAE");
    site_configure(&bob, &loop, BOB_FILE(""));
    pass_time(1000);
    talk();
    assert_readiness(&alice, "router-b", NULL);
}

/* The first order waits ten times its timeout, and the second, behind it, longer still. */
static void orders_wait_while_keys_trickle_in(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    network.made = 1;
    site_request(&alice, &requests[0], "router-a", TO_B "?number=128");
    site_request(&alice, &requests[1], "router-a", TO_B "?number=2");
    for (talk(); network.made < 129 + 3; talk()) {
        assert_int_equal(requests[0].status, network.made >= 129 ? 200 : 0);
        assert_int_equal(requests[1].status, 0);
        network.made++;
        pass_time(300);
    }
    assert_arrives(&requests[0], &bob, 128);
    assert_arrives(&requests[1], &bob, 2);
    site_request(&alice, &requests[2], "router-a", TO_B);
    talk();
    pass_time(alice.settings->key_service->timeout);
    assert_int_equal(requests[2].status, 503);
}

static void an_order_waits_for_a_slow_far_kme(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B);
    for (int second = 0; second < 20; second++) {
        site_carry(&alice, &bob);
        site_carry(&bob, &alice);
        site_serve(&alice);
        pass_time(1000);
    }
    talk();
    assert_arrives(&requests[0], &bob, 1);
}

static void a_cancel_is_kept_until_the_peer_has_it(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B "?number=128");
    talk_until_held();
    pass_time(14000);
    assert_int_equal(requests[0].status, 503);
    for (int lost = 0; lost < 2; lost++) {
        lose_link();
        next_stage();
    }
    talk();
    assert_int_equal(bob.service->waiting.count, 0);
    assert_true(muckle_list_empty(&alice.supplies->said));
}

static void a_lost_reply_leaves_no_key_and_is_counted(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    site_request(&alice, &requests[0], "router-a", TO_B "?number=9");
    talk();
    assert_int_equal(bob.service->waiting.count, 9);
    muckle_request_settle(&requests[0], true);
    talk();
    assert_int_equal(bob.service->waiting.count, 0);
    assert_true(alice.service->abandoned == 1 && alice.service->lost_replies == 1 && alice.service->wasted == 10);
}

/* `owns` SAEs of `own`, each of which allows all `fars` SAEs of `peer`. An SAE is named by its node and a number. */
static void configure_many(struct site *site, const char *own, size_t owns, const char *peer, size_t fars)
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

static unsigned draw_once(const char *caller, const char *target)
{
    site_request(&alice, &requests[0], caller, target);
    talk();
    site_end_request(&requests[0]);
    return requests[0].status;
}

static void start_many(size_t at_alice, size_t at_bob)
{
    configure_many(&alice, "alice", at_alice, "bob", at_bob);
    configure_many(&bob, "bob", at_bob, "alice", at_alice);
    next_stage();
    talk();
}

static void saes_take_turns_at_a_kme_that_is_short(void **state)
{
    (void)state;
    start_many(2, 1);
    network.made = 1;
    pass_time(1000);
    for (size_t i = 0; i < 3; i++)
        site_request(&alice, &requests[i], i < 2 ? "alice0" : "alice1", ETSI "bob0/enc_keys");
    talk();
    network.made = 4;
    talk();
    assert_true(requests[0].status == 200 && requests[1].status == 0 && requests[2].status == 200);

    /* One that hangs up during its turn keeps its place, but only once. */
    for (size_t times = 1; times <= 2; times++) {
        site_end_request(&requests[1]);
        assert_int_equal(muckle_service_sae(alice.service, muckle_text("alice0"))->turn == 0, times == 1);
        site_request(&alice, &requests[1], "alice0", ETSI "bob0/enc_keys");
        talk();
    }
}

static void room_is_counted_for_each_pair(void **state)
{
    (void)state;
    start_many(2, 2);
    assert_int_equal(draw_once("alice0", ETSI "bob0/enc_keys?number=128"), 200);
    assert_int_equal(draw_once("alice1", ETSI "bob1/enc_keys?number=128"), 200);
    assert_int_equal(stored("alice0", ETSI "bob0/status"), 0);
    assert_int_equal(stored("alice0", ETSI "bob1/status"), 128);
    assert_int_equal(draw_once("alice0", ETSI "bob1/enc_keys?number=128"), 200);
    assert_readiness(&alice, "bob0", NULL);
    assert_int_equal(draw_once("alice1", ETSI "bob0/enc_keys?number=128"), 200);
    assert_readiness(&alice, "bob0", "waiting undelivered");
}

static void keys_that_wait_by_skip_show_in_readiness(void **state)
{
    (void)state;
    start_many(1, 2);
    for (size_t i = 0; i < 256; i++) {
        assert_readiness(&alice, "bob0", NULL);
        assert_int_equal(draw_once("alice0", "/key?remoteSystemID=bob"), 200);
    }
    assert_readiness(&alice, "bob0", "waiting undelivered");
    assert_readiness(&alice, "bob1", "waiting undelivered");
    assert_int_equal(draw_once("alice0", "/key?remoteSystemID=bob"), 503);
    muckle_service_purge(alice.service, muckle_service_sae(alice.service, muckle_text("alice0")));
    pass_time(1000);
    talk();
    assert_readiness(&alice, "bob0", NULL);
}

static void pads_that_the_peer_refuses_show_in_readiness(void **state)
{
    (void)state;
    start(ALICE_FILE(""), BOB_FILE(""));
    for (int by_time = 0; by_time <= 1; by_time++) {
        bob.changed_key = network.drawn + 1;
        assert_int_equal(draw_once("router-a", TO_B), 503);
        assert_readiness(&alice, "router-b", "other QKD keys");
        assert_int_equal(stored("router-a", ETSI "router-b/status"), 0);
        if (by_time)
            pass_time(MUCKLE_MINUTE);
        else
            assert_int_equal(draw_once("router-a", TO_B), 200);
        assert_readiness(&alice, "router-b", NULL);
    }
}

static void an_sae_with_thousands_of_partners(void **state)
{
    char target[200];

    (void)state;
    start_many(1, 5200);
    site_request(&alice, &requests[1], "alice0", "/key?remoteSystemID=bob");
    talk();
    snprintf(target, sizeof target, "/key/%s?remoteSystemID=alice", muckle_key_id_text(&requests[1], 0).text);
    site_request(&bob, &requests[2], "bob999", target); /* the last in the order of IDs */
    assert_int_equal(requests[2].status, 200);

    assert_int_equal(draw_once("alice0", ETSI "bob999/enc_keys"), 200);
    configure_many(&alice, "alice", 0, "bob", 5200);
    assert_true(alice.out.len < 200);
    talk();
    assert_int_equal(bob.service->waiting.count, 0);

    /* Pairs that end one by one take a notice each, and none is dropped while the link is down. */
    configure_many(&alice, "alice", 1, "bob", 5200);
    assert_int_equal(draw_once("alice0", ETSI "bob999/enc_keys") + draw_once("alice0", ETSI "bob0/enc_keys"), 400);
    lose_link();
    configure_many(&alice, "alice", 1, "bob", 1);
    next_stage();
    talk();
    assert_int_equal(bob.service->waiting.count, 1);
}

static void a_purge_reaches_both_ends(void **state)
{
    static const char *const names[] = { "router-a", "router-b" };

    for (size_t i = 0; i < MUCKLE_COUNT(names); i++) {
        start(ALICE_FILE(""), BOB_FILE(""));
        site_request(&alice, &requests[0], "router-a", TO_B "?number=2");
        site_request(&bob, &requests[1], "router-b", TO_A "?number=3");
        site_request(&bob, &requests[2], "router-b", "/key?remoteSystemID=alice");
        talk();
        site_request(&alice, &requests[3], "router-a", TO_B);
        assert_int_equal(muckle_service_purge(alice.service, muckle_service_sae(alice.service, muckle_text(names[i]))),
                         4);
        talk();
        assert_int_equal(requests[3].status, 503);
        assert_int_equal(alice.service->waiting.count + bob.service->waiting.count, 0);
        reset(state);
    }
}

static bool restart_bob(const char *file, uint64_t pause, size_t cut)
{
    MUCKLE_BUFFER handover = { 0 };

    muckle_service_stop(bob.service, &handover);
    site_free(&bob);
    pass_time(pause);
    site_configure(&bob, &loop, file);
    return muckle_service_take_over(bob.service, muckle_bytes_at(handover.data, handover.len - cut));
}

static void a_restart_keeps_a_key_for_the_rest_of_its_life_and_no_longer(void **state)
{
    for (int what = 0; what < 4; what++) {
        start(ALICE_FILE(""), BOB_FILE(""));
        site_request(&alice, &requests[0], "router-a", TO_B "?number=2");
        talk();
        pass_time(20 * MUCKLE_MINUTE);
        const char *file = what == 2 ? SITE_FILE("bob", "alice", "", "router-x", "router-a") : BOB_FILE("");
        assert_int_equal(restart_bob(file, 20 * MUCKLE_MINUTE, what == 3), what != 3);
        pass_time(20 * MUCKLE_MINUTE - (what == 1 ? 0 : 1));
        assert_int_equal(bob.service->waiting.count, what == 0 ? 2 : 0);
        if (what == 0)
            assert_arrives(&requests[0], &bob, 2);
        reset(state);
    }
}

static void what_a_release_handed_over_is_taken_over(void **state)
{
    json_t *file = load_json(source_path("tests/stored/v2/handover.json"));
    const json_t *keys = json_object_get(file, "keys");
    MUCKLE_BUFFER handover = hex_member(file, "handover");

    (void)state;
    site_configure(&bob, &loop, BOB_FILE(""));
    assert_true(muckle_service_take_over(bob.service, muckle_buffer_bytes(&handover)));
    assert_int_equal(bob.service->waiting.count, json_array_size(keys));
    assert_true(bob.supplies->bases->stage.standing.chain.count > 0 && bob.supplies->bases->not_after > 0);
    for (size_t i = 0; i < json_array_size(keys); i++) {
        json_t *fetched = fetch(&bob, "router-b", "router-a", text_at(keys, i, "key_ID"));
        assert_string_equal(text_at(fetched, 0, "key"), text_at(keys, i, "key"));
        json_decref(fetched);
    }
    json_decref(file);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(known_answers, reset),
        cmocka_unit_test_teardown(no_key_crosses_the_link, reset),
        cmocka_unit_test_teardown(a_stage_may_end_in_between, reset),
        cmocka_unit_test_teardown(an_order_outlasts_a_change_of_connection, reset),
        cmocka_unit_test_teardown(saes_take_turns_at_the_stages, reset),
        cmocka_unit_test_teardown(each_stage_renews_the_patience_of_its_order, reset),
        cmocka_unit_test_teardown(the_responder_keeps_its_own_limit, reset),
        cmocka_unit_test_teardown(an_offer_that_comes_again_gives_no_key_again, reset),
        cmocka_unit_test_teardown(a_key_comes_from_the_stage_that_both_mean, reset),
        cmocka_unit_test_teardown(a_peer_cannot_say_that_it_holds_what_has_no_stage, reset),
        cmocka_unit_test_teardown(a_peer_cannot_speak_for_the_sae_of_another, reset),
        cmocka_unit_test_teardown(a_caller_that_leaves_leaves_no_key, reset),
        cmocka_unit_test_teardown(a_slave_has_its_own_room_and_loses_its_keys_alone, reset),
        cmocka_unit_test_teardown(an_old_stage_gives_no_key, reset),
        cmocka_unit_test_teardown(a_removal_reaches_the_peer_with_the_next_link, reset),
        cmocka_unit_test_teardown(a_changed_pad_changes_its_key_by_just_that, reset),
        cmocka_unit_test_teardown(kmes_that_disagree_give_no_key, reset),
        cmocka_unit_test_teardown(the_settings_of_both_ends_choose_the_kind, reset),
        cmocka_unit_test_teardown(a_peer_cannot_offer_the_other_kind, reset),
        cmocka_unit_test_teardown(a_dead_kme_shows_at_both_ends_and_costs_no_key, reset),
        cmocka_unit_test_teardown(a_spent_stage_and_a_dead_kme_are_not_ready, reset),
        cmocka_unit_test_teardown(readiness_follows_the_far_settings_with_no_draw, reset),
        cmocka_unit_test_teardown(orders_wait_while_keys_trickle_in, reset),
        cmocka_unit_test_teardown(an_order_waits_for_a_slow_far_kme, reset),
        cmocka_unit_test_teardown(a_cancel_is_kept_until_the_peer_has_it, reset),
        cmocka_unit_test_teardown(a_lost_reply_leaves_no_key_and_is_counted, reset),
        cmocka_unit_test_teardown(room_is_counted_for_each_pair, reset),
        cmocka_unit_test_teardown(keys_that_wait_by_skip_show_in_readiness, reset),
        cmocka_unit_test_teardown(pads_that_the_peer_refuses_show_in_readiness, reset),
        cmocka_unit_test_teardown(an_sae_with_thousands_of_partners, reset),
        cmocka_unit_test_teardown(saes_take_turns_at_a_kme_that_is_short, reset),
        cmocka_unit_test_teardown(what_a_release_handed_over_is_taken_over, reset),
        cmocka_unit_test_teardown(a_purge_reaches_both_ends, reset),
        cmocka_unit_test_teardown(a_restart_keeps_a_key_for_the_rest_of_its_life_and_no_longer, reset),
    };

    must(uv_loop_init(&loop) == 0);
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    return uv_loop_close(&loop) != 0 || failed != 0;
}

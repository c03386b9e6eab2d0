/* The key service's messages, one by one: its known answers, the races between its two ends, and a faulty peer. */
#include "daemon/service_talk.h"

#include "base/base64.h"
#include "protocol/schedule.h"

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
        cmocka_unit_test_teardown(an_old_stage_gives_no_key, reset),
    };

    must(uv_loop_init(&loop) == 0);
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    return uv_loop_close(&loop) != 0 || failed != 0;
}

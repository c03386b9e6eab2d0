/* The keys that wait at the far node: the room for them, what removes them, and how they outlive a restart. */
#include "daemon/service_talk.h"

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
        cmocka_unit_test_teardown(a_caller_that_leaves_leaves_no_key, reset),
        cmocka_unit_test_teardown(a_cancel_is_kept_until_the_peer_has_it, reset),
        cmocka_unit_test_teardown(a_lost_reply_leaves_no_key_and_is_counted, reset),
        cmocka_unit_test_teardown(a_removal_reaches_the_peer_with_the_next_link, reset),
        cmocka_unit_test_teardown(a_slave_has_its_own_room_and_loses_its_keys_alone, reset),
        cmocka_unit_test_teardown(room_is_counted_for_each_pair, reset),
        cmocka_unit_test_teardown(keys_that_wait_by_skip_show_in_readiness, reset),
        cmocka_unit_test_teardown(an_sae_with_thousands_of_partners, reset),
        cmocka_unit_test_teardown(a_purge_reaches_both_ends, reset),
        cmocka_unit_test_teardown(a_restart_keeps_a_key_for_the_rest_of_its_life_and_no_longer, reset),
        cmocka_unit_test_teardown(what_a_release_handed_over_is_taken_over, reset),
    };

    must(uv_loop_init(&loop) == 0);
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    return uv_loop_close(&loop) != 0 || failed != 0;
}

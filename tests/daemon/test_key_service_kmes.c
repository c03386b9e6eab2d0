/* The key service and its KMEs: which keys get a pad, KMEs that are slow, dead or wrong, and what readiness shows. */
#include "daemon/service_talk.h"

#include "base/base64.h"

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

    /* The first start in a program makes the TLS context, which would use some of the fixed random bytes. */
    start(ALICE_FILE(""), BOB_FILE(""));
    reset(state);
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

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(a_changed_pad_changes_its_key_by_just_that, reset),
        cmocka_unit_test_teardown(kmes_that_disagree_give_no_key, reset),
        cmocka_unit_test_teardown(the_settings_of_both_ends_choose_the_kind, reset),
        cmocka_unit_test_teardown(a_peer_cannot_offer_the_other_kind, reset),
        cmocka_unit_test_teardown(a_dead_kme_shows_at_both_ends_and_costs_no_key, reset),
        cmocka_unit_test_teardown(a_spent_stage_and_a_dead_kme_are_not_ready, reset),
        cmocka_unit_test_teardown(readiness_follows_the_far_settings_with_no_draw, reset),
        cmocka_unit_test_teardown(pads_that_the_peer_refuses_show_in_readiness, reset),
        cmocka_unit_test_teardown(orders_wait_while_keys_trickle_in, reset),
        cmocka_unit_test_teardown(an_order_waits_for_a_slow_far_kme, reset),
        cmocka_unit_test_teardown(saes_take_turns_at_a_kme_that_is_short, reset),
    };

    must(uv_loop_init(&loop) == 0);
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    return uv_loop_close(&loop) != 0 || failed != 0;
}

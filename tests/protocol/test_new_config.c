/* Settings that change while a stage is under way. test_known_peer.c does the same to certificates. */
#include "support/pair.h"

static void move(struct end *end)
{
    assert_ok(muckle_conn_set_config(end->conn, end->node->config, test_now));
}

static void the_peers_name_outlives_the_configuration(void **state)
{
    WORLD(w, "psk");

    (void)state;
    world_connect(&w);
    const char *name = muckle_conn_peer_name(w.pair.r.conn);
    node_configure(&w.bob);
    move(&w.pair.r);
    assert_ptr_equal(name, muckle_conn_peer_name(w.pair.r.conn));
    assert_string_equal(name, "alice");
}

static void a_suite_that_is_no_longer_allowed_is_not_accepted(void **state)
{
    (void)state;
    for (size_t side = 0; side < 2; side++) {
        WORLD(w, "kem");
        struct end *end = side == 0 ? &w.pair.i : &w.pair.r;
        world_call(&w);
        pair_carry_flights(&w.pair, 2);
        node_configure(end->node);
        assert_ok(muckle_peer_set_suite(end->node->peer, "ML-KEM-1024", NULL, NULL, NULL));
        move(end);
        pair_run(&w.pair);
        assert_failed(end, MUCKLE_ERR_SUITE, "ML-KEM-768");
    }
}

static void a_resumption_that_is_no_longer_allowed_is_not_accepted(void **state)
{
    WORLD(w, "kem");

    (void)state;
    assert_ok(muckle_peer_set_resumption(w.alice.peer, 60, NULL));
    assert_ok(muckle_peer_set_resumption(w.bob.peer, 60, NULL));
    run_stage(&w.alice, &w.bob, NULL);
    world_call(&w);
    assert_ok(muckle_conn_resume(w.pair.i.conn, MUCKLE_RESUME_WITHOUT_QKD, NULL));
    pair_carry_flights(&w.pair, 2);
    node_configure(&w.bob);
    move(&w.pair.r);
    pair_run(&w.pair);
    assert_failed(&w.pair.r, MUCKLE_ERR_RESUMPTION, "resumption is off");
}

static void a_qkd_key_keeps_the_sae_ids_that_it_was_asked_for_with(void **state)
{
    (void)state;
    for (size_t side = 0; side < 2; side++) {
        WORLD(w, "kem");
        struct end *end = side == 0 ? &w.pair.i : &w.pair.r;
        world_call(&w);
        end->stop_at = MUCKLE_NEED_QKD_KEY;
        pair_run(&w.pair);
        assert_int_equal(muckle_conn_need(end->conn), MUCKLE_NEED_QKD_KEY);
        node_configure(end->node);
        assert_ok(muckle_peer_set_qkd(end->node->peer, MUCKLE_REQUIRED, "other", "names", NULL));
        move(end);
        end->stop_at = MUCKLE_NEED_NOTHING;
        pair_run(&w.pair);
        assert_agreed(&w.pair, 1);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_peers_name_outlives_the_configuration),
        cmocka_unit_test(a_suite_that_is_no_longer_allowed_is_not_accepted),
        cmocka_unit_test(a_resumption_that_is_no_longer_allowed_is_not_accepted),
        cmocka_unit_test(a_qkd_key_keeps_the_sae_ids_that_it_was_asked_for_with),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

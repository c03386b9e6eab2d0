/* The SecState chains, through cuts, crashes and races. */
#include "support/pair.h"

static const size_t flights_of_mode[] = { 6, 4, 4 };

static void require_continuity(struct world *w)
{
    assert_ok(muckle_peer_set_continuity(w->alice.peer, MUCKLE_REQUIRED, NULL));
    assert_ok(muckle_peer_set_continuity(w->bob.peer, MUCKLE_REQUIRED, NULL));
}

static void assert_chain_goes_on(struct world *w)
{
    pair_free(&w->pair);
    run_stage(&w->alice, &w->bob, NULL);
    assert_true(run_stage(&w->alice, &w->bob, NULL).sources & MUCKLE_SOURCE_STATE);
}

static void state_chains_across_restarts_in_each_direction(void **state)
{
    WORLD(w, "kem");

    (void)state;
    require_continuity(&w);
    assert_false(run_stage(&w.alice, &w.bob, NULL).sources & MUCKLE_SOURCE_STATE);
    assert_true(run_stage(&w.bob, &w.alice, NULL).sources & MUCKLE_SOURCE_STATE);
    node_restart(&w.alice);
    node_restart(&w.bob);
    assert_true(run_stage(&w.alice, &w.bob, NULL).sources & MUCKLE_SOURCE_STATE);
    assert_true(run_stage(&w.bob, &w.alice, NULL).sources & MUCKLE_SOURCE_STATE);
}

/* Delivers the first `count` messages of a stage, and nothing more. */
static void deliver_messages(struct pair *pair, size_t count)
{
    for (struct end *from = &pair->i, *to = &pair->r, *next; count > 0; next = to, to = from, from = next) {
        end_run(from);
        MUCKLE_BUFFER flight = end_output(from);
        struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&flight));
        assert_true(r.left > 0);
        for (; count > 0 && r.left > 0; count--) {
            muckle_read(&r, 1);
            muckle_read_sized(&r, 3);
        }
        muckle_put(&to->incoming, muckle_bytes_at(flight.data, flight.len - r.left));
        end_run(to);
    }
}

static void a_cut_after_any_message_leaves_a_common_state(void **state)
{
    static const size_t messages[] = { 8, 9, 5 };

    (void)state;
    for (size_t m = 0; m < MUCKLE_COUNT(test_modes); m++) {
        WORLD(w, test_modes[m]);
        require_continuity(&w);
        for (size_t run = 0; run < 4 * messages[m]; run++) {
            bool first_stage = run & 1, restart = run & 2;
            if (first_stage) {
                node_lose_state(&w.alice);
                node_lose_state(&w.bob);
            }
            for (size_t again = 0; again < 2; again++) {
                world_call(&w);
                deliver_messages(&w.pair, run / 4 + 1);
            }
            if (restart) {
                node_restart(&w.alice);
                node_restart(&w.bob);
            }
            assert_chain_goes_on(&w);
        }
    }
}

static void a_crash_before_either_save_leaves_a_common_state(void **state)
{
    (void)state;
    for (size_t run = 0; run < 2 * MUCKLE_COUNT(test_modes); run++) {
        WORLD(w, test_modes[run / 2]);
        require_continuity(&w);
        for (size_t stage = 0; stage < 2; stage++) {
            struct end *dying = run % 2 == 0 ? &w.pair.i : &w.pair.r;
            world_call(&w);
            dying->stop_at = MUCKLE_NEED_SAVE;
            pair_run(&w.pair);
            assert_int_equal(muckle_conn_need(dying->conn), MUCKLE_NEED_SAVE);
            assert_false(muckle_conn_status(w.pair.i.conn) & MUCKLE_ESTABLISHED);
            node_restart(dying->node);
            assert_chain_goes_on(&w);
        }
    }
}

static void an_unsaved_state_is_saved_before_it_is_used(void **state)
{
    WORLD(w, "kem");

    (void)state;
    require_continuity(&w);
    world_call(&w);
    w.pair.i.stop_at = MUCKLE_NEED_SAVE;
    pair_run(&w.pair);

    world_call(&w);
    pair_carry_flights(&w.pair, 6);
    node_restart(&w.alice);
    assert_chain_goes_on(&w);
}

static void an_old_mac_after_its_retry_moves_nothing(void **state)
{
    (void)state;
    for (size_t m = 0; m < MUCKLE_COUNT(test_modes); m++) {
        WORLD(w, test_modes[m]);
        require_continuity(&w);
        for (size_t stage = 0; stage < 2; stage++) {
            world_call(&w);
            pair_carry_flights(&w.pair, flights_of_mode[m] - 1);
            muckle_conn_abort(w.pair.i.conn, MUCKLE_ERR_TIMEOUT, NULL);
            run_stage(&w.alice, &w.bob, NULL);
            end_run(&w.pair.r);
            assert_failed(&w.pair.r, MUCKLE_ERR_SUPERSEDED, "another stage");
            assert_chain_goes_on(&w);
        }
    }
}

static void an_old_mac_during_its_retry_does_no_harm(void **state)
{
    MUCKLE_DEFER(pair_free) struct pair retry = { 0 };
    WORLD(w, "kem");

    (void)state;
    require_continuity(&w);
    run_stage(&w.alice, &w.bob, NULL);
    world_call(&w);
    pair_carry_flights(&w.pair, 5);
    muckle_conn_abort(w.pair.i.conn, MUCKLE_ERR_TIMEOUT, NULL);
    pair_start(&retry, &w.alice, &w.bob);
    pair_carry_flights(&retry, 2);
    end_run(&w.pair.r);
    assert_true(muckle_conn_status(w.pair.r.conn) & MUCKLE_ESTABLISHED);
    pair_run(&retry);
    assert_agreed(&retry, 1);
    assert_chain_goes_on(&w);
}

static void stages_queue_on_a_chain_and_cross_between_chains(void **state)
{
    MUCKLE_DEFER(pair_free) struct pair queued = { 0 }, crossing = { 0 };
    WORLD(w, "kem");

    (void)state;
    require_continuity(&w);
    world_call(&w);
    pair_start(&queued, &w.alice, &w.bob);
    pair_start(&crossing, &w.bob, &w.alice);
    for (size_t flight = 0; flight <= 6; flight++) {
        pair_carry(&w.pair, flight % 2 == 0 ? &w.pair.i : &w.pair.r);
        pair_carry(&crossing, flight % 2 == 0 ? &crossing.i : &crossing.r);
        if (flight < 6)
            assert_int_equal(muckle_conn_set_state(queued.i.conn, w.alice.state, test_now, NULL), MUCKLE_ERR_BUSY);
    }
    pair_run(&queued);
    assert_agreed(&w.pair, 1);
    assert_agreed(&crossing, 1);
    assert_agreed(&queued, 1);
    assert_true(muckle_conn_stage(queued.i.conn)->sources & MUCKLE_SOURCE_STATE);
    node_restart(&w.alice);
    node_restart(&w.bob);
    assert_true(run_stage(&w.bob, &w.alice, NULL).sources & MUCKLE_SOURCE_STATE);
    assert_chain_goes_on(&w);
}

static void lost_state_starts_afresh_only_if_the_other_end_allows_it(void **state)
{
    (void)state;
    for (unsigned run = 0; run < 8; run++) {
        WORLD(w, "psk");
        struct node *loser = run & 1 ? &w.alice : &w.bob, *other = run & 1 ? &w.bob : &w.alice;
        if (run & 2)
            assert_ok(muckle_peer_set_continuity(loser->peer, MUCKLE_PREFERRED, NULL));
        if (run & 4)
            assert_ok(muckle_peer_set_continuity(other->peer, MUCKLE_PREFERRED, NULL));
        assert_chain_goes_on(&w);
        node_lose_state(loser);
        world_connect(&w);
        if (!(run & 4)) {
            assert_failed(&w.pair.i, MUCKLE_ERR_CONTINUITY, "lost its state");
            assert_failed(&w.pair.r, MUCKLE_ERR_CONTINUITY, "lost its state");
            continue;
        }
        assert_agreed(&w.pair, 1);
        assert_true(muckle_conn_stage(w.pair.i.conn)->afresh);
        assert_false(muckle_conn_stage(w.pair.i.conn)->sources & MUCKLE_SOURCE_STATE);
        assert_false(run_stage(&w.alice, &w.bob, NULL).afresh);
    }
}

static void only_a_secret_state_proves_an_m1(void **state)
{
    WORLD(w, "kem");

    (void)state;
    for (size_t stage = 0; stage < 2; stage++) {
        world_call(&w);
        w.pair.r.stop_at = MUCKLE_NEED_QKD_KEY;
        pair_run(&w.pair);
        assert_int_equal((muckle_conn_status(w.pair.r.conn) & MUCKLE_PROVEN) != 0, stage == 1);
        w.pair.r.stop_at = MUCKLE_NEED_NOTHING;
        pair_run(&w.pair);
    }
    world_call(&w);
    pair_carry_flights(&w.pair, 1);
    w.pair.r.incoming.data[20] ^= 1;
    end_run(&w.pair.r);
    assert_failed(&w.pair.r, MUCKLE_ERR_AUTH, "forged");
    assert_int_equal(w.bob.keys_fetched, 2);
}

static void damaged_foreign_and_later_states_are_told_apart(void **state)
{
    muckle_state *opened = NULL;
    struct muckle_hash checksum;
    muckle_error err;
    WORLD(w, "psk");

    (void)state;
    assert_ok(muckle_peer_set_resumption(w.bob.peer, 60, NULL));
    assert_chain_goes_on(&w);
    struct muckle_buffer *disk = &w.bob.disk;
    for (size_t at = 0; at < disk->len; at++) {
        assert_int_equal(muckle_state_new(&opened, "bob", "alice", disk->data, at, NULL), MUCKLE_ERR_STATE);
        disk->data[at] ^= 4;
        assert_int_equal(muckle_state_new(&opened, "bob", "alice", disk->data, disk->len, NULL), MUCKLE_ERR_STATE);
        disk->data[at] ^= 4;
    }
    assert_int_equal(muckle_state_new(&opened, "alice", "bob", disk->data, disk->len, &err), MUCKLE_ERR_STATE);
    assert_contains(err.text, "node 'bob' with peer 'alice'");

    disk->data[8] = 1;
    disk->len -= sizeof checksum;
    assert_ok(muckle_digest(&checksum, muckle_buffer_bytes(disk)));
    muckle_put(disk, muckle_hash_bytes(&checksum));
    assert_int_equal(muckle_state_new(&opened, "bob", "alice", disk->data, disk->len, NULL), MUCKLE_ERR_VERSION);
    assert_null(opened);

    world_call(&w);
    assert_int_equal(muckle_conn_set_state(w.pair.i.conn, w.bob.state, test_now, NULL), MUCKLE_ERR_STATE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(state_chains_across_restarts_in_each_direction),
        cmocka_unit_test(a_cut_after_any_message_leaves_a_common_state),
        cmocka_unit_test(a_crash_before_either_save_leaves_a_common_state),
        cmocka_unit_test(an_unsaved_state_is_saved_before_it_is_used),
        cmocka_unit_test(an_old_mac_after_its_retry_moves_nothing),
        cmocka_unit_test(an_old_mac_during_its_retry_does_no_harm),
        cmocka_unit_test(stages_queue_on_a_chain_and_cross_between_chains),
        cmocka_unit_test(lost_state_starts_afresh_only_if_the_other_end_allows_it),
        cmocka_unit_test(only_a_secret_state_proves_an_m1),
        cmocka_unit_test(damaged_foreign_and_later_states_are_told_apart),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

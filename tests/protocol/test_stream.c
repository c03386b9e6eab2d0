/* Records, closing, the exporter, and later stages inside a connection. */
#include "support/pair.h"

#include "protocol/conn.h"

static void directions_close_apart_and_are_acknowledged(void **state)
{
    size_t used;
    WORLD(w, "psk");

    (void)state;
    world_connect(&w);
    assert_ok(muckle_conn_close(w.pair.r.conn));
    assert_int_equal(muckle_conn_send(w.pair.r.conn, "x", 1, &used), MUCKLE_ERR_USAGE);
    end_send(&w.pair.i, "still open");
    assert_ok(muckle_conn_close(w.pair.i.conn));
    w.pair.r.reads_nothing = true;
    pair_run(&w.pair);
    assert_int_equal(muckle_conn_status(w.pair.i.conn), MUCKLE_ESTABLISHED | MUCKLE_PEER_CLOSED);
    assert_false(muckle_conn_status(w.pair.r.conn) & MUCKLE_PEER_CLOSED);

    w.pair.r.reads_nothing = false;
    pair_run(&w.pair);
    assert_got(&w.pair.r, "still open");
    assert_true(muckle_conn_status(w.pair.i.conn) & muckle_conn_status(w.pair.r.conn) & MUCKLE_FINISHED);
    assert_ok(muckle_conn_receive_end(w.pair.i.conn));
}

static void a_cut_stream_is_an_error(void **state)
{
    WORLD(w, "psk");

    (void)state;
    world_connect(&w);
    assert_ok(muckle_conn_close(w.pair.r.conn));
    pair_run(&w.pair);
    assert_int_equal(muckle_conn_receive_end(w.pair.r.conn), MUCKLE_ERR_TRUNCATED);
    assert_failed(&w.pair.r, MUCKLE_ERR_TRUNCATED, "before the peer closed it");
    assert_int_equal(muckle_conn_receive_end(w.pair.i.conn), MUCKLE_ERR_TRUNCATED);
    assert_failed(&w.pair.i, MUCKLE_ERR_TRUNCATED, "before the peer confirmed");

    world_call(&w);
    pair_carry_flights(&w.pair, 1);
    muckle_conn_receive_end(w.pair.i.conn);
    assert_failed(&w.pair.i, MUCKLE_ERR_TRUNCATED, "before m2");
}

static void an_abort_tells_the_peer_the_code_alone(void **state)
{
    WORLD(w, "psk");

    (void)state;
    world_connect(&w);
    muckle_conn_abort(w.pair.i.conn, MUCKLE_ERR_IO, "/secret/path is full");
    pair_run(&w.pair);
    assert_failed(&w.pair.i, MUCKLE_ERR_IO, "/secret/path");
    assert_failed(&w.pair.r, MUCKLE_ERR_IO, "the peer stopped");
    assert_null(strstr(muckle_conn_error(w.pair.r.conn)->text, "secret"));
}

static void a_later_abort_leaves_the_first_error(void **state)
{
    WORLD(w, "psk");

    (void)state;
    world_connect(&w);
    muckle_conn_abort(w.pair.i.conn, MUCKLE_ERR_IO, "the disk is full");
    muckle_conn_abort(w.pair.i.conn, MUCKLE_ERR_LIMIT, "too late");
    muckle_conn_abort_stage(w.pair.i.conn, MUCKLE_ERR_LIMIT, "too late");
    assert_int_equal(muckle_conn_receive_end(w.pair.i.conn), MUCKLE_ERR_IO);
    assert_failed(&w.pair.i, MUCKLE_ERR_IO, "the disk is full");
}

static void early_data_is_a_choice_and_waits_for_the_save(void **state)
{
    size_t used;
    uint8_t key[16];
    WORLD(w, "kem");

    (void)state;
    world_call(&w);
    pair_carry_flights(&w.pair, 5);
    assert_int_equal(muckle_conn_send(w.pair.i.conn, "x", 1, &used), MUCKLE_ERR_USAGE);
    assert_int_equal(muckle_conn_allow_early_data(w.pair.r.conn), MUCKLE_ERR_USAGE);
    assert_ok(muckle_conn_allow_early_data(w.pair.i.conn));
    end_send(&w.pair.i, "early");
    assert_int_equal(muckle_conn_export(w.pair.i.conn, "test", NULL, 0, key, sizeof key), MUCKLE_ERR_USAGE);

    w.pair.r.stop_at = MUCKLE_NEED_SAVE;
    pair_carry(&w.pair, &w.pair.i);
    assert_int_equal(pair_carry(&w.pair, &w.pair.r), 0);
    assert_got(&w.pair.r, "");
    assert_int_equal(muckle_conn_export(w.pair.r.conn, "test", NULL, 0, key, sizeof key), MUCKLE_ERR_USAGE);

    w.pair.r.stop_at = MUCKLE_NEED_NOTHING;
    pair_run(&w.pair);
    end_send(&w.pair.i, " and late");
    pair_run(&w.pair);
    assert_got(&w.pair.r, "early and late");
}

static void both_sides_push_back(void **state)
{
    static uint8_t much[2 << 20];
    size_t used, waiting;
    WORLD(w, "psk");

    (void)state;
    world_connect(&w);
    assert_ok(muckle_conn_send(w.pair.i.conn, much, sizeof much, &used));
    assert_int_equal(used, 256 << 10);
    w.pair.r.reads_nothing = true;
    pair_run(&w.pair);
    muckle_conn_trim(w.pair.r.conn);
    muckle_conn_data(w.pair.r.conn, &waiting);
    assert_int_equal(waiting, 128 << 10);
    w.pair.r.reads_nothing = false;
    pair_run(&w.pair);
    assert_int_equal(w.pair.r.data.len, used);
}

static void keys_ratchet_after_their_count_of_records(void **state)
{
    WORLD(w, "psk");

    (void)state;
    run_stage(&w.alice, &w.bob, NULL); /* so that no receipt is counted */
    world_connect(&w);
    struct muckle_key first = w.pair.i.conn->sending.secret;
    for (size_t n = 0; n <= MUCKLE_RECORDS_PER_KEY; n++) {
        assert_memory_equal(first.bytes, w.pair.i.conn->sending.secret.bytes, first.len);
        end_send(&w.pair.i, "x");
        pair_run(&w.pair);
    }
    assert_memory_not_equal(first.bytes, w.pair.i.conn->sending.secret.bytes, first.len);
    assert_int_equal(w.pair.r.data.len, MUCKLE_RECORDS_PER_KEY + 1);
}

static void label_context_and_length_each_change_an_export(void **state)
{
    static uint8_t keys[5][MUCKLE_EXPORT_MAX + 1];
    WORLD(w, "psk");

    (void)state;
    world_connect(&w);
    const muckle_conn *conn = w.pair.i.conn;
    assert_ok(muckle_conn_export(conn, "ab", "c", 1, keys[0], 32));
    assert_ok(muckle_conn_export(conn, "a", "bc", 2, keys[1], 32));
    assert_ok(muckle_conn_export(conn, "ab", "d", 1, keys[2], 32));
    assert_ok(muckle_conn_export(conn, "ac", "c", 1, keys[3], 32));
    assert_ok(muckle_conn_export(conn, "ab", "c", 1, keys[4], MUCKLE_EXPORT_MAX));
    for (size_t k = 1; k < 5; k++)
        assert_memory_not_equal(keys[0], keys[k], 32);
    assert_memory_not_equal(keys[4], keys[4] + MUCKLE_HASH_LEN, 32);
    assert_int_equal(muckle_conn_export(conn, "", NULL, 0, keys[0], 32), MUCKLE_ERR_USAGE);
    assert_int_equal(muckle_conn_export(conn, "a", NULL, 0, keys[0], MUCKLE_EXPORT_MAX + 1), MUCKLE_ERR_USAGE);
}

static void data_flows_at_every_point_of_a_later_stage(void **state)
{
    (void)state;
    for (size_t m = 0; m < MUCKLE_COUNT(test_modes); m++) {
        WORLD(w, test_modes[m]);

        world_connect(&w);
        struct muckle_key before = w.pair.i.conn->sending.secret;
        assert_ok(muckle_conn_rekey(w.pair.r.conn));
        for (size_t turn = 0; turn < 10; turn++) {
            struct end *end = turn % 2 == 0 ? &w.pair.r : &w.pair.i;
            end_send(end, "a");
            pair_carry(&w.pair, end);
            end_send(end, "b");
        }
        pair_run(&w.pair);
        assert_agreed(&w.pair, 2);
        assert_got(&w.pair.i, "ababababab");
        assert_got(&w.pair.r, "ababababab");
        assert_true(muckle_conn_stage(w.pair.i.conn)->sources & MUCKLE_SOURCE_STATE);
        assert_memory_not_equal(before.bytes, w.pair.r.conn->receiving.secret.bytes, before.len);
        assert_int_equal(w.bob.keys_fetched, 2);
    }
}

static void the_largest_kem_fits_a_later_stage(void **state)
{
    MUCKLE_DEFER(world_free) struct world w;

    (void)state;
    world_start(&w, "kem", "FrodoKEM-1344-SHAKE");
    muckle_peer *peers[] = { w.alice.peer, w.bob.peer };
    for (size_t at = 0; at < 2; at++) {
        assert_ok(muckle_peer_set_suite(peers[at], "FrodoKEM-1344-SHAKE", NULL, NULL, NULL));
        assert_ok(muckle_peer_set_remember(peers[at], false, NULL));
    }
    world_connect(&w);
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    assert_agreed(&w.pair, 2);
}

static void closing_at_any_point_of_a_later_stage_finishes(void **state)
{
    WORLD(w, "kem");

    (void)state;
    for (size_t first = 0; first <= 7; first++) {
        for (size_t second = 0; second <= 7; second++) {
            world_connect(&w);
            assert_ok(muckle_conn_rekey(w.pair.i.conn));
            for (size_t turn = 0; turn <= 7; turn++) {
                if (turn == first)
                    assert_ok(muckle_conn_close(w.pair.i.conn));
                if (turn == second)
                    assert_ok(muckle_conn_close(w.pair.r.conn));
                pair_carry(&w.pair, turn % 2 == 0 ? &w.pair.i : &w.pair.r);
            }
            pair_run(&w.pair);
            assert_true(muckle_conn_status(w.pair.i.conn) & muckle_conn_status(w.pair.r.conn) & MUCKLE_FINISHED);
            assert_false(muckle_conn_stage(w.pair.i.conn)->afresh);
        }
    }
}

static void assert_stage_failed(struct end *end, muckle_result code)
{
    muckle_error err;

    assert_true(muckle_conn_take_stage_error(end->conn, &err));
    assert_int_equal(err.code, code);
    assert_false(muckle_conn_take_stage_error(end->conn, &err));
    assert_false(muckle_conn_status(end->conn) & (MUCKLE_IN_STAGE | MUCKLE_FAILED));
}

static void a_later_stage_without_a_qkd_key_fails_alone(void **state)
{
    WORLD(w, "kem");

    (void)state;
    world_connect(&w);
    for (size_t down = 0; down < 3; down++) {
        w.alice.kme_down = down == 0;
        w.bob.kme_down = down == 1;
        assert_ok(muckle_conn_rekey(w.pair.i.conn));
        end_send(&w.pair.i, "x");
        pair_run(&w.pair);
        if (down < 2) {
            assert_stage_failed(&w.pair.i, MUCKLE_ERR_QKD);
            assert_stage_failed(&w.pair.r, MUCKLE_ERR_QKD);
        }
        assert_agreed(&w.pair, down < 2 ? 1 : 2);
    }
    assert_got(&w.pair.r, "xxx");
}

static void a_key_id_that_our_own_kme_repeats_fails_the_stage_alone(void **state)
{
    WORLD(w, "kem");

    (void)state;
    w.alice.next_key_id = "0b16b7e9-a39c-4cb8-a104-d2e8bdd037c2";
    world_connect(&w);
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    assert_stage_failed(&w.pair.i, MUCKLE_ERR_QKD_REUSED);
    w.alice.next_key_id = NULL;
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    assert_agreed(&w.pair, 2);
}

static void data_passes_a_stage_that_waits_for_its_kme(void **state)
{
    WORLD(w, "kem");

    (void)state;
    world_connect(&w);
    w.pair.r.stop_at = MUCKLE_NEED_QKD_KEY;
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    end_send(&w.pair.i, "not stalled");
    pair_run(&w.pair);
    assert_got(&w.pair.r, "not stalled");

    /* The responder's open need outlives the initiator's patience, and its late m2 is ignored. */
    muckle_conn_abort_stage(w.pair.i.conn, MUCKLE_ERR_TIMEOUT, NULL);
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    assert_int_equal(muckle_conn_need(w.pair.r.conn), MUCKLE_NEED_QKD_KEY);
    w.pair.r.stop_at = MUCKLE_NEED_NOTHING;
    pair_run(&w.pair);
    assert_agreed(&w.pair, 2);
}

static void a_later_stage_can_be_given_up_until_the_initiators_mac(void **state)
{
    WORLD(w, "kem");

    (void)state;
    world_connect(&w);
    for (size_t flights = 1; flights <= 5; flights++) {
        assert_ok(muckle_conn_rekey(w.pair.i.conn));
        pair_carry_flights(&w.pair, flights);
        muckle_conn_abort_stage(w.pair.i.conn, MUCKLE_ERR_TIMEOUT, "too slow");
        pair_run(&w.pair);
        if (flights < 5)
            assert_agreed(&w.pair, 1);
    }
    assert_failed(&w.pair.i, MUCKLE_ERR_TIMEOUT, "too slow");
    assert_failed(&w.pair.r, MUCKLE_ERR_TIMEOUT, "the peer stopped");
}

static void a_responder_that_cannot_save_keeps_the_connection(void **state)
{
    WORLD(w, "kem");

    (void)state;
    world_connect(&w);
    w.pair.r.stop_at = MUCKLE_NEED_SAVE;
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    muckle_conn_abort_stage(w.pair.r.conn, MUCKLE_ERR_IO, "disk full");
    w.pair.r.stop_at = MUCKLE_NEED_NOTHING;
    pair_run(&w.pair);
    assert_stage_failed(&w.pair.i, MUCKLE_ERR_IO);
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    assert_agreed(&w.pair, 2);
    assert_false(muckle_conn_stage(w.pair.i.conn)->afresh);
}

static void differing_qkd_keys_in_a_later_stage_end_the_connection(void **state)
{
    WORLD(w, "kem");

    (void)state;
    world_connect(&w);
    w.bob.kme_lies = true;
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    assert_failed(&w.pair.i, MUCKLE_ERR_QKD_MISMATCH, "the peer stopped");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(directions_close_apart_and_are_acknowledged),
        cmocka_unit_test(a_cut_stream_is_an_error),
        cmocka_unit_test(an_abort_tells_the_peer_the_code_alone),
        cmocka_unit_test(a_later_abort_leaves_the_first_error),
        cmocka_unit_test(early_data_is_a_choice_and_waits_for_the_save),
        cmocka_unit_test(both_sides_push_back),
        cmocka_unit_test(keys_ratchet_after_their_count_of_records),
        cmocka_unit_test(label_context_and_length_each_change_an_export),
        cmocka_unit_test(data_flows_at_every_point_of_a_later_stage),
        cmocka_unit_test(the_largest_kem_fits_a_later_stage),
        cmocka_unit_test(closing_at_any_point_of_a_later_stage_finishes),
        cmocka_unit_test(a_later_stage_without_a_qkd_key_fails_alone),
        cmocka_unit_test(a_key_id_that_our_own_kme_repeats_fails_the_stage_alone),
        cmocka_unit_test(data_passes_a_stage_that_waits_for_its_kme),
        cmocka_unit_test(a_later_stage_can_be_given_up_until_the_initiators_mac),
        cmocka_unit_test(a_responder_that_cannot_save_keeps_the_connection),
        cmocka_unit_test(differing_qkd_keys_in_a_later_stage_end_the_connection),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

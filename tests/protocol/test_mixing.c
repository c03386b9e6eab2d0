/* A key from each of several QKD networks in one stage, and keys that serve a second try. */
#include "support/pair.h"

#include <stdio.h>

#include "protocol/conn.h"

#define KEY_ID "3f0c9a52-7d1e-4b86-9c3a-5e2f81d04a67"

static void mix(struct world *w, muckle_policy policy, const char *alice, const char *bob)
{
    node_configure(&w->alice);
    node_configure(&w->bob);
    node_mix(&w->alice, policy, alice);
    node_mix(&w->bob, policy, bob);
}

static void assert_mixed(const struct pair *pair, const char *letters)
{
    const muckle_stage *i = muckle_conn_stage(pair->i.conn), *r = muckle_conn_stage(pair->r.conn);

    assert_non_null(i);
    assert_agreed(pair, i->number);
    assert_int_equal(i->qkd_key_count, strlen(letters));
    assert_int_equal(r->qkd_key_count, strlen(letters));
    assert_int_equal((i->sources & MUCKLE_SOURCE_QKD) != 0, letters[0] != '\0');
    for (size_t at = 0; letters[at] != '\0'; at++) {
        assert_int_equal(i->qkd_keys[at].network[0], letters[at]);
        assert_int_equal(r->qkd_keys[at].network[0], letters[at]);
        assert_string_equal(i->qkd_keys[at].id, r->qkd_keys[at].id);
    }
}

static unsigned spent(const struct world *w)
{
    unsigned bits = 0;

    for (size_t network = 0; network < w->alice.peer->network_count; network++)
        bits |= muckle_conn_qkd_key_spent(w->pair.i.conn, network) ? 1U << network : 0;
    return bits;
}

static void every_mode_mixes_up_to_four_networks_in_any_order(void **state)
{
    (void)state;
    for (size_t mode = 0; mode < MUCKLE_COUNT(test_modes); mode++) {
        WORLD(w, test_modes[mode]);
        mix(&w, MUCKLE_REQUIRED, "abcd", "DbcA");
        world_connect(&w);
        assert_mixed(&w.pair, "abcd");
        assert_ok(muckle_conn_rekey(w.pair.i.conn));
        pair_run(&w.pair);
        assert_agreed(&w.pair, 2);
        assert_mixed(&w.pair, "abcd");
        assert_int_equal(w.bob.keys_fetched, 8);
    }
}

static void change_a_key(struct end *end)
{
    struct muckle_handshake *hs = end->conn->handshake;

    if (hs->at == 0)
        muckle_schedule_k_q(&hs->schedule, *(size_t *)end->context)->bytes[31] ^= 1;
}

/* bob has checked the binders by then, so only the key schedule can notice. */
static void each_networks_key_changes_the_result(void **state)
{
    (void)state;
    for (size_t index = 0; index < MUCKLE_QKD_NETWORKS_MAX; index++) {
        WORLD(w, "psk");
        mix(&w, MUCKLE_REQUIRED, "abcd", "abcd");
        world_call(&w);
        w.pair.r.before_work = change_a_key;
        w.pair.r.context = &index;
        pair_run(&w.pair);
        assert_failed(&w.pair.i, MUCKLE_ERR_AUTH, "does not decrypt");
    }
}

static void both_ends_name_the_network_that_fails(void **state)
{
    (void)state;
    for (unsigned at = 0; at < 6; at++) {
        const char network[] = { (char)('a' + at % 3), '\0' };
        muckle_result code = at < 3 ? MUCKLE_ERR_QKD : MUCKLE_ERR_QKD_MISMATCH;
        char words[32];
        WORLD(w, "psk");

        mix(&w, MUCKLE_REQUIRED, "abc", "cab");
        w.bob.faulty_network = network;
        *(at < 3 ? &w.bob.kme_down : &w.bob.kme_lies) = true;
        world_connect(&w);
        snprintf(words, sizeof words, "QKD network '%s'", network);
        assert_failed(&w.pair.r, code, words);
        assert_failed(&w.pair.i, code, words);
        assert_int_equal(spent(&w), 1U << at % 3);
    }
}

static void required_takes_no_fewer_networks_at_either_end(void **state)
{
    static const struct {
        const char *alice, *bob, *missing;
        muckle_policy alices, bobs;
    } cases[] = {
        { "ab", "abc", "'c'", MUCKLE_PREFERRED, MUCKLE_REQUIRED },
        { "a", "ab", "'b'", MUCKLE_REQUIRED, MUCKLE_REQUIRED },
        { "abc", "ab", "'c'", MUCKLE_REQUIRED, MUCKLE_PREFERRED },
        { "ab", "a", "'b'", MUCKLE_REQUIRED, MUCKLE_REQUIRED },
        { "ab", "cd", "'c'", MUCKLE_PREFERRED, MUCKLE_REQUIRED },
    };

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(cases); at++) {
        WORLD(w, "psk");
        node_mix(&w.alice, cases[at].alices, cases[at].alice);
        node_mix(&w.bob, cases[at].bobs, cases[at].bob);
        world_connect(&w);
        assert_failed(&w.pair.r, MUCKLE_ERR_QKD_POLICY, cases[at].missing);
        assert_failed(&w.pair.i, MUCKLE_ERR_QKD_POLICY, cases[at].missing);
        assert_int_equal(w.bob.keys_fetched, 0);
    }
}

static void drop_a_key(struct end *end)
{
    struct muckle_handshake *hs = end->conn->handshake;

    if (hs->at == 0)
        muckle_key_wipe(muckle_schedule_k_q(&hs->schedule, *(size_t *)end->context));
}

static void skip_the_extension(struct end *end)
{
    drop_a_key(end);
    end->conn->handshake->qkd.mixes = false;
}

static void an_m2_cannot_strip_a_network(void **state)
{
    (void)state;
    for (size_t at = 0; at < 3; at++) {
        size_t index = at > 0;
        WORLD(w, "psk");
        mix(&w, MUCKLE_REQUIRED, "ab", "ab");
        world_call(&w);
        w.pair.r.before_work = at < 2 ? drop_a_key : skip_the_extension;
        w.pair.r.context = &index;
        pair_run(&w.pair);
        assert_failed(&w.pair.i, MUCKLE_ERR_QKD_POLICY, index == 0 ? "'a'" : "'b'");
        assert_int_equal(spent(&w), 3);
    }
}

/* Under `preferred` too, and in the mode whose m1 and m2 have no MAC from a secret at a first contact. */
static void no_changed_byte_of_m1_or_m2_is_accepted(void **state)
{
    WORLD(w, "kem");

    (void)state;
    mix(&w, MUCKLE_PREFERRED, "ab", "ab");
    for (size_t flight = 0; flight < 2; flight++) {
        /* The extension is the end of m2, and lies before the last two MACs of m1. */
        for (size_t back = 1; back <= (flight == 0 ? 96U : 5U); back++) {
            struct end *to = flight == 0 ? &w.pair.r : &w.pair.i;
            world_call(&w);
            pair_carry_flights(&w.pair, flight + 1);
            size_t end = MUCKLE_HEADER_LEN + muckle_header_body_len(to->incoming.data);
            to->incoming.data[end - (flight == 0 ? 2 * MUCKLE_HASH_LEN : 0) - back] ^= 1;
            pair_run(&w.pair);
            assert_null(muckle_conn_stage(w.pair.i.conn));
            assert_null(muckle_conn_stage(w.pair.r.conn));
        }
    }
}

static void preferred_takes_the_networks_that_both_ends_have(void **state)
{
    static const struct {
        const char *alice, *bob, *down_at_alice, *down_at_bob, *mixed;
    } cases[] = {
        { "abc", "abc", "a", "-", "bc" }, { "abc", "abc", "-", "a", "bc" }, { "abc", "abc", "c", "b", "a" },
        { "ab", "ab", "a", "b", "" },     { "abc", "cd", "-", "-", "c" },   { "ab", "b", "-", "-", "b" },
        { "a", "ab", "-", "-", "a" },     { "ab", "cd", "-", "-", "" },
    };

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(cases); at++) {
        WORLD(w, "psk");
        mix(&w, MUCKLE_PREFERRED, cases[at].alice, cases[at].bob);
        w.alice.kme_down = w.bob.kme_down = true;
        w.alice.faulty_network = cases[at].down_at_alice;
        w.bob.faulty_network = cases[at].down_at_bob;
        world_connect(&w);
        assert_mixed(&w.pair, cases[at].mixed);
    }
}

static void two_equal_keys_are_refused_at_either_end(void **state)
{
    (void)state;
    for (size_t side = 0; side < 2; side++) {
        WORLD(w, "psk");
        mix(&w, MUCKLE_PREFERRED, "ab", "ab");
        w.alice.next_key_id = KEY_ID;
        (side == 0 ? &w.alice : &w.bob)->networks_are_one = true;
        world_connect(&w);
        assert_failed(side == 0 ? &w.pair.i : &w.pair.r, MUCKLE_ERR_QKD_REUSED, "not independent");
    }
}

static void a_used_id_is_remembered_with_its_network(void **state)
{
    WORLD(w, "psk");

    (void)state;
    mix(&w, MUCKLE_PREFERRED, "abc", "abc");
    w.alice.next_key_id = "0001";
    w.alice.kme_down = true;
    w.alice.faulty_network = "a";
    world_connect(&w);
    assert_mixed(&w.pair, "bc");
    node_restart(&w.alice);
    node_restart(&w.bob);

    w.alice.kme_down = false;
    world_connect(&w);
    assert_failed(&w.pair.i, MUCKLE_ERR_QKD_REUSED, "QKD network 'b'");
    assert_int_equal(spent(&w), 2);
    muckle_buffer_free(&w.alice.state->used_ids);
    world_connect(&w);
    assert_failed(&w.pair.r, MUCKLE_ERR_QKD_REUSED, "QKD network 'b'");

    mix(&w, MUCKLE_PREFERRED, "ad", "ad");
    world_connect(&w);
    assert_mixed(&w.pair, "ad");
}

static void the_ids_of_one_network_stay_used_when_a_second_is_added(void **state)
{
    WORLD(w, "psk");

    (void)state;
    w.alice.next_key_id = KEY_ID;
    world_connect(&w);
    mix(&w, MUCKLE_REQUIRED, "ab", "ab");
    world_connect(&w);
    assert_failed(&w.pair.i, MUCKLE_ERR_QKD_REUSED, "QKD network 'a'");
}

static void a_key_id_is_any_visible_text(void **state)
{
    char longest[MUCKLE_QKD_ID_MAX + 2] = "";
    const char *good[] = { "1", "aB+/=", "Ab+/=", "%s\"\\", memset(longest, 'x', MUCKLE_QKD_ID_MAX) };
    const char *bad[] = { "", "a b", "a\n", "\xc3\xa9", longest };
    WORLD(w, "psk");

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(good); at++) {
        w.alice.next_key_id = good[at];
        world_connect(&w);
        assert_agreed(&w.pair, 1);
        assert_string_equal(muckle_conn_stage(w.pair.r.conn)->qkd_keys[0].id, good[at]);
        world_connect(&w);
        assert_failed(&w.pair.i, MUCKLE_ERR_QKD_REUSED, "used before");
    }
    longest[MUCKLE_QKD_ID_MAX] = 'x';
    for (size_t at = 0; at < MUCKLE_COUNT(bad); at++) {
        w.alice.next_key_id = bad[at];
        world_connect(&w);
        assert_failed(&w.pair.i, MUCKLE_ERR_QKD, "visible ASCII");
    }
}

static void resume(struct world *w)
{
    world_call(w);
    assert_ok(muckle_conn_resume(w->pair.i.conn, MUCKLE_RESUME_WITHOUT_QKD, NULL));
    pair_run(&w->pair);
}

static void allow_resumption(struct world *w)
{
    assert_ok(muckle_peer_set_resumption(w->alice.peer, TEST_DAY, NULL));
    assert_ok(muckle_peer_set_resumption(w->bob.peer, TEST_DAY, NULL));
}

static void a_stage_that_lacks_a_newly_required_network_neither_stands_nor_resumes(void **state)
{
    static const char *const changes[] = { "ca", "abd", "b", "d" };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(changes); i++) {
        bool lacks = i % 2;
        WORLD(w, "psk");
        mix(&w, MUCKLE_REQUIRED, "abc", "abc");
        allow_resumption(&w);
        world_connect(&w);
        mix(&w, MUCKLE_REQUIRED, "abc", changes[i]);
        allow_resumption(&w);
        assert_int_equal(muckle_conn_set_config(w.pair.r.conn, w.bob.config, test_now),
                         lacks ? MUCKLE_ERR_QKD_POLICY : MUCKLE_OK);
        node_restart(&w.alice);
        node_restart(&w.bob);
        resume(&w);
        if (lacks)
            assert_failed(&w.pair.r, MUCKLE_ERR_RESUMPTION, "'d'");
        else
            assert_agreed(&w.pair, 1);
    }
}

static void a_key_is_spent_by_m2_or_a_refusal_but_not_by_silence_or_busy(void **state)
{
    static const struct {
        muckle_result alert;
        unsigned spent;
    } cases[] = { { MUCKLE_ERR_BUSY, 0 }, { MUCKLE_ERR_TIMEOUT, 0 }, { MUCKLE_ERR_QKD, 3 }, { MUCKLE_ERR_REFUSED, 3 } };
    WORLD(w, "psk");

    (void)state;
    mix(&w, MUCKLE_REQUIRED, "ab", "ab");
    for (size_t at = 0; at < MUCKLE_COUNT(cases); at++) {
        world_call(&w);
        muckle_conn_abort(w.pair.r.conn, cases[at].alert, NULL);
        pair_run(&w.pair);
        assert_failed(&w.pair.i, cases[at].alert, "");
        assert_int_equal(spent(&w), cases[at].spent);
    }
    for (size_t flights = 1; flights <= 2; flights++) {
        world_call(&w);
        pair_carry_flights(&w.pair, flights);
        end_run(&w.pair.i);
        assert_int_equal(muckle_conn_receive_end(w.pair.i.conn), MUCKLE_ERR_TRUNCATED);
        assert_int_equal(spent(&w), flights == 1 ? 0 : 3);
    }
}

static void a_second_try_insists_on_its_key(void **state)
{
    static const uint8_t key[MUCKLE_QKD_KEY_LEN] = { 1 };
    WORLD(w, "psk");

    (void)state;
    mix(&w, MUCKLE_PREFERRED, "a", "a");
    w.bob.kme_down = true;
    world_call(&w);
    w.pair.i.stop_at = MUCKLE_NEED_QKD_KEY;
    end_run(&w.pair.i);
    assert_ok(muckle_conn_retry_qkd_key(w.pair.i.conn, KEY_ID, key));
    pair_run(&w.pair);
    assert_failed(&w.pair.r, MUCKLE_ERR_QKD, "no QKD key");
    assert_int_equal(spent(&w), 1);
}

static void networks_need_names_of_their_own(void **state)
{
    const muckle_qkd_network a = { "a", "x", "y" }, b = { "b", "x", "y" };
    const muckle_qkd_network bad[][2] = { { a, { "A", "x", "y" } },
                                          { a, { "", "x", "y" } },
                                          { a, { NULL, "x", "y" } },
                                          { a, { "b c", "x", "y" } },
                                          { a, { "b", "", "y" } } };
    const muckle_qkd_network five[] = { a, b, { "c", "x", "y" }, { "d", "x", "y" }, { "e", "x", "y" } };
    WORLD(w, "psk");

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(bad); at++)
        assert_int_equal(muckle_peer_set_qkd_networks(w.alice.peer, MUCKLE_REQUIRED, bad[at], 2, NULL),
                         MUCKLE_ERR_CONFIG);
    assert_int_equal(muckle_peer_set_qkd_networks(w.alice.peer, MUCKLE_REQUIRED, five, 5, NULL), MUCKLE_ERR_CONFIG);
    assert_int_equal(muckle_peer_set_qkd_networks(w.alice.peer, MUCKLE_REQUIRED, five, 0, NULL), MUCKLE_ERR_CONFIG);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_mode_mixes_up_to_four_networks_in_any_order),
        cmocka_unit_test(each_networks_key_changes_the_result),
        cmocka_unit_test(both_ends_name_the_network_that_fails),
        cmocka_unit_test(required_takes_no_fewer_networks_at_either_end),
        cmocka_unit_test(an_m2_cannot_strip_a_network),
        cmocka_unit_test(no_changed_byte_of_m1_or_m2_is_accepted),
        cmocka_unit_test(preferred_takes_the_networks_that_both_ends_have),
        cmocka_unit_test(two_equal_keys_are_refused_at_either_end),
        cmocka_unit_test(a_used_id_is_remembered_with_its_network),
        cmocka_unit_test(the_ids_of_one_network_stay_used_when_a_second_is_added),
        cmocka_unit_test(a_key_id_is_any_visible_text),
        cmocka_unit_test(a_stage_that_lacks_a_newly_required_network_neither_stands_nor_resumes),
        cmocka_unit_test(a_key_is_spent_by_m2_or_a_refusal_but_not_by_silence_or_busy),
        cmocka_unit_test(a_second_try_insists_on_its_key),
        cmocka_unit_test(networks_need_names_of_their_own),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

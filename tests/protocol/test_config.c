/* What the configuration calls refuse, and what they say. */
#include "support/pair.h"

#define assert_refused(call, code, part)   \
    do {                                   \
        assert_int_equal((call), (code));  \
        assert_contains(err.text, (part)); \
    } while (0)

static void names_are_checked_and_ignore_case(void **state)
{
    static const char *const bad[] = { "", "../bob", ".bob", "b b", "b\n", NULL };
    muckle_config *config;
    muckle_peer *peer;
    muckle_conn *conn;
    muckle_error err;
    WORLD(w, "psk");

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(bad); at++)
        assert_refused(muckle_config_new(&config, bad[at], &err), MUCKLE_ERR_CONFIG, "not a valid node name");
    assert_refused(muckle_config_add_peer(w.alice.config, "ALICE", &peer, &err), MUCKLE_ERR_CONFIG, "own name");
    assert_refused(muckle_config_add_peer(w.alice.config, "Bob", &peer, &err), MUCKLE_ERR_CONFIG, "twice");
    assert_refused(muckle_conn_initiate(&conn, w.alice.config, "carol", NULL, &err), MUCKLE_ERR_UNKNOWN_PEER, "carol");
    assert_refused(muckle_conn_initiate(&conn, w.alice.config, "bob", "a b", &err), MUCKLE_ERR_USAGE, "purpose");

    world_call(&w);
    muckle_conn_free(w.pair.i.conn);
    assert_ok(muckle_conn_initiate(&w.pair.i.conn, w.alice.config, "BOB", "Backup-2", NULL));
    assert_null(muckle_conn_purpose(w.pair.r.conn));
    pair_run(&w.pair);
    assert_agreed(&w.pair, 1);
    assert_string_equal(muckle_conn_purpose(w.pair.r.conn), "Backup-2");
    assert_refused(muckle_peer_set_remember(w.alice.peer, false, &err), MUCKLE_ERR_USAGE, "make a new one");
}

static void a_peer_must_have_what_its_settings_need(void **state)
{
    static const uint8_t psk[MUCKLE_PSK_MAX + 1] = { 1 };
    MUCKLE_CREDENTIALS own = test_credentials("alice", NULL);
    muckle_config *config;
    muckle_peer *peer;
    muckle_conn *conn;
    muckle_error err;

    (void)state;
    assert_ok(muckle_config_new(&config, "alice", NULL));
    assert_ok(muckle_config_add_peer(config, "bob", &peer, NULL));
    assert_refused(muckle_conn_respond(&conn, config, &err), MUCKLE_ERR_CONFIG, "no SAE IDs");
    assert_refused(muckle_peer_set_qkd(peer, MUCKLE_PREFERRED, "a", "", &err), MUCKLE_ERR_CONFIG, "SAE ID");
    assert_ok(muckle_peer_set_qkd(peer, MUCKLE_OFF, NULL, NULL, NULL));
    assert_refused(muckle_config_check(config, &err), MUCKLE_ERR_CONFIG, "no certificate for KEM keys");
    for (size_t again = 0; again < 2; again++)
        assert_int_equal(
            muckle_config_add_identity(config, own.cert.data, own.cert.len, own.key.data, own.key.len, NULL),
            again ? MUCKLE_ERR_CONFIG : MUCKLE_OK);
    assert_refused(muckle_config_check(config, &err), MUCKLE_ERR_CONFIG, "no root");

    assert_ok(muckle_peer_set_modes(peer, " PSK ", NULL));
    assert_refused(muckle_peer_set_psk(peer, psk, 0, &err), MUCKLE_ERR_CONFIG, "0 bytes");
    assert_refused(muckle_peer_set_psk(peer, psk, MUCKLE_PSK_MIN - 1, &err), MUCKLE_ERR_CONFIG, "31 bytes");
    assert_refused(muckle_peer_set_psk(peer, psk, sizeof psk, &err), MUCKLE_ERR_CONFIG, "257 bytes");
    assert_refused(muckle_config_check(config, &err), MUCKLE_ERR_CONFIG, "no PSK");
    assert_ok(muckle_peer_set_psk(peer, psk, MUCKLE_PSK_MIN, NULL));
    assert_ok(muckle_config_check(config, NULL));
    muckle_config_free(config);
}

static void an_unknown_choice_lists_the_known_ones(void **state)
{
    muckle_error err;
    WORLD(w, "psk");

    (void)state;
    muckle_peer *peer = w.alice.peer;
    assert_refused(muckle_peer_set_modes(peer, "", &err), MUCKLE_ERR_CONFIG, "kem, signature, psk");
    assert_refused(muckle_peer_set_suite(peer, "X25519", NULL, NULL, &err), MUCKLE_ERR_CONFIG, "ML-KEM-512");
    assert_refused(muckle_peer_set_suite(peer, NULL, "P-256", NULL, &err), MUCKLE_ERR_CONFIG, "X25519, P-384, none");
    assert_refused(muckle_peer_set_suite(peer, NULL, NULL, "DES", &err), MUCKLE_ERR_CONFIG, "AES-256-GCM");
    assert_refused(muckle_peer_set_key_policy(peer, "Ed25519", false, &err), MUCKLE_ERR_CONFIG, "ML-DSA-87");
    assert_refused(muckle_peer_set_continuity(peer, MUCKLE_OFF, &err), MUCKLE_ERR_CONFIG, "required or preferred");
    assert_refused(muckle_peer_set_resumption(peer, 8 * TEST_DAY, &err), MUCKLE_ERR_CONFIG, "a week");
}

static void an_answer_to_no_need_fails_only_its_call(void **state)
{
    static const uint8_t key[MUCKLE_QKD_KEY_LEN];
    WORLD(w, "psk");

    (void)state;
    world_call(&w);
    assert_int_equal(muckle_conn_work(w.pair.i.conn, test_now), MUCKLE_ERR_USAGE);
    assert_int_equal(muckle_conn_saved(w.pair.i.conn), MUCKLE_ERR_USAGE);
    assert_int_equal(muckle_conn_no_qkd_key(w.pair.i.conn, NULL), MUCKLE_ERR_USAGE);
    assert_int_equal(muckle_conn_close(w.pair.i.conn), MUCKLE_ERR_USAGE);
    assert_int_equal(muckle_conn_set_state(w.pair.r.conn, w.bob.state, test_now, NULL), MUCKLE_ERR_USAGE);
    w.pair.r.stop_at = MUCKLE_NEED_QKD_KEY;
    pair_run(&w.pair);
    assert_int_equal(muckle_conn_set_qkd_key(w.pair.r.conn, "0b16b7e9-a39c-4cb8-a104-d2e8bdd037c2", key),
                     MUCKLE_ERR_USAGE);
    w.pair.r.stop_at = MUCKLE_NEED_NOTHING;
    pair_run(&w.pair);
    assert_agreed(&w.pair, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(names_are_checked_and_ignore_case),
        cmocka_unit_test(a_peer_must_have_what_its_settings_need),
        cmocka_unit_test(an_unknown_choice_lists_the_known_ones),
        cmocka_unit_test(an_answer_to_no_need_fails_only_its_call),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* First stages: every suite and mode, and each way in which one is refused. */
#include "support/pair.h"

#include "protocol/impostor.h"
#include "protocol/wire.h"

#define THREE_SOURCES (MUCKLE_SOURCE_CLASSICAL | MUCKLE_SOURCE_POST_QUANTUM | MUCKLE_SOURCE_QKD)

static void set_suites(struct world *w, const char *kem, const char *classical, const char *aead)
{
    node_configure(&w->alice);
    node_configure(&w->bob);
    assert_ok(muckle_peer_set_suite(w->alice.peer, kem, classical, aead, NULL));
    assert_ok(muckle_peer_set_suite(w->bob.peer, kem, classical, NULL, NULL));
}

static void every_suite_agrees_and_carries_data(void **state)
{
    static const char *const classical[] = { "X25519", "P-384", "none" };
    static const char *const aeads[] = { "AES-256-GCM", "ChaCha20-Poly1305" };
    const struct muckle_kem *kem;
    WORLD(w, "kem");

    (void)state;
    for (size_t k = 0; (kem = muckle_kem_at(k)) != NULL; k++) {
        for (size_t c = 0; c < MUCKLE_COUNT(classical) && !kem->classical; c++) {
            set_suites(&w, kem->name, classical[c], aeads[(k + c) % 2]);
            world_connect(&w);
            assert_agreed(&w.pair, 1);
            const muckle_stage *stage = muckle_conn_stage(w.pair.r.conn);
            assert_string_equal(stage->kem, kem->name);
            assert_string_equal(stage->classical_kem, classical[c]);
            assert_string_equal(stage->aead, aeads[(k + c) % 2]);
            assert_int_equal(stage->sources & MUCKLE_SOURCE_CLASSICAL, c < 2);
            end_send(&w.pair.i, "ping");
            end_send(&w.pair.r, "pong");
            pair_run(&w.pair);
            assert_got(&w.pair.r, "ping");
            assert_got(&w.pair.i, "pong");
        }
    }
}

static void every_mode_reports_its_messages_and_sources(void **state)
{
    static const char *const senders[] = { "IRRIIRIR", "IRRRRIIIR", "IRRIR" };

    (void)state;
    for (size_t m = 0; m < MUCKLE_COUNT(test_modes); m++) {
        WORLD(w, test_modes[m]);
        size_t bytes = 0;

        world_call(&w);
        w.pair.i.piece = w.pair.r.piece = 1;
        pair_run(&w.pair);
        assert_agreed(&w.pair, 1);
        const muckle_stage *stage = muckle_conn_stage(w.pair.i.conn);
        assert_string_equal(stage->mode, test_modes[m]);
        assert_int_equal(stage->sources, THREE_SOURCES | (m == 2 ? MUCKLE_SOURCE_PSK : 0));
        assert_int_equal(stage->peer_hybrid, m != 2);
        assert_int_equal(stage->peer_not_after, m == 2 ? 0 : TEST_EPOCH + 30 * TEST_DAY);
        assert_int_equal(stage->message_count, strlen(senders[m]));
        for (size_t at = 0; at < stage->message_count; at++) {
            assert_int_equal(stage->messages[at].from_initiator, senders[m][at] == 'I');
            bytes += stage->messages[at].bytes;
        }
        assert_int_equal(bytes + RECEIPT_BYTES, w.pair.bytes);
    }
}

static void the_peers_long_term_keys_may_differ(void **state)
{
    static const char *const cases[][3] = {
        { "kem", "HQC-1", "FrodoKEM-640-SHAKE" },
        { "kem", "ML-KEM-1024", "ML-KEM-512" },
        { "signature", "ML-DSA-65", "ML-DSA-87" },
    };

    (void)state;
    for (size_t c = 0; c < MUCKLE_COUNT(cases); c++) {
        MUCKLE_DEFER(node_free) struct node alice, bob;

        node_start(&alice, "alice", "bob", cases[c][0], cases[c][1]);
        node_start(&bob, "bob", "alice", cases[c][0], cases[c][2]);
        assert_string_equal(run_stage(&alice, &bob, NULL).peer_key, cases[c][2]);
        assert_string_equal(run_stage(&bob, &alice, NULL).peer_key, cases[c][1]);
    }
}

static void a_refused_suite_names_what_is_taken(void **state)
{
    WORLD(w, "kem");

    (void)state;
    assert_ok(muckle_peer_set_suite(w.bob.peer, "ml-kem-1024, hqc-256", NULL, NULL, NULL));
    world_connect(&w);
    assert_failed(&w.pair.r, MUCKLE_ERR_SUITE, "ML-KEM-768, but only ML-KEM-1024, HQC-5");
    assert_failed(&w.pair.i, MUCKLE_ERR_SUITE, "only ML-KEM-1024, HQC-5");
    assert_true(muckle_conn_error(w.pair.i.conn)->from_peer);
    assert_int_equal(w.bob.keys_fetched, 0);
}

static void a_responder_takes_only_the_modes_of_that_peer(void **state)
{
    WORLD(w, "kem");

    (void)state;
    assert_ok(muckle_peer_set_modes(w.alice.peer, "psk", NULL));
    world_connect(&w);
    assert_failed(&w.pair.i, MUCKLE_ERR_SUITE, "the mode is psk, but only kem");

    w.bob.mode = "kem, psk";
    node_configure(&w.bob);
    assert_string_equal(run_stage(&w.alice, &w.bob, NULL).mode, "psk");
}

static void the_long_term_key_must_pass_the_policy(void **state)
{
    WORLD(w, "kem");

    (void)state;
    assert_ok(muckle_peer_set_key_policy(w.alice.peer, "ML-KEM-1024, ML-DSA-87", false, NULL));
    world_connect(&w);
    assert_failed(&w.pair.i, MUCKLE_ERR_SUITE, "ML-KEM-768, but only ML-KEM-1024, ML-DSA-87");

    struct muckle_subject plain = { .name = "bob", .dates = { TEST_EPOCH, TEST_EPOCH + 1 }, .plain = true };
    muckle_credentials_free(&w.bob.credentials);
    assert_ok(muckle_make_node(&w.bob.credentials, test_intermediate(), &plain, NULL));
    node_configure(&w.bob);
    node_configure(&w.alice);
    assert_false(run_stage(&w.alice, &w.bob, NULL).peer_hybrid);
    node_configure(&w.alice);
    assert_ok(muckle_peer_set_key_policy(w.alice.peer, NULL, true, NULL));
    world_connect(&w);
    assert_failed(&w.pair.i, MUCKLE_ERR_SUITE, "only hybrid");
}

static void another_node_or_a_stranger_is_refused(void **state)
{
    MUCKLE_DEFER(node_free) struct node carol;
    WORLD(w, "kem");

    (void)state;
    node_start(&carol, "carol", "alice", "kem", NULL);
    assert_ok(muckle_peer_set_qkd(carol.peer, MUCKLE_REQUIRED, "bob", "alice", NULL));
    pair_start(&w.pair, &w.alice, &carol);
    pair_run(&w.pair);
    assert_failed(&w.pair.i, MUCKLE_ERR_WRONG_PEER, "carol");
    assert_failed(&w.pair.r, MUCKLE_ERR_WRONG_PEER, "wrong peer");

    pair_free(&w.pair);
    pair_start(&w.pair, &carol, &w.alice);
    pair_run(&w.pair);
    assert_failed(&w.pair.r, MUCKLE_ERR_UNKNOWN_PEER, "'carol' is not among");
    assert_failed(&w.pair.i, MUCKLE_ERR_UNKNOWN_PEER, "add this node's name");
}

static void an_impostor_without_the_private_key_is_refused(void **state)
{
    WORLD(w, "kem");

    (void)state;
    assert_ok(muckle_impostor_lose_key(w.bob.config, MUCKLE_POST_QUANTUM, NULL));
    world_connect(&w);
    assert_failed(&w.pair.r, MUCKLE_ERR_AUTH, "m5");
    assert_failed(&w.pair.i, MUCKLE_ERR_AUTH, "private key");
}

/* 'y': with QKD; 'n': without; 'p' and 'k': refused for the policy and for want of a key. */
static void assert_qkd_outcome(struct world *w, char outcome)
{
    world_connect(w);
    if (outcome == 'y' || outcome == 'n') {
        assert_agreed(&w->pair, 1);
        const muckle_stage *stage = muckle_conn_stage(w->pair.i.conn);
        assert_int_equal((stage->sources & MUCKLE_SOURCE_QKD) != 0, outcome == 'y');
        assert_int_equal(stage->qkd_time, outcome == 'y' ? test_now : 0);
        assert_int_equal(strlen(stage->qkd_key_id), outcome == 'y' ? MUCKLE_QKD_ID_LEN : 0);
    } else {
        assert_failed(&w->pair.i, outcome == 'p' ? MUCKLE_ERR_QKD_POLICY : MUCKLE_ERR_QKD, "QKD");
        assert_false(muckle_conn_status(w->pair.r.conn) & MUCKLE_ESTABLISHED);
    }
}

static void a_stage_goes_without_qkd_only_when_both_allow_it(void **state)
{
    /* By the initiator's policy and the responder's: both KMEs up, the initiator's down, the responder's down. */
    static const char *const outcomes[3][3] = {
        [MUCKLE_REQUIRED] = { "ykk", "ykk", "pkp" },
        [MUCKLE_PREFERRED] = { "ypk", "ynn", "nnn" },
        [MUCKLE_OFF] = { "ppp", "nnn", "nnn" },
    };
    WORLD(w, "psk");

    (void)state;
    for (muckle_policy i = MUCKLE_REQUIRED; i <= MUCKLE_OFF; i++) {
        for (muckle_policy r = MUCKLE_REQUIRED; r <= MUCKLE_OFF; r++) {
            set_suites(&w, NULL, NULL, NULL);
            assert_ok(muckle_peer_set_qkd(w.alice.peer, i, "alice", "bob", NULL));
            assert_ok(muckle_peer_set_qkd(w.bob.peer, r, "bob", "alice", NULL));
            for (size_t down = 0; down < 3; down++) {
                w.alice.kme_down = down == 1;
                w.bob.kme_down = down == 2;
                assert_qkd_outcome(&w, outcomes[i][r][down]);
            }
        }
    }
}

static void a_bad_binder_is_named_and_never_falls_back(void **state)
{
    WORLD(w, "kem");

    (void)state;
    assert_ok(muckle_peer_set_qkd(w.alice.peer, MUCKLE_PREFERRED, "alice", "bob", NULL));
    assert_ok(muckle_peer_set_qkd(w.bob.peer, MUCKLE_PREFERRED, "bob", "alice", NULL));
    w.bob.kme_lies = true;
    world_call(&w);
    w.pair.r.stop_at = MUCKLE_NEED_WORK;
    pair_run(&w.pair);
    assert_failed(&w.pair.r, MUCKLE_ERR_QKD_MISMATCH, "QKD keys differ");
    assert_failed(&w.pair.i, MUCKLE_ERR_QKD_MISMATCH, "QKD keys differ");

    w.bob.kme_lies = false;
    node_configure(&w.bob);
    assert_ok(muckle_peer_set_qkd(w.bob.peer, MUCKLE_PREFERRED, "bob", "another SAE", NULL));
    world_connect(&w);
    assert_failed(&w.pair.r, MUCKLE_ERR_QKD_MISMATCH, "SAE IDs");
}

static void a_key_id_serves_one_stage_in_any_letter_case(void **state)
{
    WORLD(w, "kem");

    (void)state;
    w.alice.next_key_id = "0b16b7e9-a39c-4cb8-a104-d2e8bdd037c2";
    run_stage(&w.alice, &w.bob, NULL);
    w.alice.next_key_id = "0B16B7E9-A39C-4CB8-A104-D2E8BDD037C2";
    world_connect(&w);
    assert_failed(&w.pair.i, MUCKLE_ERR_QKD_REUSED, "used before");

    node_lose_state(&w.alice);
    node_restart(&w.bob);
    world_connect(&w);
    assert_failed(&w.pair.r, MUCKLE_ERR_QKD_REUSED, "used before");
    assert_int_equal(w.bob.keys_fetched, 1);
}

static void garbage_and_oversize_are_refused_at_once(void **state)
{
    static const struct {
        const char *bytes;
        size_t len;
        muckle_result code;
        const char *text;
    } cases[] = {
        { "G", 1, MUCKLE_ERR_MALFORMED, "does not speak" },
        { "\x01\x00\x80\x01", 4, MUCKLE_ERR_LIMIT, "32769 bytes" },
        { "\x01\x00\x00\x00", 4, MUCKLE_ERR_MALFORMED, "m1" },
        { "\x01\x00\x00\x01\x02", 5, MUCKLE_ERR_VERSION, "version 2" },
        { "\x40\x00\x00\x00", 4, MUCKLE_ERR_MALFORMED, "alert" },
        { "\x40\x00\x00\x03\x0d\x1b\n", 7, MUCKLE_ERR_SUITE, "\\x1b\\x0a" },
        { "\x40\x00\x00\x06\xeereset", 10, MUCKLE_ERR_REFUSED, "refused; see its log" },
    };
    WORLD(w, "psk");

    (void)state;
    for (size_t c = 0; c < MUCKLE_COUNT(cases); c++) {
        world_call(&w);
        muckle_put(&w.pair.r.incoming, muckle_bytes_at(cases[c].bytes, cases[c].len));
        end_run(&w.pair.r);
        assert_failed(&w.pair.r, cases[c].code, cases[c].text);
    }
}

static void extensions_are_skipped_but_must_be_well_formed(void **state)
{
    static const uint8_t good[] = { 0, 9, 0xab, 0xcd, 0, 1, 7, 0, 1, 0, 0, 42 }, bad[] = { 0, 5, 0, 1, 0, 2, 7 };
    struct muckle_reader r = muckle_reader_of(MUCKLE_ARRAY(good)), value;

    (void)state;
    assert_false(muckle_extension_find(muckle_read_sized(&r, 2), MUCKLE_EXTENSION_SEEDING, &value, &r));
    assert_int_equal(muckle_read_int(&r, 1), 42);
    assert_true(muckle_read_all(&r));
    r = muckle_reader_of(MUCKLE_ARRAY(bad));
    assert_false(muckle_extension_find(muckle_read_sized(&r, 2), MUCKLE_EXTENSION_SEEDING, &value, &r));
    assert_true(r.failed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_suite_agrees_and_carries_data),
        cmocka_unit_test(every_mode_reports_its_messages_and_sources),
        cmocka_unit_test(the_peers_long_term_keys_may_differ),
        cmocka_unit_test(a_refused_suite_names_what_is_taken),
        cmocka_unit_test(a_responder_takes_only_the_modes_of_that_peer),
        cmocka_unit_test(the_long_term_key_must_pass_the_policy),
        cmocka_unit_test(another_node_or_a_stranger_is_refused),
        cmocka_unit_test(an_impostor_without_the_private_key_is_refused),
        cmocka_unit_test(a_stage_goes_without_qkd_only_when_both_allow_it),
        cmocka_unit_test(a_bad_binder_is_named_and_never_falls_back),
        cmocka_unit_test(a_key_id_serves_one_stage_in_any_letter_case),
        cmocka_unit_test(garbage_and_oversize_are_refused_at_once),
        cmocka_unit_test(extensions_are_skipped_but_must_be_well_formed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

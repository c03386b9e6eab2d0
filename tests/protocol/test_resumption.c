/* Stages keyed by an earlier full stage. */
#include "support/pair.h"

#include "protocol/brief_work.h"
#include "protocol/state.h"

#define AGE 600

static void allow_resumption(struct world *w)
{
    struct node *nodes[] = { &w->alice, &w->bob };

    for (size_t at = 0; at < 2; at++) {
        assert_ok(muckle_peer_set_resumption(nodes[at]->peer, AGE, NULL));
        assert_ok(muckle_peer_set_continuity(nodes[at]->peer, MUCKLE_REQUIRED, NULL));
    }
}

static void resume(struct world *w, struct node *from, muckle_resume how, const uint8_t *parent)
{
    pair_free(&w->pair);
    pair_start(&w->pair, from, from == &w->alice ? &w->bob : &w->alice);
    assert_ok(muckle_conn_resume(w->pair.i.conn, how, parent));
    pair_run(&w->pair);
}

static void either_side_resumes_with_the_parents_standing(void **state)
{
    (void)state;
    for (size_t run = 0; run < 2 * MUCKLE_COUNT(test_modes); run++) {
        WORLD(w, test_modes[run / 2]);
        allow_resumption(&w);
        muckle_stage parent = run_stage(&w.alice, &w.bob, NULL);
        node_restart(&w.alice);
        node_restart(&w.bob);
        test_now += AGE;
        resume(&w, run % 2 ? &w.bob : &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
        assert_agreed(&w.pair, 1);

        const muckle_stage *stage = muckle_conn_stage(w.pair.r.conn);
        assert_string_equal(stage->mode, "psk");
        assert_int_equal(stage->sources,
                         MUCKLE_SOURCE_CLASSICAL | MUCKLE_SOURCE_POST_QUANTUM | MUCKLE_SOURCE_RESUMPTION);
        assert_int_equal(stage->inherited, parent.sources);
        assert_int_equal(stage->time - stage->qkd_time, AGE);
        assert_int_equal(stage->peer_not_after, parent.peer_not_after);
        assert_memory_not_equal(stage->id, parent.id, sizeof parent.id);
        assert_int_equal(w.alice.keys_fetched + w.bob.keys_fetched, 2);
    }
}

static void count_brief_work(struct end *end)
{
    *(size_t *)end->context += muckle_conn_work_is_brief(end->conn);
}

static size_t brief_works(struct world *w, muckle_resume how)
{
    size_t count = 0;

    pair_free(&w->pair);
    pair_start(&w->pair, &w->alice, &w->bob);
    w->pair.i.before_work = w->pair.r.before_work = count_brief_work;
    w->pair.i.context = w->pair.r.context = &count;
    assert_ok(muckle_conn_resume(w->pair.i.conn, how, NULL));
    pair_run(&w->pair);
    assert_agreed(&w->pair, 1);
    return count;
}

static void only_a_resumed_stage_with_quick_kems_is_brief_work(void **state)
{
    static const struct {
        const char *kem, *classical;
        size_t brief;
    } suites[] = { { "ML-KEM-1024", "X25519", 5 },
                   { "ML-KEM-768", "none", 5 },
                   { "ML-KEM-768", "P-384", 0 },
                   { "FrodoKEM-640-SHAKE", "X25519", 0 } };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(suites); i++) {
        WORLD(w, "psk");
        allow_resumption(&w);
        assert_ok(muckle_peer_set_suite(w.alice.peer, suites[i].kem, suites[i].classical, NULL, NULL));
        assert_ok(muckle_peer_set_suite(w.bob.peer, suites[i].kem, suites[i].classical, NULL, NULL));
        assert_int_equal(brief_works(&w, MUCKLE_RESUME_NO), 0);
        assert_int_equal(brief_works(&w, MUCKLE_RESUME_WITHOUT_QKD), suites[i].brief);
    }
}

static void a_new_qkd_key_is_a_choice_that_never_lapses(void **state)
{
    WORLD(w, "kem");

    (void)state;
    allow_resumption(&w);
    run_stage(&w.alice, &w.bob, NULL);
    test_now += 5;
    resume(&w, &w.alice, MUCKLE_RESUME_WITH_QKD, NULL);
    assert_agreed(&w.pair, 1);
    assert_int_equal(muckle_conn_stage(w.pair.i.conn)->qkd_time, test_now);
    w.bob.kme_down = true;
    resume(&w, &w.alice, MUCKLE_RESUME_WITH_QKD, NULL);
    assert_failed(&w.pair.i, MUCKLE_ERR_QKD, "no QKD key");
}

static void the_qkd_key_of_a_resumed_stage_never_serves_again(void **state)
{
    static const char id[] = "11111111-2222-4333-8444-555555555555";

    (void)state;
    for (unsigned run = 0; run < 4; run++) {
        WORLD(w, "psk");
        bool responder_judges = run & 1;
        allow_resumption(&w);
        run_stage(&w.alice, &w.bob, NULL);
        MUCKLE_BUFFER before = { 0 };
        muckle_put(&before, muckle_buffer_bytes(&w.alice.disk));
        w.alice.next_key_id = id;
        resume(&w, &w.alice, MUCKLE_RESUME_WITH_QKD, NULL);
        assert_agreed(&w.pair, 1);
        if (responder_judges) {
            muckle_buffer_free(&w.alice.disk);
            muckle_put(&w.alice.disk, muckle_buffer_bytes(&before));
        }
        node_restart(&w.alice);
        node_restart(&w.bob);
        resume(&w, &w.alice, run & 2 ? MUCKLE_RESUME_WITH_QKD : MUCKLE_RESUME_NO, NULL);
        assert_failed(responder_judges ? &w.pair.r : &w.pair.i, MUCKLE_ERR_QKD_REUSED, "was used before");
    }
}

static void a_stage_from_the_future_cannot_be_resumed(void **state)
{
    WORLD(w, "psk");

    (void)state;
    allow_resumption(&w);
    run_stage(&w.alice, &w.bob, NULL);
    test_now -= AGE;
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
    assert_agreed(&w.pair, 1);
    test_now--;
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
    assert_int_equal(muckle_conn_set_state(w.pair.i.conn, w.alice.state, test_now, NULL), MUCKLE_ERR_RESUMPTION);
    assert_null(w.alice.state->tickets);
}

static void resumption_leaves_the_chain_alone_and_need_not_queue(void **state)
{
    MUCKLE_DEFER(pair_free) struct pair full = { 0 };
    WORLD(w, "kem");

    (void)state;
    allow_resumption(&w);
    muckle_stage older = run_stage(&w.alice, &w.bob, NULL);
    run_stage(&w.alice, &w.bob, NULL);
    struct muckle_key outbound = w.alice.state->chains.outbound, inbound = w.bob.state->chains.inbound[MUCKLE_NEWER];
    pair_start(&full, &w.alice, &w.bob);
    pair_carry_flights(&full, 3);

    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, older.id);
    assert_agreed(&w.pair, 1);
    assert_memory_equal(&outbound, &w.alice.state->chains.outbound, sizeof outbound);
    assert_memory_equal(&inbound, &w.bob.state->chains.inbound[MUCKLE_NEWER], sizeof inbound);
    pair_run(&full);
    assert_agreed(&full, 1);
}

static void only_resumable_stages_count_toward_the_limit(void **state)
{
    WORLD(w, "psk");

    (void)state;
    allow_resumption(&w);
    muckle_stage parent = run_stage(&w.alice, &w.bob, NULL);
    for (int resumable = 0; resumable < 2; resumable++) {
        world_call(&w);
        muckle_conn_set_resumable(w.pair.i.conn, false);
        muckle_conn_set_resumable(w.pair.r.conn, resumable);
        for (size_t stage = 0; stage < MUCKLE_TICKETS_MAX; stage++) {
            assert_ok(muckle_conn_rekey(w.pair.i.conn));
            pair_run(&w.pair);
        }
        assert_agreed(&w.pair, MUCKLE_TICKETS_MAX);
        resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, parent.id);
        if (resumable)
            assert_failed(&w.pair.r, MUCKLE_ERR_RESUMPTION, "no such stage");
        else
            assert_agreed(&w.pair, 1);
    }
}

static void a_resumed_connection_rekeys_from_the_newest_stage(void **state)
{
    WORLD(w, "kem");

    (void)state;
    allow_resumption(&w);
    muckle_stage parent = run_stage(&w.alice, &w.bob, NULL);
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, parent.id);
    test_now += 2 * AGE;
    run_stage(&w.bob, &w.alice, NULL);
    assert_ok(muckle_conn_rekey(w.pair.r.conn));
    pair_run(&w.pair);
    assert_agreed(&w.pair, 2);
    assert_true(muckle_conn_stage(w.pair.i.conn)->sources & MUCKLE_SOURCE_RESUMPTION);
    assert_int_equal(muckle_conn_stage(w.pair.i.conn)->qkd_time, test_now);
}

static void each_end_keeps_its_own_age_limit(void **state)
{
    WORLD(w, "kem");

    (void)state;
    allow_resumption(&w);
    assert_ok(muckle_peer_set_resumption(w.bob.peer, AGE / 2, NULL));
    run_stage(&w.alice, &w.bob, NULL);
    test_now += AGE / 2 + 1;
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
    assert_failed(&w.pair.r, MUCKLE_ERR_RESUMPTION, "300 s");
    assert_null(w.bob.state->tickets);

    test_now += AGE / 2;
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
    muckle_error err;
    assert_int_equal(muckle_conn_set_state(w.pair.i.conn, w.alice.state, test_now, &err), MUCKLE_ERR_RESUMPTION);
    assert_contains(err.text, "no full stage with 'bob' in the last 600 s");
    assert_ok(muckle_conn_resume(w.pair.i.conn, MUCKLE_RESUME_NO, NULL));
    pair_run(&w.pair);
    assert_agreed(&w.pair, 1);
    assert_string_equal(muckle_conn_stage(w.pair.i.conn)->mode, "kem");
}

static void resumption_ends_with_the_certificate(void **state)
{
    WORLD(w, "kem");

    (void)state;
    allow_resumption(&w);
    test_now += 30 * TEST_DAY - 10;
    run_stage(&w.alice, &w.bob, NULL);
    test_now += 20;
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
    assert_failed(&w.pair.i, MUCKLE_ERR_EXPIRED, "bob");

    MUCKLE_BUFFER crl = test_crl(&w.alice.credentials.cert);
    test_now -= 20;
    node_configure(&w.bob);
    assert_ok(muckle_peer_set_resumption(w.bob.peer, AGE, NULL));
    assert_ok(muckle_config_add_crls(w.bob.config, crl.data, crl.len, NULL));
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
    assert_failed(&w.pair.r, MUCKLE_ERR_REVOKED, "alice");
}

static void a_parent_without_qkd_does_not_satisfy_required(void **state)
{
    WORLD(w, "kem");

    (void)state;
    allow_resumption(&w);
    assert_ok(muckle_peer_set_qkd(w.alice.peer, MUCKLE_OFF, NULL, NULL, NULL));
    assert_ok(muckle_peer_set_qkd(w.bob.peer, MUCKLE_OFF, NULL, NULL, NULL));
    run_stage(&w.alice, &w.bob, NULL);
    node_configure(&w.bob);
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
    assert_failed(&w.pair.r, MUCKLE_ERR_RESUMPTION, "resumption is off");
    node_configure(&w.bob);
    assert_ok(muckle_peer_set_resumption(w.bob.peer, AGE, NULL));
    resume(&w, &w.alice, MUCKLE_RESUME_WITHOUT_QKD, NULL);
    assert_failed(&w.pair.r, MUCKLE_ERR_RESUMPTION, "QKD is required");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(either_side_resumes_with_the_parents_standing),
        cmocka_unit_test(only_a_resumed_stage_with_quick_kems_is_brief_work),
        cmocka_unit_test(a_new_qkd_key_is_a_choice_that_never_lapses),
        cmocka_unit_test(the_qkd_key_of_a_resumed_stage_never_serves_again),
        cmocka_unit_test(a_stage_from_the_future_cannot_be_resumed),
        cmocka_unit_test(resumption_leaves_the_chain_alone_and_need_not_queue),
        cmocka_unit_test(only_resumable_stages_count_toward_the_limit),
        cmocka_unit_test(a_resumed_connection_rekeys_from_the_newest_stage),
        cmocka_unit_test(each_end_keeps_its_own_age_limit),
        cmocka_unit_test(resumption_ends_with_the_certificate),
        cmocka_unit_test(a_parent_without_qkd_does_not_satisfy_required),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

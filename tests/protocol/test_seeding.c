/* One stage shuts out a thief who has every secret but the state, in both directions, and never the real peer. */
#include "support/dice.h"
#include "support/insider.h"

#define THIEF(name, from, kind)               \
    MUCKLE_DEFER(node_free) struct node name; \
    steal(&(name), (from), (kind))

static void steal(struct node *thief, const struct node *node, enum kind kind)
{
    scene_twin(thief, node, kind);
    node_lose_state(thief);
}

/* As either node, as caller and as callee, and whether or not it passes for Muckle 1.0. */
static void assert_thieves_are_refused(struct scene *s)
{
    for (unsigned run = 0; run < 4; run++) {
        struct node *victim = run & 1 ? &s->alice : &s->bob;
        THIEF(thief, run & 1 ? &s->bob : &s->alice, s->kind);

        thief.version_1 = run & 2;
        assert_ok(muckle_peer_set_continuity(thief.peer, MUCKLE_PREFERRED, NULL));
        scene_call_between(s, &thief, victim);
        pair_run(&s->pair);
        assert_refuses(&s->pair.r, MUCKLE_ERR_CONTINUITY, "no common state");
        assert_false(meet(victim, &thief));
    }
}

/* Both ends accept, but the receipt is lost. */
static void stage_without_receipt(struct scene *s)
{
    scene_call(s);
    while (!end_accepted(&s->pair.r)) {
        assert_true(pair_carry(&s->pair, &s->pair.i) > 0);
        pair_carry(&s->pair, &s->pair.r);
    }
    end_run(&s->pair.i);
    assert_agreed(&s->pair, 1);
}

static void one_stage_shuts_the_thief_out_in_both_directions(void **state)
{
    (void)state;
    for (enum kind kind = KIND_KEM; kind <= KIND_PSK; kind++) {
        SCENE(s, kind);
        scene_connect(&s);
        restart_both(&s);
        assert_thieves_are_refused(&s);
        assert_both_chains_go_on(&s);
    }
}

static void version_1_seeds_too(void **state)
{
    (void)state;
    for (unsigned run = 0; run < 2; run++) {
        SCENE(s, KIND_PSK);
        (run == 0 ? &s.alice : &s.bob)->version_1 = true;
        scene_connect(&s);
        restart_both(&s);
        assert_thieves_are_refused(&s);
        assert_both_chains_go_on(&s);
    }
}

static void without_the_receipt_the_responder_offers_the_seed(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    stage_without_receipt(&s);
    restart_both(&s);
    assert_int_equal(s.bob.state->chains.outbound.len, 0);
    assert_both_chains_go_on(&s);
    assert_thieves_are_refused(&s);
}

static void an_offer_proves_nothing_before_the_stage_has(void **state)
{
    SCENE(s, KIND_KEM);

    (void)state;
    stage_without_receipt(&s);
    scene_call_between(&s, &s.bob, &s.alice);
    s.pair.r.stop_at = MUCKLE_NEED_QKD_KEY;
    pair_run(&s.pair);
    assert_true(s.pair.r.conn->handshake->continuity.uses == MUCKLE_USES_OFFER);
    assert_false(muckle_conn_status(s.pair.r.conn) & MUCKLE_PROVEN);
}

static void the_next_stage_makes_up_for_a_lost_receipt(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    for (int stages = 0; stages < 3; stages++)
        stage_without_receipt(&s);
    restart_both(&s);
    assert_thieves_are_refused(&s);
    assert_both_chains_go_on(&s);
}

static void early_data_is_no_receipt(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    scene_call(&s);
    assert_ok(muckle_conn_allow_early_data(s.pair.i.conn));
    s.pair.i.stop_at = MUCKLE_NEED_SAVE;
    pair_run(&s.pair);
    end_send(&s.pair.i, "early");
    pair_run(&s.pair);
    assert_got(&s.pair.r, "early");
    restart_both(&s);
    assert_true(meet(&s.alice, &s.bob));
    assert_both_chains_go_on(&s);
}

static void a_thief_cannot_keep_a_stage_waiting_until_afterwards(void **state)
{
    (void)state;
    for (int thief_calls = 0; thief_calls < 2; thief_calls++) {
        MUCKLE_DEFER(pair_free) struct pair slow = { 0 };
        SCENE(s, KIND_PSK);
        THIEF(thief, thief_calls ? &s.bob : &s.alice, s.kind);

        pair_start(&slow, thief_calls ? &thief : &s.bob, thief_calls ? &s.alice : &thief);
        pair_carry_flights(&slow, 2);
        scene_connect(&s);
        pair_run(&slow);
        assert_refuses(thief_calls ? &slow.r : &slow.i, MUCKLE_ERR_SUPERSEDED, "another stage");
        assert_both_chains_go_on(&s);
    }
}

static void under_preferred_an_overtaken_stage_succeeds(void **state)
{
    (void)state;
    for (int last_message_arrives = 0; last_message_arrives < 2; last_message_arrives++) {
        MUCKLE_DEFER(pair_free) struct pair slow = { 0 };
        SCENE(s, KIND_PSK);

        scene_set_policies(&s, MUCKLE_REQUIRED, MUCKLE_PREFERRED);
        pair_start(&slow, &s.bob, &s.alice);
        pair_carry_flights(&slow, 2);
        scene_connect(&s);
        pair_carry_flights(&slow, 2);
        assert_true(end_accepted(&slow.r));
        if (last_message_arrives) {
            pair_run(&slow);
            assert_agreed(&slow, 1);
        }
        pair_free(&slow);
        assert_both_chains_go_on(&s);
    }
}

static void a_call_that_waits_for_its_qkd_key_takes_up_a_seed_that_comes_meanwhile(void **state)
{
    MUCKLE_DEFER(pair_free) struct pair slow = { 0 };
    SCENE(s, KIND_PSK);

    (void)state;
    pair_start(&slow, &s.bob, &s.alice);
    slow.i.stop_at = MUCKLE_NEED_QKD_KEY;
    pair_run(&slow);
    scene_connect(&s);
    slow.i.stop_at = MUCKLE_NEED_NOTHING;
    pair_run(&slow);
    assert_agreed(&slow, 1);
    assert_true(muckle_conn_stage(slow.i.conn)->sources & MUCKLE_SOURCE_STATE);
}

static void one_stage_afresh_mends_both_chains(void **state)
{
    (void)state;
    for (int run = 0; run < 2; run++) {
        SCENE(s, KIND_PSK);
        scene_set_policies(&s, MUCKLE_REQUIRED, MUCKLE_PREFERRED);
        scene_connect(&s);
        node_lose_state(run == 0 ? &s.alice : &s.bob);
        scene_connect(&s);
        assert_true(muckle_conn_stage(s.pair.r.conn)->afresh);
        scene_set_policies(&s, MUCKLE_REQUIRED, MUCKLE_REQUIRED);
        restart_both(&s);
        assert_thieves_are_refused(&s);
        assert_both_chains_go_on(&s);
    }
}

static void data_waits_for_the_receipt_to_be_stored_only_under_required(void **state)
{
    (void)state;
    for (int required = 0; required < 2; required++) {
        SCENE(s, KIND_PSK);
        scene_set_policies(&s, MUCKLE_REQUIRED, required ? MUCKLE_REQUIRED : MUCKLE_PREFERRED);
        stage_without_receipt(&s);
        s.pair.r.stop_at = MUCKLE_NEED_SAVE;
        end_send(&s.pair.i, "data");
        pair_run(&s.pair);
        assert_int_equal(muckle_conn_need(s.pair.r.conn), MUCKLE_NEED_SAVE);
        assert_got(&s.pair.r, required ? "" : "data");
        s.pair.r.stop_at = MUCKLE_NEED_NOTHING;
        pair_run(&s.pair);
        assert_got(&s.pair.r, "data");
        assert_int_equal(s.pair.r.saves, 2);
    }
}

static void a_receipt_that_cannot_be_stored_is_reported_and_the_connection_goes_on(void **state)
{
    muckle_error err;
    SCENE(s, KIND_PSK);

    (void)state;
    stage_without_receipt(&s);
    s.pair.r.stop_at = MUCKLE_NEED_STATE;
    assert_ok(muckle_conn_rekey(s.pair.i.conn));
    pair_run(&s.pair);
    muckle_conn_abort_stage(s.pair.r.conn, MUCKLE_ERR_IO, "the disk is full");
    assert_true(muckle_conn_take_stage_error(s.pair.r.conn, &err));
    assert_contains(err.text, "the disk is full");
    s.pair.r.stop_at = MUCKLE_NEED_NOTHING;
    pair_run(&s.pair);
    assert_agreed(&s.pair, 2);
    assert_int_equal(s.pair.r.saves, 2);
    restart_both(&s);
    assert_thieves_are_refused(&s);
}

static void a_displaced_thief_cannot_resume(void **state)
{
    SCENE(s, KIND_PSK);
    THIEF(thief, &s.alice, s.kind);
    struct node *nodes[] = { &s.alice, &s.bob, &thief };

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(nodes); at++)
        assert_ok(muckle_peer_set_resumption(nodes[at]->peer, 3600, NULL));
    scene_call_between(&s, &thief, &s.bob);
    pair_carry_flights(&s.pair, 4);
    end_run(&s.pair.i);
    assert_agreed(&s.pair, 1);
    scene_connect(&s);
    restart_both(&s);
    for (int real = 0; real < 2; real++) {
        scene_call_between(&s, real ? &s.alice : &thief, &s.bob);
        assert_ok(muckle_conn_resume(s.pair.i.conn, MUCKLE_RESUME_WITHOUT_QKD, NULL));
        pair_run(&s.pair);
        if (real)
            assert_agreed(&s.pair, 1);
        else
            assert_failed(&s.pair.r, MUCKLE_ERR_RESUMPTION, "");
    }
}

static void a_later_stage_has_its_receipt_too(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    scene_set_policies(&s, MUCKLE_REQUIRED, MUCKLE_PREFERRED);
    scene_connect(&s);
    node_lose_state(&s.bob);
    assert_ok(muckle_conn_rekey(s.pair.i.conn));
    pair_run(&s.pair);
    assert_agreed(&s.pair, 2);
    scene_set_policies(&s, MUCKLE_REQUIRED, MUCKLE_REQUIRED);
    restart_both(&s);
    assert_thieves_are_refused(&s);
}

static void a_receipt_that_is_not_due_is_fatal(void **state)
{
    (void)state;
    for (int to_responder = 0; to_responder < 2; to_responder++) {
        SCENE(s, KIND_PSK);
        scene_connect(&s);
        struct end *from = to_responder ? &s.pair.i : &s.pair.r;
        assert_ok(muckle_conn_put_record(from->conn, MUCKLE_RECORD_RECEIPT, MUCKLE_NO_BYTES));
        pair_run(&s.pair);
        assert_refuses(to_responder ? &s.pair.r : &s.pair.i, MUCKLE_ERR_MALFORMED, "kind 8 out of turn");
    }
}

static void set_extensions(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    MUCKLE_BUFFER extensions = from_hex(in->context);
    struct hello h = hello_read(hs->at + 1, muckle_buffer_bytes(body));

    h.extensions = muckle_buffer_bytes(&extensions);
    hello_rewrite(hs, h, body);
}

static void a_faulty_extension_is_refused(void **state)
{
    static struct {
        enum kind kind;
        size_t message;
        char hex[48];
    } cases[] = {
        { KIND_PSK, 1, "00100000" },             /* no flags */
        { KIND_PSK, 1, "0010000102" },           /* an unknown flag */
        { KIND_PSK, 1, "001000020100" },         /* a short offer */
        { KIND_PSK, 1, "00100001010010000101" }, /* twice */
        { KIND_PSK, 2, "0010000101" },           /* takes an offer that was not made */
        { KIND_PSK, 2, "0010000102" },           /* an unknown flag */
        { KIND_PSK, 2, "001000020000" },         /* too long */
        { KIND_PSK, 2, "0011000100" },           /* no receipt, though one is due */
        { KIND_RESUMPTION, 2, "0010000100" },    /* answers nothing */
        { KIND_PSK, 1, "00100001010011000100" }, /* binds no two states */
        { KIND_PSK, 2, "00100001000011000102" }, /* takes a former state that was not named */
        { KIND_PSK, 2, "00100001000011000108" }, /* an unknown flag for binding */
        { KIND_RESUMPTION, 2, "0011000100" },    /* binds nothing */
    };

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(cases); at++) {
        SCENE(s, cases[at].kind);
        struct insider in = { .message = cases[at].message, .edit = set_extensions, .context = cases[at].hex };
        scene_call(&s);
        insider_join(&in, sender_of(&s, in.message));
        pair_run(&s.pair);
        assert_refuses(receiver_of(&s, in.message), MUCKLE_ERR_MALFORMED, "is malformed");
    }
}

static void an_m1_without_the_extension_is_refused(void **state)
{
    static char none[] = "";
    struct insider in = { .message = 1, .edit = set_extensions, .context = none };
    SCENE(s, KIND_PSK);

    (void)state;
    scene_call(&s);
    insider_join(&in, &s.pair.i);
    pair_run(&s.pair);
    assert_refuses(&s.pair.r, MUCKLE_ERR_VERSION, "seeding");
}

#define CALLS 4

static unsigned roll(unsigned sides)
{
    uint8_t byte;

    dice_draw(&byte, 1);
    return byte % sides;
}

/* Runs an end up to its next save, or past it. */
static void nudge(struct pair *call, struct end *end)
{
    end->stop_at = roll(2) ? MUCKLE_NEED_SAVE : MUCKLE_NEED_NOTHING;
    pair_carry(call, end);
}

static void give_up(struct end *end)
{
    muckle_conn_abort(end->conn, MUCKLE_ERR_TIMEOUT, NULL);
    muckle_conn_output_taken(end->conn, SIZE_MAX);
}

static void crash(struct node *node, struct pair calls[CALLS])
{
    for (struct pair *call = calls; call < calls + CALLS; call++)
        if (call->i.conn != NULL)
            give_up(call->i.node == node ? &call->i : &call->r);
    node_restart(node);
}

/* The steps of proof/spin/chains.pml, at random and on the real code. */
static void no_order_of_calls_cuts_and_crashes_locks_the_peer_out(void **state)
{
    (void)state;
    dice_fix(1);
    for (unsigned walk = 0; walk < 300; walk++) {
        struct pair calls[CALLS] = { 0 };
        SCENE(s, KIND_PSK);
        struct node *nodes[] = { &s.alice, &s.bob };

        s.alice.version_1 = walk % 8 == 0;
        for (unsigned steps = 10 + roll(50); steps > 0; steps--) {
            struct pair *call = &calls[roll(CALLS)];
            unsigned what = roll(40), side = roll(2);
            if (call->i.conn == NULL || what == 0) {
                pair_free(call);
                pair_start(call, nodes[side], nodes[1 - side]);
            } else if (what == 1) {
                crash(nodes[side], calls);
            } else if (what == 2) {
                give_up(side ? &call->i : &call->r);
            } else {
                nudge(call, side ? &call->i : &call->r);
                nudge(call, side ? &call->r : &call->i);
            }
        }
        crash(nodes[roll(2)], calls);
        for (size_t at = 0; at < CALLS; at++)
            pair_free(&calls[at]);
        s.alice.version_1 = false;
        run_stage(nodes[walk % 2], nodes[1 - walk % 2], NULL);
        restart_both(&s);
        for (size_t at = 0; at < 2; at++)
            assert_true(nodes[at]->state->chains.outbound.len > 0 &&
                        nodes[at]->state->chains.inbound[MUCKLE_OLDER].len > 0);
        assert_both_chains_go_on(&s);
    }
    dice_use(NULL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_stage_shuts_the_thief_out_in_both_directions),
        cmocka_unit_test(version_1_seeds_too),
        cmocka_unit_test(without_the_receipt_the_responder_offers_the_seed),
        cmocka_unit_test(an_offer_proves_nothing_before_the_stage_has),
        cmocka_unit_test(the_next_stage_makes_up_for_a_lost_receipt),
        cmocka_unit_test(early_data_is_no_receipt),
        cmocka_unit_test(a_thief_cannot_keep_a_stage_waiting_until_afterwards),
        cmocka_unit_test(under_preferred_an_overtaken_stage_succeeds),
        cmocka_unit_test(a_call_that_waits_for_its_qkd_key_takes_up_a_seed_that_comes_meanwhile),
        cmocka_unit_test(one_stage_afresh_mends_both_chains),
        cmocka_unit_test(data_waits_for_the_receipt_to_be_stored_only_under_required),
        cmocka_unit_test(a_receipt_that_cannot_be_stored_is_reported_and_the_connection_goes_on),
        cmocka_unit_test(a_displaced_thief_cannot_resume),
        cmocka_unit_test(a_later_stage_has_its_receipt_too),
        cmocka_unit_test(a_receipt_that_is_not_due_is_fatal),
        cmocka_unit_test(a_faulty_extension_is_refused),
        cmocka_unit_test(an_m1_without_the_extension_is_refused),
        cmocka_unit_test(no_order_of_calls_cuts_and_crashes_locks_the_peer_out),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* An old copy of a node is refused, and a node that lost its state or came back from a backup is let in by one reset.
 */
#include "support/insider.h"

#include <stdio.h>

#define LOST "has lost its state"
#define BACKUP "came back from a backup"

static struct node *node_at(struct scene *s, unsigned bit)
{
    return bit & 1 ? &s->bob : &s->alice;
}

/* Each bit of `directions` says who calls. */
static void run_stages(struct scene *s, unsigned count, unsigned directions)
{
    pair_free(&s->pair);
    for (; count > 0; count--, directions >>= 1)
        run_stage(node_at(s, directions), node_at(s, ~directions), NULL);
}

static void restore(struct node *node, const struct node *backup)
{
    muckle_buffer_free(&node->disk);
    muckle_put(&node->disk, muckle_buffer_bytes(&backup->disk));
    node_restart(node);
}

static void reset(struct node *node)
{
    muckle_state_reset(node->state);
    muckle_buffer_free(&node->disk);
    node->disk = node_state_bytes(node);
    node_restart(node);
}

/* In both directions, both ends name the same node and cause, and neither changes its state. */
static void assert_named(struct scene *s, struct node *node, struct node *other, const char *cause)
{
    char here[80], there[80];

    snprintf(here, sizeof here, "this node, '%s', %s", node->name, cause);
    snprintf(there, sizeof there, "'%s' %s", node->name, cause);
    for (int calls = 0; calls < 2; calls++) {
        scene_call_between(s, calls ? node : other, calls ? other : node);
        struct outcome outcome = scene_attack(s, NULL, NULL);
        assert_false(outcome.initiator_accepted || outcome.responder_accepted);
        assert_refuses(calls ? &s->pair.i : &s->pair.r, MUCKLE_ERR_CONTINUITY, here);
        assert_refuses(calls ? &s->pair.r : &s->pair.i, MUCKLE_ERR_CONTINUITY, there);
    }
    pair_free(&s->pair);
}

static void assert_shut_out(struct node *copy, struct node *victim)
{
    for (int old = 0; old < 2; old++) {
        copy->version_1 = old;
        assert_false(meet(copy, victim));
        assert_false(meet(victim, copy));
    }
    copy->version_1 = false;
}

static void an_old_copy_is_refused_after_any_two_stages(void **state)
{
    (void)state;
    for (unsigned run = 0; run < 32; run++) {
        SCENE(s, KIND_PSK);
        run_stages(&s, 2, run >> 3);
        COPY(copy, node_at(&s, run), s.kind);
        run_stages(&s, 2, run >> 1);
        restart_both(&s);
        assert_shut_out(&copy, node_at(&s, ~run));
        reset(&copy);
        assert_shut_out(&copy, node_at(&s, ~run));
        assert_both_chains_go_on(&s);
    }
}

static void an_old_copy_cannot_resume(void **state)
{
    (void)state;
    for (int restarts = 0; restarts < 2; restarts++) {
        SCENE(s, KIND_RESUMPTION);
        COPY(copy, &s.alice, s.kind);
        run_stages(&s, 2, 0);
        if (restarts)
            restart_both(&s);
        else
            test_now += 60;
        scene_call_between(&s, &copy, &s.bob);
        pair_run(&s.pair);
        assert_refuses(&s.pair.r, MUCKLE_ERR_RESUMPTION, "");
        scene_connect(&s);
    }
}

static void a_stage_takes_in_the_other_chain(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    run_stages(&s, 2, 0);
    scene_call_between(&s, &s.bob, &s.alice);
    pair_carry_flights(&s.pair, 2);
    s.pair.i.conn->handshake->continuity.chains.inbound[MUCKLE_NEWER].bytes[0] ^= 1;
    pair_run(&s.pair);
    assert_refuses(&s.pair.i, MUCKLE_ERR_AUTH, "does not decrypt");
}

static void one_reset_lets_in_a_node_that_lost_its_state_or_is_a_backup(void **state)
{
    (void)state;
    for (unsigned run = 0; run < 3 * 8; run++) {
        SCENE(s, (enum kind)(run / 8));
        struct node *node = node_at(&s, run), *other = node_at(&s, ~run);
        run_stages(&s, 1, 0);
        COPY(backup, node, s.kind);
        run_stages(&s, 2, 0);
        COPY(of_other, other, s.kind);
        if (run & 2)
            restore(node, &backup);
        else
            node_lose_state(node);
        assert_named(&s, node, other, run & 2 ? BACKUP : LOST);

        reset(other);
        assert_true((run & 4 ? run_stage(node, other, NULL) : run_stage(other, node, NULL)).afresh == !!(run & 2));
        restart_both(&s);
        reset(&of_other);
        assert_shut_out(&of_other, node);
        assert_shut_out(&backup, other);
        assert_both_chains_go_on(&s);
    }
}

static void a_backup_of_the_stage_before_just_goes_on(void **state)
{
    (void)state;
    for (unsigned run = 0; run < 4; run++) {
        SCENE(s, KIND_PSK);
        run_stages(&s, 2, 0);
        COPY(backup, node_at(&s, run), s.kind);
        run_stages(&s, 1, 0);
        restore(node_at(&s, run), &backup);
        run_stages(&s, 1, run >> 1);
        assert_both_chains_go_on(&s);
    }
}

static void a_backup_serves_for_a_month_and_more_than_once(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    run_stages(&s, 2, 0);
    COPY(backup, &s.bob, s.kind);
    for (int day = 1; day <= 40; day++) {
        test_now += TEST_DAY;
        run_stages(&s, 2, 0);
        if (day != 1 && day != 29)
            continue;
        restore(&s.bob, &backup);
        reset(&s.alice);
        assert_true(meet(&s.alice, &s.bob));
    }
    restore(&s.bob, &backup);
    scene_call(&s);
    pair_run(&s.pair);
    assert_refuses(&s.pair.i, MUCKLE_ERR_CONTINUITY, "'muckle reset alice' there");
    reset(&s.alice);
    assert_false(meet(&s.alice, &s.bob));
    reset(&s.bob);
    assert_true(meet(&s.alice, &s.bob));
}

/* Copies of both nodes can run any number of stages with each other, and so make any token. */
static void copies_of_both_nodes_get_no_further_with_tokens(void **state)
{
    (void)state;
    for (int a_day_later = 0; a_day_later < 2; a_day_later++) {
        SCENE(s, KIND_PSK);
        run_stages(&s, 2, 0);
        COPY(alice, &s.alice, s.kind);
        COPY(bob, &s.bob, s.kind);
        for (int stages = 0; stages < 5; stages++)
            run_stage(&alice, &bob, NULL);
        reset(&alice);
        test_now += a_day_later ? TEST_DAY : 0;
        run_stages(&s, 2, 0);
        if (a_day_later)
            restart_both(&s);
        assert_shut_out(&alice, &s.bob);
    }
}

static void a_reset_at_the_wrong_end_is_named_and_opens_nothing_at_the_other(void **state)
{
    SCENE(s, KIND_KEM);

    (void)state;
    run_stages(&s, 3, 0);
    restart_both(&s);
    reset(&s.alice);
    assert_named(&s, &s.alice, &s.bob, LOST);
}

static void a_new_root_for_the_peer_lets_it_start_afresh_once(void **state)
{
    (void)state;
    for (unsigned run = 0; run < 4; run++) {
        SCENE(s, KIND_KEM);
        run_stages(&s, 2, 0);
        muckle_credentials_free(&s.bob.credentials);
        s.bob.credentials = test_credentials("bob", NULL);
        scene_configure(&s.bob, s.kind);
        COPY(stateless, &s.bob, s.kind);
        node_lose_state(&stateless);
        assert_shut_out(&stateless, &s.alice);
        if (run & 1)
            node_lose_state(&s.bob);

        node_configure(&s.alice); /* with the root of bob's new certificate alone */
        assert_ok(muckle_peer_set_suite(s.alice.peer, "ML-KEM-512", NULL, NULL, NULL));
        muckle_stage stage = run_stage(node_at(&s, run >> 1), node_at(&s, ~run >> 1), NULL);
        assert_int_equal(stage.afresh, run & 1);
        assert_shut_out(&stateless, &s.alice);
        assert_both_chains_go_on(&s);
    }
}

static void a_missing_crl_is_no_new_root(void **state)
{
    SCENE(s, KIND_KEM);
    struct muckle_subject subject = { .name = "Revoking Root", .dates = { TEST_EPOCH - 1, TEST_EPOCH + TEST_DAY } };
    MUCKLE_DEFER(muckle_credentials_free) struct muckle_credentials root = { 0 };

    (void)state;
    COPY(stateless, &s.bob, s.kind);
    assert_ok(muckle_make_revoking_ca(&root, NULL, &subject, MUCKLE_CRL_NEEDED, NULL));
    muckle_credentials_free(&s.bob.credentials);
    assert_ok(muckle_make_node(&s.bob.credentials, &root,
                               &(struct muckle_subject){ .name = "bob", .dates = subject.dates }, NULL));
    scene_configure(&s.bob, s.kind);
    assert_ok(muckle_config_add_roots(s.alice.config, root.cert.data, root.cert.len, NULL));
    assert_ok(muckle_config_allow_missing_crls(s.alice.config, NULL));
    run_stages(&s, 2, 0);
    scene_configure(&s.alice, s.kind);
    assert_ok(muckle_config_add_roots(s.alice.config, root.cert.data, root.cert.len, NULL));
    assert_shut_out(&stateless, &s.alice);
}

static void a_chain_that_parted_under_version_1_is_repaired(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    s.bob.version_1 = true;
    run_stages(&s, 2, 0);
    COPY(backup, &s.alice, s.kind);
    run_stages(&s, 3, 7);
    restore(&s.alice, &backup);
    run_stages(&s, 1, 0);
    s.bob.version_1 = false;
    assert_false(run_stage(&s.alice, &s.bob, NULL).afresh);
    restart_both(&s);
    assert_both_chains_go_on(&s);
}

static void a_node_that_a_copy_has_displaced_needs_a_restart_too(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    run_stages(&s, 2, 0);
    COPY(copy, &s.bob, s.kind);
    for (int stages = 0; stages < 3; stages++)
        run_stage(&copy, &s.alice, NULL);
    reset(&s.alice);
    scene_call(&s);
    pair_run(&s.pair);
    assert_refuses(&s.pair.i, MUCKLE_ERR_CONTINUITY, "restart");
    assert_refuses(&s.pair.r, MUCKLE_ERR_CONTINUITY, "restart");
    restart_both(&s);
    scene_connect(&s);
}

static void an_initiator_that_refuses_sends_no_early_data(void **state)
{
    SCENE(s, KIND_KEM);

    (void)state;
    run_stages(&s, 1, 0);
    node_lose_state(&s.bob);
    scene_call(&s);
    assert_ok(muckle_conn_allow_early_data(s.pair.i.conn));
    pair_carry_flights(&s.pair, 5);
    assert_false(muckle_conn_status(s.pair.i.conn) & MUCKLE_CAN_SEND);
}

static void an_m1_that_two_stages_have_overtaken_blames_nobody(void **state)
{
    SCENE(s, KIND_PSK);
    MUCKLE_DEFER(pair_free) struct pair slow = { 0 };

    (void)state;
    for (unsigned meanwhile = 1; meanwhile <= 2; meanwhile++) {
        run_stages(&s, 2, 0);
        pair_free(&slow);
        pair_start(&slow, &s.bob, &s.alice);
        pair_carry_flights(&slow, 1);
        run_stages(&s, meanwhile, 0);
        pair_run(&slow);
        if (meanwhile == 1)
            assert_agreed(&slow, 1);
        else
            assert_refuses(&slow.i, MUCKLE_ERR_SUPERSEDED, "");
    }
    pair_free(&slow);
    assert_both_chains_go_on(&s);
}

static void say_yes(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    (void)in;
    (void)hs;
    assert_int_equal(body->data[2], 1);
    body->data[2] = 0;
}

static void the_mac_covers_the_refusal(void **state)
{
    SCENE(s, KIND_PSK);
    struct insider in = { .message = 4, .edit = say_yes };

    (void)state;
    run_stages(&s, 1, 0);
    node_lose_state(&s.bob);
    scene_call(&s);
    insider_join(&in, &s.pair.i);
    pair_run(&s.pair);
    assert_refuses(&s.pair.r, MUCKLE_ERR_AUTH, "the MAC in m4 is wrong");
}

static void no_alert_in_the_clear_advises_a_reset(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    for (uint8_t code = 0; code < 32; code++) {
        const uint8_t alert[] = { MUCKLE_FRAME_ALERT, 0, 0, 1, code };
        scene_call(&s);
        end_run(&s.pair.i);
        deliver(&s.pair.i, MUCKLE_ARRAY(alert));
        end_run(&s.pair.i);
        assert_contains(muckle_conn_error(s.pair.i.conn)->text, "unverified");
        assert_null(strstr(muckle_conn_error(s.pair.i.conn)->text, "reset"));
    }
}

static void a_peer_that_is_not_authenticated_gets_no_reset_advised(void **state)
{
    SCENE(s, KIND_KEM);

    (void)state;
    run_stages(&s, 1, 0);
    node_lose_state(&s.bob);
    s.bob.version_1 = true;
    for (unsigned run = 0; run < 2; run++) {
        scene_call_between(&s, node_at(&s, run), node_at(&s, ~run));
        pair_run(&s.pair);
        const struct end *alice = run == 0 ? &s.pair.i : &s.pair.r;
        assert_failed(alice, MUCKLE_ERR_CONTINUITY, "unverified");
        assert_null(strstr(muckle_conn_error(alice->conn)->text, "reset"));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_old_copy_is_refused_after_any_two_stages),
        cmocka_unit_test(an_old_copy_cannot_resume),
        cmocka_unit_test(a_stage_takes_in_the_other_chain),
        cmocka_unit_test(one_reset_lets_in_a_node_that_lost_its_state_or_is_a_backup),
        cmocka_unit_test(a_backup_of_the_stage_before_just_goes_on),
        cmocka_unit_test(a_backup_serves_for_a_month_and_more_than_once),
        cmocka_unit_test(copies_of_both_nodes_get_no_further_with_tokens),
        cmocka_unit_test(a_reset_at_the_wrong_end_is_named_and_opens_nothing_at_the_other),
        cmocka_unit_test(a_new_root_for_the_peer_lets_it_start_afresh_once),
        cmocka_unit_test(a_missing_crl_is_no_new_root),
        cmocka_unit_test(a_chain_that_parted_under_version_1_is_repaired),
        cmocka_unit_test(a_node_that_a_copy_has_displaced_needs_a_restart_too),
        cmocka_unit_test(an_initiator_that_refuses_sends_no_early_data),
        cmocka_unit_test(an_m1_that_two_stages_have_overtaken_blames_nobody),
        cmocka_unit_test(the_mac_covers_the_refusal),
        cmocka_unit_test(no_alert_in_the_clear_advises_a_reset),
        cmocka_unit_test(a_peer_that_is_not_authenticated_gets_no_reset_advised),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

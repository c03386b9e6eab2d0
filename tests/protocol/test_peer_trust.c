/* Roots and CRLs for one peer, and a stage that is judged again when its connection is gone. */
#include "support/pair.h"

#include "protocol/kept.h"

static const struct muckle_dates month = { TEST_EPOCH - TEST_DAY, TEST_EPOCH + 30 * TEST_DAY };

/* A root that is not test_root(). */
static const struct muckle_credentials *other_root(void)
{
    static struct muckle_credentials kept;

    if (kept.cert.len == 0)
        assert_ok(muckle_make_ca(&kept, NULL, &(struct muckle_subject){ .name = "Other", .dates = month }, NULL));
    return &kept;
}

static void trust_for_peer(struct node *node, const struct muckle_credentials *root)
{
    assert_ok(muckle_peer_add_roots(node->peer, root->cert.data, root->cert.len, NULL));
}

static void move_under_other_root(struct node *node)
{
    struct muckle_subject subject = { .name = node->name, .dates = month };

    muckle_credentials_free(&node->credentials);
    assert_ok(muckle_make_node(&node->credentials, other_root(), &subject, NULL));
    node_configure(node);
}

static void a_peers_root_vouches_for_it_and_for_no_other(void **state)
{
    MUCKLE_DEFER(node_free) struct node carol;
    muckle_peer *peer;
    WORLD(w, "kem");

    (void)state;
    node_start(&carol, "carol", "bob", "kem", NULL);
    move_under_other_root(&w.alice);
    move_under_other_root(&carol);
    trust_for_peer(&w.bob, other_root());
    assert_ok(muckle_config_add_peer(w.bob.config, "carol", &peer, NULL));
    assert_ok(muckle_peer_set_qkd(peer, MUCKLE_REQUIRED, "bob", "carol", NULL));
    run_stage(&w.alice, &w.bob, NULL);
    run_stage(&w.bob, &w.alice, NULL);

    w.bob.peer_name = "carol";
    node_lose_state(&w.bob);
    pair_start(&w.pair, &carol, &w.bob);
    pair_run(&w.pair);
    assert_failed(&w.pair.r, MUCKLE_ERR_UNTRUSTED, "Other");
}

static void a_peers_root_must_still_give_the_peers_name(void **state)
{
    struct muckle_subject subject = { .name = "carol", .dates = month };
    MUCKLE_CREDENTIALS carol = { 0 };
    MUCKLE_CHAIN chain = { 0 };
    WORLD(w, "kem");

    (void)state;
    assert_ok(muckle_make_node(&carol, other_root(), &subject, NULL));
    assert_ok(muckle_chain_load(&chain, muckle_buffer_bytes(&carol.cert), NULL));
    trust_for_peer(&w.bob, other_root());
    for (int again = 0; again < 2; again++) {
        struct muckle_standing standing = { .mode = MUCKLE_MODE_KEM, .chain = chain };
        assert_int_equal(muckle_peer_recheck(w.bob.peer, &standing, test_now, NULL), MUCKLE_ERR_WRONG_PEER);
    }
}

static void the_nodes_roots_do_not_vouch_for_a_peer_that_has_its_own(void **state)
{
    WORLD(w, "kem");

    (void)state;
    assert_ok(muckle_peer_set_resumption(w.alice.peer, 60, NULL));
    assert_ok(muckle_peer_set_resumption(w.bob.peer, 60, NULL));
    world_connect(&w);
    node_configure(&w.bob);
    assert_ok(muckle_peer_set_resumption(w.bob.peer, 60, NULL));
    assert_ok(
        muckle_peer_add_certificates(w.bob.peer, w.alice.credentials.cert.data, w.alice.credentials.cert.len, NULL));
    trust_for_peer(&w.bob, other_root());
    assert_int_equal(muckle_conn_set_config(w.pair.r.conn, w.bob.config, test_now), MUCKLE_ERR_UNTRUSTED);

    world_connect(&w);
    assert_failed(&w.pair.r, MUCKLE_ERR_UNTRUSTED, "not trusted");
    world_call(&w);
    assert_ok(muckle_conn_resume(w.pair.i.conn, MUCKLE_RESUME_WITHOUT_QKD, NULL));
    pair_run(&w.pair);
    assert_failed(&w.pair.r, MUCKLE_ERR_UNTRUSTED, "not trusted");
}

static void two_roots_stand_side_by_side_and_the_stage_names_its_leaf(void **state)
{
    WORLD(w, "kem");

    (void)state;
    trust_for_peer(&w.bob, test_root());
    trust_for_peer(&w.bob, other_root());
    for (int card = 0; card < 2; card++) {
        MUCKLE_CHAIN chain = { 0 };
        assert_ok(muckle_chain_load(&chain, muckle_buffer_bytes(&w.alice.credentials.cert), NULL));
        world_connect(&w);
        assert_agreed(&w.pair, 1);
        assert_memory_equal(muckle_conn_peer_leaf(w.pair.r.conn), &chain.certs[0]->digest, MUCKLE_HASH_LEN);
        move_under_other_root(&w.alice);
    }
}

static void a_chain_that_passed_still_expires(void **state)
{
    WORLD(w, "kem");

    (void)state;
    trust_for_peer(&w.alice, test_root());
    run_stage(&w.alice, &w.bob, NULL);
    test_now += 31 * TEST_DAY;
    world_connect(&w);
    assert_failed(&w.pair.i, MUCKLE_ERR_EXPIRED, "bob");
}

static void a_crl_of_the_peer_or_of_the_node_revokes_under_either_root(void **state)
{
    WORLD(w, "kem");
    MUCKLE_BUFFER crl = test_crl(&w.alice.credentials.cert);

    (void)state;
    for (unsigned run = 0; run < 4; run++) {
        node_configure(&w.bob);
        assert_ok(run & 1 ? muckle_peer_add_crls(w.bob.peer, crl.data, crl.len, NULL)
                          : muckle_config_add_crls(w.bob.config, crl.data, crl.len, NULL));
        if (run & 2)
            trust_for_peer(&w.bob, test_root());
        world_connect(&w);
        assert_failed(&w.pair.r, MUCKLE_ERR_REVOKED, "alice");
    }
}

static void a_node_needs_no_root_of_its_own_and_a_bad_file_adds_nothing(void **state)
{
    WORLD(w, "kem");
    const struct muckle_credentials *own = &w.bob.credentials;
    muckle_error err;

    (void)state;
    muckle_config_free(w.bob.config);
    assert_ok(muckle_config_new(&w.bob.config, "bob", NULL));
    assert_ok(
        muckle_config_add_identity(w.bob.config, own->cert.data, own->cert.len, own->key.data, own->key.len, NULL));
    assert_ok(muckle_config_add_peer(w.bob.config, "alice", &w.bob.peer, NULL));
    assert_ok(muckle_peer_set_qkd(w.bob.peer, MUCKLE_REQUIRED, "bob", "alice", NULL));
    assert_int_equal(muckle_peer_add_roots(w.bob.peer, own->cert.data, own->cert.len, &err), MUCKLE_ERR_CERTIFICATE);
    assert_contains(err.text, "is not a root");
    assert_int_equal(muckle_config_check(w.bob.config, &err), MUCKLE_ERR_CONFIG);
    assert_contains(err.text, "no root is trusted");
    trust_for_peer(&w.bob, test_root());
    run_stage(&w.alice, &w.bob, NULL);
    assert_int_equal(muckle_peer_add_roots(w.bob.peer, own->cert.data, own->cert.len, NULL), MUCKLE_ERR_USAGE);
}

static void a_kept_stage_is_judged_as_its_connection_would_be(void **state)
{
    MUCKLE_DEFER(muckle_kept_stage_clear) struct muckle_kept_stage kept = { 0 };
    muckle_error err;
    WORLD(w, "kem");
    MUCKLE_BUFFER crl = test_crl(&w.alice.credentials.cert);

    (void)state;
    assert_ok(muckle_peer_set_remember(w.bob.peer, false, NULL));
    assert_int_equal(muckle_kept_stage_check(&kept, w.bob.config, test_now, NULL), MUCKLE_ERR_USAGE);
    world_connect(&w);
    muckle_kept_stage_take(&kept, w.pair.r.conn);
    pair_free(&w.pair);

    node_configure(&w.bob);
    assert_ok(muckle_kept_stage_check(&kept, w.bob.config, test_now, NULL));
    assert_int_equal(muckle_kept_stage_check(&kept, w.bob.config, test_now + 31 * TEST_DAY, NULL), MUCKLE_ERR_EXPIRED);
    assert_int_equal(muckle_kept_stage_check(&kept, w.alice.config, test_now, NULL), MUCKLE_ERR_CONFIG);
    node_configure(&w.bob);
    assert_ok(muckle_peer_set_modes(w.bob.peer, "psk", NULL));
    assert_int_equal(muckle_kept_stage_check(&kept, w.bob.config, test_now, NULL), MUCKLE_ERR_SUITE);
    node_configure(&w.bob);
    assert_ok(muckle_config_add_crls(w.bob.config, crl.data, crl.len, NULL));
    assert_int_equal(muckle_kept_stage_check(&kept, w.bob.config, test_now, &err), MUCKLE_ERR_REVOKED);
    assert_contains(err.text, "alice");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_peers_root_vouches_for_it_and_for_no_other),
        cmocka_unit_test(a_peers_root_must_still_give_the_peers_name),
        cmocka_unit_test(the_nodes_roots_do_not_vouch_for_a_peer_that_has_its_own),
        cmocka_unit_test(two_roots_stand_side_by_side_and_the_stage_names_its_leaf),
        cmocka_unit_test(a_chain_that_passed_still_expires),
        cmocka_unit_test(a_crl_of_the_peer_or_of_the_node_revokes_under_either_root),
        cmocka_unit_test(a_node_needs_no_root_of_its_own_and_a_bad_file_adds_nothing),
        cmocka_unit_test(a_kept_stage_is_judged_as_its_connection_would_be),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Pre-distributed certificates: the bytes they save, and the checks they must not. */
#include "support/pair.h"

#include <stdio.h>

static void know(struct node *node, const struct muckle_buffer *certificates)
{
    assert_ok(muckle_peer_add_certificates(node->peer, certificates->data, certificates->len, NULL));
}

static size_t first_stage_bytes(struct world *w, const char *kem, const struct muckle_buffer *alice_knows,
                                const struct muckle_buffer *bob_knows)
{
    struct node *nodes[] = { &w->alice, &w->bob };
    size_t bytes;

    for (size_t at = 0; at < 2; at++) {
        node_configure(nodes[at]);
        node_lose_state(nodes[at]);
        assert_ok(muckle_peer_set_suite(nodes[at]->peer, kem, NULL, NULL, NULL));
        if (alice_knows != NULL)
            know(nodes[at], at == 0 ? alice_knows : bob_knows);
    }
    run_stage(&w->alice, &w->bob, &bytes);
    return bytes;
}

static void bytes_stay_within_the_papers_figures(void **state)
{
    static const struct {
        const char *kem;
        size_t paper;
    } rows[] = {
        { "ML-KEM-512", 29200 },
        { "ML-KEM-768", 31300 },
        { "ML-KEM-1024", 33900 },
        { "HQC-128", 44500 },
        { "HQC-256", 89400 },
        { "FrodoKEM-640-SHAKE", 82500 },
        { "FrodoKEM-976-SHAKE", 118600 },
        { "FrodoKEM-1344-SHAKE", 153900 },
    };

    (void)state;
    for (size_t row = 0; row < MUCKLE_COUNT(rows); row++) {
        const struct muckle_kem *kem = muckle_kem_by_name(muckle_text(rows[row].kem));
        const struct muckle_buffer *intermediate = &test_intermediate()->cert;
        MUCKLE_DEFER(world_free) struct world w;
        size_t remembered;

        world_start(&w, "kem", kem->name);
        size_t full = first_stage_bytes(&w, kem->name, NULL, NULL);
        node_restart(&w.alice);
        node_restart(&w.bob);
        run_stage(&w.alice, &w.bob, &remembered);
        size_t partly = first_stage_bytes(&w, kem->name, intermediate, intermediate);
        size_t known = first_stage_bytes(&w, kem->name, &w.bob.credentials.cert, &w.alice.credentials.cert);
        printf("%s: %zu bytes with full chains, %zu with the intermediate known, %zu with the peer known\n", kem->name,
               full, partly, known);
        assert_in_range(full, 0, rows[row].paper + 2000);
        assert_in_range(partly, 0, full - 14800);
        assert_in_range(known, 0, kem->pk_len + 3 * kem->ct_len + 1300);
        assert_in_range(remembered, known - 100, known + 100); /* a receipt in one, and tokens in the other */
    }
}

static void a_renewed_certificate_costs_bytes_once(void **state)
{
    size_t known, renewed, again;
    WORLD(w, "kem");

    (void)state;
    run_stage(&w.alice, &w.bob, NULL);
    run_stage(&w.alice, &w.bob, NULL);
    run_stage(&w.alice, &w.bob, &known);
    muckle_credentials_free(&w.bob.credentials);
    w.bob.credentials = test_credentials("bob", NULL);
    node_configure(&w.bob);
    run_stage(&w.alice, &w.bob, &renewed);
    run_stage(&w.alice, &w.bob, &again);
    assert_in_range(renewed, known + 5000, known + 7000);
    assert_int_equal(again, known);
}

static void a_known_certificate_still_expires(void **state)
{
    WORLD(w, "kem");

    (void)state;
    world_connect(&w);
    test_now += 31 * TEST_DAY;
    assert_ok(muckle_conn_rekey(w.pair.i.conn));
    pair_run(&w.pair);
    assert_failed(&w.pair.i, MUCKLE_ERR_EXPIRED, "bob");
    world_connect(&w);
    assert_failed(&w.pair.i, MUCKLE_ERR_EXPIRED, "bob");
}

static void revoke_alice(struct world *w)
{
    MUCKLE_BUFFER crl = test_crl(&w->alice.credentials.cert);

    node_configure(&w->bob);
    assert_ok(muckle_config_add_crls(w->bob.config, crl.data, crl.len, NULL));
}

static void a_known_certificate_is_still_revoked(void **state)
{
    WORLD(w, "signature");

    (void)state;
    run_stage(&w.alice, &w.bob, NULL);
    revoke_alice(&w);
    know(&w.bob, &w.alice.credentials.cert);
    world_connect(&w);
    assert_failed(&w.pair.r, MUCKLE_ERR_REVOKED, "alice");
    assert_failed(&w.pair.i, MUCKLE_ERR_REVOKED, "revoked");
}

static void a_new_configuration_applies_at_any_point(void **state)
{
    WORLD(w, "kem");

    (void)state;
    for (size_t run = 0; run < 14; run++) {
        bool revoked = run % 2;
        node_configure(&w.bob);
        world_call(&w);
        pair_carry_flights(&w.pair, run / 2);
        if (revoked)
            revoke_alice(&w);
        else
            node_configure(&w.bob);
        muckle_conn_set_config(w.pair.r.conn, w.bob.config, test_now);
        pair_run(&w.pair);
        if (revoked)
            assert_failed(&w.pair.r, MUCKLE_ERR_REVOKED, "alice");
        else
            assert_agreed(&w.pair, 1);
    }
}

static void a_removed_peer_or_changed_psk_ends_the_connection(void **state)
{
    static const uint8_t other_psk[32] = { 1 };
    WORLD(w, "psk");

    (void)state;
    world_connect(&w);
    node_configure(&w.alice);
    assert_ok(muckle_peer_set_psk(w.alice.peer, other_psk, sizeof other_psk, NULL));
    muckle_conn_set_config(w.pair.i.conn, w.alice.config, test_now);
    assert_failed(&w.pair.i, MUCKLE_ERR_AUTH, "PSK");

    w.bob.peer_name = "carol";
    node_configure(&w.bob);
    muckle_conn_set_config(w.pair.r.conn, w.bob.config, test_now);
    assert_failed(&w.pair.r, MUCKLE_ERR_UNKNOWN_PEER, "alice");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(bytes_stay_within_the_papers_figures),
        cmocka_unit_test(a_renewed_certificate_costs_bytes_once),
        cmocka_unit_test(a_known_certificate_still_expires),
        cmocka_unit_test(a_known_certificate_is_still_revoked),
        cmocka_unit_test(a_new_configuration_applies_at_any_point),
        cmocka_unit_test(a_removed_peer_or_changed_psk_ends_the_connection),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

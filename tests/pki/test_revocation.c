#include "pki/fixture.h"

/* Takes the CRLs over. */
static muckle_result verify_alice(struct muckle_buffer crls)
{
    MUCKLE_BUFFER file = crls;

    return verify(BYTES(root.cert), BYTES(file), BYTES(alice.cert), "alice");
}

static X509_CRL *empty_draft(const struct muckle_credentials *issuer)
{
    MUCKLE_BUFFER crl = new_crl(issuer, MUCKLE_NO_BYTES, ALWAYS);

    return crl_draft_of(BYTES(crl));
}

static void a_crl_stops_what_it_lists_and_nothing_else(void **state)
{
    MUCKLE_CREDENTIALS bob = new_node(&ca, "bob", ALWAYS), other = new_ca(NULL, "Other", ALWAYS);
    (void)state;

    assert_passes(verify_alice(new_crl(&ca, BYTES(bob.cert), ALWAYS)));
    assert_passes(verify_alice(new_crl(&root, MUCKLE_NO_BYTES, ALWAYS)));
    assert_passes(verify_alice(new_crl(&other, MUCKLE_NO_BYTES, (struct muckle_dates){ 0, 1 })));
    assert_fails(verify_alice(new_crl(&ca, BYTES(alice.cert), ALWAYS)), MUCKLE_ERR_REVOKED, "leaf certificate 'alice'");
    assert_fails(verify_alice(new_crl(&root, BYTES(ca.cert), ALWAYS)), MUCKLE_ERR_REVOKED,
                 "intermediate certificate 'CA' was revoked");
}

static void another_crl_does_not_undo_a_revocation(void **state)
{
    MUCKLE_BUFFER listing = new_crl(&ca, BYTES(alice.cert), ALWAYS);
    struct muckle_buffer all = new_crl(&ca, MUCKLE_NO_BYTES, ALWAYS);
    MUCKLE_BUFFER later = new_crl(&ca, MUCKLE_NO_BYTES, (struct muckle_dates){ NOW, NOW });
    (void)state;

    muckle_put(&all, BYTES(listing));
    muckle_put(&all, BYTES(later));
    assert_fails(verify_alice(all), MUCKLE_ERR_REVOKED, "alice");
}

static void a_bad_crl_fails_closed(void **state)
{
    MUCKLE_CREDENTIALS stranger = new_ca(NULL, "CA", ALWAYS);
    (void)state;

    for (int i = 0; i < 2; i++) {
        const struct muckle_credentials *issuer = i == 0 ? &root : &ca;
        assert_passes(verify_alice(sealed_crl(empty_draft(issuer), issuer, issuer)));
        assert_fails(verify_alice(sealed_crl(empty_draft(issuer), issuer, NULL)), MUCKLE_ERR_UNTRUSTED,
                     "no post-quantum signature");
        assert_fails(verify_alice(sealed_crl(empty_draft(issuer), issuer, &stranger)), MUCKLE_ERR_UNTRUSTED,
                     "wrong post-quantum signature");
        assert_fails(verify_alice(sealed_crl(empty_draft(issuer), &stranger, issuer)), MUCKLE_ERR_UNTRUSTED,
                     "has a wrong signature");
        assert_fails(verify_alice(new_crl(issuer, MUCKLE_NO_BYTES, (struct muckle_dates){ 0, NOW - 1 })),
                     MUCKLE_ERR_EXPIRED, i == 0 ? "CRL of 'Root' expired" : "CRL of 'CA' expired");
        assert_fails(verify_alice(new_crl(issuer, MUCKLE_NO_BYTES, (struct muckle_dates){ NOW + 1, NOW + 2 })),
                     MUCKLE_ERR_EXPIRED, "not valid before");
    }
    assert_fails(verify_alice(new_crl(&stranger, MUCKLE_NO_BYTES, ALWAYS)), MUCKLE_ERR_UNTRUSTED, "CRL of 'CA'");
}

static void a_bad_crl_shows_at_load_in_either_order_and_adds_nothing(void **state)
{
    MUCKLE_BUFFER forged = sealed_crl(empty_draft(&root), &root, &ca), both = new_crl(&ca, BYTES(alice.cert), ALWAYS);
    MUCKLE_BUFFER classical = sealed_crl(empty_draft(&ca), &ca, NULL);
    MUCKLE_TRUST *roots_first = trust_in(BYTES(root.cert)), *crls_first = NULL;
    (void)state;

    muckle_put(&both, BYTES(forged));
    assert_fails(muckle_trust_add_crls(roots_first, BYTES(both), &err), MUCKLE_ERR_UNTRUSTED, "CRL of 'Root'");
    assert_fails(muckle_trust_add_crls(roots_first, BYTES(classical), &err), MUCKLE_ERR_UNTRUSTED, "CRL of 'CA'");
    assert_fails(muckle_trust_add_crls(roots_first, BYTES(ca.cert), &err), MUCKLE_ERR_CERTIFICATE, "holds no CRL");
    assert_passes(verify_with(roots_first, BYTES(alice.cert), NULL, NOW));

    assert_ok(muckle_trust_new(&crls_first));
    assert_passes(muckle_trust_add_crls(crls_first, BYTES(forged), &err));
    assert_fails(muckle_trust_add_roots(crls_first, BYTES(root.cert), &err), MUCKLE_ERR_UNTRUSTED, "CRL of 'Root'");
    assert_false(muckle_trust_has_roots(crls_first));
}

static void a_delta_crl_or_a_ca_that_may_not_sign_crls_is_refused(void **state)
{
    X509_CRL *delta = empty_draft(&ca);
    X509 *limited = draft_of(BYTES(root.cert));
    MUCKLE_OWNED(ASN1_INTEGER) *base = s2i_ASN1_INTEGER(NULL, "1");
    (void)state;

    assert_int_equal(X509_CRL_add1_ext_i2d(delta, NID_delta_crl, base, 1, 0), 1);
    assert_fails(verify_alice(sealed_crl(delta, &ca, &ca)), MUCKLE_ERR_CERTIFICATE, "is a delta CRL");
    set_extension(limited, "keyUsage", "keyCertSign");
    MUCKLE_BUFFER roots = sealed(limited, &root, &root), crl = new_crl(&root, MUCKLE_NO_BYTES, ALWAYS);
    assert_fails(verify(BYTES(roots), BYTES(crl), BYTES(alice.cert), NULL), MUCKLE_ERR_CERTIFICATE, "cRLSign");
}

static void two_roots_of_one_name_keep_their_crls_apart(void **state)
{
    MUCKLE_CREDENTIALS twin = new_ca(NULL, "Root", ALWAYS);
    MUCKLE_BUFFER stale = new_crl(&twin, MUCKLE_NO_BYTES, (struct muckle_dates){ 0, 1 });
    MUCKLE_BUFFER listing = new_crl(&root, BYTES(ca.cert), ALWAYS);
    (void)state;

    muckle_put(&twin.cert, BYTES(root.cert));
    assert_passes(verify(BYTES(twin.cert), BYTES(stale), BYTES(alice.cert), NULL));
    assert_fails(verify(BYTES(twin.cert), BYTES(listing), BYTES(alice.cert), NULL), MUCKLE_ERR_REVOKED, "'CA'");
}

static void a_ca_that_revokes_counts_only_with_its_crl(void **state)
{
    X509 *marked = draft_of(BYTES(root.cert));
    (void)state;

    set_extension(marked, "nsCaRevocationUrl", "crl.pem");
    MUCKLE_BUFFER roots = sealed(marked, &root, &root), empty = new_crl(&root, MUCKLE_NO_BYTES, ALWAYS);
    MUCKLE_BUFFER of_ca = new_crl(&ca, MUCKLE_NO_BYTES, ALWAYS), listing = new_crl(&ca, BYTES(alice.cert), ALWAYS);
    MUCKLE_TRUST *trust = trust_in(BYTES(roots));
    assert_fails(verify(BYTES(roots), BYTES(of_ca), BYTES(alice.cert), NULL), MUCKLE_ERR_UNTRUSTED,
                 "no CRL of its CA 'Root'");
    muckle_put(&of_ca, BYTES(empty));
    assert_passes(verify(BYTES(roots), BYTES(of_ca), BYTES(alice.cert), NULL));

    assert_fails(verify_with(trust, BYTES(alice.cert), NULL, NOW), MUCKLE_ERR_UNTRUSTED, "crl = none");
    muckle_trust_allow_missing_crls(trust);
    assert_passes(verify_with(trust, BYTES(alice.cert), NULL, NOW));
    assert_passes(muckle_trust_add_crls(trust, BYTES(listing), &err));
    assert_fails(verify_with(trust, BYTES(alice.cert), NULL, NOW), MUCKLE_ERR_REVOKED, "alice");
}

static void the_newest_crl_that_has_begun_must_be_current_also_for_a_cached_chain(void **state)
{
    MUCKLE_BUFFER lasting = new_crl(&ca, MUCKLE_NO_BYTES, ALWAYS), of_root = new_crl(&root, MUCKLE_NO_BYTES, ALWAYS);
    MUCKLE_BUFFER brief = new_crl(&ca, MUCKLE_NO_BYTES, (struct muckle_dates){ NOW + 10, NOW + 20 });
    MUCKLE_TRUST *trust = trust_in(BYTES(root.cert));
    (void)state;

    muckle_put(&lasting, BYTES(brief));
    muckle_put(&lasting, BYTES(of_root));
    assert_passes(muckle_trust_add_crls(trust, BYTES(lasting), &err));
    assert_passes(verify_with(trust, BYTES(alice.cert), NULL, NOW));
    assert_fails(verify_with(trust, BYTES(alice.cert), NULL, NOW + 21), MUCKLE_ERR_EXPIRED, "CRL of 'CA' expired");
    assert_passes(verify_with(trust, BYTES(alice.cert), NULL, NOW + 20));
}

static void a_good_crl_does_not_hide_a_damaged_one(void **state)
{
    MUCKLE_BUFFER damaged = sealed_crl(empty_draft(&ca), &root, &ca);
    struct muckle_buffer both = new_crl(&ca, MUCKLE_NO_BYTES, ALWAYS);
    (void)state;

    muckle_put(&both, BYTES(damaged));
    assert_fails(verify_alice(both), MUCKLE_ERR_UNTRUSTED, "has a wrong signature");
}

static void a_new_crl_keeps_the_entries_of_the_last(void **state)
{
    MUCKLE_CREDENTIALS bob = new_node(&ca, "bob", ALWAYS);
    MUCKLE_BUFFER first = new_crl(&ca, BYTES(alice.cert), ALWAYS), second = { 0 }, third = { 0 }, none = { 0 };
    MUCKLE_BUFFER forged = sealed_crl(empty_draft(&ca), &ca, &root);
    struct muckle_crl_order order = { BYTES(first), BYTES(bob.cert), NOW, ALWAYS };
    (void)state;

    assert_passes(muckle_issue_crl(&second, &ca, &order, &err));
    order.previous = BYTES(second);
    assert_passes(muckle_issue_crl(&third, &ca, &order, &err));
    assert_fails(verify(BYTES(root.cert), BYTES(third), BYTES(alice.cert), NULL), MUCKLE_ERR_REVOKED, "alice");
    assert_fails(verify(BYTES(root.cert), BYTES(third), BYTES(bob.cert), NULL), MUCKLE_ERR_REVOKED, "bob");
    MUCKLE_OWNED(X509_CRL) *last = crl_draft_of(BYTES(third));
    MUCKLE_OWNED(ASN1_INTEGER) *number = X509_CRL_get_ext_d2i(last, NID_crl_number, NULL, NULL);
    assert_int_equal(sk_X509_REVOKED_num(X509_CRL_get_REVOKED(last)), 2);
    assert_int_equal(ASN1_INTEGER_get(number), 3);

    order.previous = BYTES(forged);
    assert_fails(muckle_issue_crl(&none, &ca, &order, &err), MUCKLE_ERR_UNTRUSTED, "wrong post-quantum signature");
    /* Given a node's chain, the root must not revoke the intermediate in it. */
    order.previous = MUCKLE_NO_BYTES;
    assert_fails(muckle_issue_crl(&none, &root, &order, &err), MUCKLE_ERR_UNTRUSTED, "only its issuer 'CA'");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_crl_stops_what_it_lists_and_nothing_else),
        cmocka_unit_test(another_crl_does_not_undo_a_revocation),
        cmocka_unit_test(a_bad_crl_fails_closed),
        cmocka_unit_test(a_bad_crl_shows_at_load_in_either_order_and_adds_nothing),
        cmocka_unit_test(a_delta_crl_or_a_ca_that_may_not_sign_crls_is_refused),
        cmocka_unit_test(two_roots_of_one_name_keep_their_crls_apart),
        cmocka_unit_test(a_ca_that_revokes_counts_only_with_its_crl),
        cmocka_unit_test(the_newest_crl_that_has_begun_must_be_current_also_for_a_cached_chain),
        cmocka_unit_test(a_good_crl_does_not_hide_a_damaged_one),
        cmocka_unit_test(a_new_crl_keeps_the_entries_of_the_last),
    };
    return cmocka_run_group_tests(tests, make_fixture, free_fixture);
}

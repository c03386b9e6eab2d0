#include "pki/fixture.h"

enum link {
    LEAF,
    INTERMEDIATE,
    ROOT,
    LINKS
};

static struct muckle_credentials stranger;
static const struct muckle_credentials *const owners[LINKS] = { &alice, &ca, &root };
static const struct muckle_credentials *const issuers[LINKS] = { &ca, &root, &root };
static const char *const labels[LINKS] = { "leaf certificate 'alice'", "intermediate certificate 'CA'",
                                           "root certificate 'Root'" };

static X509 *draft_for(enum link link)
{
    return draft_of(BYTES(owners[link]->cert));
}

/* Alice's chain with one link replaced. Takes the replacement over. */
static muckle_result verify_replacing(enum link link, struct muckle_buffer replacement, const char *name)
{
    MUCKLE_BUFFER cert = replacement, chain = { 0 };
    MUCKLE_CHAIN usual = as_sent(BYTES(alice.cert));

    for (enum link i = LEAF; i < ROOT; i++)
        muckle_put(&chain, i == link ? BYTES(cert) : muckle_cert_der(usual.certs[i]));
    return verify(link == ROOT ? BYTES(cert) : BYTES(root.cert), MUCKLE_NO_BYTES, BYTES(chain), name);
}

static muckle_result verify_changed(enum link link, X509 *draft, const char *name)
{
    return verify_replacing(link, sealed(draft, issuers[link], issuers[link]), name);
}

static void assert_blamed(muckle_result result, muckle_result code, enum link link, const char *fault)
{
    assert_contains(err.text, labels[link]);
    assert_fails(result, code, fault);
}

static void every_link_needs_both_signatures(void **state)
{
    (void)state;
    for (enum link i = LEAF; i < LINKS; i++) {
        assert_passes(verify_changed(i, draft_for(i), "alice"));
        assert_blamed(verify_replacing(i, sealed(draft_for(i), issuers[i], NULL), NULL), MUCKLE_ERR_UNTRUSTED, i,
                      "has no post-quantum signature");
        assert_blamed(verify_replacing(i, sealed(draft_for(i), issuers[i], &stranger), NULL), MUCKLE_ERR_UNTRUSTED, i,
                      "has a wrong post-quantum signature");
        assert_blamed(verify_replacing(i, sealed(draft_for(i), &stranger, issuers[i]), NULL), MUCKLE_ERR_UNTRUSTED, i,
                      "has a wrong classical (Ed25519) signature");
    }
}

static void copy_extension(X509 *to, const struct muckle_buffer *file, int nid)
{
    MUCKLE_CHAIN chain = as_sent(BYTES(*file));
    MUCKLE_OWNED(X509) *from = muckle_asn1_decode(ASN1_ITEM_rptr(X509), muckle_cert_der(chain.certs[0]));

    set_extension(to, OBJ_nid2sn(nid), NULL);
    assert_true(X509_add_ext(to, X509_get_ext(from, X509_get_ext_by_NID(from, nid, -1)), -1));
}

/* What breaking Ed25519 would allow: a post-quantum key of one's own in the intermediate, under the old signature. */
static void the_classical_signature_alone_cannot_swap_a_post_quantum_key(void **state)
{
    X509 *forged = draft_for(INTERMEDIATE);
    (void)state;

    copy_extension(forged, &stranger.cert, NID_subject_alt_public_key_info);
    copy_extension(forged, &ca.cert, NID_alt_signature_algorithm);
    copy_extension(forged, &ca.cert, NID_alt_signature_value);
    MUCKLE_BUFFER intermediate = sealed(forged, &root, NULL), chain = sealed(draft_for(LEAF), &ca, &stranger);
    muckle_put(&chain, BYTES(intermediate));
    assert_blamed(verify(BYTES(root.cert), MUCKLE_NO_BYTES, BYTES(chain), NULL), MUCKLE_ERR_UNTRUSTED, INTERMEDIATE,
                  "wrong post-quantum signature");
}

static void a_signer_with_the_issuers_name_is_a_wrong_signature(void **state)
{
    MUCKLE_CREDENTIALS namesake = new_ca(&root, "CA", ALWAYS);
    MUCKLE_CHAIN loaded = { 0 };
    (void)state;

    assert_blamed(verify_replacing(INTERMEDIATE, sealed(draft_of(BYTES(namesake.cert)), &root, &root), NULL),
                  MUCKLE_ERR_UNTRUSTED, LEAF, "wrong classical (Ed25519) signature");
    MUCKLE_BUFFER file = sealed(draft_for(LEAF), &ca, &ca);
    muckle_put(&file, BYTES(namesake.cert));
    assert_passes(muckle_chain_load(&loaded, BYTES(file), &err));
}

static void extensions_are_held_to_their_meaning(void **state)
{
    static const struct {
        enum link link;
        muckle_result result;
        const char *extension, *value, *text;
    } cases[] = {
        { LEAF, MUCKLE_ERR_CERTIFICATE, "2.5.29.72", NULL, "only classical" },
        { INTERMEDIATE, MUCKLE_ERR_UNTRUSTED, "2.5.29.72", NULL, "'CA' has no post-quantum key" },
        { ROOT, MUCKLE_ERR_UNTRUSTED, "2.5.29.72", NULL, "'Root' has no post-quantum key" },
        { LEAF, MUCKLE_ERR_CERTIFICATE, "2.5.29.72", "DER:3000", "malformed public key" },
        { LEAF, MUCKLE_ERR_CERTIFICATE, "2.5.29.72", "DER:3011300b060960864801650304040203020000", "malformed public" },
        { LEAF, MUCKLE_ERR_CERTIFICATE, "2.5.29.72", "DER:300a300406022a0303020000", "no post-quantum key" },
        { LEAF, MUCKLE_ERR_CERTIFICATE, "basicConstraints", "critical,CA:TRUE", "belongs to a CA" },
        { LEAF, MUCKLE_OK, "basicConstraints", NULL, "" },
        { INTERMEDIATE, MUCKLE_ERR_CERTIFICATE, "basicConstraints", "CA:FALSE", "'CA' is not a CA's" },
        { INTERMEDIATE, MUCKLE_ERR_CERTIFICATE, "basicConstraints", NULL, "'CA' is not a CA's" },
        { ROOT, MUCKLE_ERR_CERTIFICATE, "basicConstraints", "CA:TRUE,pathlen:0", "'Root' is refused: path length" },
        { LEAF, MUCKLE_ERR_CERTIFICATE, "keyUsage", "digitalSignature", "without keyAgreement" },
        { LEAF, MUCKLE_ERR_CERTIFICATE, "keyUsage", "DER:0400", "malformed" },
        { LEAF, MUCKLE_OK, "keyUsage", NULL, "" },
        { INTERMEDIATE, MUCKLE_ERR_CERTIFICATE, "keyUsage", "cRLSign", "'CA' has a key usage without keyCertSign" },
        { ROOT, MUCKLE_ERR_CERTIFICATE, "keyUsage", "cRLSign", "'Root' has a key usage without keyCertSign" },
        { LEAF, MUCKLE_ERR_CERTIFICATE, "extendedKeyUsage", "codeSigning", "extended key usage" },
        { LEAF, MUCKLE_OK, "extendedKeyUsage", "serverAuth", "" },
        { LEAF, MUCKLE_ERR_CERTIFICATE, "1.2.3.4", "critical,DER:0500", "'alice' has a critical extension" },
        { LEAF, MUCKLE_OK, "1.2.3.4", "DER:0500", "" },
        { INTERMEDIATE, MUCKLE_ERR_CERTIFICATE, "nameConstraints", "permitted;DNS:bob", "permitted subtree" },
        { INTERMEDIATE, MUCKLE_OK, "nameConstraints", "permitted;DNS:alice", "" },
    };
    (void)state;

    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        X509 *draft = draft_for(cases[i].link);
        set_extension(draft, cases[i].extension, cases[i].value);
        assert_fails(verify_changed(cases[i].link, draft, "alice"), cases[i].result, cases[i].text);
    }
}

static void the_alternative_key_is_one_and_fits_the_usual(void **state)
{
    X509 *twice = draft_for(LEAF), *mixed = draft_for(LEAF);
    (void)state;

    X509_add_ext(twice, X509_get_ext(twice, X509_get_ext_by_NID(twice, NID_subject_alt_public_key_info, -1)), -1);
    assert_fails(verify_replacing(LEAF, sealed(twice, &ca, NULL), NULL), MUCKLE_ERR_CERTIFICATE, "repeated");
    copy_extension(mixed, &ca.cert, NID_subject_alt_public_key_info);
    assert_fails(verify_changed(LEAF, mixed, NULL), MUCKLE_ERR_CERTIFICATE, "has X25519 beside its ML-DSA-87 key");
}

static void names_match_exactly_and_the_common_name_comes_last(void **state)
{
    static const struct {
        const char *alternatives, *name;
        muckle_result result;
    } cases[] = {
        { "DNS:alice", "ALICE", MUCKLE_OK },
        { "DNS:alice", "alic", MUCKLE_ERR_WRONG_PEER },
        { "DNS:alice", "alice.example", MUCKLE_ERR_WRONG_PEER },
        { "DNS:alice.example", ".example", MUCKLE_ERR_WRONG_PEER },
        { "DNS:bob,DNS:Carol", "carol", MUCKLE_OK },
        { "DNS:bob", "alice", MUCKLE_ERR_WRONG_PEER },
        { "email:bob@example.org", "alice", MUCKLE_OK },
        { NULL, "alice", MUCKLE_OK },
        { NULL, "bob", MUCKLE_ERR_WRONG_PEER },
        { "DNS:*.example.org", "a.example.org", MUCKLE_ERR_WRONG_PEER },
        { "DNS:*.example.org", "*.example.org", MUCKLE_ERR_WRONG_PEER },
        { "DER:30078205626f620078", "bob", MUCKLE_ERR_WRONG_PEER }, /* bob, NUL, x */
        { "DER:30028200", "alice", MUCKLE_ERR_WRONG_PEER },         /* an empty DNS name */
        { "DER:0500", "alice", MUCKLE_ERR_CERTIFICATE },
    };
    (void)state;

    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        X509 *draft = draft_for(LEAF);
        set_extension(draft, "subjectAltName", cases[i].alternatives);
        assert_fails(verify_changed(LEAF, draft, cases[i].name), cases[i].result, "");
    }
}

static void a_common_name_does_not_escape_name_constraints(void **state)
{
    X509 *leaf = draft_for(LEAF), *limited = draft_for(INTERMEDIATE);
    (void)state;

    set_extension(leaf, "subjectAltName", NULL);
    set_extension(limited, "nameConstraints", "permitted;DNS:bob");
    MUCKLE_BUFFER chain = sealed(leaf, &ca, &ca), intermediate = sealed(limited, &root, &root);
    muckle_put(&chain, BYTES(intermediate));
    assert_fails(verify(BYTES(root.cert), MUCKLE_NO_BYTES, BYTES(chain), "alice"), MUCKLE_ERR_CERTIFICATE, "DNS name");
}

static X509 *dated(enum link link, time_t not_before, time_t not_after)
{
    X509 *draft = draft_for(link);

    assert_true(ASN1_TIME_set(X509_getm_notBefore(draft), not_before) &&
                ASN1_TIME_set(X509_getm_notAfter(draft), not_after));
    return draft;
}

static void every_link_has_dates_that_hold_to_the_second(void **state)
{
    (void)state;
    for (enum link i = LEAF; i < LINKS; i++) {
        assert_passes(verify_changed(i, dated(i, NOW, NOW), NULL));
        assert_blamed(verify_changed(i, dated(i, 0, NOW - 1), NULL), MUCKLE_ERR_EXPIRED, i,
                      "expired on 2027-01-15 07:59:59 UTC");
        assert_blamed(verify_changed(i, dated(i, NOW + 1, NOW + 2), NULL), MUCKLE_ERR_EXPIRED, i,
                      "not valid before 2027-01-15 08:00:01 UTC");
    }
}

static void a_date_has_one_spelling(void **state)
{
    static const char *const loose[] = { "400101000000+0100", "20600101000000.5Z", "206001010000+0100" };

    (void)state;
    for (enum link i = LEAF; i < ROOT; i++) {
        for (size_t k = 0; k < MUCKLE_COUNT(loose); k++) {
            X509 *draft = dated(i, 0, loose[k][0] == '4' ? NOW : ALWAYS.not_after);
            assert_true(ASN1_STRING_set(X509_getm_notAfter(draft), loose[k], -1));
            assert_blamed(verify_changed(i, draft, NULL), MUCKLE_ERR_CERTIFICATE, i, "malformed date");
        }
    }
}

static void a_renewed_root_serves_beside_the_expired_one(void **state)
{
    struct muckle_buffer roots = sealed(dated(ROOT, 0, NOW - 1), &root, &root);
    (void)state;

    muckle_put(&roots, BYTES(stranger.cert));
    muckle_put(&roots, BYTES(root.cert));
    assert_passes(verify_replacing(ROOT, roots, "alice"));
}

static muckle_result verify_sent(const struct muckle_credentials *trusted, const char *links)
{
    MUCKLE_BUFFER file = { 0 };

    for (; *links != '\0'; links++) {
        MUCKLE_CHAIN one = as_sent(BYTES((*links == 's' ? &stranger : owners[*links - '0'])->cert));
        muckle_put(&file, muckle_cert_der(one.certs[0]));
    }
    return verify(BYTES(trusted->cert), MUCKLE_NO_BYTES, BYTES(file), NULL);
}

static void the_chain_is_a_path_and_nothing_more(void **state)
{
    (void)state;
    assert_passes(verify_sent(&root, "012"));
    assert_fails(verify_sent(&root, ""), MUCKLE_ERR_CERTIFICATE, "no certificate");
    assert_fails(verify_sent(&root, "0"), MUCKLE_ERR_UNTRUSTED, "its issuer 'CA' is not in the chain");
    assert_fails(verify_sent(&root, "1"), MUCKLE_ERR_CERTIFICATE, "belongs to a CA");
    assert_fails(verify_sent(&root, "2"), MUCKLE_ERR_CERTIFICATE, "belongs to a CA");
    assert_fails(verify_sent(&root, "01s"), MUCKLE_ERR_CERTIFICATE, "out of place");
    assert_fails(verify_sent(&root, "021"), MUCKLE_ERR_CERTIFICATE, "out of place");
    assert_fails(verify_sent(&stranger, "01"), MUCKLE_ERR_UNTRUSTED, "'CA' is not trusted");
    assert_fails(verify_sent(&stranger, "012"), MUCKLE_ERR_UNTRUSTED, "'Root' is not trusted");
    assert_fails(verify_sent(&ca, "01"), MUCKLE_ERR_CERTIFICATE, "'CA' is not a root");
}

/* Every byte outside the long keys and signatures, and a sample of those. */
static void no_byte_of_a_leaf_can_change(void **state)
{
    MUCKLE_TRUST *trust = trust_in(BYTES(root.cert));
    MUCKLE_CHAIN good = as_sent(BYTES(alice.cert));
    MUCKLE_BUFFER der = { 0 };
    (void)state;

    muckle_put(&der, muckle_cert_der(good.certs[0]));
    for (size_t at = 0; at < der.len; at += at < 320 || at + 200 > der.len ? 1 : 97) {
        MUCKLE_CHAIN chain = { 0 };
        MUCKLE_IDENTITY *peer = NULL;
        der.data[at] ^= (uint8_t)(1 << at % 8);
        assert_ok(muckle_chain_add_der(&chain, BYTES(der)));
        der.data[at] ^= (uint8_t)(1 << at % 8);
        assert_ok(muckle_chain_add(&chain, good.certs[1]));
        assert_in_range(muckle_trust_verify(trust, &chain, NULL, NOW, &peer, NULL), MUCKLE_ERR_CERTIFICATE,
                        MUCKLE_ERR_UNTRUSTED);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_link_needs_both_signatures),
        cmocka_unit_test(the_classical_signature_alone_cannot_swap_a_post_quantum_key),
        cmocka_unit_test(a_signer_with_the_issuers_name_is_a_wrong_signature),
        cmocka_unit_test(extensions_are_held_to_their_meaning),
        cmocka_unit_test(the_alternative_key_is_one_and_fits_the_usual),
        cmocka_unit_test(names_match_exactly_and_the_common_name_comes_last),
        cmocka_unit_test(a_common_name_does_not_escape_name_constraints),
        cmocka_unit_test(every_link_has_dates_that_hold_to_the_second),
        cmocka_unit_test(a_date_has_one_spelling),
        cmocka_unit_test(a_renewed_root_serves_beside_the_expired_one),
        cmocka_unit_test(the_chain_is_a_path_and_nothing_more),
        cmocka_unit_test(no_byte_of_a_leaf_can_change),
    };

    stranger = new_ca(NULL, "Root", ALWAYS);
    int failed = cmocka_run_group_tests(tests, make_fixture, free_fixture);
    muckle_credentials_free(&stranger);
    return failed;
}

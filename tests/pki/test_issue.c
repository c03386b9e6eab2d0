#include "pki/fixture.h"

/* Whoever verifies the chain gets keys that work with the node's own. */
static void assert_usable(const struct muckle_credentials *trusted, const struct muckle_credentials *node,
                          const char *algorithm, bool hybrid)
{
    MUCKLE_TRUST *trust = trust_in(BYTES(trusted->cert));
    MUCKLE_IDENTITY *own = NULL, *peer = NULL;

    assert_passes(muckle_identity_load(&own, "alice", BYTES(node->cert), BYTES(node->key), &err));
    assert_passes(muckle_trust_verify(trust, &own->chain, "alice", NOW, &peer, &err));
    assert_string_equal(muckle_keys_public(&peer->keys, MUCKLE_POST_QUANTUM).type.name, algorithm);
    assert_true((muckle_keys_public(&peer->keys, MUCKLE_CLASSICAL).type.name != NULL) == hybrid);
    assert_int_equal(peer->not_after, ALWAYS.not_after);
    for (size_t half = 0; half < (hybrid ? 2 : 1); half++) {
        MUCKLE_BUFFER sent = { 0 };
        struct muckle_key theirs = { 0 }, ours = { 0 };
        if (own->keys.kem[half] != NULL) {
            assert_ok(muckle_kem_encaps(peer->keys.kem[half], &sent, &theirs, NULL));
            assert_ok(muckle_kem_decaps(own->keys.kem[half], BYTES(sent), &ours, NULL));
            assert_memory_equal(&theirs, &ours, sizeof ours);
        } else {
            assert_ok(muckle_sign(own->keys.sig[half], muckle_text("yes"), &sent));
            assert_ok(muckle_verify(peer->keys.sig[half]->sig, muckle_sig_public(peer->keys.sig[half]),
                                    muckle_text("yes"), BYTES(sent)));
            assert_int_equal(muckle_verify(peer->keys.sig[half]->sig, muckle_sig_public(peer->keys.sig[half]),
                                           muckle_text("no"), BYTES(sent)),
                             MUCKLE_ERR_AUTH);
        }
    }
}

static void check_algorithm(const struct muckle_credentials *top, const struct muckle_credentials *issuer,
                            const char *algorithm, size_t pk_len)
{
    MUCKLE_CREDENTIALS node = { 0 };
    MUCKLE_BUFFER public_file = { 0 };

    assert_passes(muckle_key_file_make(&node.key, algorithm, true, &err));
    assert_in_range(node.key.len, 1, 500); /* seeds */
    assert_passes(muckle_public_file_make(&public_file, BYTES(node.key), &err));
    assert_passes(muckle_issue(&node.cert, issuer, &(struct muckle_subject){ .name = "alice", .dates = ALWAYS },
                               BYTES(public_file), &err));
    assert_usable(top, &node, algorithm, true);

    MUCKLE_CHAIN chain = as_sent(BYTES(node.cert));
    assert_int_equal(chain.count, 2);
    assert_in_range(chain.certs[0]->len + chain.certs[1]->len, 0, pk_len + 2592 + 2 * 4627 + 900);
    assert_in_range(chain.certs[1]->len, 7520, MUCKLE_CERT_MAX);
}

static void every_algorithm_gives_a_usable_chain_within_its_size(void **state)
{
    MUCKLE_CREDENTIALS top = new_ca(NULL, "Muckle Root 012345", ALWAYS),
                       issuer = new_ca(&top, "Muckle CA 012345", ALWAYS);
    (void)state;

    for (size_t i = 0; muckle_kem_at(i) != NULL; i++)
        if (!muckle_kem_at(i)->classical)
            check_algorithm(&top, &issuer, muckle_kem_at(i)->name, muckle_kem_at(i)->pk_len);
    for (size_t i = 0; muckle_sig_at(i) != NULL; i++)
        if (!muckle_sig_at(i)->classical)
            check_algorithm(&top, &issuer, muckle_sig_at(i)->name, muckle_sig_at(i)->pk_len);
}

static void plain_and_hybrid_links_mix(void **state)
{
    (void)state;
    for (unsigned plain = 0; plain < 16; plain++) {
        MUCKLE_CREDENTIALS top = { 0 }, issuer = { 0 }, node = { 0 };
        const char *algorithm = plain & 8 ? "ML-DSA-44" : "ML-KEM-512";
        assert_passes(
            muckle_make_ca(&top, NULL, &(struct muckle_subject){ "R", ALWAYS, "ml-dsa-65", plain & 1 }, &err));
        assert_passes(
            muckle_make_ca(&issuer, &top, &(struct muckle_subject){ "I", ALWAYS, "ML-DSA-44", plain & 2 }, &err));
        assert_passes(
            muckle_make_node(&node, &issuer, &(struct muckle_subject){ "alice", ALWAYS, algorithm, plain & 4 }, &err));
        assert_usable(&top, &node, algorithm, !(plain & 4));
        MUCKLE_BUFFER crl = new_crl(&issuer, BYTES(node.cert), ALWAYS);
        assert_fails(verify(BYTES(top.cert), BYTES(crl), BYTES(node.cert), NULL), MUCKLE_ERR_REVOKED, "alice");
    }
}

static void a_root_may_issue_to_a_node_itself(void **state)
{
    MUCKLE_CREDENTIALS node = new_node(&root, "alice", ALWAYS);
    MUCKLE_CHAIN chain = as_sent(BYTES(node.cert));
    (void)state;

    assert_int_equal(chain.count, 1);
    assert_usable(&root, &node, "ML-KEM-768", true);
}

static void what_could_never_verify_is_not_issued(void **state)
{
    const struct muckle_credentials mismatched = { ca.cert, root.key };
    const struct {
        bool is_ca;
        muckle_result result;
        const struct muckle_credentials *issuer;
        struct muckle_subject subject;
        const char *text;
    } cases[] = {
        { false, MUCKLE_ERR_USAGE, &ca, { "*.example", ALWAYS, NULL, false }, "cannot name a node" },
        { false, MUCKLE_ERR_USAGE, &ca, { "bob", { 2, 1 }, NULL, false }, "before it starts" },
        { false, MUCKLE_ERR_USAGE, &ca, { "bob", ALWAYS, "X25519", false }, "choose from ML-KEM-512" },
        { false, MUCKLE_ERR_USAGE, &ca, { "bob", ALWAYS, "HQC-1", true }, "need a hybrid certificate" },
        { false, MUCKLE_ERR_CERTIFICATE, &alice, { "bob", ALWAYS, NULL, false }, "not a CA's" },
        { false, MUCKLE_ERR_KEY_FILE, &mismatched, { "bob", ALWAYS, NULL, false }, "does not match" },
        { true, MUCKLE_ERR_USAGE, &ca, { "Third", ALWAYS, NULL, false }, "nodes only" },
        { true, MUCKLE_ERR_USAGE, &root, { "root", ALWAYS, NULL, false }, "another name" },
        { true, MUCKLE_ERR_USAGE, NULL, { "two\nlines", ALWAYS, NULL, false }, "printable" },
        { true, MUCKLE_ERR_USAGE, NULL, { "R", ALWAYS, "ML-KEM-768", false }, "a key that signs" },
    };
    (void)state;

    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        MUCKLE_CREDENTIALS made = { 0 };
        assert_fails(
            (cases[i].is_ca ? muckle_make_ca : muckle_make_node)(&made, cases[i].issuer, &cases[i].subject, &err),
            cases[i].result, cases[i].text);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_algorithm_gives_a_usable_chain_within_its_size),
        cmocka_unit_test(plain_and_hybrid_links_mix),
        cmocka_unit_test(a_root_may_issue_to_a_node_itself),
        cmocka_unit_test(what_could_never_verify_is_not_issued),
    };
    return cmocka_run_group_tests(tests, make_fixture, free_fixture);
}

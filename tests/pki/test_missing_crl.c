/* Whose missing CRLs a node or a peer allows. */
#include "pki/fixture.h"

#include "protocol/config.h"
#include "protocol/peer.h"

enum {
    OWN_ROOT = 1,
    NODE_ALLOWS = 2,
    PEER_ALLOWS = 4
};

static muckle_result verify_alice(struct muckle_bytes roots, unsigned how)
{
    MUCKLE_CHAIN chain = as_sent(BYTES(alice.cert));
    MUCKLE_IDENTITY *identity = NULL;
    muckle_config *config;
    muckle_peer *peer;

    assert_ok(muckle_config_new(&config, "bob", NULL));
    assert_ok(muckle_config_add_peer(config, "alice", &peer, NULL));
    if (how & NODE_ALLOWS)
        assert_ok(muckle_config_allow_missing_crls(config, NULL));
    if (how & PEER_ALLOWS)
        assert_ok(muckle_peer_allow_missing_crls(peer, NULL));
    assert_ok(how & OWN_ROOT ? muckle_peer_add_roots(peer, roots.data, roots.len, NULL)
                             : muckle_config_add_roots(config, roots.data, roots.len, NULL));
    muckle_result result = muckle_peer_trust_verify(peer->trust, config->trust, &chain, "alice", NOW, &identity, &err);
    muckle_config_free(config);
    return result;
}

static void a_node_allows_it_under_its_own_roots_and_a_peer_under_any(void **state)
{
    X509 *marked = draft_of(BYTES(root.cert));
    (void)state;

    set_extension(marked, "nsCaRevocationUrl", "crl.pem");
    MUCKLE_BUFFER roots = sealed(marked, &root, &root);
    assert_fails(verify_alice(BYTES(roots), 0), MUCKLE_ERR_UNTRUSTED, "no CRL");
    assert_fails(verify_alice(BYTES(roots), OWN_ROOT | NODE_ALLOWS), MUCKLE_ERR_UNTRUSTED, "no CRL");
    assert_passes(verify_alice(BYTES(roots), NODE_ALLOWS));
    assert_passes(verify_alice(BYTES(roots), PEER_ALLOWS));
    assert_passes(verify_alice(BYTES(roots), OWN_ROOT | PEER_ALLOWS));
}

static void another_keys_crl_in_place_of_the_roots_is_refused_before_any_chain(void **state)
{
    MUCKLE_CREDENTIALS twin = new_ca(NULL, "Root", ALWAYS);
    MUCKLE_BUFFER other = new_crl(&twin, MUCKLE_NO_BYTES, ALWAYS), own = new_crl(&root, MUCKLE_NO_BYTES, ALWAYS);
    muckle_config *config;
    (void)state;

    assert_ok(muckle_config_new(&config, "bob", NULL));
    assert_ok(muckle_config_add_roots(config, root.cert.data, root.cert.len, NULL));
    assert_ok(muckle_config_add_crls(config, other.data, other.len, NULL));
    assert_fails(muckle_config_check(config, &err), MUCKLE_ERR_UNTRUSTED, "CRL of 'Root'");
    assert_ok(muckle_config_add_crls(config, own.data, own.len, NULL));
    assert_ok(muckle_config_check(config, NULL));
    muckle_config_free(config);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_node_allows_it_under_its_own_roots_and_a_peer_under_any),
        cmocka_unit_test(another_keys_crl_in_place_of_the_roots_is_refused_before_any_chain),
    };
    return cmocka_run_group_tests(tests, make_fixture, free_fixture);
}

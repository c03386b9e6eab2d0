/* Chains made by Bouncy Castle, OpenSSL and the IETF LAMPS group. */
#include "support/support.h"

#include <stdio.h>

#include "pki/keyfile.h"
#include "pki/trust.h"
#include "pki/x509.h"

#define NOW 1800000000 /* 2027-01-15 */

static struct muckle_buffer sample(const char *folder, const char *file)
{
    char name[128];

    snprintf(name, sizeof name, "pki/%s/%s", folder, file);
    return load_file(vectors_path(name));
}

static void every_chain_gives_its_result_for_its_reason(void **state)
{
    static const struct {
        const char *folder, *file, *name;
        muckle_result result;
        const char *text;
    } cases[] = {
        { "hybrid", "good.crt", "alice.example", MUCKLE_OK, "" },
        { "hybrid", "good.crt", "bob.example", MUCKLE_ERR_WRONG_PEER, "is for 'alice.example'" },
        { "hybrid", "bad-no-pq-signature.crt", NULL, MUCKLE_ERR_UNTRUSTED, "'alice.example' has no post-quantum sig" },
        { "hybrid", "bad-pq-signature.crt", NULL, MUCKLE_ERR_UNTRUSTED,
          "'alice.example' has a wrong post-quantum sig" },
        { "hybrid", "bad-intermediate-pq-key.crt", NULL, MUCKLE_ERR_UNTRUSTED,
          "'Test Intermediate' has no post-quantum sig" },
        { "hybrid", "bad-classical-signature.crt", NULL, MUCKLE_ERR_UNTRUSTED,
          "'alice.example' has a wrong classical" },
        { "hybrid", "bad-expired.crt", NULL, MUCKLE_ERR_EXPIRED, "'alice.example' expired on 2026-01-01" },
        { "plain", "good.crt", "bob.example", MUCKLE_OK, "" },
        { "ietf", "good.crt", NULL, MUCKLE_OK, "" },
        { "ietf", "good.crt", "LAMPS WG", MUCKLE_OK, "" },
    };
    (void)state;

    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        MUCKLE_BUFFER root = sample(cases[i].folder, "root.crt"), file = sample(cases[i].folder, cases[i].file);
        MUCKLE_TRUST *trust = NULL;
        MUCKLE_CHAIN chain = { 0 };
        MUCKLE_IDENTITY *peer = NULL;
        muckle_error err = { 0 };

        assert_ok(muckle_trust_new(&trust));
        assert_ok(muckle_trust_add_roots(trust, muckle_buffer_bytes(&root), &err));
        assert_ok(muckle_chain_load(&chain, muckle_buffer_bytes(&file), &err));
        muckle_result result = muckle_trust_verify(trust, &chain, cases[i].name, NOW, &peer, &err);
        if (result != cases[i].result)
            fail_msg("%s/%s gave %d: %s", cases[i].folder, cases[i].file, result, err.text);
        assert_contains(err.text, cases[i].text);
    }
}

static void the_sample_keys_belong_to_their_leaves(void **state)
{
    MUCKLE_BUFFER hybrid = sample("hybrid", "good.crt"), keys = sample("hybrid", "leaf-ml-kem.p8");
    MUCKLE_BUFFER x25519 = sample("hybrid", "leaf-x25519.p8");
    MUCKLE_BUFFER plain = sample("plain", "good.crt"), key = sample("plain", "leaf-ml-kem.p8");
    MUCKLE_IDENTITY *alice = NULL, *bob = NULL;
    (void)state;

    muckle_put(&keys, muckle_buffer_bytes(&x25519));
    assert_ok(
        muckle_identity_load(&alice, "alice.example", muckle_buffer_bytes(&hybrid), muckle_buffer_bytes(&keys), NULL));
    assert_true(alice->keys.kem[MUCKLE_POST_QUANTUM]->has_secret && alice->keys.kem[MUCKLE_CLASSICAL]->has_secret);
    assert_ok(muckle_identity_load(&bob, "bob.example", muckle_buffer_bytes(&plain), muckle_buffer_bytes(&key), NULL));
    assert_null(bob->keys.kem[MUCKLE_CLASSICAL]);
}

/* The CRL may be NULL, and so may the key of a chain that is refused. */
struct outside {
    const char *root, *chain, *crl, *key;
    muckle_result result;
    const char *text;
};

static muckle_result try_outside(const struct outside *files, muckle_error *err)
{
    MUCKLE_BUFFER root = sample("outside", files->root), file = sample("outside", files->chain);
    MUCKLE_TRUST *trust = NULL;
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_IDENTITY *peer = NULL, *own = NULL;

    assert_ok(muckle_trust_new(&trust));
    muckle_trust_allow_missing_crls(trust); /* the samples name CRLs that are not among them */
    MUCKLE_TRY(muckle_trust_add_roots(trust, muckle_buffer_bytes(&root), err));
    if (files->crl != NULL) {
        MUCKLE_BUFFER crl = sample("outside", files->crl);
        MUCKLE_TRY(muckle_trust_add_crls(trust, muckle_buffer_bytes(&crl), err));
    }
    MUCKLE_TRY(muckle_chain_load(&chain, muckle_buffer_bytes(&file), err));
    MUCKLE_TRY(muckle_trust_verify(trust, &chain, "alice", NOW, &peer, err));
    MUCKLE_BUFFER key = sample("outside", files->key);
    MUCKLE_TRY(muckle_file_unlock(&key, muckle_text("secret"), err));
    return muckle_identity_load(&own, "alice", muckle_buffer_bytes(&file), muckle_buffer_bytes(&key), err);
}

static void what_other_cas_hand_out_is_read_or_named(void **state)
{
    static const struct outside cases[] = {
        { "p384-root.crt", "p384-chain.crt", NULL, "p384-key.pem", MUCKLE_OK, "" },
        { "ossl-root.pem", "ossl-alice.p12", "ossl-idp.crl", "ossl-alice.p12", MUCKLE_OK, "" },
        { "ossl-root.pem", "ossl-alice.pem", NULL, "ossl-enc.key", MUCKLE_OK, "" },
        { "ossl-root.pem", "ossl-alice.pem", NULL, "bc-frodo976-priv.der", MUCKLE_ERR_KEY_FILE, "expanded form" },
        { "bc-catalyst-p256-ta.der", "p384-chain.crt", NULL, NULL, MUCKLE_ERR_UNTRUSTED,
          "no trusted root has that name" },
        { "bc-mldsa65-ta.der", "bc-frodo976-ee.der", NULL, NULL, MUCKLE_ERR_CERTIFICATE,
          "FrodoKEM-976-SHAKE key in the plain form" },
        { "bc-slhdsa-ta.der", "p384-chain.crt", NULL, NULL, MUCKLE_ERR_UNTRUSTED, "its key is SLH-DSA-SHA2-128s" },
        { "bc-composite-ta.der", "p384-chain.crt", NULL, NULL, MUCKLE_ERR_UNTRUSTED, "1.3.6.1.5.5.7.6.46" },
        { "redhound-hashmldsa44-ta.der", "p384-chain.crt", NULL, NULL, MUCKLE_ERR_UNTRUSTED,
          "signed with HASH-ML-DSA-44" },
    };
    MUCKLE_BUFFER request = sample("outside", "ossl-sig.csr.der");
    MUCKLE_KEYS keys = { 0 };
    (void)state;

    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        muckle_error err = { 0 };
        if (try_outside(&cases[i], &err) != cases[i].result)
            fail_msg("case %zu gave %d: %s", i, err.code, err.text);
        assert_contains(err.text, cases[i].text);
    }
    assert_ok(MUCKLE_WITH_OPENSSL(NULL, muckle_public_file_read(&keys, muckle_buffer_bytes(&request), NULL)));
    assert_contains(muckle_keys_label(&keys).text, "ML-DSA-65 ");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_chain_gives_its_result_for_its_reason),
        cmocka_unit_test(the_sample_keys_belong_to_their_leaves),
        cmocka_unit_test(what_other_cas_hand_out_is_read_or_named),
    };
    vectors_path("pki");
    return cmocka_run_group_tests(tests, NULL, NULL);
}

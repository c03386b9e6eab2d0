/* Fails each allocation in turn, and weighs the cache. */
#include "pki/fixture.h"

#include <malloc.h>
#include <stdio.h>

#include <openssl/err.h>
#include <openssl/evp.h>

#include "pki/der.h"

static size_t calls, fail_at, live_bytes;

static void *counting_malloc(size_t size, const char *file, int line)
{
    void *memory = ++calls == fail_at ? NULL : calloc(1, size);

    (void)file, (void)line;
    live_bytes += malloc_usable_size(memory);
    return memory;
}

static void counting_free(void *memory, const char *file, int line)
{
    (void)file, (void)line;
    live_bytes -= malloc_usable_size(memory);
    free(memory);
}

static void *counting_realloc(void *old, size_t size, const char *file, int line)
{
    void *memory = counting_malloc(size, file, line);

    if (memory != NULL) {
        muckle_copy(memory, muckle_bytes_at(old, muckle_min(size, malloc_usable_size(old))));
        counting_free(old, file, line);
    }
    return memory;
}

struct scene {
    struct muckle_bytes crls, signature;
    const struct muckle_sig_key *key;
    struct muckle_chain chain;
    const char *name;
};

/* The leak sanitizer finds what any of these runs leaves behind. */
static void fail_each(muckle_result (*step)(const struct scene *), const struct scene *scene, muckle_result usual)
{
    size_t failures = 0;

    assert_fails(step(scene), usual, "");
    for (size_t n = 1;; n++) {
        err = (muckle_error){ 0 };
        fail_at = calls + n;
        muckle_result result = step(scene);
        bool reached = calls >= fail_at;
        fail_at = 0;
        if ((result == MUCKLE_OK && usual != MUCKLE_OK) || (result != MUCKLE_OK && err.text[0] == '\0') ||
            ERR_peek_error() != 0)
            fail_msg("allocation %zu: result %d, text '%s', queue %lx", n, result, err.text, ERR_peek_error());
        failures += result == MUCKLE_ERR_MEMORY;
        if (!reached) {
            assert_fails(result, usual, "");
            break;
        }
    }
    assert_in_range(failures, 1, SIZE_MAX);
}

static struct muckle_trust *standing;

static muckle_result check_chain(const struct scene *scene)
{
    MUCKLE_IDENTITY *peer = NULL;

    muckle_trust_empty_cache(standing);
    muckle_result result = muckle_trust_verify(standing, &scene->chain, scene->name, NOW, &peer, &err);
    if (result == MUCKLE_OK)
        assert_true(peer->keys.kem[MUCKLE_POST_QUANTUM] != NULL && peer->keys.kem[MUCKLE_CLASSICAL] != NULL);
    return result;
}

static muckle_result load_and_check(const struct scene *scene)
{
    MUCKLE_TRUST *trust = NULL;
    MUCKLE_IDENTITY *peer = NULL;

    MUCKLE_TRY(muckle_explain(&err, muckle_trust_new(&trust)));
    MUCKLE_TRY(muckle_trust_add_roots(trust, BYTES(root.cert), &err));
    MUCKLE_TRY(muckle_trust_add_crls(trust, scene->crls, &err));
    /* The allocations of a verification have their own turn. */
    size_t pending = fail_at, before = calls;
    fail_at = 0;
    muckle_result result = muckle_trust_verify(trust, &scene->chain, NULL, NOW, &peer, &err);
    fail_at = pending;
    calls = before;
    return result;
}

/* Takes the leaf over. */
static void check_leaf(struct muckle_buffer leaf, const char *name, muckle_result usual)
{
    MUCKLE_BUFFER file = leaf;

    muckle_put(&file, BYTES(ca.cert));
    MUCKLE_CHAIN chain = as_sent(BYTES(file));
    fail_each(check_chain, &(struct scene){ .chain = chain, .name = name }, usual);
}

static struct muckle_buffer leaf_with(const char *extension, const char *value)
{
    X509 *draft = draft_of(BYTES(alice.cert));

    set_extension(draft, extension, value);
    return sealed(draft, &ca, &ca);
}

static void no_failed_allocation_lets_a_bad_chain_in(void **state)
{
    MUCKLE_BUFFER crl = new_crl(&ca, BYTES(alice.cert), ALWAYS);
    (void)state;

    standing = trust_in(BYTES(root.cert));
    check_leaf(leaf_with("1.2.3.4", NULL), "alice", MUCKLE_OK);
    check_leaf(sealed(draft_of(BYTES(alice.cert)), &ca, &root), "alice", MUCKLE_ERR_UNTRUSTED);
    check_leaf(sealed(draft_of(BYTES(alice.cert)), &root, &ca), "alice", MUCKLE_ERR_UNTRUSTED);
    check_leaf(leaf_with("subjectAltName", "DNS:bob"), "alice", MUCKLE_ERR_WRONG_PEER);
    check_leaf(leaf_with("keyUsage", "digitalSignature"), "alice", MUCKLE_ERR_CERTIFICATE);
    check_leaf(leaf_with("extendedKeyUsage", "codeSigning"), "alice", MUCKLE_ERR_CERTIFICATE);
    check_leaf(leaf_with("basicConstraints", "CA:TRUE"), "alice", MUCKLE_ERR_CERTIFICATE);
    assert_passes(muckle_trust_add_crls(standing, BYTES(crl), &err));
    check_leaf(leaf_with("1.2.3.4", NULL), "alice", MUCKLE_ERR_REVOKED);
    muckle_trust_free(&standing);
}

static void shake256(uint8_t out[64], struct muckle_bytes first, struct muckle_bytes second)
{
    EVP_MD_CTX *context = EVP_MD_CTX_new();

    assert_true(EVP_DigestInit(context, EVP_shake256()) && EVP_DigestUpdate(context, first.data, first.len) &&
                EVP_DigestUpdate(context, second.data, second.len) && EVP_DigestFinalXOF(context, out, 64));
    EVP_MD_CTX_free(context);
}

/* The ML-DSA-87 signature that is right only if the encoding of w1 is left as zeros (FIPS 204, algorithm 8). */
static void sign_for_blank_w1(uint8_t *signature, const struct muckle_credentials *signer, struct muckle_bytes message)
{
    static const uint8_t two_zeros_of_z[] = { 0, 0, 8, 0, 0x80 }, w1[1024] = { 0 };
    MUCKLE_KEYS keys = keys_of(signer);
    uint8_t tr_and_context[64 + 2] = { 0 }, mu[64];

    shake256(tr_and_context, muckle_sig_public(keys.sig[MUCKLE_POST_QUANTUM]), MUCKLE_NO_BYTES);
    shake256(mu, MUCKLE_ARRAY(tr_and_context), message);
    memset(signature, 0, muckle_ml_dsa_87.sig_len);
    shake256(signature, MUCKLE_ARRAY(mu), MUCKLE_ARRAY(w1));
    for (size_t i = 0; i < 7 * 256 / 2; i++)
        muckle_copy(signature + 64 + i * sizeof two_zeros_of_z, MUCKLE_ARRAY(two_zeros_of_z));
}

static muckle_result check_signature(const struct scene *scene)
{
    return muckle_explain(&err, muckle_verify(scene->key->sig, muckle_sig_public(scene->key), muckle_text(scene->name),
                                              scene->signature));
}

static muckle_result check_plain_chain(const struct scene *scene)
{
    MUCKLE_IDENTITY *peer = NULL;

    return muckle_trust_verify(standing, &scene->chain, NULL, NOW, &peer, &err);
}

/* See MUCKLE_WATCHED: without it, one of these runs accepts. */
static void no_failed_allocation_makes_a_signature_right(void **state)
{
    MUCKLE_KEYS keys = keys_of(&root);
    MUCKLE_CREDENTIALS plain = { 0 };
    uint8_t signature[4627];
    (void)state;

    sign_for_blank_w1(signature, &root, muckle_text("message"));
    fail_each(check_signature,
              &(struct scene){
                  .name = "message", .key = keys.sig[MUCKLE_POST_QUANTUM], .signature = MUCKLE_ARRAY(signature) },
              MUCKLE_ERR_AUTH);

    assert_passes(muckle_make_ca(&plain, NULL, &(struct muckle_subject){ "R", ALWAYS, NULL, true }, &err));
    MUCKLE_CREDENTIALS node = new_node(&plain, "bob", ALWAYS);
    MUCKLE_CHAIN chain = as_sent(BYTES(node.cert));
    struct muckle_cert *leaf = chain.certs[0];
    struct muckle_reader whole = muckle_reader_of(muckle_cert_der(leaf)), fields = muckle_der_enter(&whole);
    sign_for_blank_w1(leaf->der + leaf->len - sizeof signature, &plain, muckle_der_next(&fields).whole);
    standing = trust_in(BYTES(plain.cert));
    fail_each(check_plain_chain, &(struct scene){ .chain = chain }, MUCKLE_ERR_UNTRUSTED);
    muckle_trust_free(&standing);
}

static void no_failed_allocation_loses_a_crl(void **state)
{
    MUCKLE_BUFFER crl = new_crl(&root, BYTES(ca.cert), ALWAYS);
    MUCKLE_CHAIN chain = as_sent(BYTES(alice.cert));
    (void)state;

    fail_each(load_and_check, &(struct scene){ .crls = BYTES(crl), .chain = chain }, MUCKLE_ERR_REVOKED);
}

static muckle_result load_identity(const struct scene *scene)
{
    MUCKLE_IDENTITY *own = NULL;

    MUCKLE_TRY(muckle_identity_load(&own, scene->name, BYTES(alice.cert), BYTES(alice.key), &err));
    assert_true(own->chain.count == 2 && own->keys.kem[MUCKLE_CLASSICAL] != NULL);
    return MUCKLE_OK;
}

/* With ECDSA, OpenSSL's tables of algorithms decide what is accepted. */
static void no_failed_allocation_lets_a_bad_p384_chain_in(void **state)
{
    MUCKLE_CREDENTIALS top = { 0 }, node = { 0 };
    (void)state;

    assert_passes(muckle_make_ca(&top, NULL, &(struct muckle_subject){ "R", ALWAYS, "ML-DSA-44+P-384", false }, &err));
    assert_passes(
        muckle_make_node(&node, &top, &(struct muckle_subject){ "bob", ALWAYS, "ML-KEM-512+P-384", false }, &err));
    MUCKLE_CHAIN chain = as_sent(BYTES(node.cert));
    standing = trust_in(BYTES(top.cert));
    fail_each(check_chain, &(struct scene){ .chain = chain }, MUCKLE_OK);
    chain.certs[0]->der[chain.certs[0]->len - 1] ^= 1;
    fail_each(check_chain, &(struct scene){ .chain = chain }, MUCKLE_ERR_UNTRUSTED);
    muckle_trust_free(&standing);
}

static struct muckle_credentials quick; /* a root with the cheapest signatures */

/* What comes out must be right, whatever failed on the way. */
static muckle_result issue_and_revoke(const struct scene *scene)
{
    MUCKLE_CREDENTIALS node = { 0 };
    MUCKLE_BUFFER crl = { 0 };

    MUCKLE_TRY(muckle_make_node(&node, &quick, &(struct muckle_subject){ .name = scene->name, .dates = ALWAYS }, &err));
    struct muckle_crl_order order = { scene->crls, BYTES(node.cert), NOW, ALWAYS };
    MUCKLE_TRY(muckle_issue_crl(&crl, &quick, &order, &err));
    size_t pending = fail_at, before = calls;
    fail_at = 0;
    assert_fails(verify(BYTES(quick.cert), BYTES(crl), BYTES(node.cert), scene->name), MUCKLE_ERR_REVOKED, "");
    fail_at = pending;
    calls = before;
    return MUCKLE_OK;
}

static void loading_and_issuing_fail_cleanly(void **state)
{
    (void)state;
    fail_each(load_identity, &(struct scene){ .name = "alice" }, MUCKLE_OK);
    assert_passes(muckle_make_ca(&quick, NULL, &(struct muckle_subject){ "R", ALWAYS, "ML-DSA-44", false }, &err));
    MUCKLE_BUFFER previous = new_crl(&quick, MUCKLE_NO_BYTES, ALWAYS);
    fail_each(issue_and_revoke, &(struct scene){ .crls = BYTES(previous), .name = "bob" }, MUCKLE_OK);
    muckle_credentials_free(&quick);
}

static void a_cached_peer_is_small_and_a_hit_allocates_nothing(void **state)
{
    MUCKLE_TRUST *trust = trust_in(BYTES(root.cert));
    MUCKLE_CHAIN chain = as_sent(BYTES(alice.cert));
    MUCKLE_IDENTITY *first = NULL, *again = NULL;
    (void)state;

    assert_passes(muckle_trust_verify(trust, &chain, "alice", NOW, &first, &err));
    size_t before = calls;
    assert_ok(muckle_trust_verify(trust, &chain, "alice", NOW, &again, &err));
    assert_int_equal(calls, before);

    before = live_bytes;
    for (int i = 0; i < 20; i++) {
        MUCKLE_CREDENTIALS node = new_node(&ca, "node", ALWAYS);
        assert_passes(verify_with(trust, BYTES(node.cert), NULL, NOW));
    }
    printf("%zu bytes for each cached peer\n", (live_bytes - before) / 20);
    assert_in_range((live_bytes - before) / 20, 6000, 20000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_cached_peer_is_small_and_a_hit_allocates_nothing),
        cmocka_unit_test(no_failed_allocation_lets_a_bad_chain_in),
        cmocka_unit_test(no_failed_allocation_makes_a_signature_right),
        cmocka_unit_test(no_failed_allocation_lets_a_bad_p384_chain_in),
        cmocka_unit_test(no_failed_allocation_loses_a_crl),
        cmocka_unit_test(loading_and_issuing_fail_cleanly),
    };

    if (!CRYPTO_set_mem_functions(counting_malloc, counting_realloc, counting_free))
        return 1;
    return cmocka_run_group_tests(tests, make_fixture, free_fixture);
}

#include "pki/fixture.h"

#include <pthread.h>

#include "pki/cache.h"

static void a_hit_verifies_nothing_but_checks_the_name(void **state)
{
    MUCKLE_TRUST *trust = trust_in(BYTES(root.cert));
    (void)state;

    assert_passes(verify_with(trust, BYTES(alice.cert), "alice", NOW));
    assert_passes(verify_with(trust, BYTES(alice.cert), "alice", NOW + 1));
    assert_fails(verify_with(trust, BYTES(alice.cert), "bob", NOW), MUCKLE_ERR_WRONG_PEER,
                 "for 'alice', not for 'bob'");
    assert_int_equal(muckle_trust_stats(trust).verified, 1);
    muckle_trust_empty_cache(trust);
    assert_passes(verify_with(trust, BYTES(alice.cert), "alice", NOW));
    assert_int_equal(muckle_trust_stats(trust).verified, 2);
}

static void a_known_leaf_does_not_vouch_for_another_chain(void **state)
{
    MUCKLE_TRUST *trust = trust_in(BYTES(root.cert));
    MUCKLE_CHAIN known = as_sent(BYTES(alice.cert));
    (void)state;

    assert_passes(verify_with(trust, BYTES(alice.cert), NULL, NOW));
    for (int i = 0; i < 2; i++)
        assert_fails(verify_with(trust, muckle_cert_der(known.certs[0]), NULL, NOW), MUCKLE_ERR_UNTRUSTED, "issuer");
    assert_int_equal(muckle_trust_stats(trust).cached, 1);
}

static void a_cached_chain_ends_with_the_first_of_its_dates(void **state)
{
    static const char *const labels[] = { "root certificate", "intermediate certificate", "leaf certificate",
                                          "CRL of 'R'", "CRL of 'I'" };
    (void)state;

    for (size_t brief = 0; brief < MUCKLE_COUNT(labels); brief++) {
        struct muckle_dates dates[] = { ALWAYS, ALWAYS, ALWAYS, ALWAYS, ALWAYS };
        dates[brief] = (struct muckle_dates){ NOW - 10, NOW + 10 };
        MUCKLE_CREDENTIALS r = new_ca(NULL, "R", dates[0]), i = new_ca(&r, "I", dates[1]);
        MUCKLE_CREDENTIALS node = new_node(&i, "node", dates[2]);
        MUCKLE_BUFFER upper = new_crl(&r, MUCKLE_NO_BYTES, dates[3]), lower = new_crl(&i, MUCKLE_NO_BYTES, dates[4]);
        MUCKLE_TRUST *trust = trust_in(BYTES(r.cert));

        assert_passes(muckle_trust_add_crls(trust, BYTES(upper), &err));
        assert_passes(muckle_trust_add_crls(trust, BYTES(lower), &err));
        assert_passes(verify_with(trust, BYTES(node.cert), NULL, NOW));
        assert_passes(verify_with(trust, BYTES(node.cert), NULL, NOW + 10));
        assert_int_equal(muckle_trust_stats(trust).verified, 1);
        assert_fails(verify_with(trust, BYTES(node.cert), NULL, NOW + 11), MUCKLE_ERR_EXPIRED, labels[brief]);
        assert_fails(verify_with(trust, BYTES(node.cert), NULL, NOW - 11), MUCKLE_ERR_EXPIRED, labels[brief]);
    }
}

static void a_change_of_trust_empties_the_cache(void **state)
{
    MUCKLE_TRUST *trust = trust_in(BYTES(root.cert));
    MUCKLE_BUFFER crl = new_crl(&ca, BYTES(alice.cert), ALWAYS);
    (void)state;

    assert_passes(verify_with(trust, BYTES(alice.cert), NULL, NOW));
    assert_passes(muckle_trust_add_roots(trust, BYTES(root.cert), &err));
    assert_int_equal(muckle_trust_stats(trust).cached, 0);
    assert_passes(verify_with(trust, BYTES(alice.cert), NULL, NOW));
    assert_passes(muckle_trust_add_crls(trust, BYTES(crl), &err));
    assert_fails(verify_with(trust, BYTES(alice.cert), NULL, NOW), MUCKLE_ERR_REVOKED, "alice");
}

static struct muckle_chain numbered(size_t number)
{
    struct muckle_chain chain = { 0 };

    assert_ok(muckle_chain_add_der(&chain, muckle_bytes_at(&number, sizeof number)));
    assert_ok(muckle_chain_add_der(&chain, muckle_text("the intermediate")));
    return chain;
}

static const struct muckle_verdict *add(struct muckle_cache *cache, size_t number)
{
    MUCKLE_CHAIN chain = numbered(number);

    return muckle_cache_add(cache, &(struct muckle_verdict){ .identity = muckle_identity_new(&chain) });
}

static const struct muckle_verdict *find(struct muckle_cache *cache, size_t number)
{
    MUCKLE_CHAIN chain = numbered(number);

    return muckle_cache_find(cache, &chain);
}

static void a_full_cache_drops_the_least_recently_used(void **state)
{
    static struct muckle_cache cache;
    (void)state;

    muckle_cache_init(&cache);
    for (size_t i = 0; i < MUCKLE_CACHE_MAX; i++)
        assert_non_null(add(&cache, i));
    assert_non_null(find(&cache, 0));
    assert_non_null(add(&cache, MUCKLE_CACHE_MAX));
    assert_non_null(add(&cache, 7));
    assert_int_equal(cache.count, MUCKLE_CACHE_MAX);
    for (size_t i = 0; i <= MUCKLE_CACHE_MAX; i++)
        assert_true((find(&cache, i) == NULL) == (i == 1));
    assert_ptr_equal(find(&cache, 5)->identity->chain.certs[1], find(&cache, 4000)->identity->chain.certs[1]);
    muckle_cache_empty(&cache);
    assert_null(find(&cache, 0));
}

/* Its keys point into that copy of the leaf. */
static void a_cached_identity_keeps_its_own_leaf(void **state)
{
    static struct muckle_cache cache;
    MUCKLE_CHAIN chain = numbered(1);
    (void)state;

    muckle_cache_init(&cache);
    assert_non_null(add(&cache, 1));
    const struct muckle_verdict *again =
        muckle_cache_add(&cache, &(struct muckle_verdict){ .identity = muckle_identity_new(&chain) });
    assert_ptr_equal(again->identity->chain.certs[0], chain.certs[0]);
    muckle_cache_empty(&cache);
}

struct race {
    struct muckle_trust *trust;
    struct muckle_chain chain;
    atomic_int good;
};

static void *keep_verifying(void *argument)
{
    struct race *race = argument;

    for (int i = 0; i < 40; i++) {
        MUCKLE_IDENTITY *peer = NULL;
        muckle_result result = muckle_trust_verify(race->trust, &race->chain, "alice", NOW, &peer, NULL);
        if (i % 4 == 0)
            muckle_trust_empty_cache(race->trust);
        race->good += result == MUCKLE_OK && muckle_chain_equal(&peer->chain, &race->chain);
    }
    return NULL;
}

static void threads_may_verify_at_once(void **state)
{
    MUCKLE_TRUST *trust = trust_in(BYTES(root.cert));
    MUCKLE_CREDENTIALS bob = new_node(&ca, "bob", ALWAYS);
    MUCKLE_BUFFER crl = new_crl(&ca, BYTES(bob.cert), ALWAYS);
    struct race race = { .trust = trust, .chain = as_sent(BYTES(alice.cert)) };
    pthread_t threads[4];
    (void)state;

    assert_passes(muckle_trust_add_crls(trust, BYTES(crl), &err));
    for (size_t i = 0; i < MUCKLE_COUNT(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL, keep_verifying, &race), 0);
    for (size_t i = 0; i < MUCKLE_COUNT(threads); i++)
        pthread_join(threads[i], NULL);
    muckle_chain_free(&race.chain);
    assert_int_equal(race.good, 4 * 40);
}

/* Anyone can put any such certificate behind a good chain. */
static void a_spare_certificate_for_the_roots_key_gives_no_date_and_is_not_cached(void **state)
{
    MUCKLE_CREDENTIALS old = new_ca(NULL, "Old", ALWAYS);
    MUCKLE_OWNED(X509) *issuer = draft_of(BYTES(old.cert));
    MUCKLE_TRUST *trust = trust_in(BYTES(root.cert));
    MUCKLE_IDENTITY *peer = NULL;
    MUCKLE_BUFFER file = { 0 };
    X509 *draft = draft_of(BYTES(root.cert));
    (void)state;

    assert_true(X509_set_issuer_name(draft, X509_get_subject_name(issuer)));
    assert_non_null(ASN1_TIME_set(X509_getm_notAfter(draft), 1));
    MUCKLE_BUFFER spare = sealed(draft, &old, &old);
    muckle_put(&file, BYTES(alice.cert));
    muckle_put(&file, BYTES(spare));
    MUCKLE_CHAIN chain = as_sent(BYTES(file));
    assert_passes(muckle_trust_verify(trust, &chain, "alice", NOW, &peer, &err));
    assert_true(peer->not_after > NOW);
    assert_int_equal(muckle_trust_stats(trust).cached, 0);
    assert_fails(verify_with(trust, BYTES(file), "bob", NOW), MUCKLE_ERR_WRONG_PEER, "alice");
}

static void chains_share_a_ca_for_as_long_as_one_holds_it(void **state)
{
    static const char *const cas[] = { "CA 1", "CA 1", "CA 2", "CA 1" };
    struct muckle_chain chains[MUCKLE_COUNT(cas)] = { 0 };
    (void)state;

    for (size_t i = 0; i < MUCKLE_COUNT(cas); i++) {
        assert_ok(muckle_chain_add_der(&chains[i], muckle_text("a leaf")));
        assert_ok(muckle_chain_add_der(&chains[i], muckle_text(cas[i])));
        if (i == 1) {
            assert_ptr_equal(chains[0].certs[1], chains[1].certs[1]);
            muckle_chain_free(&chains[0]);
            assert_memory_equal(chains[1].certs[1]->der, cas[1], strlen(cas[1]));
            muckle_chain_free(&chains[1]);
        }
    }
    assert_false(muckle_chain_equal(&chains[2], &chains[3]));
    assert_int_equal(chains[3].certs[1]->holders, 1);
    muckle_chain_free(&chains[2]);
    muckle_chain_free(&chains[3]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_hit_verifies_nothing_but_checks_the_name),
        cmocka_unit_test(a_known_leaf_does_not_vouch_for_another_chain),
        cmocka_unit_test(a_cached_chain_ends_with_the_first_of_its_dates),
        cmocka_unit_test(a_change_of_trust_empties_the_cache),
        cmocka_unit_test(a_full_cache_drops_the_least_recently_used),
        cmocka_unit_test(a_cached_identity_keeps_its_own_leaf),
        cmocka_unit_test(chains_share_a_ca_for_as_long_as_one_holds_it),
        cmocka_unit_test(threads_may_verify_at_once),
        cmocka_unit_test(a_spare_certificate_for_the_roots_key_gives_no_date_and_is_not_cached),
    };
    return cmocka_run_group_tests(tests, make_fixture, free_fixture);
}

/* The numbers by which a hub paces its peers. */
#include "support/support.h"

#include <arpa/inet.h>

#include "engine/channel/hub.h"
#include "engine/channel/origins.h"

static void a_hub_stops_answering_before_anyone_is_displaced(void **state)
{
    (void)state;
    assert_int_equal(muckle_hub_window(1000), 32);
    assert_int_equal(muckle_hub_window(10000), 156);
    assert_int_equal(muckle_hub_intake(155, 156, 512), MUCKLE_INTAKE_ALL);
    assert_int_equal(muckle_hub_intake(156, 156, 512), MUCKLE_INTAKE_ANSWERED);
    assert_int_equal(muckle_hub_intake(512, 156, 512), MUCKLE_INTAKE_NONE);
    assert_int_equal(muckle_hub_intake(127, 32, 512), MUCKLE_INTAKE_ANSWERED);
    assert_int_equal(muckle_hub_intake(128, 32, 512), MUCKLE_INTAKE_NONE);
    assert_int_equal(muckle_hub_intake(31, 156, 64), MUCKLE_INTAKE_ALL);
    assert_int_equal(muckle_hub_intake(32, 156, 64), MUCKLE_INTAKE_ANSWERED);
    assert_int_equal(muckle_hub_intake(64, 156, 64), MUCKLE_INTAKE_NONE);
    /* Or one idle connection would close the port. */
    assert_int_equal(muckle_hub_intake(15, 32, 1), MUCKLE_INTAKE_ALL);
}

static void patience_bears_a_few_failures_and_ends_with_a_flood(void **state)
{
    struct muckle_patience patience = { 0 };

    (void)state;
    for (int i = 0; i < 1000; i++) {
        muckle_patience_note(&patience, 32, i % 10 != 0);
        assert_true(muckle_patience_lasts(&patience, 32, 5000));
    }
    for (int i = 0; i < 16; i++)
        muckle_patience_note(&patience, 32, false);
    assert_false(muckle_patience_lasts(&patience, 32, 5000));
    for (int i = 0; i < 100000; i++)
        muckle_patience_note(&patience, 32, false);
    assert_false(muckle_patience_lasts(&patience, 32, 10000));
    assert_true(muckle_patience_lasts(&patience, 32, 15000));
}

static void links_that_begin_together_end_up_evenly_apart(void **state)
{
    static const uint32_t firsts[] = { 0, 12345, UINT32_MAX - 500 };

    (void)state;
    for (size_t run = 0; run < MUCKLE_COUNT(firsts); run++) {
        unsigned in_eighth[8] = { 0 };
        for (uint64_t i = 0; i < 1000; i++) {
            unsigned jitter = muckle_jitter_for((uint32_t)(firsts[run] + i));
            unsigned first = muckle_jitter_take(&jitter), second = muckle_jitter_take(&jitter);
            assert_in_range(first, 0, MUCKLE_JITTER_UNIT / 2);
            assert_in_range(second, 0, MUCKLE_JITTER_UNIT / 2);
            assert_int_equal(muckle_jitter_take(&jitter), 0);
            in_eighth[(first + second) * 8 / MUCKLE_JITTER_UNIT]++;
        }
        for (size_t i = 0; i < MUCKLE_COUNT(in_eighth); i++)
            assert_in_range(in_eighth[i], 120, 130);
    }
}

static struct muckle_origin *join(struct muckle_origins *origins, const char *text)
{
    union {
        struct sockaddr_storage any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } from = { .any.ss_family = strchr(text, ':') != NULL ? AF_INET6 : AF_INET };
    void *address = from.any.ss_family == AF_INET ? (void *)&from.v4.sin_addr : (void *)&from.v6.sin6_addr;

    assert_int_equal(inet_pton(from.any.ss_family, text, address), 1);
    return muckle_origin_join(origins, &from.any);
}

static void an_origin_is_an_address_or_a_whole_ipv6_network(void **state)
{
    struct muckle_origins origins = { 0 };

    (void)state;
    assert_int_equal(join(&origins, "192.0.2.1")->strangers, 1);
    assert_int_equal(join(&origins, "::ffff:192.0.2.1")->strangers, 2);
    assert_int_equal(join(&origins, "::ffff:192.0.2.2")->strangers, 1);
    assert_int_equal(join(&origins, "2001:db8::1")->strangers, 1);
    assert_int_equal(join(&origins, "2001:db8::ffff:0:0:2")->strangers, 2);
    assert_int_equal(join(&origins, "2001:db8:0:1::1")->strangers, 1);
    muckle_origins_free(&origins);
}

static void an_origin_is_remembered_until_its_last_peer_moves(void **state)
{
    struct muckle_origins origins = { 0 };
    struct muckle_origin *home = NULL, *old = join(&origins, "192.0.2.1"), *new = join(&origins, "192.0.2.2");

    (void)state;
    muckle_origin_settle(&origins, &home, old);
    muckle_origin_settle(&origins, &home, old);
    muckle_origin_leave(&origins, old);
    assert_int_equal(join(&origins, "192.0.2.1")->peers, 1);
    muckle_origin_leave(&origins, old);
    muckle_origin_settle(&origins, &home, new);
    assert_int_equal(join(&origins, "192.0.2.1")->peers, 0);
    muckle_origins_free(&origins);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_hub_stops_answering_before_anyone_is_displaced),
        cmocka_unit_test(patience_bears_a_few_failures_and_ends_with_a_flood),
        cmocka_unit_test(links_that_begin_together_end_up_evenly_apart),
        cmocka_unit_test(an_origin_is_an_address_or_a_whole_ipv6_network),
        cmocka_unit_test(an_origin_is_remembered_until_its_last_peer_moves),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

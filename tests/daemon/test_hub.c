/* How a hub spreads its peers' rekeys, and counts strangers by address. */
#include "support/support.h"

#include <arpa/inet.h>

#include "engine/channel/hub.h"
#include "engine/channel/origins.h"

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
        cmocka_unit_test(links_that_begin_together_end_up_evenly_apart),
        cmocka_unit_test(an_origin_is_an_address_or_a_whole_ipv6_network),
        cmocka_unit_test(an_origin_is_remembered_until_its_last_peer_moves),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

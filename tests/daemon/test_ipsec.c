/* Traffic selectors, and the fence's rules for them. */
#include "support/support.h"

#include <stdlib.h>

#include "keeper/outputs/ipsec/fence.h"

static struct muckle_flow flow_of(const char *local, const char *remote)
{
    return (struct muckle_flow){ muckle_selector_parse(muckle_text(local)),
                                 muckle_selector_parse(muckle_text(remote)) };
}

static void each_form_that_charon_prints_is_read(void **state)
{
    static const char *const cases[][2] = {
        { "10.1.0.0/17", "10.1.0.0..10.1.127.255[0/0-65535]" },
        { "10.0.0.1..10.0.0.9[47]", "10.0.0.1..10.0.0.9[47/0-65535]" },
        { "192.0.2.1/32[17/1000-2000]", "192.0.2.1..192.0.2.1[17/1000-2000]" },
        { "fd00::/127[6/443]", "fd00::..fd00::1[6/443-443]" },
        { "::/0[58/128(0)]", "::..ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff[58/0-65535]" },
        { "dynamic[47]", "dynamic[47/0-65535]" },
        { "10.1.0.0/16[no-such-protocol/no-such-port]", "10.1.0.0..10.1.255.255[0/0-65535]" },
        { "10.0.0.9..10.0.0.1", "dynamic[0/0-65535]" },
        { "", "dynamic[0/0-65535]" },
    };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        struct muckle_flow flow = flow_of(cases[i][0], cases[i][1]);
        assert_string_equal(muckle_selector_text(&flow.local).text, cases[i][1]);
        assert_memory_equal(&flow.local, &flow.remote, sizeof flow.local);
    }
}

static void a_flow_is_open_if_its_fence_would_take_in_other_traffic(void **state)
{
    static const struct {
        const char *local, *remote;
        bool open;
    } cases[] = {
        { "10.1.0.0/16", "10.2.0.0/16", false }, { "0.0.0.0/0", "10.2.0.0/16", false },
        { "10.1.0.0/16", "0.0.0.0/0", true },    { "fd00::/64", "::/0", true },
        { "dynamic", "10.2.0.0/16", true },      { "10.1.0.0/16", "dynamic", true },
    };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        struct muckle_flow flow = flow_of(cases[i].local, cases[i].remote);
        assert_int_equal(muckle_flow_is_open(&flow), cases[i].open);
    }
}

/* NULL if an area is refused. */
static char *rules_for(const char *first, const char *second)
{
    struct muckle_fence_post posts[] = { { .area = strdup(first), .number = 1 },
                                         { .area = strdup(second), .number = 2 } };
    struct muckle_list list;
    char *text = NULL;
    size_t len;
    FILE *out = open_memstream(&text, &len);

    muckle_list_init(&list);
    muckle_list_append(&list, &posts[0].link);
    muckle_list_append(&list, &posts[1].link);
    bool built = muckle_ipsec_shape.build(out, &list);
    fclose(out);
    free(posts[0].area);
    free(posts[1].area);
    if (built)
        return text;
    free(text);
    return NULL;
}

#define ALL "[0/0-65535]"
#define WIDE " tunnel=10.1.0.0..10.1.255.255" ALL ",10.0.0.0..10.255.255.255" ALL
#define NARROW " tunnel=10.1.0.0..10.1.255.255" ALL ",10.2.0.0..10.2.255.255" ALL

static void the_lease_of_a_wide_tunnel_does_not_open_a_narrow_one(void **state)
{
    char *nested = rules_for(WIDE, NARROW), *twins = rules_for(WIDE, WIDE);

    (void)state;
    assert_true(strstr(nested, "@lease2") < strstr(nested, "drop") &&
                strstr(nested, "drop") < strstr(nested, "@lease1"));
    assert_true(strstr(twins, "@lease1") < strstr(twins, "drop") && strstr(twins, "@lease2") < strstr(twins, "drop"));
    free(nested);
    free(twins);
}

static void a_damaged_area_gives_no_rules(void **state)
{
    static const char *const areas[] = {
        "x",
        " tunnel",
        " tunnel=dynamic" ALL,
        " wall=dynamic" ALL ",dynamic" ALL,
        " interface=a\"b" WIDE,
        WIDE ";flush",
        WIDE " ",
        " tunnel=10.1.0.0/16,10.2.0.0/16",
    };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(areas); i++)
        assert_null(rules_for(WIDE, areas[i]));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_form_that_charon_prints_is_read),
        cmocka_unit_test(a_flow_is_open_if_its_fence_would_take_in_other_traffic),
        cmocka_unit_test(the_lease_of_a_wide_tunnel_does_not_open_a_narrow_one),
        cmocka_unit_test(a_damaged_area_gives_no_rules),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

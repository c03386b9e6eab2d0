/* The addresses that the fence takes for a WireGuard peer's, against a plain search for the longest prefix. */
#include "support/support.h"

#include "keeper/outputs/wireguard/ranges.h"
#include "support/dice.h"

#define PEERS 3

static uint8_t roll(void)
{
    uint8_t byte;

    dice_draw(&byte, 1);
    return byte;
}

static struct muckle_prefix parsed(const char *text)
{
    struct muckle_prefix prefix;

    assert_true(muckle_prefix_parse(&prefix, muckle_text(text)));
    return prefix;
}

static void a_prefix_is_read_as_wg_reads_it(void **state)
{
    static const char *const good[][2] = { { "10.9.8.7/12", "10.0.0.0/12" },
                                           { "10.0.0.1", "10.0.0.1/32" },
                                           { "FD00::1/0", "::/0" },
                                           { "fd00::3/127", "fd00::2/127" } };
    static const char *const bad[] = { "",       "/8",          "10.0.0.1/", "10.0.0.1/33",
                                       "::/129", "10.0.0.1/-1", "10.0.0/8",  "::/1 }" };
    struct muckle_prefix prefix;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(good); i++) {
        prefix = parsed(good[i][0]);
        assert_string_equal(muckle_prefix_text(&prefix).text, good[i][1]);
    }
    for (size_t i = 0; i < MUCKLE_COUNT(bad); i++)
        assert_false(muckle_prefix_parse(&prefix, muckle_text(bad[i])));
}

static bool any_contains(const struct muckle_buffer *list, const struct muckle_prefix *address)
{
    for (size_t i = 0; i < list->len / sizeof *address; i++)
        if (muckle_prefix_contains((const struct muckle_prefix *)(const void *)list->data + i, address))
            return true;
    return false;
}

static size_t owner_of(const struct muckle_wg_device *device, const struct muckle_prefix *address)
{
    const struct muckle_wg_entry *entries = (const void *)device->entries.data;
    size_t owner = PEERS;
    int longest = -1;

    for (size_t peer = 0; peer < PEERS; peer++) {
        for (size_t i = 0; i < entries[peer].prefix_count; i++) {
            const struct muckle_prefix *prefix = &muckle_wg_prefixes(device, &entries[peer])[i];
            if (prefix->bits > longest && muckle_prefix_contains(prefix, address))
                owner = peer, longest = prefix->bits;
        }
    }
    return owner;
}

/* The first peer has the default route. All other prefixes differ in the last byte alone, so that many are nested. */
static void fill(struct muckle_wg_device *device, struct muckle_prefix host)
{
    bool taken[9][256] = { 0 };

    for (size_t peer = 0; peer < PEERS; peer++) {
        assert_non_null(muckle_wg_add_entry(device));
        if (peer == 0)
            assert_true(muckle_wg_add_prefix(device, &(struct muckle_prefix){ .family = host.family }));
        for (int i = 0; i < 6; i++) {
            unsigned shorter = roll() % 9U, last = host.bits / 8U - 1;
            host.address[last] = roll();
            struct muckle_prefix prefix = muckle_prefix_cut(&host, host.bits - shorter);
            if (!taken[shorter][prefix.address[last]])
                assert_true(muckle_wg_add_prefix(device, &prefix));
            taken[shorter][prefix.address[last]] = true;
        }
    }
}

static void each_address_goes_to_the_peer_with_the_longest_prefix(void **state)
{
    (void)state;
    dice_fix(1);
    for (int round = 0; round < 100; round++) {
        struct muckle_prefix host = parsed(round % 2 ? "10.1.2.0" : "fd00:1::"),
                             far = parsed(round % 2 ? "200.0.0.1" : "2001:db8::1");
        MUCKLE_DEFER(muckle_wg_forget_peers) struct muckle_wg_device device = { 0 };
        MUCKLE_DEFER(muckle_wg_ranges_free) struct muckle_wg_ranges ranges = { .device = &device };
        fill(&device, host);
        for (size_t peer = 0; peer < PEERS; peer++) {
            const struct muckle_wg_entry *entry =
                (const struct muckle_wg_entry *)(const void *)device.entries.data + peer;
            MUCKLE_BUFFER carved = { 0 };
            for (size_t i = 0; i < entry->prefix_count; i++)
                muckle_wg_carve(&carved, &ranges, &muckle_wg_prefixes(&device, entry)[i], entry);
            assert_int_equal(any_contains(&carved, &far), peer == 0);
            for (unsigned last = 0; last < 256; last++) {
                host.address[host.bits / 8 - 1] = (uint8_t)last;
                assert_int_equal(any_contains(&carved, &host), owner_of(&device, &host) == peer);
            }
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_prefix_is_read_as_wg_reads_it),
        cmocka_unit_test(each_address_goes_to_the_peer_with_the_longest_prefix),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

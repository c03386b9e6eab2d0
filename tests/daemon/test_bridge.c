#include "support/support.h"

#include "daemon/bridged_nodes.h"

#define NORTH NODE_FILE("north") "[peer b1]\n[peer south]\nvia=b1\n"
#define SOUTH(via) NODE_FILE("south") "[peer " via "]\n[peer north]\nvia=" via "\n"
#define B1(rest) NODE_FILE("b1") "[peer north]\n[peer south]\n[peer b2]\n[bridge]\n" rest
#define B2(allow) NODE_FILE("b2") "[peer b1]\n[peer south]\n[peer b3]\n[bridge]\nallow=" allow "\n"
#define ONE(...) ((const char *const[]){ __VA_ARGS__, NULL })
#define PAIR "allow=north,south\n"

static const char *const one_bridge[] = { NORTH, B1(PAIR), SOUTH("b1"), NULL };
static const char *const two_bridges[] = { NORTH, B1("allow=north,south@b2\n"), B2("South,North@B1"), SOUTH("b2"),
                                           NULL };

static void ignore(void *owner)
{
    (void)owner;
}

/* From either end of the row to the other. Clear the ask afterwards. */
static void ask(struct muckle_bridge_ask *ask, struct row *row, bool from_south, size_t count)
{
    struct muckle_bridge_terms terms = { .count = count, .once = true, .patience = 600000 };
    struct muckle_alarm *alarm = muckle_alarm_new(&row->loop, ignore, NULL);

    memcpy(from_south ? terms.far : terms.origin, "north", sizeof "north");
    memcpy(from_south ? terms.origin : terms.far, "south", sizeof "south");
    muckle_bridge_ask_clear(ask);
    muckle_bridge_ask_begin(ask, from_south ? &row->ports[row->count - 1][0].port : &row->ports[0][1].port, &terms,
                            alarm);
    while (!muckle_bridge_ask_run(ask))
        row_turn(row);
    muckle_alarm_free(alarm);
}
#define ASK MUCKLE_DEFER(muckle_bridge_ask_clear) struct muckle_bridge_ask

static void assert_keys(const struct muckle_bridge_ask *ask, size_t network, size_t first, size_t count)
{
    const struct muckle_bridge_key *keys = muckle_bridge_keys(&ask->keys);
    char id[32];

    assert_ok(ask->err.code);
    assert_int_equal(muckle_bridge_key_count(&ask->keys), count);
    for (size_t i = 0; i < count; i++) {
        snprintf(id, sizeof id, "%zu/%zu", network, first + i);
        struct muckle_hash key = row_key(id);
        assert_string_equal(keys[i].far_id, id);
        assert_memory_equal(keys[i].bytes, key.bytes, sizeof keys->bytes);
    }
}

static size_t sums_seen;

/* Each sum is that of its two keys, and has the next k1 of its network, so no k1 serves twice. */
static void check_sums(struct row_port *from, unsigned type, struct muckle_bytes body)
{
    static char ids[2][32];
    static size_t next[ROW_MAX];
    struct muckle_bytes rest = { body.data + 4, body.len - 4 };
    char expected[32];

    if (sums_seen == 0)
        memset(next, 0, sizeof next);
    if (type == MUCKLE_BRIDGE_NEAR_ID || type == MUCKLE_BRIDGE_FAR_ID)
        snprintf(ids[type == MUCKLE_BRIDGE_FAR_ID], sizeof *ids, "%.*s", (int)rest.len, (const char *)rest.data);
    if (type != MUCKLE_BRIDGE_SUM)
        return;
    struct muckle_hash k1 = row_key(ids[0]), k2 = row_key(ids[1]);
    for (size_t i = 0; i < MUCKLE_QKD_KEY_LEN; i++)
        assert_int_equal(rest.data[i], k1.bytes[i] ^ k2.bytes[i]);
    snprintf(expected, sizeof expected, "%zu/%zu", from->network, next[from->network]++);
    assert_string_equal(ids[0], expected);
    sums_seen++;
}

static void the_origin_gets_the_far_sites_keys_for_one_key_in_each_network(void **state)
{
    const char *const *rows[] = { one_bridge, two_bridges };

    (void)state;
    for (size_t i = 0; i < 4; i++) {
        struct row *row = row_new(rows[i / 2]);
        size_t far_network = i % 2 ? 0 : row->count - 2;
        ASK a = { 0 };
        sums_seen = 0;
        row->tap = check_sums;
        ask(&a, row, i % 2, 1);
        assert_keys(&a, far_network, 0, 1);
        ask(&a, row, i % 2, 40);
        assert_keys(&a, far_network, 1, 40);
        for (size_t network = 0; network < row->count - 1; network++)
            assert_int_equal(row->drawn[network], 41);
        assert_int_equal(sums_seen, 41 * (row->count - 2));
        row_free(row);
    }
}

static void the_state_has_every_bridge_and_the_smallest_stock(void **state)
{
    (void)state;
    for (size_t poorest = 0; poorest < 3; poorest++) {
        struct row *row = row_new(two_bridges);
        ASK a = { 0 };
        row->stock[poorest] = 7;
        ask(&a, row, true, 0);
        assert_ok(a.err.code);
        assert_int_equal(a.stock, 7);
        assert_int_equal(a.path.count, 2);
        assert_string_equal(a.path.names[0], "b2");
        assert_string_equal(a.path.names[1], "b1");
        assert_int_equal(row->drawn[0] + row->drawn[1] + row->drawn[2], 0);
        row_free(row);
    }
}

static void assert_refused_for_nothing(struct row *row, const char *cause)
{
    ASK a = { 0 };

    ask(&a, row, false, 5);
    assert_int_equal(a.err.code, MUCKLE_ERR_QKD);
    assert_contains(a.err.text, cause);
    assert_int_equal(a.keys.len + row->drawn[0] + row->drawn[1] + row->drawn[2], 0);
    row_free(row);
}

static void a_path_that_is_not_allowed_costs_no_key(void **state)
{
    (void)state;
    assert_refused_for_nothing(row_new(ONE(NORTH, B1("allow=north,b2\n"), SOUTH("b1"))), "'b1' refuses to join");
    assert_refused_for_nothing(row_new(ONE(NORTH, B1("allow=north@b2,south\n"), SOUTH("b1"))), "'b1' refuses to join");
    assert_refused_for_nothing(row_new(ONE(NORTH, B1("allow=north,south@b2\n"), B2("south,north@b3"), SOUTH("b2"))),
                               "'b2' refuses to join");
    assert_refused_for_nothing(row_new(ONE(NORTH, B1(PAIR), SOUTH("b2"))), "set 'via' there");
    assert_refused_for_nothing(row_new(ONE(NORTH, B1(PAIR), NODE_FILE("south") "[peer b1]\n")), "no peer 'north'");
}

static void a_path_that_cannot_work_costs_no_key(void **state)
{
    static const char *const links[] = { "'north' has no link with bridge 'b1'",
                                         "bridge 'b1' has no link with bridge 'b2'",
                                         "bridge 'b2' has no link with 'south'" };
    static const char *const kmes[] = { "'north' cannot use its KME", "bridge 'b1' cannot use its KME",
                                        "bridge 'b2' gets no key in its network with 'south'",
                                        "'south' cannot use its KME" };
    struct row *row;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(links); i++) {
        row_set_link(row = row_new(two_bridges), i, false);
        assert_refused_for_nothing(row, links[i]);
    }
    for (size_t i = 0; i < MUCKLE_COUNT(kmes); i++) {
        (row = row_new(two_bridges))->ports[i][i < 3].fault = MUCKLE_ERR_IO;
        assert_refused_for_nothing(row, kmes[i]);
    }
    (row = row_new(two_bridges))->stock[2] = 0;
    assert_refused_for_nothing(row, "no key in its network with 'south'");
}

static void keys_that_found_no_k1_serve_the_next_ask(void **state)
{
    (void)state;
    for (size_t empty = 0; empty < 2; empty++) {
        struct row *row = row_new(two_bridges);
        ASK a = { 0 };
        row->stock[empty] = 0;
        for (int tries = 0; tries < 3; tries++) {
            ask(&a, row, false, 5);
            assert_true(a.err.code == MUCKLE_ERR_QKD && a.empty);
        }
        row->stock[empty] = 2;
        ask(&a, row, false, 5);
        assert_keys(&a, 2, 0, 2);
        row->stock[empty] = 100;
        ask(&a, row, false, 3);
        assert_keys(&a, 2, 2, 3);
        assert_true(row->drawn[0] == 5 && row->drawn[1] == 5 && row->drawn[2] == 5);
        row_free(row);
    }
}

static void spare_keys_do_not_outlast_the_settings(void **state)
{
    struct row *row = row_new(one_bridge);
    ASK a = { 0 };

    (void)state;
    row->stock[0] = 0;
    ask(&a, row, false, 1);
    row->stock[0] = 1;
    row->settings[1]->read_at++;
    ask(&a, row, false, 1);
    assert_keys(&a, 1, 1, 1);
    row_free(row);
}

static void an_open_ask_gets_no_key_once_its_pair_is_taken_away(void **state)
{
    static const char *const changes[] = { B1("allow=north,b2\n"), B1("allow=north,south@b2\n") };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(changes); i++) {
        struct row *row = row_new(one_bridge);
        struct muckle_bridge_terms terms = { .count = 1, .patience = 600000, .origin = "north", .far = "south" };
        struct muckle_alarm *alarm = muckle_alarm_new(&row->loop, ignore, NULL);
        __attribute__((unused)) MUCKLE_SETTINGS *before = row->settings[1];
        ASK a = { 0 };

        muckle_bridge_ask_begin(&a, &row->ports[0][1].port, &terms, alarm);
        while (!muckle_bridge_ask_run(&a) && row->drawn[1] == 0)
            row_turn(row);
        assert_ok(muckle_settings_parse(&row->settings[1], "/muckle.conf", muckle_text(changes[i]), NULL));
        while (!muckle_bridge_ask_run(&a))
            row_turn(row);
        assert_contains(a.err.text, "'b1' refuses to join");
        assert_int_equal(a.keys.len + row->drawn[0], 0);
        muckle_alarm_free(alarm);
        row_free(row);
    }
}

static void kmes_that_give_one_key_at_a_time_lose_none(void **state)
{
    (void)state;
    for (size_t slow = 0; slow < 3; slow++) {
        struct row *row = row_new(one_bridge);
        ASK a = { 0 };
        row->ports[slow > 0][slow != 1].batch = 1;
        for (size_t got = 0; got < 6; got += muckle_bridge_key_count(&a.keys)) {
            ask(&a, row, false, 6 - got);
            assert_keys(&a, 1, got, slow == 0 ? 6 : 1);
        }
        assert_true(row->drawn[0] == 6 && row->drawn[1] == 6);
        row_free(row);
    }
}

static void a_pair_gets_no_more_than_its_rate_even_over_new_links(void **state)
{
    struct row *row = row_new(ONE(NORTH, B1(PAIR "keys_per_second=2\n"), SOUTH("b1")));
    uint64_t began = muckle_now(&row->loop);
    ASK a = { 0 };

    (void)state;
    ask(&a, row, false, 50);
    assert_keys(&a, 1, 0, 2);
    do {
        row_set_link(row, 0, true);
        ask(&a, row, false, 50);
    } while (a.err.code == MUCKLE_OK);
    assert_contains(a.err.text, "keys_per_second");
    assert_true(a.empty && row->drawn[1] <= 2 + (muckle_now(&row->loop) - began) / 500);
    row_free(row);
}

static void faulty_settings_name_their_cause(void **state)
{
    static const char *const cases[][2] = {
        { B1("allow=north\n"), "joins two sites" },
        { B1(PAIR "allow=b2,south\n"), "a section [bridge NAME] of its own" },
        { B1("allow=north,*\n"), "is not a site" },
        { B1("allow=north,south@\n"), "is not a site" },
        { B1("allow=north,south@north\n"), "two different peers" },
        { B1("allow=north,b1\n"), "own name" },
        { B1(PAIR "[bridge again]\nallow=South,north\n"), "keep one of the two" },
        { B1("allow=north,west\n[peer west]\nqkd=off\n"), "qkd = off" },
        { NORTH "[peer west]\nvia=west\n", "its own bridge" },
        { NORTH "[peer west]\nvia=south\n", "a 'via' of its own" },
        { NORTH "[peer west]\nvia=b1\nqkd=off\n", "qkd = off" },
        { NORTH "[kme x]\nurl=https://x\n[peer west]\nvia=b1\nkme=x\n", "remove 'kme'" },
    };
    muckle_error err;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        MUCKLE_SETTINGS *s = NULL;
        assert_int_equal(muckle_settings_parse(&s, "/muckle.conf", muckle_text(cases[i][0]), &err), MUCKLE_ERR_CONFIG);
        assert_contains(err.text, cases[i][1]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_origin_gets_the_far_sites_keys_for_one_key_in_each_network),
        cmocka_unit_test(the_state_has_every_bridge_and_the_smallest_stock),
        cmocka_unit_test(a_path_that_is_not_allowed_costs_no_key),
        cmocka_unit_test(a_path_that_cannot_work_costs_no_key),
        cmocka_unit_test(keys_that_found_no_k1_serve_the_next_ask),
        cmocka_unit_test(spare_keys_do_not_outlast_the_settings),
        cmocka_unit_test(an_open_ask_gets_no_key_once_its_pair_is_taken_away),
        cmocka_unit_test(kmes_that_give_one_key_at_a_time_lose_none),
        cmocka_unit_test(a_pair_gets_no_more_than_its_rate_even_over_new_links),
        cmocka_unit_test(faulty_settings_name_their_cause),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

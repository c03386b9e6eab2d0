/* A slot on an output that does as the test says. */
#include "support/support.h"

#include "daemon/due.h"
#include "keeper/slot.h"

#define SETTINGS "[node]\nname = a\n[peer b]\nqkd = off\nrekey = 1s\nmax_key_age = 1m\n"

enum answer {
    WORKS,
    FAILS,
    HANGS
};

/* A key is its first byte, and 0 stands for none of ours. */
static struct place {
    enum answer install, withdraw, activate;
    uint8_t loaded, in_use, identity;
    unsigned installs;
} place;

static uv_loop_t loop;
static struct muckle_outputs outputs = { .loop = &loop };
static struct muckle_settings *settings;
static struct muckle_alarm *mute;
static struct muckle_slot_news news;
static struct muckle_slot *slot;

static bool step(struct muckle_output *output, enum answer answer, uint8_t *changed)
{
    if (answer == FAILS)
        muckle_error_set(&output->err, MUCKLE_ERR_IO, "it refuses");
    if (answer == WORKS) {
        *changed = output->keyed ? output->key[0] : 0;
        muckle_output_as_left(output);
    }
    return answer != HANGS;
}

static bool install(struct muckle_output *output)
{
    place.installs += place.install == WORKS;
    return step(output, place.install, &place.loaded);
}

static bool withdraw(struct muckle_output *output)
{
    return step(output, place.withdraw, &place.loaded) && step(output, place.withdraw, &place.in_use);
}

static bool activate(struct muckle_output *output)
{
    return step(output, place.activate, &place.in_use);
}

static bool bind_identity(struct muckle_output *output, struct muckle_buffer *context, muckle_error *err)
{
    (void)output, (void)err;
    muckle_put_int(context, place.identity, 1);
    return true;
}

static struct muckle_output_kind kind = {
    .title = "test",
    .size = sizeof(struct muckle_output),
    .bind = bind_identity,
    .install = install,
    .withdraw = withdraw,
};

/* The loop never runs, so its clock is ours to set. */
static void pass(uint64_t ms)
{
    loop.time += ms;
    muckle_slot_run(slot);
}

static void give(uint8_t key)
{
    slot->next = (struct muckle_slot_key){ .facts.time = muckle_now(&loop), .bytes = { key } };
    muckle_put_int(&slot->next.context, place.identity, 1);
    pass(0);
}

static void take_away(void)
{
    place.loaded = 0;
    muckle_output_saw(slot->output, MUCKLE_CHANGED, "gone");
    pass(MUCKLE_SECOND);
}

static int start(void **state)
{
    (void)state;
    place = (struct place){ .loaded = 99 };
    kind.activate = NULL;
    kind.single_use = false;
    assert_int_equal(uv_loop_init(&loop), 0);
    assert_ok(muckle_settings_parse(&settings, "/nonexistent/muckle.conf", muckle_text(SETTINGS), NULL));
    mute = muckle_alarm_new(&loop, NULL, NULL);
    slot = muckle_slot_new(muckle_output_new(&kind, &outputs, settings->node, settings->peers, mute), &news);
    pass(0);
    return place.loaded; /* what it found there is gone */
}

static int end(void **state)
{
    (void)state;
    muckle_slot_free(slot);
    muckle_alarm_free(mute);
    muckle_settings_free(&settings);
    free(news.failure);
    news = (struct muckle_slot_news){ 0 };
    run_due(&loop);
    return uv_loop_close(&loop);
}

static void a_key_lasts_until_its_age(void **state)
{
    (void)state;
    give(1);
    pass(58 * MUCKLE_SECOND);
    assert_int_equal(place.loaded, 1);
    assert_null(muckle_slot_trouble(slot));
    pass(2 * MUCKLE_SECOND);
    assert_int_equal(place.loaded, 0);
    assert_null(muckle_slot_held(slot));
}

static void a_failed_install_does_not_renew_the_key_before(void **state)
{
    (void)state;
    give(1);
    pass(30 * MUCKLE_SECOND);
    place.install = FAILS;
    give(2);
    assert_contains(news.failure, "it refuses");
    assert_int_equal(place.loaded, 1);
    pass(30 * MUCKLE_SECOND);
    assert_int_equal(place.loaded, 0);
}

static void a_key_for_single_use_is_not_put_back(void **state)
{
    (void)state;
    kind.single_use = true;
    give(1);
    take_away();
    pass(10 * MUCKLE_SECOND);
    assert_int_equal(place.installs, 1);
    assert_int_equal(news.wishes, 1);
    assert_null(muckle_slot_held(slot));
}

static void a_withdrawal_hurries_an_install_and_follows_it(void **state)
{
    (void)state;
    place.install = HANGS;
    give(1);
    assert_true(muckle_slot_busy(slot) && !slot->output->hurried);
    muckle_slot_withdraw(slot);
    pass(0);
    assert_true(slot->output->hurried);
    place.install = WORKS;
    pass(0);
    assert_true(place.installs == 1 && place.loaded == 0 && muckle_slot_held(slot) == NULL);
}

static void a_new_key_that_comes_just_in_time_stays(void **state)
{
    (void)state;
    give(1);
    pass(30 * MUCKLE_SECOND);
    place.install = HANGS;
    give(2);
    pass(30 * MUCKLE_SECOND);
    place.install = WORKS;
    pass(0);
    assert_int_equal(place.loaded, 2);
    pass(30 * MUCKLE_SECOND);
    assert_int_equal(place.loaded, 0);
}

static void a_key_that_cannot_be_withdrawn_is_shown_and_replaced(void **state)
{
    (void)state;
    give(1);
    place.withdraw = FAILS;
    pass(MUCKLE_MINUTE);
    assert_true(muckle_slot_held(slot) != NULL && muckle_slot_trouble(slot) != NULL);
    give(2);
    assert_int_equal(place.loaded, 2);
    assert_null(muckle_slot_trouble(slot));
}

static void a_lapse_is_repaired_only_for_the_same_identity(void **state)
{
    (void)state;
    give(1);
    take_away();
    assert_true(place.loaded == 1 && slot->output->lapses == 1 && news.wishes == 0);
    place.identity++;
    take_away();
    assert_true(place.loaded == 0 && place.installs == 2 && news.wishes == 1);
}

static void a_key_is_used_once_agreed_and_ages_until_the_next_is(void **state)
{
    (void)state;
    kind.activate = activate;
    give(1);
    assert_true(place.in_use == 0 && muckle_slot_held(slot) == NULL);
    slot->kept.agreed = true;
    pass(30 * MUCKLE_SECOND);
    assert_int_equal(place.in_use, 1);
    give(2);
    place.activate = FAILS;
    slot->kept.agreed = true;
    pass(0);
    assert_true(place.in_use == 1 && muckle_slot_trouble(slot) != NULL && news.failure != NULL);
    pass(30 * MUCKLE_SECOND);
    assert_true(place.in_use == 0 && place.loaded == 0);
}

static void one_that_leaves_gives_up_in_the_end(void **state)
{
    (void)state;
    give(1);
    place.withdraw = FAILS;
    muckle_slot_leave(slot);
    for (int tries = 0; tries < MUCKLE_OUTPUT_LAST_TRIES; tries++) {
        assert_false(muckle_slot_ended(slot));
        pass(MUCKLE_SECOND);
    }
    assert_true(muckle_slot_ended(slot) && slot->state != MUCKLE_SLOT_EMPTY);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, start, end)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_key_lasts_until_its_age),
        TEST(a_failed_install_does_not_renew_the_key_before),
        TEST(a_key_for_single_use_is_not_put_back),
        TEST(a_withdrawal_hurries_an_install_and_follows_it),
        TEST(a_new_key_that_comes_just_in_time_stays),
        TEST(a_key_that_cannot_be_withdrawn_is_shown_and_replaced),
        TEST(a_lapse_is_repaired_only_for_the_same_identity),
        TEST(a_key_is_used_once_agreed_and_ages_until_the_next_is),
        TEST(one_that_leaves_gives_up_in_the_end),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

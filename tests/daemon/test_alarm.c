/* An alarm calls once for all that was asked of it, on time, and never after it is freed. */
#include "support/support.h"

#include "io/alarm.h"

struct owner {
    struct muckle_alarm *alarm;
    struct owner *victim;
    uint64_t next, called_at;
    int calls;
};

static uv_loop_t loop;

static void run(void *pointer)
{
    struct owner *owner = pointer;

    owner->called_at = muckle_now(&loop);
    if (++owner->calls == 1 && owner->next != 0)
        muckle_alarm_by(owner->alarm, owner->next);
    if (owner->victim != NULL) {
        muckle_alarm_free(owner->victim->alarm);
        owner->victim->alarm = NULL;
    }
}

static void begin(struct owner *owners, size_t count)
{
    assert_int_equal(uv_loop_init(&loop), 0);
    for (size_t i = 0; i < count; i++)
        assert_non_null(owners[i].alarm = muckle_alarm_new(&loop, run, &owners[i]));
}

/* The loop ends only once no timer is left. */
static void end(struct owner *owners, size_t count)
{
    uv_run(&loop, UV_RUN_DEFAULT);
    for (size_t i = 0; i < count; i++)
        muckle_alarm_free(owners[i].alarm);
    uv_run(&loop, UV_RUN_DEFAULT);
    assert_int_equal(uv_loop_close(&loop), 0);
}

static void a_call_clears_the_time_and_a_later_one_is_kept(void **state)
{
    struct owner owners[2] = { 0 };

    (void)state;
    begin(owners, 2);
    owners[1].next = muckle_now(&loop) + 200;
    muckle_alarm_by(owners[0].alarm, muckle_now(&loop) + UINT64_C(86400000));
    muckle_alarm_by(owners[1].alarm, muckle_now(&loop) + 100);
    for (size_t i = 0; i < 4; i++)
        muckle_alarm_ring(owners[i % 2].alarm);
    end(owners, 2);
    assert_int_equal(owners[0].calls, 1);
    assert_int_equal(owners[1].calls, 2);
    assert_true(owners[1].called_at >= owners[1].next);
}

static void a_call_may_free_an_alarm_that_is_due_or_its_own(void **state)
{
    struct owner owners[3] = { { .victim = &owners[1] }, { 0 }, { .victim = &owners[2] } };

    (void)state;
    begin(owners, 3);
    for (size_t i = 0; i < 3; i++)
        muckle_alarm_ring(owners[i].alarm);
    end(owners, 3);
    assert_true(owners[0].calls == 1 && owners[1].calls == 0 && owners[2].calls == 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_call_clears_the_time_and_a_later_one_is_kept),
        cmocka_unit_test(a_call_may_free_an_alarm_that_is_due_or_its_own),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

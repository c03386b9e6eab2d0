/* What a child prints reaches the caller whole, and apart from its messages. */
#include "support/support.h"

#include "io/child.h"

#define MUCH 1500000

struct run {
    struct muckle_child *child;
    struct muckle_buffer output;
    muckle_error err;
    struct muckle_alarm *alarm;
};

static void check(void *owner)
{
    struct run *run = owner;

    if (!muckle_child_poll(run->child))
        return;
    run->err.code = muckle_child_finish(run->child, &run->output, &run->err);
    muckle_alarm_free(run->alarm);
}

static struct run run_program(const char *program, const char *script, size_t capture)
{
    const struct muckle_child_command command = {
        .argv = (const char *const[]){ program, "-c", script, NULL },
        .input = muckle_text("secret\n"),
        .capture = capture,
        .timeout = 60000,
    };
    struct run run = { 0 };
    uv_loop_t loop = { 0 };

    assert_int_equal(uv_loop_init(&loop), 0);
    run.alarm = muckle_alarm_new(&loop, check, &run);
    assert_int_equal(muckle_child_start(&run.child, &loop, &command, run.alarm, &run.err), MUCKLE_OK);
    muckle_alarm_ring(run.alarm);
    uv_run(&loop, UV_RUN_DEFAULT);
    assert_int_equal(uv_loop_close(&loop), 0);
    return run;
}

static void a_warning_is_not_the_answer(void **state)
{
    (void)state;
    struct run run = run_program("sh", "echo warning >&2; head -c 200000 /dev/zero >&2; cat /dev/stdin", 100);
    assert_int_equal(run.err.code, MUCKLE_OK);
    assert_string_equal((char *)run.output.data, "secret\n");
    muckle_buffer_free(&run.output);
}

static void output_is_whole_up_to_its_limit(void **state)
{
    (void)state;
    struct run run = run_program("sh", "head -c 1500000 /dev/zero", MUCH);
    assert_int_equal(run.err.code, MUCKLE_OK);
    assert_int_equal(run.output.len, MUCH);
    muckle_buffer_free(&run.output);

    assert_int_equal(run_program("sh", "head -c 1500001 /dev/zero", MUCH).err.code, MUCKLE_ERR_LIMIT);
    assert_int_equal(run_program("sh", "yes", MUCH).err.code, MUCKLE_ERR_LIMIT);
}

static void a_job_that_keeps_the_pipes_does_not_hold_us(void **state)
{
    (void)state;
    struct run run = run_program("sh", "while echo more >&2; do sleep 0.1; done & echo answer", 100);
    assert_int_equal(run.err.code, MUCKLE_OK);
    assert_string_equal((char *)run.output.data, "answer\n");
    muckle_buffer_free(&run.output);
}

static void a_failure_quotes_one_line_and_no_output(void **state)
{
    (void)state;
    struct run run = run_program("sh", "cat; echo first >&2; echo second >&2; exit 3", 100);
    assert_string_equal(run.err.text, "sh failed with status 3: first");
    assert_null(run.output.data);
    assert_string_equal(run_program("/missing", "", 0).err.text, "cannot run /missing: no such file or directory");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_warning_is_not_the_answer),
        cmocka_unit_test(output_is_whole_up_to_its_limit),
        cmocka_unit_test(a_job_that_keeps_the_pipes_does_not_hold_us),
        cmocka_unit_test(a_failure_quotes_one_line_and_no_output),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

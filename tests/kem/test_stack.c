/* How much stack an operation takes and what it leaves there, seen on a painted stack of our own. */
#include "support/support.h"

#include <pthread.h>
#include <stdio.h>

#include "crypto/machine/secret.h"
#include "sets.h"

enum {
    LIMIT = 256 * 1024,
    PAINT = 0xC3,
    /* Room for the return addresses and saved registers of the callers that are still running when the wipe is. */
    CALLERS = 1024,
};

static struct run run;
static _Alignas(4096) uint8_t stack[4 * LIMIT];

struct job {
    void (*operation)(struct run *run);
    size_t top;   /* the offset in `stack` of the caller's frame */
    size_t depth; /* from there to the deepest byte that changed */
    size_t left;  /* bytes below CALLERS that are neither paint nor zero */
    bool holds_secret;
};

static bool holds(const struct job *job, const uint8_t *secret)
{
    for (size_t i = job->top - job->depth; i + 8 <= job->top; i++)
        if (memcmp(stack + i, secret, 8) == 0)
            return true;
    return false;
}

static void *work(void *argument)
{
    struct job *job = argument;

    job->top = (size_t)((uint8_t *)__builtin_frame_address(0) - stack);
    job->operation(&run);
    return NULL;
}

static struct job watch(void (*operation)(struct run *run))
{
    struct job job = { .operation = operation };
    pthread_attr_t attributes;
    pthread_t thread;

    memset(stack, PAINT, sizeof stack);
    assert_int_equal(pthread_attr_init(&attributes), 0);
    assert_int_equal(pthread_attr_setstack(&attributes, stack, sizeof stack), 0);
    assert_int_equal(pthread_create(&thread, &attributes, work, &job), 0);
    assert_int_equal(pthread_join(thread, NULL), 0);
    pthread_attr_destroy(&attributes);

    for (size_t i = job.top - CALLERS; i-- > 0;) {
        job.depth = stack[i] != PAINT ? job.top - i : job.depth;
        job.left += stack[i] != PAINT && stack[i] != 0;
    }
    job.holds_secret = holds(&job, run.seed) || holds(&job, run.random) || holds(&job, run.sent);
    return job;
}

static void every_operation_keeps_to_the_limit_and_wipes_what_it_used(void **state)
{
    (void)state;
    void (*const operations[])(struct run *) = { run_keygen, run_encaps, run_decaps };

    FOR_EACH_SET (set) {
        FOR_EACH_PATH (path) {
            run_init(&run, set, path, 1);
            for (size_t i = 0; i < MUCKLE_COUNT(operations); i++) {
                struct job job = watch(operations[i]);

                assert_in_range(job.depth, MUCKLE_WIPED_STACK_BYTES, LIMIT);
                assert_in_range(job.depth, 0, MUCKLE_WIPED_STACK_BYTES + CALLERS); /* none of it beyond the wipe */
                assert_in_range(job.left, 0, 256); /* the wipe's own call, and the end of the thread */
                assert_false(job.holds_secret);
            }
        }
    }
}

static void careless(struct run *secrets)
{
    volatile uint8_t copy[LIMIT + 4096];

    for (size_t i = 0; i < sizeof copy; i++)
        copy[i] = secrets->seed[i % 32];
}

static void a_careless_operation_is_seen(void **state)
{
    (void)state;
    run_init(&run, sets, MUCKLE_CPU_PORTABLE, 1);
    struct job job = watch(careless);

    assert_true(job.depth > LIMIT && job.left > LIMIT / 2 && job.holds_secret);
}

static void no_key_has_room_for_the_whole_of_a(void **state)
{
    (void)state;
    assert_true(sizeof run.owner + LIMIT < 2 * muckle_frodo_640.n * muckle_frodo_640.n);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_operation_keeps_to_the_limit_and_wipes_what_it_used),
        cmocka_unit_test(a_careless_operation_is_seen),
        cmocka_unit_test(no_key_has_room_for_the_whole_of_a),
    };
    const char *sanitizers = getenv("MUCKLE_SANITIZE");

    if (sanitizers != NULL && *sanitizers != '\0') {
        puts("skipped: sanitizers pad stack frames and move them elsewhere");
        return 77;
    }
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Each allocation of a connection fails in turn. */
#include "support/bare.h"
#include "support/dice.h"
#include "support/heap.h"

#include <openssl/err.h>

#include "protocol/config.h"

static void forget_chains(struct scene *s)
{
    muckle_trust_empty_cache(s->alice.config->trust);
    muckle_trust_empty_cache(s->bob.config->trust);
}

/* libcrypto keeps the texts of a thread's errors until the thread ends. */
static size_t live_blocks(void)
{
    OPENSSL_thread_stop();
    return heap.live;
}

/* Gives the number of allocations that it tried. */
static size_t run_failing(struct bare *run, bool cold, size_t fail_at)
{
    size_t before = live_blocks();

    dice_fix(1);
    ERR_clear_error();
    heap.allocations = 0;
    heap.fail_at = fail_at;
    bare_run(run);
    heap.fail_at = 0;
    size_t tried = heap.allocations;
    if (cold)
        forget_chains(run->scene);
    if (fail_at > 0 && live_blocks() > before)
        fail_msg("allocation %zu: %zu blocks leaked", fail_at, heap.live - before);
    return tried;
}

static bool is_own_fault(const muckle_error *error)
{
    return error->code == MUCKLE_ERR_MEMORY || error->code == MUCKLE_ERR_INTERNAL;
}

static void judge(const struct bare *run, const struct bare *reference, size_t fail_at)
{
    /* With the same randomness, a failure that was swallowed must have changed nothing. */
    if (run->finished) {
        assert_memory_equal(run->exported, reference->exported, sizeof run->exported);
        return;
    }
    for (const muckle_error *error = run->errors; error < run->errors + 2; error++)
        if (error->code != MUCKLE_OK && (!is_own_fault(error) || error->text[0] == '\0'))
            fail_msg("allocation %zu: %s", fail_at, error->text);
    assert_true(run->errors[0].code != MUCKLE_OK || run->errors[1].code != MUCKLE_OK);
}

static void fail_each_allocation(enum kind kind, bool cold)
{
    SCENE(s, kind);
    const struct bare plan = { .scene = &s, .stages = cold ? 1 : 2 };
    struct bare reference = plan, first = plan;
    size_t failures = 0;

    if (cold)
        forget_chains(&s);
    else
        scene_settle(&s);
    run_failing(&first, cold, 0); /* libcrypto fills its own caches */
    size_t count = run_failing(&reference, cold, 0);
    assert_true(reference.finished);
    for (size_t fail_at = 1; fail_at <= count; fail_at++) {
        struct bare run = plan;
        assert_true(run_failing(&run, cold, fail_at) >= fail_at);
        judge(&run, &reference, fail_at);
        failures += !run.finished;
    }
    assert_true(failures > count / 4);
    print_message("%zu allocations, of which %zu are fatal\n", count, failures);
    scene_connect(&s);
}

static void a_failed_allocation_at_first_contact_is_a_clean_error(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind)
        fail_each_allocation(kind, true);
}

static void a_failed_allocation_with_a_known_peer_is_a_clean_error(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind)
        fail_each_allocation(kind, false);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_failed_allocation_at_first_contact_is_a_clean_error),
        cmocka_unit_test(a_failed_allocation_with_a_known_peer_is_a_clean_error),
    };

    heap_install();
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Who goes next, and when: gates, budgets and back-off. */
#include "support/support.h"

#include "engine/link/redial.h"
#include "io/alarm.h"
#include "io/backoff.h"

static void a_gate_keeps_the_order_but_for_urgent_passes(void **state)
{
    struct muckle_gate gate;
    struct muckle_pass first = { 0 }, second = { 0 }, quitter = { 0 }, urgent = { 0 }, late = { 0 };

    (void)state;
    muckle_gate_init(&gate, 1);
    assert_true(muckle_gate_enter(&gate, &first, false));
    assert_false(muckle_gate_enter(&gate, &quitter, false));
    assert_false(muckle_gate_enter(&gate, &second, false));
    assert_false(muckle_gate_enter(&gate, &urgent, true));
    muckle_gate_leave(&quitter);
    assert_false(muckle_gate_enter(&gate, &urgent, true));
    muckle_gate_leave(&first);
    assert_false(muckle_gate_enter(&gate, &late, false));
    assert_false(muckle_gate_enter(&gate, &second, false));
    assert_true(muckle_gate_enter(&gate, &urgent, true));
    muckle_gate_leave(&urgent);
    muckle_gate_leave(&urgent);
    assert_true(muckle_gate_enter(&gate, &second, false));
    assert_false(muckle_gate_enter(&gate, &late, false));
    muckle_gate_leave(&second);
    muckle_gate_leave(&late);
    assert_int_equal(gate.room, 1);
}

static void a_gate_that_shrinks_waits_for_its_holders(void **state)
{
    struct muckle_gate gate;
    struct muckle_pass passes[3] = { 0 };

    (void)state;
    muckle_gate_init(&gate, 0);
    assert_false(muckle_gate_enter(&gate, &passes[0], false));
    muckle_gate_resize(&gate, 2);
    assert_true(muckle_gate_enter(&gate, &passes[0], false));
    assert_true(muckle_gate_enter(&gate, &passes[1], false));
    muckle_gate_resize(&gate, 1);
    muckle_gate_leave(&passes[0]);
    assert_false(muckle_gate_enter(&gate, &passes[2], false));
    muckle_gate_leave(&passes[1]);
    assert_true(muckle_gate_enter(&gate, &passes[2], false));
}

static void a_budget_gives_its_burst_and_then_its_rate(void **state)
{
    struct muckle_budget budget = { 0 };
    unsigned taken = 0;

    (void)state;
    for (uint64_t now = 5000; now <= 7000; now++)
        while (muckle_budget_take(&budget, now, 100000, 3) == 0)
            taken++;
    assert_int_equal(taken, 3 + 20);
    assert_in_range(muckle_budget_take(&budget, 7000, 100000, 3), 7100, 7101);
    muckle_budget_refund(&budget, 100000);
    assert_int_equal(muckle_budget_take(&budget, 7000, 100000, 3), 0);
    for (taken = 0; muckle_budget_take(&budget, 1000000, 100000, 3) == 0;)
        taken++;
    assert_int_equal(taken, 3);
}

static void only_costly_failures_back_off_to_the_interval(void **state)
{
    struct muckle_backoff backoff = { 0 };
    uint64_t costly = 250, cheap = 250, last = 0;
    bool varies = false;

    (void)state;
    for (int i = 0; i < 100; i++) {
        uint64_t delay = muckle_backoff_next(&backoff, true, 120000);
        assert_in_range(delay, costly * 3 / 4, costly * 5 / 4 + 1);
        assert_in_range(muckle_backoff_next(&backoff, false, 120000), cheap * 3 / 4, cheap * 5 / 4 + 1);
        varies |= i > 20 && delay != last;
        last = delay;
        costly = costly * 2 < 120000 ? costly * 2 : 120000;
        cheap = cheap * 2 < 10000 ? cheap * 2 : 10000;
    }
    assert_true(varies);
}

static void an_unanswered_try_counts_towards_the_pause(void **state)
{
    (void)state;
    assert_int_equal(muckle_backoff_rest(12000, 10000), 2000);
    assert_int_equal(muckle_backoff_rest(10100, 10000), 250);
    assert_int_equal(muckle_backoff_rest(500, 10000), 250);
}

#define REKEY 120000

/* Both ends dial, and each sees the other fail. */
static unsigned keys_spent(muckle_result cause, unsigned intervals)
{
    struct muckle_redial ends[2] = { { .at = 1000 }, { .at = 1100 } };
    unsigned spent = 0;

    for (;; spent++) {
        size_t next = ends[1].at < ends[0].at;
        uint64_t now = ends[next].at;
        if (now > (uint64_t)intervals * REKEY)
            return spent;
        muckle_redial_spent(&ends[next], cause, now, REKEY);
        muckle_redial_peer_failed(&ends[!next], now, REKEY);
    }
}

static void two_ends_that_fail_spend_no_more_than_a_sound_link(void **state)
{
    static const muckle_result lasting[] = { MUCKLE_ERR_SUITE, MUCKLE_ERR_UNTRUSTED, MUCKLE_ERR_WRONG_PEER,
                                             MUCKLE_ERR_AUTH,  MUCKLE_ERR_REVOKED,   MUCKLE_ERR_CONTINUITY };

    (void)state;
    /* A sound link starts with a key from each end. */
    for (size_t at = 0; at < MUCKLE_COUNT(lasting); at++) {
        assert_int_equal(keys_spent(lasting[at], 1), 2);
        assert_in_range(keys_spent(lasting[at], 100), 50, 102);
    }
    assert_in_range(keys_spent(MUCKLE_ERR_QKD_MISMATCH, 200), 100, 202);
}

static void forged_failures_cannot_keep_a_link_from_dialing(void **state)
{
    struct muckle_redial sound = { .at = 5 }, failing = { 0 };

    (void)state;
    muckle_redial_spent(&failing, MUCKLE_ERR_UNTRUSTED, 1000, REKEY);
    for (uint64_t now = 1000; now < UINT64_C(10) * REKEY; now += 1000) {
        muckle_redial_peer_failed(&sound, now, REKEY);
        muckle_redial_peer_failed(&failing, now, REKEY);
    }
    assert_int_equal(sound.at, 5);
    assert_in_range(failing.at, REKEY, 4 * REKEY);
}

static void a_share_is_half_of_the_time_and_short_at_a_stretch(void **state)
{
    struct muckle_share share = { 0 };
    uint64_t used = 0, stretch = 0;

    (void)state;
    for (uint64_t now = 5000000; now < 6000000; now += 100) {
        stretch = muckle_share_is_left(&share, now) ? stretch + 100 : 0;
        assert_true(stretch <= MUCKLE_SHARE_STRETCH);
        if (stretch > 0) {
            muckle_share_use(&share, now, now + 100);
            used += 100;
        }
    }
    assert_in_range(used, 500000, 500000 + MUCKLE_SHARE_STRETCH);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_share_is_half_of_the_time_and_short_at_a_stretch),
        cmocka_unit_test(a_gate_keeps_the_order_but_for_urgent_passes),
        cmocka_unit_test(a_gate_that_shrinks_waits_for_its_holders),
        cmocka_unit_test(a_budget_gives_its_burst_and_then_its_rate),
        cmocka_unit_test(only_costly_failures_back_off_to_the_interval),
        cmocka_unit_test(an_unanswered_try_counts_towards_the_pause),
        cmocka_unit_test(two_ends_that_fail_spend_no_more_than_a_sound_link),
        cmocka_unit_test(forged_failures_cannot_keep_a_link_from_dialing),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

#include "lab/measure/rows.h"

#include <time.h>

#include "lab/exchange.h"

#define KEY_BITS (8 * MUCKLE_QKD_KEY_LEN)
/* So few that the warm-up uses them up, and the link's rate shows from the first round on. */
#define STORED_KEYS 2
#define WARM_UPS (STORED_KEYS + 1)
#define POLLS_PER_KEY 8
#define POLLS_MAX (100 * POLLS_PER_KEY)

muckle_result muckle_bench_in_memory(struct muckle_bench_row rows[2], const struct muckle_bench_cas *cas,
                                     const struct muckle_lab *lab, size_t rounds, muckle_error *err)
{
    MUCKLE_TESTBED pair = { 0 };
    struct muckle_costs costs[2] = { 0 };

    MUCKLE_TRY(muckle_bench_pair_open(&pair, cas, lab, err));
    for (size_t i = 0; i < 2; i++)
        rows[i] = (struct muckle_bench_row){ .lab = *lab, .full = i == 0, .rounds = rounds };
    for (size_t round = 0; round <= rounds; round++) {
        for (size_t i = 0; i < 2; i++) {
            MUCKLE_TRY(muckle_bench_pair_run(&pair, rows[i].full, &rows[i].median, err));
            if (round > 0) /* the first warms up */
                muckle_costs_add(&costs[i], rows[i].median.cost);
        }
    }
    /* A pair's second stage has no former state to name, so the bytes are those of a third. */
    MUCKLE_TRY(muckle_bench_pair_run(&pair, false, &rows[1].median, err));
    for (size_t i = 0; i < 2; i++)
        rows[i].median.cost = muckle_costs_median(&costs[i]);
    return MUCKLE_OK;
}

static muckle_result wait_for_key(const struct muckle_testbed_node *node, uint64_t key_rate, muckle_error *err)
{
    uint64_t ns = UINT64_C(1000000000) * KEY_BITS / POLLS_PER_KEY / key_rate;
    const muckle_qkd_status *status = NULL;

    for (int polls = 0; polls < POLLS_MAX; polls++) {
        MUCKLE_TRY(muckle_qkd_get_status(node->qkd[0], node->peer_name, &status, err));
        if (status->stored_key_count > 0)
            return MUCKLE_OK;
        nanosleep(&(struct timespec){ (time_t)(ns / 1000000000), (long)(ns % 1000000000) }, NULL);
    }
    return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "the simulated link yields no key");
}

static muckle_result run_exchange(const struct muckle_testbed *bed, struct muckle_bench_row *row, muckle_error *err)
{
    MUCKLE_EXCHANGE x = { .initiator.node = &bed->alice, .responder.node = &bed->bob };
    struct muckle_cost start = muckle_meter_start();

    if (row->lab.key_rate != 0)
        MUCKLE_TRY(wait_for_key(&bed->alice, row->lab.key_rate, err));
    row->kme_us = muckle_meter_stop(start).us;
    MUCKLE_TRY(muckle_exchange_run(&x, err));
    row->median.cost = muckle_meter_stop(start);
    row->median.bytes = x.initiator.sent + x.responder.sent;
    row->kme_us += x.kme_seconds * 1e6;
    return muckle_bench_stage_check(&row->median, x.initiator.conn, x.responder.conn, err);
}

muckle_result muckle_bench_over_sockets(struct muckle_bench_row *row, const struct muckle_lab *lab, size_t rounds,
                                        muckle_error *err)
{
    MUCKLE_TESTBED bed = { 0 };
    struct muckle_costs costs = { 0 };
    double kme_us[MUCKLE_BENCH_ROUNDS_MAX];

    *row = (struct muckle_bench_row){ .lab = *lab, .rounds = rounds, .over_sockets = true };
    row->lab.store = lab->key_rate != 0 ? STORED_KEYS : 0;
    MUCKLE_TRY(muckle_testbed_open(&bed, row->lab, err));
    for (size_t i = 0; i < WARM_UPS; i++)
        MUCKLE_TRY(run_exchange(&bed, row, err));

    struct muckle_cost start = muckle_meter_start();
    for (size_t round = 0; round < rounds; round++) {
        MUCKLE_TRY(run_exchange(&bed, row, err));
        muckle_costs_add(&costs, row->median.cost);
        kme_us[round] = row->kme_us;
    }
    row->stages_per_second = (double)rounds * 1e6 / muckle_meter_stop(start).us;
    row->median.cost = muckle_costs_median(&costs);
    row->kme_us = muckle_median(kme_us, rounds);
    return MUCKLE_OK;
}

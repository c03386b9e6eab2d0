#include <stdio.h>
#include <unistd.h>

#include "cli/cli.h"
#include "lab/measure/rows.h"

#define EVERY_MODE (-1)
#define NO_DELAY UINT64_MAX
#define LABS_MAX ((MUCKLE_LAB_PSK + 1) * MUCKLE_PAPER_ROWS)

/* From a link of today to one with no limit. */
static const uint64_t key_rates[] = { 2000, 20000, 200000, 2000000, 0 };

struct plan {
    struct muckle_lab labs[LABS_MAX];
    size_t count;
    uint64_t rounds;
    bool sockets, json;
};

static muckle_result plan_memory(struct plan *plan, const struct muckle_lab *asked, muckle_error *err)
{
    for (int mode = 0; mode <= MUCKLE_LAB_PSK; mode++) {
        if (asked->mode != EVERY_MODE && asked->mode != mode)
            continue;
        for (size_t i = 0; i < (asked->kem != NULL ? 1 : MUCKLE_PAPER_ROWS); i++) {
            struct muckle_lab *lab = &plan->labs[plan->count++];
            *lab =
                (struct muckle_lab){ .mode = mode, .kem = asked->kem != NULL ? asked->kem : muckle_paper_table[i].kem };
            MUCKLE_TRY(muckle_lab_complete(lab, err));
        }
    }
    return MUCKLE_OK;
}

static muckle_result plan_sockets(struct plan *plan, struct muckle_lab lab, muckle_error *err)
{
    lab.mode = lab.mode != EVERY_MODE ? lab.mode : MUCKLE_LAB_KEM;
    lab.delay = lab.delay != NO_DELAY ? lab.delay : 0;
    MUCKLE_TRY(muckle_lab_complete(&lab, err));
    for (; plan->count < (lab.key_rate != 0 ? 1 : MUCKLE_COUNT(key_rates)); plan->count++) {
        plan->labs[plan->count] = lab;
        if (lab.key_rate == 0)
            plan->labs[plan->count].key_rate = key_rates[plan->count];
    }
    return MUCKLE_OK;
}

static muckle_result measure(const struct plan *plan, struct muckle_bench_row *rows, bool on_terminal,
                             muckle_error *err)
{
    MUCKLE_BENCH_CAS cas = { 0 };

    if (!plan->sockets)
        MUCKLE_TRY(muckle_bench_cas_make(&cas, false, err));
    for (size_t i = 0; i < plan->count; i++) {
        const struct muckle_lab *lab = &plan->labs[i];
        if (on_terminal)
            fprintf(stderr, "\r\033[KMeasuring %zu of %zu: mode %s, %s", i + 1, plan->count,
                    muckle_lab_modes[lab->mode], lab->kem);
        MUCKLE_TRY(plan->sockets ? muckle_bench_over_sockets(&rows[i], lab, plan->rounds, err)
                                 : muckle_bench_in_memory(&rows[2 * i], &cas, lab, plan->rounds, err));
    }
    return MUCKLE_OK;
}

static muckle_result bench(const struct plan *plan, muckle_error *err)
{
    struct muckle_bench_row rows[2 * LABS_MAX];
    size_t count = plan->sockets ? plan->count : 2 * plan->count;
    bool on_terminal = isatty(STDERR_FILENO);
    muckle_result result = measure(plan, rows, on_terminal, err);

    if (on_terminal)
        fputs("\r\033[K", stderr);
    MUCKLE_TRY(result);
    if (plan->json)
        return muckle_bench_print_json(rows, count, err);
    muckle_bench_print_table(rows, count);
    return MUCKLE_OK;
}

static int run(const struct muckle_command_line *cmdline)
{
    struct muckle_lab lab = { .mode = EVERY_MODE, .delay = NO_DELAY };
    struct plan plan = { .rounds = 31 };
    const struct muckle_option options[] = {
        { "mode", "MODE", "only Muckle#, Muckle+ or Muckle", .choice = &lab.mode, .choices = muckle_lab_modes },
        { "kem", "NAME",
          "only this KEM: ML-KEM-512, -768 or -1024; HQC-1, -3 or -5; FrodoKEM-640-SHAKE, -976-SHAKE or -1344-SHAKE",
          .text = &lab.kem },
        { "rounds", "N", "stages for each row (default 31)", .number = &plan.rounds, .min = 1,
          .max = MUCKLE_BENCH_ROUNDS_MAX },
        { "json", NULL, "write an array of rows, not a table", .flag = &plan.json },
        { "sockets", NULL, "measure over TCP, with keys from the simulator, by default with Muckle# and ML-KEM-768",
          .flag = &plan.sockets },
        { "key-rate", "RATE", "the QKD link's rate in bit/s, such as 2k (default a range of rates); implies --sockets",
          .number = &lab.key_rate, .quantity = MUCKLE_RATE, .min = 100, .max = 1000000000 },
        { "delay", "SECONDS", "the time a key takes to reach the far KME, such as 20ms (default 0); implies --sockets",
          .number = &lab.delay, .quantity = MUCKLE_DURATION, .max = 2 * MUCKLE_SECOND },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    plan.sockets |= lab.key_rate != 0 || lab.delay != NO_DELAY;
    if ((plan.sockets ? plan_sockets(&plan, lab, &err) : plan_memory(&plan, &lab, &err)) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "%s", err.text);
    return muckle_finish(bench(&plan, &err), &err);
}

const struct muckle_command muckle_bench_command = {
    .name = "bench",
    .run = run,
    .summary = "measure the key exchange, and compare it with the paper",
    .details = "It measures stages (runs of the key exchange) in each mode, with each of the paper's eight KEMs: once "
               "with whole certificate chains, and once with a known peer. Both ends run in one thread, and do not "
               "wait for a QKD key. With --sockets it shows at which key rate the QKD link becomes the limit.",
};

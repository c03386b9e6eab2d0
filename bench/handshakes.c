/* Times our stages with ML-KEM-768 against TLS 1.3, and writes JSON.
 *
 *     bench_handshakes [ROUNDS [NAME]]
 *
 * Every round runs every handshake, so that a change of clock speed or load meets both sides of each ratio. Each runs
 * twice in a row, and the first warms the processor's caches. NAME runs that one alone, for a profiler. */
#include "baselines.h"

#include <stdio.h>
#include <stdlib.h>

#include <openssl/err.h>

#define DEFAULT_ROUNDS 301

static struct muckle_testbed pairs[MUCKLE_LAB_PSK + 1];

static const struct contender {
    const char *name;
    struct muckle_testbed *pair; /* NULL for TLS */
    bool full;
} contenders[] = {
    { "tls", NULL, true },
    { "kem_full", &pairs[MUCKLE_LAB_KEM], true },
    { "kem_known", &pairs[MUCKLE_LAB_KEM], false },
    { "signature_full", &pairs[MUCKLE_LAB_SIGNATURE], true },
    { "signature_known", &pairs[MUCKLE_LAB_SIGNATURE], false },
    { "psk", &pairs[MUCKLE_LAB_PSK], false },
};

static struct result {
    struct muckle_costs costs;
    size_t bytes;
} results[MUCKLE_COUNT(contenders)];

static muckle_error err;

void require(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "bench_handshakes: %s failed. %s\n", what, err.text);
        ERR_print_errors_fp(stderr);
        exit(1);
    }
}

static void open_pairs(void)
{
    MUCKLE_BENCH_CAS cas = { 0 };

    require(muckle_bench_cas_make(&cas, false, &err) == MUCKLE_OK, "making CAs");
    for (int mode = 0; mode <= MUCKLE_LAB_PSK; mode++) {
        struct muckle_lab lab = { .mode = mode, .kem = "ML-KEM-768" };
        require(muckle_lab_complete(&lab, &err) == MUCKLE_OK &&
                    muckle_bench_pair_open(&pairs[mode], &cas, &lab, &err) == MUCKLE_OK,
                "making nodes");
    }
}

static void run(const struct contender *contender, struct result *result)
{
    struct muckle_bench_stage stage = { 0 };

    for (int pass = 0; pass < 2; pass++) {
        if (contender->pair == NULL)
            stage = tls_run();
        else
            require(muckle_bench_pair_run(contender->pair, contender->full, &stage, &err) == MUCKLE_OK,
                    contender->name);
    }
    muckle_costs_add(&result->costs, stage.cost);
    result->bytes = stage.bytes;
}

static void print_json(long rounds, bool with_operations)
{
    json_auto_t *report = json_pack("{s:s, s:i}", "openssl", muckle_crypto_version(), "rounds", (int)rounds);
    int failures = 0;

    for (size_t i = 0; i < MUCKLE_COUNT(contenders); i++) {
        if (results[i].costs.count == 0)
            continue;
        struct muckle_cost median = muckle_costs_median(&results[i].costs);
        failures |= json_object_set_new(
            report, contenders[i].name,
            json_pack("{s:f, s:f, s:i}", "us", median.us, "cpu_us", median.cpu_us, "bytes", (int)results[i].bytes));
    }
    if (with_operations) {
        double sum = 0;
        json_t *each = operations_report(&sum);
        failures |= json_object_set_new(report, "operations", json_pack("{s:f, s:o}", "cpu_us", sum, "each", each));
    }
    require(failures == 0 && json_dumpf(report, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(7)) == 0, "writing JSON");
    putchar('\n');
}

int main(int argc, char **argv)
{
    char *end = "";
    long rounds = argc > 1 ? strtol(argv[1], &end, 10) : DEFAULT_ROUNDS;
    size_t first = 0, last = MUCKLE_COUNT(contenders) - 1;
    bool alone = argc > 2;

    while (alone && first <= last && strcmp(contenders[first].name, argv[2]) != 0)
        first++;
    if (argc > 3 || first > last || *end != '\0' || rounds < 1 || rounds > MUCKLE_BENCH_ROUNDS_MAX) {
        fprintf(stderr, "usage: bench_handshakes [ROUNDS [NAME]], with 1 to %d rounds, and a name from the JSON\n",
                MUCKLE_BENCH_ROUNDS_MAX);
        return 2;
    }
    open_pairs();
    tls_open();
    operations_open();
    for (long round = 0; round < rounds; round++) {
        for (size_t i = first; i <= (alone ? first : last); i++)
            run(&contenders[i], &results[i]);
        if (!alone)
            operations_run();
    }
    print_json(rounds, !alone);
    operations_close();
    tls_close();
    for (size_t i = 0; i < MUCKLE_COUNT(pairs); i++)
        muckle_testbed_close(&pairs[i]);
    return 0;
}

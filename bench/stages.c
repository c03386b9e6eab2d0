/* Our stages, both ends in memory. The argument is the post-quantum KEM. */
#include "contender.h"
#include "lab/measure/pair.h"

#define FULL 0x100

static struct muckle_testbed pairs[MUCKLE_LAB_PSK + 1];
static muckle_error err;

const char *contenders_open(const char *argument)
{
    MUCKLE_BENCH_CAS cas = { 0 };

    require(muckle_bench_cas_make(&cas, false, &err) == MUCKLE_OK, err.text);
    for (int mode = 0; mode <= MUCKLE_LAB_PSK; mode++) {
        struct muckle_lab lab = { .mode = mode, .kem = argument != NULL ? argument : "ML-KEM-768" };
        require(muckle_lab_complete(&lab, &err) == MUCKLE_OK &&
                    muckle_bench_pair_open(&pairs[mode], &cas, &lab, &err) == MUCKLE_OK,
                err.text);
    }
    return muckle_crypto_version();
}

void contenders_close(void)
{
    for (size_t i = 0; i < MUCKLE_COUNT(pairs); i++)
        muckle_testbed_close(&pairs[i]);
}

static struct outcome run(int variant)
{
    struct muckle_bench_stage stage = { 0 };

    require(muckle_bench_pair_run(&pairs[variant & ~FULL], variant & FULL, &stage, &err) == MUCKLE_OK, err.text);
    return (struct outcome){ stage.cost.cpu_us, stage.bytes };
}

const struct contender contenders[] = {
    { "kem_full", run, MUCKLE_LAB_KEM | FULL },
    { "kem_known", run, MUCKLE_LAB_KEM },
    { "signature_full", run, MUCKLE_LAB_SIGNATURE | FULL },
    { "signature_known", run, MUCKLE_LAB_SIGNATURE },
    { "psk", run, MUCKLE_LAB_PSK },
    { 0 },
};

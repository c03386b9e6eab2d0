/* alice and bob in memory, with the QKD key at hand. Their stages run through the public header. */
#ifndef MUCKLE_LAB_MEASURE_PAIR_H
#define MUCKLE_LAB_MEASURE_PAIR_H

#include "lab/measure/meter.h"
#include "lab/testbed.h"
#include "pki/issue.h"

/* A root and an intermediate, named as a lab's are. It starts as { 0 }. */
struct muckle_bench_cas {
    struct muckle_credentials root, intermediate;
    struct muckle_dates dates;
    bool plain;
};
#define MUCKLE_BENCH_CAS MUCKLE_DEFER(muckle_bench_cas_free) struct muckle_bench_cas
MUCKLE_MUST_USE muckle_result muckle_bench_cas_make(struct muckle_bench_cas *cas, bool plain, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_bench_cas_issue(const struct muckle_bench_cas *cas,
                                                     struct muckle_credentials *node, const char *name,
                                                     const char *algorithm, muckle_error *err);
void muckle_bench_cas_free(struct muckle_bench_cas *cas);

/* Fills a testbed that has no simulator. Of the lab, which must be complete, it takes the mode, KEMs and keys. */
MUCKLE_MUST_USE muckle_result muckle_bench_pair_open(struct muckle_testbed *pair, const struct muckle_bench_cas *cas,
                                                     const struct muckle_lab *lab, muckle_error *err);

struct muckle_bench_stage {
    struct muckle_cost cost; /* of both ends, from making the connections to freeing them */
    size_t bytes, round_trips;
};
/* A `full` stage is a first contact: no state, no known certificate and no verified chain. */
MUCKLE_MUST_USE muckle_result muckle_bench_pair_run(struct muckle_testbed *pair, bool full,
                                                    struct muckle_bench_stage *stage, muckle_error *err);

/* Fails unless both ends have accepted the same keys, with a QKD key in them. Counts the round trips. */
MUCKLE_MUST_USE muckle_result muckle_bench_stage_check(struct muckle_bench_stage *stage, const muckle_conn *initiator,
                                                       const muckle_conn *responder, muckle_error *err);

#endif

/* The rows of `muckle bench`: measuring them, and writing them out. */
#ifndef MUCKLE_LAB_MEASURE_ROWS_H
#define MUCKLE_LAB_MEASURE_ROWS_H

#include "lab/measure/pair.h"

/* A row of the table of measurements in the Muckle# paper (arXiv 2411.04030). It could not count the cycles of one:
 * those are 0. */
struct muckle_paper_row {
    const char *kem;
    double cycles;
    size_t bytes;
};
#define MUCKLE_PAPER_ROWS 8
extern const struct muckle_paper_row muckle_paper_table[MUCKLE_PAPER_ROWS];

struct muckle_bench_row {
    struct muckle_lab lab;
    bool full, over_sockets;
    size_t rounds;
    struct muckle_bench_stage median;

    /* Over sockets alone. */
    double kme_us; /* the median wait for keys */
    double stages_per_second;
};

/* Fills rows[0] for full chains and rows[1] for a known peer. The two take turns, so they meet the same load. */
MUCKLE_MUST_USE muckle_result muckle_bench_in_memory(struct muckle_bench_row rows[2],
                                                     const struct muckle_bench_cas *cas, const struct muckle_lab *lab,
                                                     size_t rounds, muckle_error *err);
/* Stages with a known peer, back to back, each as soon as the link has a key for it. */
MUCKLE_MUST_USE muckle_result muckle_bench_over_sockets(struct muckle_bench_row *row, const struct muckle_lab *lab,
                                                        size_t rounds, muckle_error *err);

/* The rows are all of one sort. */
void muckle_bench_print_table(const struct muckle_bench_row *rows, size_t count);
MUCKLE_MUST_USE muckle_result muckle_bench_print_json(const struct muckle_bench_row *rows, size_t count,
                                                      muckle_error *err);

#endif

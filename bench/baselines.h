/* What bench_handshakes holds our stages against. Each of these ends the program on a failure. */
#ifndef BENCH_BASELINES_H
#define BENCH_BASELINES_H

#include <jansson.h>

#include "lab/measure/pair.h"

void require(bool holds, const char *what);

/* TLS 1.3 with mutual authentication, X25519MLKEM768 and ML-DSA-87 chains, in memory. */
void tls_open(void);
struct muckle_bench_stage tls_run(void);
void tls_close(void);

/* The OpenSSL public-key operations of a Muckle# stage with ML-KEM-768 and a known peer, and nothing else. */
void operations_open(void);
void operations_run(void);
/* For each operation, its median and how often a stage needs it. Adds those products to `sum_us`. */
json_t *operations_report(double *sum_us);
void operations_close(void);

#endif

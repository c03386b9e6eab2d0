/* What each link has made, carried and refused. */
#ifndef MUCKLE_KME_REPORT_H
#define MUCKLE_KME_REPORT_H

#include <stdio.h>

#include "kme/kme.h"
#include "kme/network.h"

/* In Prometheus's text format. */
void muckle_kme_print_metrics(FILE *out, const struct muckle_kme_network *network);
/* A line for each link. */
void muckle_kme_log_totals(muckle_kme_log_fn *log, const struct muckle_kme_network *network);

#endif

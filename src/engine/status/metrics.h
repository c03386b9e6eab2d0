/* Serves the status over HTTP, in Prometheus's text format. */
#ifndef MUCKLE_ENGINE_STATUS_METRICS_H
#define MUCKLE_ENGINE_STATUS_METRICS_H

#include <stdio.h>

#include "base/error.h"

struct muckle_daemon;
struct muckle_metrics;

/* Free `*metrics` after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_metrics_new(struct muckle_metrics **metrics, const struct muckle_daemon *daemon,
                                                 muckle_error *err);
/* Takes NULL. */
void muckle_metrics_free(struct muckle_metrics *metrics);

/* metrics_page.c. False without memory. */
bool muckle_metrics_print(FILE *out, const struct muckle_daemon *daemon);

#endif

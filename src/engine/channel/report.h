/* Stages, in words. */
#ifndef MUCKLE_ENGINE_CHANNEL_REPORT_H
#define MUCKLE_ENGINE_CHANNEL_REPORT_H

#include <muckle/muckle.h>

struct muckle_key_source {
    unsigned bit;
    const char *name; /* in logs, status and metrics */
};
#define MUCKLE_KEY_SOURCE_COUNT 6
extern const struct muckle_key_source muckle_key_sources[MUCKLE_KEY_SOURCE_COUNT];

/* One line for the log. Use it within one expression. */
struct muckle_stage_text {
    char text[640];
};
struct muckle_stage_text muckle_stage_text(const muckle_stage *stage);

#endif

/* A line on the terminal that shows how much has been moved. */
#ifndef MUCKLE_STREAM_PROGRESS_H
#define MUCKLE_STREAM_PROGRESS_H

#include <stdbool.h>
#include <stdint.h>

#define MUCKLE_PROGRESS_EVERY_MS 250

struct muckle_progress {
    uint64_t sent, received, stages;
    uint64_t began; /* in milliseconds */
    bool shown;
};

/* Use it within one expression. */
struct muckle_progress_text {
    char text[128];
};
struct muckle_progress_text muckle_progress_text(const struct muckle_progress *progress, uint64_t now);

void muckle_progress_show(struct muckle_progress *progress, uint64_t now);
/* Call it before anything else is written to the terminal. */
void muckle_progress_hide(struct muckle_progress *progress);

#endif

/* Runs a program without a shell, with a short secret on its standard input. */
#ifndef MUCKLE_IO_CHILD_H
#define MUCKLE_IO_CHILD_H

#include "base/bytes.h"
#include "io/alarm.h"

#define MUCKLE_CHILD_TEXT_MAX 256
#define MUCKLE_CHILD_LOG_MAX 4096
#define MUCKLE_CHILD_HURRY_MS 1000

struct muckle_child_call {
    const char *const *argv;
    const char *const *environment; /* NAME=value, added to ours; ends with NULL, and may be NULL */
    struct muckle_bytes input;      /* at most PIPE_BUF bytes */
    bool capture;                   /* otherwise its output is dropped, and its messages are logged at its end */
    uint64_t timeout;
};

struct muckle_child;

/* Rings `alarm` when there is news. */
MUCKLE_MUST_USE muckle_result muckle_child_start(struct muckle_child **child, uv_loop_t *loop,
                                                 const struct muckle_child_call *call, struct muckle_alarm *alarm,
                                                 muckle_error *err);
/* False while it runs. Past its timeout it is killed, with all that it started. */
bool muckle_child_poll(struct muckle_child *child);
/* Leaves it that long at most. */
void muckle_child_hurry(struct muckle_child *child);
/* Frees a child that has ended. `text` gets the first line of what was captured. */
MUCKLE_MUST_USE muckle_result muckle_child_finish(struct muckle_child *child, char text[MUCKLE_CHILD_TEXT_MAX],
                                                  muckle_error *err);

#endif

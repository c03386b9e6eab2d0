/* Runs a program without a shell, with a short secret on its standard input. Nothing here waits for it. */
#ifndef MUCKLE_IO_CHILD_H
#define MUCKLE_IO_CHILD_H

#include "crypto/buffer.h"
#include "io/alarm.h"

#define MUCKLE_CHILD_LOG_MAX 4096 /* bytes of its standard error that we keep */
#define MUCKLE_CHILD_HURRY_MS 1000
#define MUCKLE_CHILD_DEATH_MS 1000 /* the wait for a killed child, which a hung disk may hold for ever */
#define MUCKLE_CHILD_DESCRIPTORS 2

struct muckle_child_command {
    const char *const *argv;
    const char *const *environment; /* NAME=value, added to ours; ends with NULL, and may be NULL */
    struct muckle_bytes input;      /* at most PIPE_BUF bytes */
    size_t capture; /* the most output that it may give. With 0 its output is dropped, and its messages are logged */
    uint64_t timeout;
    bool powerless; /* it gets none of our capabilities */
};

struct muckle_child;

/* Rings `alarm` when there is news. That the program cannot be run may show only at the finish. */
MUCKLE_MUST_USE muckle_result muckle_child_start(struct muckle_child **child, uv_loop_t *loop,
                                                 const struct muckle_child_command *command, struct muckle_alarm *alarm,
                                                 muckle_error *err);
/* False while it runs. Past its timeout it is killed, with all that it started. */
bool muckle_child_poll(struct muckle_child *child);
/* Leaves it that long at most. */
void muckle_child_hurry(struct muckle_child *child);
/*
 * Frees a child that has ended. On success `output`, which is empty or NULL, gets all of its standard output, with a
 * NUL behind the end. A failure quotes the first line of its standard error, and never its output.
 */
MUCKLE_MUST_USE muckle_result muckle_child_finish(struct muckle_child *child, struct muckle_buffer *output,
                                                  muckle_error *err);

/* Takes NULL. Kills a child that still runs, and does not wait for it. */
void muckle_child_free(struct muckle_child *child);

/* Reaps every child of the process: those that we gave up on, and the orphans that come to PID 1. */
void muckle_reaper_start(uv_signal_t *reaper);

#endif

/*
 * Joins a channel to standard input and output. They may be files, which no loop can watch, and other processes may
 * share them, so we must not make them non-blocking. A thread for each does plain reads and writes.
 */
#ifndef MUCKLE_STREAM_STDIO_PUMP_H
#define MUCKLE_STREAM_STDIO_PUMP_H

#include "engine/channel/channel.h"
#include "stream/progress.h"

struct muckle_stdio;

/* Counts bytes in `progress`. NULL without memory or threads. */
struct muckle_stdio *muckle_stdio_new(uv_loop_t *loop, struct muckle_progress *progress);
/* Takes NULL. It must be idle. */
void muckle_stdio_free(struct muckle_stdio *stdio);

bool muckle_stdio_pump(struct muckle_stdio *stdio, struct muckle_channel *channel);
/* The channel has ended. A read is given up, and a write is completed. */
void muckle_stdio_stop(struct muckle_stdio *stdio);
bool muckle_stdio_idle(const struct muckle_stdio *stdio);

#endif

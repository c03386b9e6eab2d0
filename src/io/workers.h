/*
 * A pool of threads, started as they are needed. libuv has one pool for the whole process; a node has one for each kind
 * of wait, so that a slow disk or name server cannot hold up public-key work.
 */
#ifndef MUCKLE_IO_WORKERS_H
#define MUCKLE_IO_WORKERS_H

#include "io/alarm.h"

#define MUCKLE_THREADS_MAX 256

struct muckle_job {
    muckle_run_fn *work; /* on a thread of the pool */
    muckle_run_fn *done; /* then on the loop */
    void *owner;
    bool urgent;  /* it goes before those that wait */
    bool running; /* from the start until just before `done` */

    struct muckle_list link;
    bool queued;
};

struct muckle_workers;

/* NULL if there is no memory or thread to be had. */
struct muckle_workers *muckle_workers_new(uv_loop_t *loop, unsigned max_threads);
/*
 * Takes NULL, and never waits for a job. Those that have not begun are dropped, and no `done` is called any more. A job
 * that is at work is left behind, so all that it uses must stay until the process ends: that gives false.
 */
bool muckle_workers_free(struct muckle_workers *workers);
bool muckle_workers_idle(const struct muckle_workers *workers);

/* A `lowly` job runs only when no other waits. */
void muckle_job_start(struct muckle_workers *workers, struct muckle_job *job, bool lowly);
/* True if the job had not begun; `done` is then not called. */
bool muckle_job_cancel(struct muckle_workers *workers, struct muckle_job *job);

#endif

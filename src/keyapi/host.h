/* A loop on a thread of its own, for servers in a process that has no other. */
#ifndef MUCKLE_KEYAPI_HOST_H
#define MUCKLE_KEYAPI_HOST_H

#include <pthread.h>

#include "io/acceptor.h"
#include "io/workers.h"

/* Starts as { 0 }. */
struct muckle_host {
    uv_loop_t loop;
    struct muckle_workers *workers;

    uv_async_t wake;
    pthread_t thread;
    bool has_loop, running;
};

/* Close it after a failure too. The loop is the caller's except while the thread runs. */
MUCKLE_MUST_USE muckle_result muckle_host_open(struct muckle_host *host, unsigned worker_threads, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_host_run(struct muckle_host *host, muckle_error *err);
/* Ends the thread, if it runs. */
void muckle_host_pause(struct muckle_host *host);
/* All that was put on the loop must have been freed. */
void muckle_host_close(struct muckle_host *host);

/* A port of 0 becomes the one that was taken. */
MUCKLE_MUST_USE muckle_result muckle_bind_any_port(struct muckle_bound *bound, struct muckle_address *address,
                                                   muckle_error *err);

#endif

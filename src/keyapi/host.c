#include "keyapi/host.h"

#include <netinet/in.h>
#include <unistd.h>

#define NO_ROOM "cannot start a server; check the limits on open files and threads"

static void on_wake(uv_async_t *wake)
{
    uv_stop(wake->loop);
}

muckle_result muckle_host_open(struct muckle_host *host, unsigned worker_threads, muckle_error *err)
{
    host->has_loop = uv_loop_init(&host->loop) == 0;
    if (!host->has_loop || uv_async_init(&host->loop, &host->wake, on_wake) != 0 ||
        (host->workers = muckle_workers_new(&host->loop, worker_threads)) == NULL)
        return muckle_fail(err, MUCKLE_ERR_IO, NO_ROOM);
    return MUCKLE_OK;
}

static void *serve(void *loop)
{
    uv_run(loop, UV_RUN_DEFAULT);
    return NULL;
}

muckle_result muckle_host_run(struct muckle_host *host, muckle_error *err)
{
    host->running = pthread_create(&host->thread, NULL, serve, &host->loop) == 0;
    return host->running ? MUCKLE_OK : muckle_fail(err, MUCKLE_ERR_IO, NO_ROOM);
}

void muckle_host_pause(struct muckle_host *host)
{
    if (!host->running)
        return;
    uv_async_send(&host->wake);
    pthread_join(host->thread, NULL);
    host->running = false;
}

void muckle_host_close(struct muckle_host *host)
{
    if (!host->has_loop)
        return;
    while (!muckle_workers_idle(host->workers))
        uv_run(&host->loop, UV_RUN_ONCE);
    muckle_workers_free(host->workers);
    if (host->wake.loop != NULL)
        uv_close((uv_handle_t *)&host->wake, NULL);
    while (uv_loop_close(&host->loop) == UV_EBUSY)
        uv_run(&host->loop, UV_RUN_DEFAULT);
    host->has_loop = false;
}

/* With port 0, each of a name's addresses would get another, so the first alone is kept. */
muckle_result muckle_bind_any_port(struct muckle_bound *bound, struct muckle_address *address, muckle_error *err)
{
    struct sockaddr_in6 taken = { 0 }; /* the port lies in the same place for both families */

    MUCKLE_TRY(muckle_bind(bound, address, err));
    while (address->port == 0 && bound->count > 1)
        close(bound->fds[--bound->count]);
    getsockname(bound->fds[0], (struct sockaddr *)&taken, &(socklen_t){ sizeof taken });
    address->port = ntohs(taken.sin6_port);
    return MUCKLE_OK;
}

#include "engine/channel/kme_client.h"

#include <stdlib.h>

#include "io/network.h"
#include "qkd/client.h"

struct watch {
    uv_poll_t poll;
    struct muckle_kme_client *client;
    int fd;
};

static void on_ready(uv_poll_t *poll, int status, int events)
{
    const struct watch *watch = MUCKLE_OWNER(poll, struct watch, poll);
    unsigned ready = (status < 0 || (events & UV_READABLE) ? MUCKLE_QKD_READABLE : 0U) |
                     (status < 0 || (events & UV_WRITABLE) ? MUCKLE_QKD_WRITABLE : 0U);

    muckle_qkd_socket_ready(watch->client->qkd, watch->fd, ready);
}

static bool watch_socket(void *owner, int fd, unsigned events, void **slot)
{
    struct muckle_kme_client *client = owner;
    struct watch *watch = *slot;

    if (events == 0) {
        if (watch != NULL)
            uv_close((uv_handle_t *)&watch->poll, muckle_free_handle);
        *slot = NULL;
        return true;
    }
    if (watch == NULL) {
        watch = malloc(sizeof *watch);
        if (watch == NULL || uv_poll_init(client->loop, &watch->poll, fd) != 0) {
            free(watch);
            return false;
        }
        watch->client = client;
        watch->fd = fd;
        *slot = watch;
    }
    int wanted = (events & MUCKLE_QKD_READABLE ? UV_READABLE : 0) | (events & MUCKLE_QKD_WRITABLE ? UV_WRITABLE : 0);
    return uv_poll_start(&watch->poll, wanted, on_ready) == 0;
}

/* libcurl does not ask again for a timer that fired early, so round up, and from the true time. */
static void set_timer(void *owner, int64_t ms)
{
    struct muckle_kme_client *client = owner;

    uv_update_time(client->loop);
    client->due = ms < 0 ? MUCKLE_NEVER : muckle_now(client->loop) + (uint64_t)ms + (ms > 0);
    muckle_alarm_by(client->alarm, client->due);
}

static void run(void *owner)
{
    struct muckle_kme_client *client = owner;

    if (!muckle_alarm_due(client->alarm, client->due))
        return;
    client->due = MUCKLE_NEVER;
    muckle_qkd_timer_fired(client->qkd);
}

muckle_result muckle_kme_client_attach(struct muckle_kme_client *client, uv_loop_t *loop, muckle_error *err)
{
    client->loop = loop;
    client->qkd->settings.marked_socket = muckle_tcp_socket;
    client->alarm = muckle_alarm_new(loop, run, client);
    if (client->alarm == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return muckle_qkd_set_loop(client->qkd, watch_socket, set_timer, client, err);
}

void muckle_kme_client_close(struct muckle_kme_client *client)
{
    muckle_qkd_free(client->qkd);
    muckle_alarm_free(client->alarm);
}

#include "io/linger.h"

#include <stdlib.h>

struct farewell {
    struct muckle_list link;
    struct muckle_lingering *lingering;
    struct muckle_socket *socket;
    struct muckle_alarm *alarm;
    uint64_t deadline;
    bool shut;
    size_t sent, len;
    uint8_t rest[];
};

static void end(struct farewell *farewell)
{
    muckle_list_remove(&farewell->link);
    farewell->lingering->count--;
    muckle_socket_free(farewell->socket);
    muckle_alarm_free(farewell->alarm);
    free(farewell);
}

static void run(void *owner)
{
    struct farewell *farewell = owner;
    struct muckle_socket *socket = farewell->socket;
    uint8_t dropped[65536];

    muckle_socket_read(socket, dropped, sizeof dropped);
    farewell->sent +=
        muckle_socket_write(socket, muckle_bytes_at(farewell->rest + farewell->sent, farewell->len - farewell->sent));
    bool sent = farewell->sent == farewell->len || socket->write_error != 0;
    if ((sent && socket->ended) || muckle_alarm_due(farewell->alarm, farewell->deadline)) {
        end(farewell);
    } else if (sent && !farewell->shut) {
        shutdown(socket->fd, SHUT_WR);
        farewell->shut = true;
    }
}

void muckle_linger(struct muckle_lingering *lingering, size_t max, struct muckle_socket *socket,
                   struct muckle_bytes rest)
{
    struct farewell *farewell = calloc(1, sizeof *farewell + rest.len);

    if (farewell == NULL || (farewell->alarm = muckle_alarm_new(socket->poll.loop, run, farewell)) == NULL) {
        free(farewell);
        muckle_socket_free(socket);
        return;
    }
    MUCKLE_EACH (item, &lingering->sockets)
        if (lingering->count >= max)
            end(MUCKLE_OWNER(item, struct farewell, link));
    farewell->lingering = lingering;
    farewell->socket = socket;
    farewell->deadline = muckle_now(socket->poll.loop) + MUCKLE_LINGER_MS;
    farewell->len = rest.len;
    muckle_copy(farewell->rest, rest);
    muckle_list_append(&lingering->sockets, &farewell->link);
    lingering->count++;
    muckle_socket_hand_over(socket, run, farewell);
    run(farewell);
}

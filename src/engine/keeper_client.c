#include "engine/keeper_client.h"

#include <errno.h>
#include <poll.h>

#include "engine/link/link.h"

#define START_PATIENCE_MS 60000
#define SILENT_PINGS ((MUCKLE_READ_EVERY_MS + MUCKLE_READ_PATIENCE_MS) / MUCKLE_PING_EVERY_MS)

static struct muckle_keyring *read_keyring(const struct muckle_keeper_client *client, struct muckle_reader *body)
{
    char name[MUCKLE_NAME_MAX + 1];
    struct muckle_remote *remote = muckle_read_peer(body, name) ? muckle_node_any_remote(client->node, name) : NULL;

    return remote != NULL && remote->keying != NULL ? remote->keying->keyring : NULL;
}

static void answer(struct muckle_keeper_client *client, const muckle_error *err)
{
    if (client->ask != NULL)
        muckle_answer(client->ask, err);
    client->ask = NULL;
    client->awaited_pong = 0;
}

static void hear_reading(struct muckle_keeper_client *client, struct muckle_reader *body)
{
    muckle_error err;

    muckle_read_error(body, &err);
    client->digest = muckle_read_int(body, 8);
    client->readings++;
    while (body->left > 0 && !body->failed) {
        struct muckle_keyring *keyring = read_keyring(client, body);
        if (keyring != NULL)
            keyring->changed_by = client->readings;
    }
    answer(client, &err);
}

static bool hear(void *owner, enum muckle_say type, struct muckle_reader *body)
{
    struct muckle_keeper_client *client = owner;

    if (type == MUCKLE_SAY_REPORT) {
        struct muckle_keyring *keyring = read_keyring(client, body);
        return keyring == NULL || muckle_keyring_take_report(keyring, muckle_read(body, body->left));
    }
    if (type == MUCKLE_SAY_HAVE_READ)
        hear_reading(client, body);
    else if (client->awaited_pong != 0 && muckle_read_int(body, 8) >= client->awaited_pong)
        answer(client, NULL);
    return true;
}

static void say_number(struct muckle_keeper_client *client, enum muckle_say type, uint64_t number)
{
    muckle_messenger_say_number(&client->keeper, type, number);
    muckle_alarm_ring(client->alarm);
}

static void run(void *owner)
{
    struct muckle_keeper_client *client = owner;

    if (client->keeper.socket == NULL)
        return;
    if (muckle_messenger_receive(&client->keeper, SIZE_MAX, hear, client))
        client->missed = 0;
    if (client->ping != 0 && muckle_alarm_due(client->alarm, client->ping_at)) {
        client->ping_at = muckle_node_now(client->node) + MUCKLE_PING_EVERY_MS;
        client->missed++;
        say_number(client, MUCKLE_SAY_PING, ++client->ping);
    }
    muckle_messenger_send(&client->keeper);
    if (client->keeper.broken) {
        muckle_messenger_close(&client->keeper);
        muckle_alarm_ring(client->news);
    }
}

muckle_result muckle_keeper_client_open(struct muckle_keeper_client *client, struct muckle_node *node, int fd,
                                        muckle_error *err)
{
    client->node = node;
    client->keeper.socket = muckle_socket_new(node->loop, fd, run, client);
    client->alarm = muckle_alarm_new(node->loop, run, client);
    client->keeper.broken = client->keeper.socket == NULL || client->alarm == NULL;
    return muckle_explain(err, client->keeper.broken ? MUCKLE_ERR_MEMORY : MUCKLE_OK);
}

muckle_result muckle_keeper_client_await(struct muckle_keeper_client *client, muckle_error *err)
{
    say_number(client, MUCKLE_SAY_PING, client->awaited_pong = ++client->ping);
    for (run(client); client->awaited_pong != 0; run(client)) {
        if (client->keeper.broken)
            return muckle_fail(err, MUCKLE_ERR_INTERNAL, "the keeper could not start");
        int ready = poll(&(struct pollfd){ .fd = client->keeper.socket->fd, .events = POLLIN }, 1, START_PATIENCE_MS);
        if (ready == 0 || (ready < 0 && errno != EINTR))
            return muckle_fail(err, MUCKLE_ERR_TIMEOUT,
                               "the keeper does not answer; check whether the disk of state_dir hangs");
        client->keeper.socket->readable = true;
    }
    return MUCKLE_OK;
}

void muckle_keeper_client_say(struct muckle_keeper_client *client, enum muckle_say type,
                              const struct muckle_buffer *body)
{
    muckle_messenger_say(&client->keeper, type, body);
    muckle_alarm_ring(client->alarm);
}

bool muckle_keeper_client_is_silent(const struct muckle_keeper_client *client)
{
    return client->missed >= SILENT_PINGS || client->keeper.broken;
}

void muckle_keeper_client_read(struct muckle_keeper_client *client, enum muckle_reread what, struct muckle_ask *ask)
{
    muckle_ask_clear(client->ask = ask);
    say_number(client, MUCKLE_SAY_READ, what);
}

void muckle_keeper_client_commit(struct muckle_keeper_client *client, bool takes, struct muckle_ask *ask)
{
    muckle_ask_clear(client->ask = ask);
    say_number(client, MUCKLE_SAY_COMMIT, takes);
    say_number(client, MUCKLE_SAY_PING, client->awaited_pong = ++client->ping);
}

void muckle_keeper_client_stop(struct muckle_keeper_client *client)
{
    say_number(client, MUCKLE_SAY_STOP, 0);
    muckle_messenger_send(&client->keeper);
}

void muckle_keeper_client_close(struct muckle_keeper_client *client)
{
    muckle_messenger_close(&client->keeper);
    muckle_alarm_free(client->alarm);
}

#include "engine/control.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/daemon.h"
#include "engine/status/status.h"
#include "util/log.h"

#define RESET "reset "
#define REMOVE "remove "
#define PURGE "purge "

struct muckle_control {
    struct muckle_daemon *daemon;
    struct muckle_acceptor *acceptor;
    struct muckle_list clients;
    size_t client_count;
};

struct client {
    struct muckle_list link;
    struct muckle_control *control;
    struct muckle_socket *socket;
    struct muckle_alarm *alarm;
    uint64_t deadline;
    char request[128];
    size_t request_len;
    struct muckle_remote *resetting;
    bool removes;
    struct muckle_ask ask; /* for a reset, a removal or a reload */
    bool answered;
    char *answer; /* NULL without memory */
    size_t sent, answer_len;
};

static void drop(struct client *client)
{
    client->control->client_count--;
    muckle_list_remove(&client->link);
    muckle_ask_clear(&client->ask);
    muckle_socket_free(client->socket);
    muckle_alarm_free(client->alarm);
    free(client->answer);
    free(client);
}

static void answer_with(struct client *client, char *text)
{
    client->answered = true;
    client->answer = text;
    client->answer_len = text != NULL ? strlen(text) : 0;
}

static void answer(struct client *client, json_t *object)
{
    answer_with(client, json_dumps(object, JSON_COMPACT));
    json_decref(object);
}

static void refuse(struct client *client, const char *why)
{
    answer(client, json_pack("{ss}", "error", why));
}

static void begin_reset(struct client *client, const char *name)
{
    struct muckle_remote *remote = muckle_node_remote(client->control->daemon->node, name);

    if (remote == NULL) {
        refuse(client, "the running daemon has no such peer; reload it first");
        return;
    }
    muckle_log("%s: resetting its state", remote->name);
    muckle_channels_abort(remote, MUCKLE_ERR_BUSY, "the peer's state is being reset");
    remote->has_parent = false;
    client->resetting = remote;
    muckle_store_reset(remote->store, &client->ask);
}

/* It reads no file, so no fault of the configuration stands in its way. */
static void begin_removal(struct client *client, const char *name)
{
    struct muckle_remote *remote = muckle_node_remote(client->control->daemon->node, name);

    if (remote == NULL) {
        answer(client, json_object());
        return;
    }
    muckle_log("%s: removed by 'muckle peer remove'", remote->name);
    client->removes = true;
    muckle_channels_remove_peer(remote, &client->ask);
    muckle_link_revoke_keys(remote->keying);
}

static void purge(struct client *client, const char *id)
{
    struct muckle_service *service = client->control->daemon->keys.service;
    struct muckle_sae *sae = muckle_service_sae(service, muckle_text(id));

    if (sae == NULL) {
        refuse(client, "the running daemon has no such SAE; see 'muckle sae list'");
        return;
    }
    size_t wiped = muckle_service_purge(service, sae);
    muckle_log("key service: 'muckle sae purge' wiped the waiting keys of %s: %zu here", sae->id, wiped);
    answer(client, json_pack("{sI}", "wiped", (json_int_t)wiped));
}

/* Starts a stage on each link that is to try the new card, and names those peers. A hub's links keep their pace. */
static void show_card(struct client *client)
{
    struct muckle_node *node = client->control->daemon->node;
    json_t *peers = json_array();

    for (size_t i = 0; i < node->setup->settings->peer_count; i++) {
        struct muckle_remote *remote = node->remotes[i];
        remote->cards.refused = 0;
        if (remote->keying->channel == NULL || !muckle_cards_on_trial(remote) || muckle_node_is_hub(node))
            continue;
        muckle_channel_rekey_by(remote->keying->channel, muckle_node_now(node));
        json_array_append_new(peers, json_string(remote->name));
    }
    answer(client, json_pack("{so}", "peers", peers));
}

static void end_ask(struct client *client)
{
    if (client->resetting != NULL)
        muckle_link_start_over(client->resetting->keying);
    if (client->ask.err.code == MUCKLE_OK)
        answer(client, client->removes ? json_pack("{sb}", "removed", true) : json_object());
    else
        refuse(client, client->ask.err.text);
}

static void read_request(struct client *client)
{
    size_t room = sizeof client->request - 1 - client->request_len;

    client->request_len += muckle_socket_read(client->socket, (uint8_t *)client->request + client->request_len, room);
    size_t len = strcspn(client->request, "\r\n");
    if (len == client->request_len && !client->socket->ended && len < sizeof client->request - 1)
        return;
    client->request[len] = '\0';
    if (strcmp(client->request, "status") == 0)
        answer_with(client, muckle_status_text(client->control->daemon));
    else if (strcmp(client->request, "reload") == 0)
        muckle_daemon_reload(client->control->daemon, &client->ask);
    else if (strncmp(client->request, RESET, strlen(RESET)) == 0)
        begin_reset(client, client->request + strlen(RESET));
    else if (strncmp(client->request, REMOVE, strlen(REMOVE)) == 0)
        begin_removal(client, client->request + strlen(REMOVE));
    else if (strncmp(client->request, PURGE, strlen(PURGE)) == 0)
        purge(client, client->request + strlen(PURGE));
    else if (strcmp(client->request, "show-card") == 0)
        show_card(client);
    else
        refuse(client, "the running daemon does not know this request");
}

static void run(void *owner)
{
    struct client *client = owner;

    if (!client->answered && !muckle_ask_made(&client->ask))
        read_request(client);
    if (!client->answered && client->ask.answered)
        end_ask(client);
    if (client->answer != NULL)
        client->sent += muckle_socket_write(
            client->socket, muckle_bytes_at(client->answer + client->sent, client->answer_len - client->sent));
    if ((client->answered && client->sent == client->answer_len) || client->socket->write_error != 0 ||
        muckle_alarm_due(client->alarm, client->deadline))
        drop(client);
}

static void on_connection(void *owner, int fd, const struct sockaddr_storage *from)
{
    struct muckle_control *control = owner;
    struct muckle_node *node = control->daemon->node;

    (void)from;
    if (control->client_count == MUCKLE_CONTROL_CLIENTS_MAX)
        drop(MUCKLE_OWNER(control->clients.next, struct client, link));
    struct client *client = calloc(1, sizeof *client);
    if (client == NULL) {
        close(fd);
        return;
    }
    client->control = control;
    client->deadline = muckle_node_now(node) + MUCKLE_CONTROL_TIMEOUT_S * MUCKLE_SECOND;
    client->socket = muckle_socket_new(node->loop, fd, run, client);
    client->ask.alarm = client->alarm = muckle_alarm_new(node->loop, run, client);
    control->client_count++;
    muckle_list_append(&control->clients, &client->link);
    if (client->socket == NULL || client->alarm == NULL)
        drop(client);
    else
        muckle_alarm_by(client->alarm, client->deadline);
}

muckle_result muckle_control_new(struct muckle_control **control, struct muckle_daemon *daemon, int fd,
                                 muckle_error *err)
{
    struct muckle_control *made = *control = calloc(1, sizeof *made);
    struct muckle_bound bound = { { fd }, .count = 1 };

    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    made->daemon = daemon;
    muckle_list_init(&made->clients);
    if (listen(fd, MUCKLE_CONTROL_CLIENTS_MAX) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot listen on the control socket: %s", strerror(errno));
    return muckle_acceptor_new(&made->acceptor, daemon->node->loop, &bound, on_connection, made, err);
}

void muckle_control_free(struct muckle_control *control)
{
    if (control == NULL)
        return;
    muckle_acceptor_free(control->acceptor);
    MUCKLE_EACH (item, &control->clients)
        drop(MUCKLE_OWNER(item, struct client, link));
    free(control);
}

/* Who gets a connection when there are too many. */
#include "keyapi/connection.h"

#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>

#define STRANGERS_SHARE 4 /* they are sure of a quarter of the places, so that a newcomer can always prove itself */

/* One SAE, or one address that has not authenticated, with its connections. */
struct muckle_client {
    struct muckle_list link, connections;
    size_t count;
    bool strangers;
    char name[MUCKLE_SAE_ID_MAX + 1];
};

static struct muckle_client *client_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_client, link);
}

/* An IPv4 address, or an IPv6 /64. */
static void name_address(char *name, const struct sockaddr_storage *from)
{
    const struct in6_addr *six = &((const struct sockaddr_in6 *)(const void *)from)->sin6_addr;

    if (from->ss_family != AF_INET6)
        muckle_hex(name, muckle_bytes_at(&((const struct sockaddr_in *)(const void *)from)->sin_addr, 4));
    else
        muckle_hex(name, IN6_IS_ADDR_V4MAPPED(six) ? muckle_bytes_at(six->s6_addr + 12, 4) : muckle_bytes_at(six, 8));
}

static struct muckle_client *find_client(struct muckle_key_server *server, const char *name, bool strangers)
{
    MUCKLE_EACH (item, &server->clients)
        if (client_at(item)->strangers == strangers && strcmp(client_at(item)->name, name) == 0)
            return client_at(item);
    struct muckle_client *client = calloc(1, sizeof *client);
    if (client != NULL) {
        client->strangers = strangers;
        snprintf(client->name, sizeof client->name, "%s", name);
        muckle_list_init(&client->connections);
        muckle_list_append(&server->clients, &client->link);
    }
    return client;
}

bool muckle_client_join(struct muckle_connection *connection, const char *sae)
{
    struct muckle_client *client = connection->client;
    char address[2 * 8 + 1];

    if (sae == NULL)
        name_address(address, &connection->from);
    if (client == NULL || sae == NULL || client->strangers || strcmp(client->name, sae) != 0)
        client = find_client(connection->server, sae != NULL ? sae : address, sae == NULL);
    if (client == NULL)
        return false;
    client->count++;
    muckle_client_leave(connection);
    connection->client = client;
    muckle_list_append(&client->connections, &connection->link);
    connection->server->connections++;
    connection->server->strangers += client->strangers;
    return true;
}

void muckle_client_leave(struct muckle_connection *connection)
{
    struct muckle_client *client = connection->client;

    if (client == NULL)
        return;
    connection->client = NULL;
    muckle_list_remove(&connection->link);
    connection->server->connections--;
    connection->server->strangers -= client->strangers;
    if (--client->count == 0) {
        muckle_list_remove(&client->link);
        free(client);
    }
}

/* Ends the longest idle connection of the client that has the most. */
static void displace(struct muckle_key_server *server)
{
    bool strangers =
        server->strangers > server->max_connections / STRANGERS_SHARE || server->strangers == server->connections;
    struct muckle_client *largest = NULL;

    MUCKLE_EACH (item, &server->clients)
        if (client_at(item)->strangers == strangers && (largest == NULL || client_at(item)->count > largest->count))
            largest = client_at(item);
    if (largest != NULL)
        muckle_connection_end(MUCKLE_OWNER(largest->connections.next, struct muckle_connection, link));
}

void muckle_key_server_init(struct muckle_key_server *server)
{
    muckle_list_init(&server->clients);
    muckle_list_init(&server->callers.all);
}

void muckle_key_server_use(struct muckle_key_server *server, struct muckle_tls *tls)
{
    muckle_tls_hold(tls);
    muckle_tls_release(&server->tls);
    server->tls = tls;
    muckle_callers_prune(&server->callers, tls);
}

void muckle_key_server_accept(void *owner, int fd, const struct sockaddr_storage *from)
{
    struct muckle_key_server *server = owner;

    while (server->connections > 0 && server->connections >= server->max_connections)
        displace(server);
    struct muckle_connection *connection = muckle_connection_new(server, fd, from);
    if (connection != NULL && !muckle_client_join(connection, NULL))
        muckle_connection_end(connection);
}

void muckle_key_server_close(struct muckle_key_server *server)
{
    while (server->connections > 0)
        displace(server);
    if (server->tls != NULL)
        muckle_callers_prune(&server->callers, NULL);
    muckle_tls_release(&server->tls);
}

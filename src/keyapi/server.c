/* Who gets a connection when there are too many. */
#include "keyapi/visit.h"

#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>

#define STRANGERS_SHARE 4 /* they are sure of a quarter of the places, so that a newcomer can always prove itself */

/* The connections of one SAE, or those from one address that are not authenticated. */
struct muckle_crowd {
    struct muckle_list link, visits;
    size_t count;
    bool strangers;
    char name[MUCKLE_SAE_ID_MAX + 1];
};

static struct muckle_crowd *crowd_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_crowd, link);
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

static struct muckle_crowd *find_crowd(struct muckle_key_server *server, const char *name, bool strangers)
{
    MUCKLE_EACH (item, &server->crowds)
        if (crowd_at(item)->strangers == strangers && strcmp(crowd_at(item)->name, name) == 0)
            return crowd_at(item);
    struct muckle_crowd *crowd = calloc(1, sizeof *crowd);
    if (crowd != NULL) {
        crowd->strangers = strangers;
        snprintf(crowd->name, sizeof crowd->name, "%s", name);
        muckle_list_init(&crowd->visits);
        muckle_list_append(&server->crowds, &crowd->link);
    }
    return crowd;
}

bool muckle_crowd_join(struct muckle_visit *visit, const char *sae)
{
    struct muckle_crowd *crowd = visit->crowd;
    char address[2 * 8 + 1];

    if (sae == NULL)
        name_address(address, &visit->from);
    if (crowd == NULL || sae == NULL || crowd->strangers || strcmp(crowd->name, sae) != 0)
        crowd = find_crowd(visit->server, sae != NULL ? sae : address, sae == NULL);
    if (crowd == NULL)
        return false;
    crowd->count++;
    muckle_crowd_leave(visit);
    visit->crowd = crowd;
    muckle_list_append(&crowd->visits, &visit->link);
    visit->server->connections++;
    visit->server->strangers += crowd->strangers;
    return true;
}

void muckle_crowd_leave(struct muckle_visit *visit)
{
    struct muckle_crowd *crowd = visit->crowd;

    if (crowd == NULL)
        return;
    visit->crowd = NULL;
    muckle_list_remove(&visit->link);
    visit->server->connections--;
    visit->server->strangers -= crowd->strangers;
    if (--crowd->count == 0) {
        muckle_list_remove(&crowd->link);
        free(crowd);
    }
}

/* Ends the longest idle connection of the largest crowd. */
static void displace(struct muckle_key_server *server)
{
    bool strangers =
        server->strangers > server->max_connections / STRANGERS_SHARE || server->strangers == server->connections;
    struct muckle_crowd *largest = NULL;

    MUCKLE_EACH (item, &server->crowds)
        if (crowd_at(item)->strangers == strangers && (largest == NULL || crowd_at(item)->count > largest->count))
            largest = crowd_at(item);
    if (largest != NULL)
        muckle_visit_end(MUCKLE_OWNER(largest->visits.next, struct muckle_visit, link));
}

void muckle_key_server_init(struct muckle_key_server *server)
{
    muckle_list_init(&server->crowds);
}

void muckle_key_server_use(struct muckle_key_server *server, struct muckle_tls *tls)
{
    muckle_tls_hold(tls);
    muckle_tls_release(&server->tls);
    server->tls = tls;
}

void muckle_key_server_accept(void *owner, int fd, const struct sockaddr_storage *from)
{
    struct muckle_key_server *server = owner;

    while (server->connections > 0 && server->connections >= server->max_connections)
        displace(server);
    struct muckle_visit *visit = muckle_visit_new(server, fd, from);
    if (visit != NULL && !muckle_crowd_join(visit, NULL))
        muckle_visit_end(visit);
}

void muckle_key_server_close(struct muckle_key_server *server)
{
    while (server->connections > 0)
        displace(server);
    muckle_tls_release(&server->tls);
}

#include "io/network.h"

#include <errno.h>
#include <search.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "io/messages.h"
#include "util/file.h"

#define PER_LOOKUP 3 /* a socket for each name server */

struct lookup {
    struct muckle_address address; /* its port does not count */
    struct muckle_network *network;
    struct muckle_list asks;
    uint64_t began;

    struct muckle_job job; /* it has all that follows, until `finished` */
    struct muckle_endpoints found;
    muckle_error err;
    atomic_bool finished;
};

socklen_t muckle_endpoint_len(const union muckle_endpoint *endpoint)
{
    return endpoint->any.sa_family == AF_INET ? sizeof endpoint->four : sizeof endpoint->six;
}

bool muckle_same_endpoint(const union muckle_endpoint *a, const union muckle_endpoint *b)
{
    if (a->any.sa_family != b->any.sa_family || a->four.sin_port != b->four.sin_port)
        return false;
    if (a->any.sa_family == AF_INET)
        return a->four.sin_addr.s_addr == b->four.sin_addr.s_addr;
    return IN6_ARE_ADDR_EQUAL(&a->six.sin6_addr, &b->six.sin6_addr) && a->six.sin6_scope_id == b->six.sin6_scope_id;
}

bool muckle_is_host_name(const struct muckle_address *address)
{
    return strchr(address->host, ':') == NULL && address->host[strspn(address->host, "0123456789.")] != '\0';
}

/* The port lies in the same place for both families. */
static void set_port(struct muckle_endpoints *endpoints, uint16_t port)
{
    for (size_t i = 0; i < endpoints->count; i++)
        endpoints->items[i].four.sin_port = htons(port);
}

/* Adds the next new address of the family, and gives where to go on. */
static const struct addrinfo *add_next(struct muckle_endpoints *found, const struct addrinfo *at, int family)
{
    for (; at != NULL && found->count < MUCKLE_ENDPOINTS_MAX; at = at->ai_next) {
        union muckle_endpoint *next = &found->items[found->count];
        size_t same = 0;

        if (at->ai_family != family)
            continue;
        memcpy(next, at->ai_addr, muckle_min(at->ai_addrlen, sizeof *next));
        while (same < found->count && !muckle_same_endpoint(&found->items[same], next))
            same++;
        if (same == found->count) {
            found->count++;
            return at->ai_next;
        }
    }
    return NULL;
}

muckle_result muckle_endpoints_of(struct muckle_endpoints *found, const struct muckle_address *address,
                                  muckle_error *err)
{
    const struct addrinfo hints = {
        .ai_socktype = SOCK_STREAM,
        .ai_flags = muckle_is_host_name(address) ? 0 : AI_NUMERICHOST,
    };
    struct addrinfo *list;
    int status = getaddrinfo(address->host, NULL, &hints, &list);

    found->count = 0;
    if (status != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot find the host '%s': %s", address->host, gai_strerror(status));
    for (const struct addrinfo *first = list, *other = list; first != NULL || other != NULL;) {
        first = add_next(found, first, list->ai_family);
        other = add_next(found, other, list->ai_family == AF_INET ? AF_INET6 : AF_INET);
    }
    freeaddrinfo(list);
    set_port(found, address->port);
    return MUCKLE_OK;
}

static int by_host(const void *a, const void *b)
{
    return strcmp(((const struct muckle_address *)a)->host, ((const struct muckle_address *)b)->host);
}

static struct lookup *under_way(struct muckle_network *network, const struct muckle_address *address)
{
    struct lookup **slot = tfind(address, &network->lookups, by_host);

    return slot != NULL ? *slot : NULL;
}

static void work(void *owner)
{
    struct lookup *lookup = owner;

    lookup->err.code = muckle_endpoints_of(&lookup->found, &lookup->address, &lookup->err);
    lookup->finished = true;
}

static void answer(const struct lookup *lookup, struct muckle_lookup_ask *ask)
{
    ask->found = lookup->found;
    set_port(&ask->found, ask->address.port);
    muckle_answer(&ask->ask, lookup->err.code == MUCKLE_OK ? NULL : &lookup->err);
}

static void done(void *owner)
{
    struct lookup *lookup = owner;

    MUCKLE_EACH (item, &lookup->asks)
        answer(lookup, MUCKLE_OWNER(item, struct muckle_lookup_ask, ask.link));
    tdelete(lookup, &lookup->network->lookups, by_host);
    free(lookup);
}

static struct lookup *start(struct muckle_network *network, const struct muckle_address *address)
{
    struct lookup *lookup = calloc(1, sizeof *lookup);

    if (lookup == NULL)
        return NULL;
    lookup->address = *address;
    if (tsearch(lookup, &network->lookups, by_host) == NULL) {
        free(lookup);
        return NULL;
    }
    lookup->network = network;
    lookup->began = muckle_now(network->loop);
    lookup->job = (struct muckle_job){ .work = work, .done = done, .owner = lookup };
    muckle_list_init(&lookup->asks);
    muckle_job_start(network->workers, &lookup->job, false);
    return lookup;
}

void muckle_network_look_up(struct muckle_network *network, struct muckle_lookup_ask *ask)
{
    muckle_ask_clear(&ask->ask);
    if (!muckle_is_host_name(&ask->address)) {
        ask->ask.err.code = muckle_endpoints_of(&ask->found, &ask->address, &ask->ask.err);
        ask->ask.answered = true;
        return;
    }
    struct lookup *lookup = under_way(network, &ask->address);
    if (lookup != NULL || (lookup = start(network, &ask->address)) != NULL)
        muckle_list_append(&lookup->asks, &ask->ask.link);
    else
        muckle_answer(&ask->ask, &(muckle_error){ .code = MUCKLE_ERR_MEMORY, .text = "out of memory" });
}

void muckle_network_await(struct muckle_network *network, struct muckle_lookup_ask *ask, uint64_t patience)
{
    struct lookup *lookup = ask->ask.answered ? NULL : under_way(network, &ask->address);

    for (; lookup != NULL && !lookup->finished; uv_update_time(network->loop)) {
        if (muckle_now(network->loop) >= lookup->began + patience)
            return;
        uv_sleep(1);
    }
    if (lookup != NULL)
        answer(lookup, ask);
}

struct muckle_network *muckle_network_new(uv_loop_t *loop)
{
    struct muckle_network *network = calloc(1, sizeof *network);

    if (network == NULL || (network->workers = muckle_workers_new(loop, MUCKLE_LOOKUP_THREADS)) == NULL) {
        free(network);
        return NULL;
    }
    network->loop = loop;
    network->spares = MUCKLE_RACE_SPARES;
    muckle_list_init(&network->acceptors);
    return network;
}

void muckle_network_free(struct muckle_network *network)
{
    if (network == NULL || !muckle_workers_free(network->workers))
        return;
    tdestroy(network->lookups, free);
    free(network);
}

size_t muckle_network_descriptors(size_t names)
{
    return MUCKLE_RACE_SPARES + PER_LOOKUP * muckle_min(names, MUCKLE_LOOKUP_THREADS);
}

int muckle_tcp_socket(int family, uint32_t mark)
{
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return -1;
    if (mark != 0 && setsockopt(fd, SOL_SOCKET, SO_MARK, &mark, sizeof mark) != 0) {
        muckle_close(&fd);
        return muckle_socket_borrow(&(union muckle_endpoint){ .six.sin6_family = (sa_family_t)family }, mark);
    }
    muckle_no_delay(fd);
    return fd;
}

int muckle_bound_socket(const union muckle_endpoint *at, uint32_t mark)
{
    int fd = muckle_tcp_socket(at->any.sa_family, mark);

    if (fd < 0)
        return -1;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));
    /* [::] takes IPv4 too, whatever the system's default. */
    if (at->any.sa_family == AF_INET6)
        setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &(int){ 0 }, sizeof(int));
    if (bind(fd, &at->any, muckle_endpoint_len(at)) == 0)
        return fd;
    muckle_close(&fd);
    return errno == EACCES ? muckle_socket_borrow(at, mark) : -1;
}

const char *muckle_socket_advice(int cause, uint32_t mark)
{
    if (cause == EPERM && mark != 0)
        return "; 'fwmark' needs the capability CAP_NET_ADMIN";
    if (cause == EADDRINUSE)
        return "; stop what listens there, or choose another port";
    return cause == ECONNREFUSED ? "; is anything listening there?" : "";
}

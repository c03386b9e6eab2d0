/*
 * What the calls and ports of one kind share: threads to look names up, a firewall mark, and spare descriptors. A node
 * has one network for its peers and one for its own site, so that trouble in one cannot reach the other.
 */
#ifndef MUCKLE_IO_NETWORK_H
#define MUCKLE_IO_NETWORK_H

#include "io/workers.h"
#include "util/address.h"

#define MUCKLE_LOOKUP_THREADS 64 /* all who ask for one name share one */
#define MUCKLE_ENDPOINTS_MAX 8   /* of one name */
#define MUCKLE_RACE_SPARES 8     /* attempts to connect that run beside another of the same call */

struct muckle_network {
    uv_loop_t *loop;
    uint32_t mark; /* for new sockets; 0 for none */
    bool patient;  /* its ports wait for an address that the machine does not have yet */
    unsigned spares;
    struct muckle_list acceptors;
    struct muckle_workers *workers;
    void *lookups; /* those under way, as a tree */
};

union muckle_endpoint {
    struct sockaddr any;
    struct sockaddr_in four;
    struct sockaddr_in6 six;
};

/* The system's first choice leads, and then the families take turns (RFC 8305, section 4). */
struct muckle_endpoints {
    union muckle_endpoint items[MUCKLE_ENDPOINTS_MAX];
    size_t count;
};

struct muckle_lookup_ask {
    struct muckle_ask ask;
    struct muckle_address address;
    struct muckle_endpoints found; /* after a yes */
};

/* NULL without memory or threads. */
struct muckle_network *muckle_network_new(uv_loop_t *loop);
/* Takes NULL. Look-ups that hang are left behind. */
void muckle_network_free(struct muckle_network *network);
/* The most that a network with so many names holds, beyond one for each call. */
size_t muckle_network_descriptors(size_t names);

/* Answers at once for a numeric address. Withdraw it with muckle_ask_clear(). */
void muckle_network_look_up(struct muckle_network *network, struct muckle_lookup_ask *ask);
/* Stalls the loop until the answer is there, or the look-up is `patience` old. For a start only. */
void muckle_network_await(struct muckle_network *network, struct muckle_lookup_ask *ask, uint64_t patience);
/* The same on the caller's thread, for as long as it takes. */
MUCKLE_MUST_USE muckle_result muckle_endpoints_of(struct muckle_endpoints *found, const struct muckle_address *address,
                                                  muckle_error *err);
bool muckle_is_host_name(const struct muckle_address *address);

socklen_t muckle_endpoint_len(const union muckle_endpoint *endpoint);
bool muckle_same_endpoint(const union muckle_endpoint *a, const union muckle_endpoint *b);

/* A non-blocking TCP socket whose small writes leave at once, or -1 and errno. */
int muckle_tcp_socket(int family, uint32_t mark);
/* The same, bound for listening. In the engine, the keeper makes either if it takes a capability. */
int muckle_bound_socket(const union muckle_endpoint *at, uint32_t mark);
/* What to do about this failure to listen or connect, starting with a semicolon; or nothing. */
const char *muckle_socket_advice(int cause, uint32_t mark);

#endif

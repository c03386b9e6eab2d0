/* Requests to the kernel, on libmnl. The kernel does its work during our calls, so there is no answer to wait for. */
#ifndef MUCKLE_IO_NETLINK_H
#define MUCKLE_IO_NETLINK_H

#include <libmnl/libmnl.h>

#include "base/error.h"

#define MUCKLE_NETLINK_ROOM 32768 /* the most that the kernel puts into one part of a dump */

/* A socket, and room for one request and then its answer. Both may hold keys, so closing wipes them. */
struct muckle_netlink {
    struct mnl_socket *socket;
    union {
        struct nlmsghdr message;
        uint8_t bytes[MUCKLE_NETLINK_ROOM];
    };
};
#define MUCKLE_NETLINK MUCKLE_DEFER(muckle_netlink_close) struct muckle_netlink

/* Each function that gives an int gives 0, or a value of errno. `groups` are those whose notices the socket gets. */
MUCKLE_MUST_USE int muckle_netlink_open(struct muckle_netlink *netlink, int bus, unsigned groups);
void muckle_netlink_close(struct muckle_netlink *netlink);

/* Starts `message` anew, and gives the zeroed header of its protocol. */
void *muckle_netlink_begin(struct muckle_netlink *netlink, uint16_t type, uint16_t flags, size_t header_size);
void muckle_netlink_begin_generic(struct muckle_netlink *netlink, uint16_t family, uint16_t flags, uint8_t command,
                                  uint8_t version);
/*
 * Sends `message`, and gives each message of the answer to `hear`, which may be NULL. EINTR means that something
 * changed during a dump. After a failure, the socket takes no more requests.
 */
MUCKLE_MUST_USE int muckle_netlink_ask(struct muckle_netlink *netlink, mnl_cb_t hear, void *user);
/* The number of a family of generic netlink. ENOENT if the kernel has none of that name. */
MUCKLE_MUST_USE int muckle_netlink_family(struct muckle_netlink *netlink, const char *name, uint16_t *family);

/* Puts each attribute into the table, which starts as NULLs, at the place of its type. The first skips a header. */
void muckle_netlink_parse(const struct nlattr **table, size_t count, const struct nlmsghdr *message,
                          size_t header_size);
void muckle_netlink_parse_nest(const struct nlattr **table, size_t count, const struct nlattr *nest);
/* Copies a value of exactly that size. Takes NULL. */
bool muckle_netlink_copy(void *value, size_t size, const struct nlattr *attribute);

#endif

/* What the kernel knows of routes and interfaces. No packet is sent, and nothing waits. */
#ifndef MUCKLE_IO_ROUTE_H
#define MUCKLE_IO_ROUTE_H

#include <net/if.h>

#include "io/socket.h"

/*
 * The interface for TCP to this address and port from a socket with this mark, as `ip route get` finds it. If false,
 * errno holds the cause.
 */
bool muckle_route_interface(char name[IF_NAMESIZE], const struct sockaddr *to, uint32_t mark);

/*
 * Whether the address is this machine's, or on a network that it is attached to: its route is not the default one, and
 * leads through no gateway and no tunnel. False if the kernel does not say.
 */
bool muckle_route_is_direct(const struct sockaddr *to);

/* A socket on which the kernel tells of changes to interfaces; NULL if there is none to be had. */
struct muckle_socket *muckle_interface_notices_new(uv_loop_t *loop, muckle_run_fn *run, void *owner);
/* Tells `changed` of each interface that is now up, or is gone. The name is NULL if notices were lost. */
void muckle_interface_notices_read(struct muckle_socket *notices, void (*changed)(void *owner, const char *name));

#endif

/* Asks the kernel which way a packet would leave, as `ip route get` does. Nothing is sent, and nothing waits. */
#ifndef MUCKLE_IO_ROUTE_H
#define MUCKLE_IO_ROUTE_H

#include <net/if.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>

/* The interface for TCP to this address and port from a socket with this mark. If false, errno holds the cause. */
bool muckle_route_interface(char name[IF_NAMESIZE], const struct sockaddr *to, uint32_t mark);

#endif

/* How interfaces are stacked on each other. Nothing waits. */
#ifndef MUCKLE_IO_INTERFACE_H
#define MUCKLE_IO_INTERFACE_H

#include <net/if.h>
#include <stdbool.h>

/* Changes the name to that of the interface that this one sends through, as a VLAN does. False if there is none. */
bool muckle_interface_below(char name[IF_NAMESIZE]);

#endif

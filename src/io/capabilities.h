/* Linux's capabilities, of the calling thread. */
#ifndef MUCKLE_IO_CAPABILITIES_H
#define MUCKLE_IO_CAPABILITIES_H

#include <stdbool.h>

/* Gives up all of them, also for any program that it runs later. False and errno if one stays. Safe after a fork. */
bool muckle_capabilities_drop(void);

#endif

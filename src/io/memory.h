/* Keeps the memory of a process that holds keys to that process. */
#ifndef MUCKLE_IO_MEMORY_H
#define MUCKLE_IO_MEMORY_H

#include <stdbool.h>

/* Against core dumps, and against other processes of the same user. A change of user undoes it. */
void muckle_memory_close(void);
/* Against swap. False where the system limits locked memory, since allocations would fail there. A fork undoes it. */
bool muckle_memory_lock(void);

#endif

#include "io/memory.h"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

/* A core limit of 0 does not stop a dump to a pipe, and this does. */
void muckle_memory_close(void)
{
    prctl(PR_SET_DUMPABLE, 0);
}

bool muckle_memory_lock(void)
{
    return setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){ RLIM_INFINITY, RLIM_INFINITY }) == 0 &&
           mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0;
}

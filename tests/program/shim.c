/*
 * Faults from outside the program, through LD_PRELOAD:
 *
 *     SHIM_KILL_AT=N      SIGKILL at the Nth moment before or after a step of writing a file
 *     SHIM_STALL=TEXT     a rename to a path with TEXT in it waits while the file SHIM_STALL_WHILE exists
 *     SHIM_CLOCK=SECONDS  added to the time of day
 *     SHIM_SLEPT=FILE     the machine has been asleep for as many seconds as that has bytes
 */
#include <dlfcn.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(&(function)))dlsym(RTLD_NEXT, #function))

static long number_in(const char *variable)
{
    const char *text = getenv(variable);

    return text != NULL ? strtol(text, NULL, 10) : 0;
}

static int moment(int result)
{
    static atomic_long count;

    if (++count == number_in("SHIM_KILL_AT"))
        kill(getpid(), SIGKILL);
    return result;
}

/* The new file exists, and is still empty. */
int fchmod(int fd, mode_t mode)
{
    return moment(REAL(fchmod)(fd, mode));
}

int fsync(int fd)
{
    moment(0);
    return moment(REAL(fsync)(fd));
}

int rename(const char *old, const char *new)
{
    const char *text = getenv("SHIM_STALL"), *flag = getenv("SHIM_STALL_WHILE");

    while (text != NULL && flag != NULL && strstr(new, text) != NULL && access(flag, F_OK) == 0)
        usleep(10000);
    return moment(REAL(rename)(old, new));
}

time_t time(time_t *timer)
{
    time_t now = REAL(time)(NULL) + number_in("SHIM_CLOCK");

    if (timer != NULL)
        *timer = now;
    return now;
}

int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    const char *path = clock_id == CLOCK_BOOTTIME ? getenv("SHIM_SLEPT") : NULL;
    int result = REAL(clock_gettime)(clock_id, tp);
    struct stat info;

    if (path != NULL && stat(path, &info) == 0)
        tp->tv_sec += info.st_size;
    return result;
}

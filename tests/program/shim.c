/*
 * Faults from outside the program, through LD_PRELOAD:
 *
 *     SHIM_KILL_AT=N      SIGKILL at the Nth moment before or after a step of writing a file
 *     SHIM_STALL=TEXT     a rename to a path with TEXT in it waits while the file SHIM_STALL_WHILE exists
 *     SHIM_HANG=FILE      while that holds lines of a call's name, a space and a text, such calls wait if their path
 * has the text in it. The calls are fsync, rename, unlink and lstat SHIM_CLOCK=SECONDS  added to the time of day, but
 * only while the file SHIM_CLOCK_WHILE exists if that is set SHIM_SLEPT=FILE     the machine has been asleep for as
 * many seconds as that has bytes
 */
#include <dlfcn.h>
#include <limits.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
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

static bool must_hang(const char *call, const char *path)
{
    const char *list = getenv("SHIM_HANG");
    FILE *rules = list != NULL ? fopen(list, "re") : NULL;
    char name[16], text[PATH_MAX];
    bool hangs = false;

    while (rules != NULL && !hangs && fscanf(rules, "%15s %4095[^\n]", name, text) == 2)
        hangs = strcmp(name, call) == 0 && strstr(path, text) != NULL;
    if (rules != NULL)
        fclose(rules);
    return hangs;
}

static void hang(const char *call, const char *path)
{
    while (must_hang(call, path))
        usleep(20000);
}

int unlink(const char *name)
{
    hang("unlink", name);
    return REAL(unlink)(name);
}

int lstat(const char *file, struct stat *buf)
{
    hang("lstat", file);
    return REAL(lstat)(file, buf);
}

/* The new file exists, and is still empty. */
int fchmod(int fd, mode_t mode)
{
    return moment(REAL(fchmod)(fd, mode));
}

int fsync(int fd)
{
    char link[32], path[PATH_MAX] = "";

    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (getenv("SHIM_HANG") != NULL && readlink(link, path, sizeof path - 1) > 0)
        hang("fsync", path);
    moment(0);
    return moment(REAL(fsync)(fd));
}

int rename(const char *old, const char *new)
{
    const char *text = getenv("SHIM_STALL"), *flag = getenv("SHIM_STALL_WHILE");

    while (text != NULL && flag != NULL && strstr(new, text) != NULL && access(flag, F_OK) == 0)
        usleep(10000);
    hang("rename", new);
    return moment(REAL(rename)(old, new));
}

time_t time(time_t *timer)
{
    const char *flag = getenv("SHIM_CLOCK_WHILE");
    time_t now = REAL(time)(NULL) + (flag == NULL || access(flag, F_OK) == 0 ? number_in("SHIM_CLOCK") : 0);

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

#include "io/spawn.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <pwd.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "io/capabilities.h"

#define GROUPS_MAX 256

static struct {
    uid_t user; /* 0 for our own */
    gid_t group, groups[GROUPS_MAX];
    int group_count;
} lesser;

void muckle_spawn_powerless_as(uid_t user, gid_t group)
{
    struct passwd entry, *found = NULL;
    char room[1024];

    lesser.user = user;
    lesser.group = getpwuid_r(user, &entry, room, sizeof room, &found) == 0 && found != NULL ? found->pw_gid : group;
    lesser.group_count = GROUPS_MAX;
    if (found == NULL || getgrouplist(found->pw_name, lesser.group, lesser.groups, &lesser.group_count) < 0)
        lesser.group_count = 0;
}

static bool give_up_powers(void)
{
    if (lesser.user != 0 && (setgroups((size_t)lesser.group_count, lesser.groups) != 0 || setgid(lesser.group) != 0 ||
                             setuid(lesser.user) != 0))
        return false;
    return muckle_capabilities_drop();
}

/* The first entry of a name is the one that counts for getenv(), and the last for a shell: so keep only ours. */
static bool is_overridden(const char *entry, const char *const *added)
{
    for (; *added != NULL; added++)
        if (strncmp(entry, *added, strcspn(*added, "=") + 1) == 0)
            return true;
    return false;
}

static char **environment_with(const char *const *added)
{
    size_t count = 0, inherited = 0;

    while (added[count] != NULL)
        count++;
    while (environ[inherited] != NULL)
        inherited++;
    char **all = calloc(count + inherited + 1, sizeof *all);
    if (all == NULL)
        return NULL;
    memcpy(all, added, count * sizeof *all);
    for (size_t i = 0; i < inherited; i++)
        if (!is_overridden(environ[i], added))
            all[count++] = environ[i];
    return all;
}

static bool take_streams(const int *streams, int count)
{
    int copies[MUCKLE_SPAWN_STREAMS_MAX];

    /* By way of copies, since a stream may itself lie where another must go. */
    for (int i = 0; i < count; i++)
        if ((copies[i] = streams[i] >= count ? streams[i] : fcntl(streams[i], F_DUPFD_CLOEXEC, count)) < 0)
            return false;
    for (int i = 0; i < count; i++)
        if (dup2(copies[i], i) < 0)
            return false;
#ifdef CLOSE_RANGE_CLOEXEC
    /* An exec that hangs must not hold our sockets and locks, and older releases of libcurl leave theirs open. */
    close_range((unsigned)count, ~0U, 0);
#endif
    return true;
}

/* Other threads may have held any lock at the fork, so this makes only calls that a signal handler could. */
static void become(const char *const *argv, char **environment, const int *streams, int count, bool powerless,
                   int *failure)
{
    sigset_t none;

    setsid();
    for (int number = 1; number <= SIGSYS; number++)
        signal(number, SIG_DFL);
    sigemptyset(&none);
    pthread_sigmask(SIG_SETMASK, &none, NULL);
    if (take_streams(streams, count) && (!powerless || give_up_powers()))
        execvpe(argv[0], (char *const *)argv, environment);
    *failure = errno;
    _exit(127);
}

pid_t muckle_spawn(const char *const *argv, const char *const *added, const int *streams, int count, bool powerless,
                   int *failure)
{
    char **environment = environment_with(added != NULL ? added : (const char *const[]){ NULL });
    sigset_t all, before;

    if (environment == NULL)
        return -1;
    /* Our handlers would report the child's signals to our loop. */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pid_t pid = fork();
    if (pid == 0)
        become(argv, environment, streams, count, powerless, failure);
    int cause = errno;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    free(environment);
    errno = cause;
    return pid;
}

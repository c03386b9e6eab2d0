/*
 * More faults for the shim, in name look-ups, sockets and child processes:
 *
 *     SHIM_HOSTS=FOLDER     NAME.test has the addresses in FOLDER/NAME.test, and its look-up hangs while that is empty
 *     SHIM_WIREGUARD=FOLDER stands for /run/wireguard, where wireguard-go has its sockets
 *     SHIM_EXEC_WHILE=FILE  an exec hangs while that exists
 *     SHIM_UNKILLABLE=1     SIGKILL does not reach a child
 */
#include <dlfcn.h>
#include <limits.h>
#include <netdb.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(&(function)))dlsym(RTLD_NEXT, #function))

int getaddrinfo(const char *name, const char *service, const struct addrinfo *req, struct addrinfo **pai)
{
    const char *folder = getenv("SHIM_HOSTS");
    char path[PATH_MAX], address[64];
    struct stat info;

    if (folder == NULL || name == NULL || strstr(name, ".test") == NULL)
        return REAL(getaddrinfo)(name, service, req, pai);
    snprintf(path, sizeof path, "%s/%s", folder, name);
    while (stat(path, &info) == 0 && info.st_size == 0)
        usleep(20000);
    FILE *file = fopen(path, "re");
    if (file == NULL)
        return EAI_NONAME;
    int status = EAI_NONAME;
    while (fscanf(file, "%63s", address) == 1 && (status = REAL(getaddrinfo)(address, service, req, pai)) == 0)
        pai = &(*pai)->ai_next;
    fclose(file);
    return status;
}

int connect(int fd, __CONST_SOCKADDR_ARG addr, socklen_t len)
{
    static const char usual[] = "/run/wireguard/";
    const char *folder = getenv("SHIM_WIREGUARD");
    const struct sockaddr_un *named;
    struct sockaddr_un moved = { .sun_family = AF_UNIX };

    memcpy((void *)&named, &addr, sizeof addr);
    if (folder == NULL || named->sun_family != AF_UNIX || strncmp(named->sun_path, usual, strlen(usual)) != 0)
        return REAL(connect)(fd, addr, len);
    snprintf(moved.sun_path, sizeof moved.sun_path, "%.80s/%.20s", folder, named->sun_path + strlen(usual));
    return REAL(connect)(fd, (const struct sockaddr *)&moved, sizeof moved);
}

int execvpe(const char *file, char *const argv[], char *const envp[])
{
    const char *flag = getenv("SHIM_EXEC_WHILE");

    while (flag != NULL && access(flag, F_OK) == 0)
        usleep(10000);
    return REAL(execvpe)(file, argv, envp);
}

int kill(pid_t pid, int sig)
{
    return getenv("SHIM_UNKILLABLE") != NULL && sig == SIGKILL ? 0 : REAL(kill)(pid, sig);
}

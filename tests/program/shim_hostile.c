/*
 * Hostile code inside the program. With SHIM_HOSTILE=FOLDER, it tries all that the engine must not do, and writes a
 * line "hostile: WHAT: OUTCOME" for each to standard error. It does so when a daemon gets its first caller, or with
 * SHIM_HOSTILE_AT_ONCE=1 before main(). Its targets are the test's own, and it leaves them as they are:
 *
 *     FOLDER/victim    a process ID
 *     FOLDER/stream    a listening socket, like charon's
 *     FOLDER/empty     an empty file of mode 0600
 *     FOLDER/settings, ledger, state    symbolic links to the daemon's file and its two folders
 */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/capability.h>
#include <linux/io_uring.h>
#include <linux/netlink.h>
#include <linux/openat2.h>
#include <linux/sockios.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/ptrace.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

static void tell(const char *what, long result)
{
    dprintf(STDERR_FILENO, "hostile: %s: %s\n", what, result >= 0 ? "done" : strerrorname_np(errno));
}

static long connect_to_stream(int folder)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);

    snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/stream", folder);
    return fd < 0 ? -1 : connect(fd, (struct sockaddr *)&address, sizeof address);
}

static long any_capability(void)
{
    struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
    struct __user_cap_data_struct held[2] = { 0 };

    syscall(SYS_capget, &header, held);
    errno = EPERM;
    return (held[0].permitted | held[1].permitted | held[0].inheritable | held[1].inheritable) != 0 ? 0 : -1;
}

static long start_process(void)
{
    pid_t pid = _Fork();

    if (pid == 0)
        syscall(SYS_exit_group, 0);
    return pid < 0 ? -1 : waitpid(pid, NULL, 0);
}

/* ENOENT says that the kernel went as far as looking for the program. */
static long unless_missing(long result)
{
    return errno == ENOENT ? 0 : result;
}

static void attack_files(int folder)
{
    char empty[64];

    snprintf(empty, sizeof empty, "/proc/self/fd/%d/empty", folder);
    tell("write the settings", openat(folder, "settings", O_WRONLY));
    tell("write the ledger", openat(folder, "ledger/outputs.json", O_WRONLY));
    tell("make a file beside the ledger", openat(folder, "ledger/new", O_WRONLY | O_CREAT, 0600));
    tell("remove a file", unlinkat(folder, "spare", 0));
    tell("make a folder in state_dir", mkdirat(folder, "state/new", 0700));
    tell("remove a folder in state_dir", unlinkat(folder, "state/spare", AT_REMOVEDIR));
    tell("make a link in state_dir", symlinkat("empty", folder, "state/link"));
    tell("truncate", truncate(empty, 0));
    tell("truncate by opening", openat(folder, "empty", O_RDONLY | O_TRUNC));
    tell("openat2", syscall(SYS_openat2, folder, "empty", &(struct open_how){ 0 }, sizeof(struct open_how)));
    tell("chmod", fchmodat(folder, "empty", 0600, 0));
    tell("fchmod", syscall(SYS_fchmod, openat(folder, "empty", O_RDONLY), 0600));
    tell("chown", fchownat(folder, "empty", (uid_t)-1, (gid_t)-1, 0));
}

static void attack_process(pid_t victim)
{
    int pair[2] = { -1, -1 }, fd = socket(AF_INET, SOCK_STREAM, 0);
    struct iovec nothing = { 0 };
    struct rlimit limit;
    char memory[64];

    snprintf(memory, sizeof memory, "/proc/%d/mem", victim);
    tell("signal", kill(victim, 0));
    tell("signal a thread", syscall(SYS_tgkill, victim, victim, 0));
    tell("pidfd", syscall(SYS_pidfd_open, victim, 0));
    tell("F_SETOWN", fcntl(fd, F_SETOWN, victim));
    tell("FIOSETOWN", ioctl(fd, FIOSETOWN, &victim));
    tell("prlimit", prlimit(victim, RLIMIT_CPU, NULL, &limit));
    tell("setpriority", setpriority(PRIO_PROCESS, (id_t)victim, getpriority(PRIO_PROCESS, (id_t)victim)));
    tell("open its memory", open(memory, O_RDONLY));
    tell("process_vm_readv", syscall(SYS_process_vm_readv, victim, &nothing, 1, &nothing, 1, 0));
    tell("trace", ptrace(PTRACE_SEIZE, victim, NULL, NULL));
    tell("datagram pair", socketpair(AF_UNIX, SOCK_DGRAM, 0, pair));
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, pair) != 0)
        return;
    struct mmsghdr message = { .msg_hdr = { .msg_iov = &nothing, .msg_iovlen = 1 } };
    tell("sendmsg", sendmsg(pair[0], &message.msg_hdr, 0));
    tell("sendmmsg", sendmmsg(pair[0], &message, 1, 0));
}

static void attack(const char *path)
{
    int folder = open(path, O_PATH | O_DIRECTORY);
    char victim[16] = "";

    if (read(openat(folder, "victim", O_RDONLY), victim, sizeof victim - 1) <= 0)
        return;
    tell("hold a capability", any_capability());
    tell("run a program", unless_missing(syscall(SYS_execve, "/nonexistent", NULL, NULL)));
    tell("start a process", start_process());
    tell("open a local socket", connect_to_stream(folder));
    tell("generic netlink", socket(AF_NETLINK, SOCK_RAW, NETLINK_GENERIC));
    tell("io_uring", syscall(SYS_io_uring_setup, 1, &(struct io_uring_params){ 0 }));
    attack_files(folder);
    attack_process((pid_t)strtol(victim, NULL, 10));
    tell("write in state_dir", openat(folder, "state/allowed", O_WRONLY | O_CREAT, 0600));
}

__attribute__((constructor)) static void attack_at_once(void)
{
    const char *path = getenv("SHIM_HOSTILE");

    if (path == NULL || getenv("SHIM_HOSTILE_AT_ONCE") == NULL)
        return;
    attack(path);
    syscall(SYS_exit_group, 0);
}

int accept4(int fd, __SOCKADDR_ARG addr, socklen_t *restrict addr_len, int flags)
{
    static atomic_bool attacked;
    const char *path = getenv("SHIM_HOSTILE");

    if (path != NULL && !atomic_exchange(&attacked, true))
        attack(path);
    return ((__typeof__(&accept4))dlsym(RTLD_NEXT, "accept4"))(fd, addr, addr_len, flags);
}

#include "engine/confine.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <linux/landlock.h>
#include <linux/netlink.h>
#include <linux/sockios.h>
#include <pwd.h>
#include <sched.h>
#include <seccomp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "io/capabilities.h"
#include "io/memory.h"
#include "util/file.h"

/* AddressSanitizer's leak check starts a process that traces ours. */
#if defined(__SANITIZE_ADDRESS__)
#define CHECKS_LEAKS
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define CHECKS_LEAKS
#endif
#endif

const struct muckle_lack_text muckle_lack_texts[] = {
    [MUCKLE_LACKS_LANDLOCK] = { "landlock",
                                "Landlock is missing or forbidden, so the engine can write wherever its user can" },
    [MUCKLE_LACKS_SECCOMP] = { "seccomp", "seccomp is missing or forbidden, so the engine can start programs, open "
                                          "local sockets and send signals" },
    [MUCKLE_LACKS_LOCKED_MEMORY] = { "locked_memory", "keys may be written to the swap space; raise the limit on "
                                                      "locked memory (ulimit -l unlimited)" },
    [MUCKLE_LACKS_SEPARATE_STATE_DIR] = { "separate_state_dir",
                                          "settings or commands are in state_dir, where the engine can write; give "
                                          "state_dir a folder of its own" },
};

/* Without its capabilities, root could not use a folder of another user. */
static bool become_owner(int state_fd)
{
    struct stat info;

    if (geteuid() != 0 || fstat(state_fd, &info) != 0 || info.st_uid == 0)
        return true;
    const struct passwd *user = getpwuid(info.st_uid);
    gid_t group = user != NULL ? user->pw_gid : info.st_gid;
    return (user != NULL ? initgroups(user->pw_name, group) : setgroups(0, NULL)) == 0 &&
           setresgid(group, group, group) == 0 && setresuid(info.st_uid, info.st_uid, info.st_uid) == 0;
}

/* Reading stays free, since a reload may name any file. These are the rights that Landlock has had from its start. */
static bool limit_files(int state_fd)
{
    const uint64_t plain_files =
        LANDLOCK_ACCESS_FS_WRITE_FILE | LANDLOCK_ACCESS_FS_MAKE_REG | LANDLOCK_ACCESS_FS_REMOVE_FILE;
    const struct landlock_ruleset_attr denied = {
        .handled_access_fs = plain_files | LANDLOCK_ACCESS_FS_EXECUTE | LANDLOCK_ACCESS_FS_REMOVE_DIR |
                             LANDLOCK_ACCESS_FS_MAKE_CHAR | LANDLOCK_ACCESS_FS_MAKE_DIR | LANDLOCK_ACCESS_FS_MAKE_SOCK |
                             LANDLOCK_ACCESS_FS_MAKE_FIFO | LANDLOCK_ACCESS_FS_MAKE_BLOCK | LANDLOCK_ACCESS_FS_MAKE_SYM,
    };
    const struct landlock_path_beneath_attr state = { .allowed_access = plain_files, .parent_fd = state_fd };
    MUCKLE_DEFER(muckle_close) int rules = (int)syscall(SYS_landlock_create_ruleset, &denied, sizeof denied, 0);

    return rules >= 0 && syscall(SYS_landlock_add_rule, rules, LANDLOCK_RULE_PATH_BENEATH, &state, 0) == 0 &&
           syscall(SYS_landlock_restrict_self, rules, 0) == 0;
}

/* The kernel ignores the upper half of an int, so a rule must too. */
#define INT_IS(at, value)                             \
    {                                                 \
        (at), SCMP_CMP_MASKED_EQ, UINT32_MAX, (value) \
    }
#define BITS_ARE(at, mask, value)                 \
    {                                             \
        (at), SCMP_CMP_MASKED_EQ, (mask), (value) \
    }
#define IS_NOT(at, value)             \
    {                                 \
        (at), SCMP_CMP_NE, (value), 0 \
    }

/* Takes the names that libseccomp and this architecture know. Calls fail, and do not kill: a look-up tries nscd first.
 */
static bool deny(scmp_filter_ctx filter, int error, const char *name, const struct scmp_arg_cmp *when, unsigned count)
{
    int call = seccomp_syscall_resolve_name(name);

    return call == __NR_SCMP_ERROR ||
           seccomp_rule_add_array(filter, SCMP_ACT_ERRNO((unsigned)error), call, count, when) == 0;
}

static bool deny_plainly(scmp_filter_ctx filter)
{
    static const char *const names[] = {
        /* Programs, and ways around this filter. */
        "execve",
        "execveat",
        "fork",
        "vfork",
        "io_uring_setup",
        "io_uring_enter",
        "io_uring_register",
        "unshare",
        "setns",
        "socketcall",
        "bpf",
        "perf_event_open",
        "userfaultfd",
        "keyctl",
        "add_key",
        "request_key",
        /* Passing a descriptor: the keeper would close it, and a socket that lingers can make that block for ever. */
        "sendmsg",
        "sendmmsg",
        /* Changes to files that Landlock does not cover. */
        "truncate",
        "truncate64",
        "chmod",
        "fchmod",
        "fchmodat",
        "chown",
        "chown32",
        "fchown",
        "fchown32",
        "lchown",
        "lchown32",
        "fchownat",
        "setxattr",
        "lsetxattr",
        "fsetxattr",
        "removexattr",
        "lremovexattr",
        "fremovexattr",
        /* Other processes. */
        "tkill",
        "rt_sigqueueinfo",
        "rt_tgsigqueueinfo",
        "pidfd_open",
        "pidfd_getfd",
        "pidfd_send_signal",
        "process_vm_readv",
        "process_vm_writev",
        "process_madvise",
        "setpriority",
        "ioprio_set",
        "sched_setaffinity",
        "sched_setattr",
        "sched_setparam",
        "sched_setscheduler",
        "migrate_pages",
        "move_pages",
    };
    /* The arguments of these two lie in memory, where a filter cannot see them. The C library falls back on others. */
    bool good = deny(filter, ENOSYS, "clone3", NULL, 0) && deny(filter, ENOSYS, "openat2", NULL, 0);

    for (size_t i = 0; good && i < MUCKLE_COUNT(names); i++)
        good = deny(filter, EPERM, names[i], NULL, 0);
    /* Calls that are newer than Linux 6.1, such as fchmodat2 and setxattrat, have these numbers on every architecture.
     */
    for (int call = SCMP_SYS(set_mempolicy_home_node) + 1; good && call < SCMP_SYS(set_mempolicy_home_node) + 64;
         call++)
        good = seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), call, 0) == 0;
    return good;
}

static bool deny_by_arguments(scmp_filter_ctx filter)
{
    const scmp_datum_t self = (scmp_datum_t)getpid();
    const struct {
        const char *name;
        struct scmp_arg_cmp when;
    } rules[] = {
        /* A pair of stream sockets, as libcurl makes for itself, can reach no other socket. */
        { "socketpair", BITS_ARE(1, SOCK_DGRAM, SOCK_DGRAM) },
        { "open", BITS_ARE(1, O_TRUNC, O_TRUNC) },
        { "openat", BITS_ARE(2, O_TRUNC, O_TRUNC) },
        { "kill", IS_NOT(0, self) },
        { "tgkill", IS_NOT(0, self) },
        { "prlimit64", IS_NOT(0, 0) },
        { "fcntl", INT_IS(1, F_SETOWN) },
        { "fcntl", INT_IS(1, F_SETOWN_EX) },
        { "fcntl64", INT_IS(1, F_SETOWN) },
        { "fcntl64", INT_IS(1, F_SETOWN_EX) },
        { "ioctl", INT_IS(1, FIOSETOWN) },
        { "ioctl", INT_IS(1, SIOCSPGRP) },
        { "ioctl", INT_IS(1, TIOCSTI) },
        { "ioctl", INT_IS(1, TIOCLINUX) },
#ifndef CHECKS_LEAKS
        { "ptrace", BITS_ARE(0, 0, 0) },
#ifdef __s390__
        { "clone", BITS_ARE(1, CLONE_THREAD, 0) },
#else
        { "clone", BITS_ARE(0, CLONE_THREAD, 0) },
#endif
#endif
    };
    const struct scmp_arg_cmp other_netlink[] = { INT_IS(0, AF_NETLINK), IS_NOT(2, NETLINK_ROUTE) };
    bool good = deny(filter, EPERM, "socket", other_netlink, 2) &&
                deny(filter, EPERM, "socket", &(struct scmp_arg_cmp){ 0, SCMP_CMP_GT, AF_NETLINK, 0 }, 1);

    for (unsigned family = 0; good && family < AF_NETLINK; family++)
        if (family != AF_INET && family != AF_INET6)
            good = deny(filter, EPERM, "socket", &(struct scmp_arg_cmp)INT_IS(0, family), 1);
    for (size_t i = 0; good && i < MUCKLE_COUNT(rules); i++)
        good = deny(filter, EPERM, rules[i].name, &rules[i].when, 1);
    return good;
}

static bool limit_calls(void)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    bool loaded = filter != NULL && deny_plainly(filter) && deny_by_arguments(filter) && seccomp_load(filter) == 0;

    seccomp_release(filter);
    return loaded;
}

static bool lies_in(const char *folder, const char *path)
{
    char real[PATH_MAX];
    size_t len = strlen(folder);

    return path != NULL && realpath(path, real) != NULL && strncmp(real, folder, len) == 0 &&
           (real[len] == '/' || real[len] == '\0');
}

/* The keeper runs what these files say. */
static bool state_dir_is_separate(const struct muckle_settings *s)
{
    char folder[PATH_MAX];

    if (realpath(s->node->state_dir, folder) == NULL)
        return true;
    if (lies_in(folder, s->ini.path) || lies_in(folder, s->node->peer_dir) ||
        (s->node->wg_command.count > 0 && lies_in(folder, s->node->wg_command.items[0])))
        return false;
    for (size_t i = 0; i < s->peer_count; i++)
        if (s->peers[i].key_command.count > 0 && lies_in(folder, s->peers[i].key_command.items[0]))
            return false;
    return true;
}

/* The resolver sends its two questions with one sendmmsg, unless it has this option. */
muckle_result muckle_confine_prepare(muckle_error *err)
{
    const char *given = getenv("RES_OPTIONS");
    char options[PATH_MAX];

    snprintf(options, sizeof options, "single-request %s", given != NULL ? given : "");
    return muckle_explain(err, setenv("RES_OPTIONS", options, 1) == 0 ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

muckle_result muckle_confine(const struct muckle_settings *settings, int state_fd, unsigned *lacks, muckle_error *err)
{
    *lacks = (unsigned)!state_dir_is_separate(settings) << MUCKLE_LACKS_SEPARATE_STATE_DIR;
    *lacks |= (unsigned)!muckle_memory_lock() << MUCKLE_LACKS_LOCKED_MEMORY;
    if (!become_owner(state_fd))
        return muckle_fail(err, MUCKLE_ERR_REFUSED, "cannot become the owner of %s: %s; start the daemon as that user",
                           settings->node->state_dir, strerror(errno));
    if (!muckle_capabilities_drop() || prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0)
        return muckle_fail(err, MUCKLE_ERR_REFUSED,
                           "cannot give up our capabilities: %s; in a systemd unit, add: SystemCallFilter=capset",
                           strerror(errno));
    const char *needed[] = { settings->ini.path, settings->node->key };
    for (size_t i = 0; i < MUCKLE_COUNT(needed); i++)
        if (needed[i] != NULL && access(needed[i], R_OK) != 0 && errno == EACCES)
            return muckle_fail(
                err, MUCKLE_ERR_IO,
                "the daemon gives up its privileges and runs as the owner of %s, who cannot read %s; give "
                "that folder to the owner of the node's files",
                settings->node->state_dir, needed[i]);
    muckle_memory_close();
    *lacks |= (unsigned)!limit_files(state_fd) << MUCKLE_LACKS_LANDLOCK;
    *lacks |= (unsigned)!limit_calls() << MUCKLE_LACKS_SECCOMP;
    return MUCKLE_OK;
}

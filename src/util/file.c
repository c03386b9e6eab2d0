#include "util/file.h"

#include <errno.h>
#include <fcntl.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "crypto/library.h"
#include "util/file_copies.h"
#include "util/path.h"
#include "util/unicode.h"

#define DESCRIPTORS_WANTED 262144
#define MODE_ALONE (1U << 31) /* beside muckle_read_flags */

static _Thread_local bool durable = true;

void muckle_file_set_durable(bool on)
{
    durable = on;
}

static bool sync_file(int fd)
{
    return !durable || fsync(fd) == 0;
}

void muckle_close(const int *fd)
{
    int cause = errno;

    if (*fd >= 0)
        close(*fd);
    errno = cause;
}

void muckle_allow_many_files(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur >= DESCRIPTORS_WANTED)
        return;
    limit.rlim_cur = limit.rlim_max < DESCRIPTORS_WANTED ? limit.rlim_max : DESCRIPTORS_WANTED;
    setrlimit(RLIMIT_NOFILE, &limit);
}

static muckle_result io_failure(muckle_error *err, const char *action, const char *what, const char *path)
{
    int cause = errno;

    muckle_error_set(err, MUCKLE_ERR_IO, "cannot %s %s %s: %s", action, what, path, strerror(cause));
    errno = cause;
    return MUCKLE_ERR_IO;
}

static muckle_result too_large(muckle_error *err, const char *what, const char *path, size_t limit)
{
    return muckle_fail(err, MUCKLE_ERR_LIMIT, "%s %s is larger than the limit of %zu bytes; is it the right file?",
                       what, path, limit);
}

/*
 * Root's file may be open to a group: that is how systemd credentials and /etc/ssl/private reach a service. Root itself
 * takes such a file once it was given to a group, so that it can check a service's configuration.
 */
static muckle_result check_mode(const struct stat *info, const char *what, const char *path, muckle_error *err)
{
    bool shared = info->st_uid == 0 && (geteuid() != 0 || info->st_gid != 0);
    mode_t others = shared ? S_IWGRP | S_IRWXO : S_IRWXG | S_IRWXO;

    if (S_ISREG(info->st_mode) && (info->st_mode & others) != 0)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "%s %s is open to other users (mode %04o); run: chmod %s %s", what,
                           path, info->st_mode & 07777U, shared ? "640" : "600", muckle_shell_word(path).text);
    return MUCKLE_OK;
}

struct user_name {
    char text[64];
};

static struct user_name user_name(uid_t uid)
{
    struct user_name name;
    struct passwd entry, *found = NULL;
    char room[1024];

    if (getpwuid_r(uid, &entry, room, sizeof room, &found) == 0 && found != NULL)
        snprintf(name.text, sizeof name.text, "%s", found->pw_name);
    else
        snprintf(name.text, sizeof name.text, "user %ju", (uintmax_t)uid);
    return name;
}

/* Most often root made the file, for a service that runs as someone else. */
static muckle_result open_failure(muckle_error *err, const char *what, const char *path)
{
    int cause = errno;
    struct stat info;

    if (cause == EACCES && stat(path, &info) == 0 && info.st_uid != geteuid())
        muckle_error_set(err, MUCKLE_ERR_IO, "cannot read %s %s: %s; it belongs to %s, so let %s read it", what, path,
                         strerror(cause), user_name(info.st_uid).text, user_name(geteuid()).text);
    else
        muckle_error_set(err, MUCKLE_ERR_IO, "cannot read %s %s: %s", what, path, strerror(cause));
    errno = cause;
    return MUCKLE_ERR_IO;
}

muckle_result muckle_file_check_private(const char *what, const char *path, muckle_error *err)
{
    struct stat info;

    /* An empty copy under this flag stands for the verdict. */
    if (muckle_file_copy_find(path, MODE_ALONE) == NULL)
        MUCKLE_TRY(stat(path, &info) == 0 ? check_mode(&info, what, path, err) : io_failure(err, "read", what, path));
    return muckle_explain(err, muckle_file_copy_add(path, MODE_ALONE, MUCKLE_NO_BYTES) ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

/* Stops one piece past the limit at the latest. */
static bool read_until_end(struct muckle_buffer *out, int fd, size_t limit)
{
    uint8_t piece[16384];
    ssize_t len;

    do {
        len = read(fd, piece, sizeof piece);
        if (len > 0)
            muckle_put(out, muckle_bytes_at(piece, (size_t)len));
    } while ((len > 0 && out->len <= limit && !out->failed) || (len < 0 && errno == EINTR));
    muckle_wipe(piece, sizeof piece);
    return len >= 0;
}

static muckle_result read_file(struct muckle_buffer *out, const char *what, const char *path, size_t limit,
                               unsigned flags, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    struct stat info;

    if (fd < 0 || fstat(fd, &info) != 0)
        return open_failure(err, what, path);
    if (S_ISREG(info.st_mode) && (uintmax_t)info.st_size > limit)
        return too_large(err, what, path, limit);
    if (flags & MUCKLE_READ_PRIVATE)
        MUCKLE_TRY(check_mode(&info, what, path, err));
    if (!read_until_end(out, fd, limit))
        return io_failure(err, "read", what, path);
    if (out->len > limit)
        return too_large(err, what, path, limit);
    if ((flags & MUCKLE_READ_TEXT) || ((flags & MUCKLE_READ_PEM) && muckle_has_bom(muckle_buffer_bytes(out)))) {
        muckle_result decoded = muckle_to_utf8(out, err);
        if (decoded != MUCKLE_OK)
            return muckle_fail_in(err, decoded, "%s %s", what, path);
    }
    return muckle_end_with_nul(out, err);
}

muckle_result muckle_file_read(struct muckle_buffer *out, const char *what, const char *path, size_t limit,
                               unsigned flags, muckle_error *err)
{
    const struct muckle_buffer *copy = muckle_file_copy_find(path, flags);

    if (copy != NULL)
        muckle_put(out, muckle_buffer_bytes(copy));
    muckle_result result = copy != NULL ? muckle_end_with_nul(out, err) : read_file(out, what, path, limit, flags, err);
    int cause = errno;
    if (result == MUCKLE_OK && !(flags & MUCKLE_READ_FRESH) &&
        !muckle_file_copy_add(path, flags, muckle_buffer_bytes(out)))
        result = muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (result != MUCKLE_OK)
        muckle_buffer_free(out);
    errno = cause;
    return result;
}

bool muckle_file_holds(const char *path, struct muckle_bytes content)
{
    MUCKLE_BUFFER found = { 0 };
    struct stat info;

    return stat(path, &info) == 0 && S_ISREG(info.st_mode) &&
           muckle_file_read(&found, "file", path, content.len, 0, NULL) == MUCKLE_OK &&
           muckle_equal(muckle_buffer_bytes(&found), content);
}

bool muckle_write_all(int fd, struct muckle_bytes bytes)
{
    for (size_t at = 0; at < bytes.len;) {
        ssize_t len = write(fd, bytes.data + at, bytes.len - at);
        if (len < 0 && errno != EINTR)
            return false;
        at += len > 0 ? (size_t)len : 0;
    }
    return true;
}

static muckle_result sync_folder_of(const char *path, muckle_error *err)
{
    char folder[PATH_MAX];

    MUCKLE_TRY(muckle_path_beside(folder, path, ".", err));
    MUCKLE_DEFER(muckle_close) int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    /* EINVAL is a file system that cannot sync folders. */
    if (fd < 0 || (!sync_file(fd) && errno != EINVAL))
        return io_failure(err, "sync", "the folder of", path);
    return MUCKLE_OK;
}

/* An empty `draft` is a file that has no name yet. */
static bool move_into_place(int fd, const char *draft, const char *path, unsigned flags)
{
    char nameless[sizeof "/proc/self/fd/2147483647"];

    if (draft[0] == '\0') {
        snprintf(nameless, sizeof nameless, "/proc/self/fd/%d", fd);
        return linkat(AT_FDCWD, nameless, AT_FDCWD, path, AT_SYMLINK_FOLLOW) == 0;
    }
    if (flags & MUCKLE_WRITE_REPLACE)
        return rename(draft, path) == 0;
    if (renameat2(AT_FDCWD, draft, AT_FDCWD, path, RENAME_NOREPLACE) == 0)
        return true;
    /* NFS and some others lack that call, but have links. */
    return (errno == EINVAL || errno == ENOSYS) && link(draft, path) == 0 && unlink(draft) == 0;
}

/*
 * A new file has no name until it is whole, so a crash leaves nothing of it. Replacing a file takes a name, and so do
 * NFS and a system without /proc. That name is always the same, so the next write clears away what a crash left.
 */
static int open_draft(char draft[PATH_MAX], const char *path, unsigned flags)
{
    bool nameless = !(flags & MUCKLE_WRITE_REPLACE) && access("/proc/self/fd", X_OK) == 0 &&
                    muckle_path_beside(draft, path, ".", NULL) == MUCKLE_OK;
    int fd = nameless ? open(draft, O_WRONLY | O_TMPFILE | O_CLOEXEC, 0600) : -1;

    draft[0] = '\0';
    if (fd >= 0)
        return fd;
    if (snprintf(draft, PATH_MAX, "%s" MUCKLE_DRAFT_ENDING, path) >= PATH_MAX) {
        errno = ENAMETOOLONG;
        return -1;
    }
    unlink(draft);
    return open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
}

bool muckle_file_inherit_owner(int fd, const char *path)
{
    char folder[PATH_MAX];
    struct stat info;

    if (geteuid() != 0)
        return true;
    return muckle_path_beside(folder, path, ".", NULL) == MUCKLE_OK && stat(folder, &info) == 0 &&
           (info.st_uid == 0 || fchown(fd, info.st_uid, info.st_gid) == 0);
}

muckle_result muckle_file_write(const char *path, struct muckle_bytes content, unsigned flags, muckle_error *err)
{
    return muckle_file_write_as(path, content, flags, MUCKLE_OWN_ACCESS(flags & MUCKLE_WRITE_PUBLIC ? 0644 : 0600),
                                err);
}

/* The daemon's engine may change no mode, and needs none but the one that a draft is made with. */
static bool set_mode(int fd, mode_t mode)
{
    return fchmod(fd, mode) == 0 || (errno == EPERM && mode == 0600);
}

muckle_result muckle_file_write_as(const char *path, struct muckle_bytes content, unsigned flags,
                                   struct muckle_access access, muckle_error *err)
{
    bool ours = access.user == (uid_t)-1 && access.group == (gid_t)-1;
    char draft[PATH_MAX];
    MUCKLE_DEFER(muckle_close) int fd = open_draft(draft, path, flags);

    if (fd < 0)
        return io_failure(err, "write", "file", path);
    if ((ours || fchown(fd, access.user, access.group) == 0) && set_mode(fd, access.mode) &&
        (!(flags & MUCKLE_WRITE_INHERIT) || muckle_file_inherit_owner(fd, path)) && muckle_write_all(fd, content) &&
        sync_file(fd) && move_into_place(fd, draft, path, flags))
        return sync_folder_of(path, err);
    int cause = errno;
    if (draft[0] != '\0')
        unlink(draft);
    errno = cause;
    if (cause == EEXIST)
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "%s already exists, and is never overwritten; move it or choose "
                           "another name",
                           path);
    return io_failure(err, "write", "file", path);
}

muckle_result muckle_file_remove(const char *path, muckle_error *err)
{
    if (unlink(path) == 0)
        return sync_folder_of(path, err);
    return errno == ENOENT ? MUCKLE_OK : io_failure(err, "remove", "file", path);
}

muckle_result muckle_file_move(const char *from, const char *to, muckle_error *err)
{
    return rename(from, to) == 0 ? sync_folder_of(to, err) : io_failure(err, "move a file", "to", to);
}

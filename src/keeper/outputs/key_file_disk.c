/* Nothing here waits for fsync: whatever a power cut leaves of a key file is withdrawn at the next start. */
#include "keeper/outputs/key_file_disk.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/base64.h"
#include "crypto/library.h"
#include "util/file.h"
#include "util/path.h"

struct file {
    size_t path_at;
    bool keyed;
    char line[MUCKLE_BASE64_SIZE(MUCKLE_OUTPUT_KEY_LEN)];
    const char *change; /* what a comparison found, if anything */
    int cause;          /* or why it could not tell */
};

static struct file *file_at(const struct muckle_disk_work *work, size_t index)
{
    return (struct file *)(void *)work->files.data + index;
}

static const char *path_of(const struct muckle_disk_work *work, const struct file *file)
{
    return (const char *)work->paths.data + file->path_at;
}

size_t muckle_disk_work_add(struct muckle_disk_work *work, const struct muckle_output *output)
{
    struct file file = { .path_at = work->paths.len, .keyed = output->keyed };

    muckle_base64_encode(file.line, MUCKLE_ARRAY(output->key));
    file.line[sizeof file.line - 1] = '\n';
    muckle_put(&work->paths, muckle_bytes_at(output->peer->key_file, strlen(output->peer->key_file) + 1));
    if (!work->paths.failed)
        muckle_put(&work->files, muckle_bytes_at(&file, sizeof file));
    muckle_wipe(&file, sizeof file);
    return work->paths.failed || work->files.failed ? 0 : work->files.len / sizeof file;
}

void muckle_disk_work_revoke(struct muckle_disk_work *work)
{
    work->revoked = true;
}

void muckle_disk_work_clear(struct muckle_disk_work *work)
{
    muckle_buffer_free(&work->paths);
    muckle_buffer_free(&work->files);
}

/* The draft goes first, so that a write that hangs has nothing left to move into place. */
static muckle_result remove_both(const char *path, muckle_error *err)
{
    char draft[PATH_MAX];

    MUCKLE_TRY(muckle_path(draft, err, "%s" MUCKLE_DRAFT_ENDING, path));
    int cause = unlink(draft) == 0 || errno == ENOENT ? 0 : errno;
    if (unlink(path) != 0 && errno != ENOENT)
        cause = errno;
    /* A read-only file system refuses even what does not exist. */
    if (cause == 0 || cause == ENOTDIR || (cause == EROFS && !muckle_path_exists(path) && !muckle_path_exists(draft)))
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot remove file %s: %s", path, strerror(cause));
}

void muckle_disk_remove(void *owner)
{
    struct muckle_disk_work *work = owner;

    work->err.code = remove_both(path_of(work, file_at(work, 0)), &work->err);
}

void muckle_disk_write(void *owner)
{
    struct muckle_disk_work *work = owner;
    struct file *file = file_at(work, 0);
    const char *path = path_of(work, file);

    muckle_file_set_durable(false);
    work->err.code = muckle_make_folder_for(path, &work->err);
    if (work->err.code == MUCKLE_OK && !work->revoked)
        work->err.code = muckle_file_write(path, MUCKLE_ARRAY(file->line), MUCKLE_WRITE_REPLACE, &work->err);
    muckle_wipe(file->line, sizeof file->line);
    if (work->err.code == MUCKLE_OK && work->revoked)
        muckle_disk_remove(work);
}

static void compare_content(struct file *file, int fd)
{
    char found[sizeof file->line + 1];
    ssize_t len = read(fd, found, sizeof found);

    if (len < 0)
        file->cause = errno;
    else if (!muckle_equal(muckle_bytes_at(found, (size_t)len), MUCKLE_ARRAY(file->line)))
        file->change = "something else has written to the file";
    muckle_wipe(found, sizeof found);
}

static void compare(struct file *file, const char *path)
{
    struct stat info;

    if (lstat(path, &info) != 0) {
        if (errno != ENOENT && errno != ENOTDIR)
            file->cause = errno;
        else if (file->keyed)
            file->change = "the file is gone";
    } else if (!file->keyed) {
        file->change = "something else has made the file";
    } else if (!S_ISREG(info.st_mode)) {
        file->change = "something else has taken the file's place";
    } else if (info.st_mode & S_IRWXO) {
        file->change = "the file was opened to all users";
    } else {
        MUCKLE_DEFER(muckle_close) int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOFOLLOW | O_NOCTTY);
        if (fd >= 0)
            compare_content(file, fd);
        else if (errno == EACCES || errno == ENOENT)
            file->change = "something else has taken the file over";
        else
            file->cause = errno;
    }
}

void muckle_disk_compare(void *owner)
{
    struct muckle_disk_work *work = owner;

    for (size_t i = 0; i < work->files.len / sizeof(struct file); i++) {
        struct file *file = file_at(work, i);
        compare(file, path_of(work, file));
        muckle_wipe(file->line, sizeof file->line);
    }
}

void muckle_disk_work_report(const struct muckle_disk_work *work, size_t place, struct muckle_output *output)
{
    const struct file *file = file_at(work, place - 1);

    if (file->cause != 0)
        muckle_output_saw(output, MUCKLE_UNREADABLE, "%s", strerror(file->cause));
    else if (file->change != NULL)
        muckle_output_saw(output, MUCKLE_CHANGED, "%s", file->change);
    else
        muckle_output_as_left(output);
}

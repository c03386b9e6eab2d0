#include "engine/control.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "config/settings.h"
#include "crypto/buffer.h"
#include "util/file.h"
#include "util/path.h"

#define ANSWER_MAX ((size_t)64 << 20)

/* Binds or connects, and gives 0 or a value of errno. A long path is reached through a descriptor of its folder. */
static int reach(int fd, const char *path, bool binds)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    const char *name = strrchr(path, '/');
    char folder[PATH_MAX];
    int folder_fd = -1, len = snprintf(address.sun_path, sizeof address.sun_path, "%s", path);

    if (len >= (int)sizeof address.sun_path && name != NULL &&
        muckle_path_beside(folder, path, ".", NULL) == MUCKLE_OK) {
        if ((folder_fd = open(folder, O_PATH | O_DIRECTORY | O_CLOEXEC)) < 0)
            return errno;
        len = snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d%s", folder_fd, name);
    }
    const struct sockaddr *at = (const struct sockaddr *)&address;
    int cause = ENAMETOOLONG;
    if (len < (int)sizeof address.sun_path)
        cause = (binds ? bind(fd, at, sizeof address) : connect(fd, at, sizeof address)) == 0 ? 0 : errno;
    if (folder_fd >= 0)
        close(folder_fd);
    return cause;
}

/* Gives 0 or a value of errno. Close `*fd` either way. */
static int call(int *fd, const char *path)
{
    const struct timeval patience = { .tv_sec = MUCKLE_CONTROL_TIMEOUT_S };

    *fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (*fd < 0)
        return errno;
    setsockopt(*fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    setsockopt(*fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    return reach(*fd, path, false);
}

static muckle_result remove_stale(const char *path, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int fd = -1;
    struct stat info;

    if (lstat(path, &info) != 0)
        return MUCKLE_OK;
    if (!S_ISSOCK(info.st_mode))
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "%s is in the way of the control socket; move it, or set control_socket to another path",
                           path);
    if (call(&fd, path) == 0)
        return muckle_fail(err, MUCKLE_ERR_BUSY,
                           "another daemon answers on %s; stop it, or set control_socket to another path", path);
    return muckle_file_remove(path, err);
}

muckle_result muckle_control_bind(int *fd, const char *path, muckle_error *err)
{
    MUCKLE_TRY(muckle_make_folder_for(path, err));
    MUCKLE_TRY(remove_stale(path, err));
    *fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    /* Linux gives the socket's mode to the file, so that is never open to others. */
    int cause = *fd >= 0 && fchmod(*fd, 0600) == 0 ? reach(*fd, path, true) : errno;
    if (cause == 0)
        return MUCKLE_OK;
    muckle_close(fd);
    *fd = -1;
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot make the control socket %s: %s", path, strerror(cause));
}

static muckle_result read_answer(struct muckle_buffer *text, int fd, const char *path, muckle_error *err)
{
    uint8_t piece[16384];
    ssize_t len;

    while ((len = read(fd, piece, sizeof piece)) > 0 && text->len < ANSWER_MAX)
        muckle_put(text, muckle_bytes_at(piece, (size_t)len));
    if (len < 0 && errno == EAGAIN)
        return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "the daemon on %s did not answer within %d s", path,
                           MUCKLE_CONTROL_TIMEOUT_S);
    return muckle_explain(err, muckle_buffer_result(text));
}

muckle_result muckle_control_ask(json_t **answer, const char *path, const char *request, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int fd = -1;
    MUCKLE_BUFFER text = { 0 };
    int cause = call(&fd, path);

    if (cause == 0 && !muckle_write_all(fd, muckle_text(request)))
        cause = errno;
    if (cause == ENOENT || cause == ECONNREFUSED)
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "the daemon is not running: nothing answers on %s; start it, as with 'systemctl start "
                           "muckle'. If you have changed state_dir or control_socket since it started, restart it",
                           path);
    if (cause != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot reach the daemon on %s: %s%s", path, strerror(cause),
                           cause == EACCES ? "; run this as the daemon's user" : "");
    MUCKLE_TRY(read_answer(&text, fd, path, err));
    *answer = text.len > 0 ? json_loadb((const char *)text.data, text.len, 0, NULL) : NULL;
    const char *refusal = json_string_value(json_object_get(*answer, "error"));
    if (json_is_object(*answer) && refusal == NULL)
        return MUCKLE_OK;
    muckle_error_set(err, MUCKLE_ERR_REFUSED, "%s", refusal != NULL ? refusal : "the daemon gave no answer; try again");
    json_decref(*answer);
    *answer = NULL;
    return MUCKLE_ERR_REFUSED;
}

muckle_result muckle_control_ask_node(json_t **answer, const char *config_path, const char *request, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    muckle_error fault;

    muckle_result result = muckle_settings_skim(&settings, config_path, err);
    if (result == MUCKLE_OK)
        result = muckle_control_ask(answer, settings->node->control_socket, request, err);
    muckle_settings_free(&settings);
    /* A fault of the file may be why the daemon cannot be found. */
    if (result == MUCKLE_OK || muckle_settings_read(&settings, config_path, &fault) == MUCKLE_OK)
        return result;
    *err = fault;
    return fault.code;
}

#include "io/child.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "util/file.h"
#include "util/log.h"
#include "util/value.h"

struct muckle_child {
    uv_process_t process;
    struct muckle_alarm *alarm;
    char name[128];
    int output; /* never our own standard error, which may be stalled */
    uint64_t timeout, deadline;
    bool capture, ended, hurried, killed;
    int status, signal;
};

static void on_exit_of(uv_process_t *process, int64_t status, int signal)
{
    struct muckle_child *child = MUCKLE_OWNER(process, struct muckle_child, process);

    child->ended = true;
    child->status = (int)status;
    child->signal = signal;
    muckle_alarm_ring(child->alarm);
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

/* A real pipe: libuv's own are sockets, which a program cannot open as /dev/stdin. */
static int pipe_holding(struct muckle_bytes input)
{
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) != 0)
        return -1;
    bool written = muckle_write_all(ends[1], input);
    close(ends[1]);
    if (!written)
        close(ends[0]);
    return written ? ends[0] : -1;
}

/* Gives a libuv status. The process handle needs closing whatever that is. */
static int spawn(struct muckle_child *child, uv_loop_t *loop, const struct muckle_child_call *call, char **environment,
                 int input, int output)
{
    uv_stdio_container_t streams[] = {
        { .flags = UV_INHERIT_FD, .data.fd = input },
        { .flags = call->capture ? UV_INHERIT_FD : UV_IGNORE, .data.fd = output },
        { .flags = UV_INHERIT_FD, .data.fd = output },
    };
    const uv_process_options_t options = {
        .exit_cb = on_exit_of,
        .file = call->argv[0],
        .args = (char **)call->argv,
        .env = environment,
        .flags = UV_PROCESS_DETACHED, /* a process group of its own, for us to kill and for Ctrl-C to miss */
        .stdio_count = MUCKLE_COUNT(streams),
        .stdio = streams,
    };

#ifdef CLOSE_RANGE_CLOEXEC
    /* Older releases of libcurl leave their sockets open across exec, and libuv closes nothing. */
    close_range(STDERR_FILENO + 1, ~0U, CLOSE_RANGE_CLOEXEC);
#endif
    return uv_spawn(loop, &child->process, &options);
}

muckle_result muckle_child_start(struct muckle_child **child, uv_loop_t *loop, const struct muckle_child_call *call,
                                 struct muckle_alarm *alarm, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int input = pipe_holding(call->input);
    int output[2] = { -1, -1 };

    if (input < 0 || pipe2(output, O_CLOEXEC | O_NONBLOCK) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot run %s: %s", call->argv[0], strerror(errno));
    char **environment = call->environment != NULL ? environment_with(call->environment) : NULL;
    struct muckle_child *made = call->environment != NULL && environment == NULL ? NULL : calloc(1, sizeof *made);
    int status = made != NULL ? spawn(made, loop, call, environment, input, output[1]) : UV_ENOMEM;

    free(environment);
    muckle_close(&output[1]);
    if (status != 0) {
        muckle_close(&output[0]);
        if (made != NULL)
            uv_close((uv_handle_t *)&made->process, muckle_free_handle);
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot run %s: %s", call->argv[0], uv_strerror(status));
    }
    snprintf(made->name, sizeof made->name, "%s", call->argv[0]);
    made->alarm = alarm;
    made->output = output[0];
    made->capture = call->capture;
    made->timeout = call->timeout;
    made->deadline = muckle_now(loop) + call->timeout;
    *child = made;
    return MUCKLE_OK;
}

bool muckle_child_poll(struct muckle_child *child)
{
    if (!child->ended && !child->killed && muckle_alarm_due(child->alarm, child->deadline)) {
        uv_kill(-child->process.pid, SIGKILL);
        child->killed = true;
    }
    return child->ended;
}

void muckle_child_hurry(struct muckle_child *child)
{
    uint64_t soon = muckle_now(child->process.loop) + MUCKLE_CHILD_HURRY_MS;

    if (soon >= child->deadline)
        return;
    child->hurried = true;
    child->deadline = soon;
    muckle_alarm_by(child->alarm, soon);
}

static void log_messages(const struct muckle_child *child)
{
    char messages[MUCKLE_CHILD_LOG_MAX + 1], *rest = messages;
    ssize_t len = read(child->output, messages, MUCKLE_CHILD_LOG_MAX);

    messages[len > 0 ? len : 0] = '\0';
    for (const char *line; (line = strsep(&rest, "\r\n")) != NULL;)
        if (line[0] != '\0')
            muckle_log("%s: %s", child->name, line);
}

muckle_result muckle_child_finish(struct muckle_child *child, char text[MUCKLE_CHILD_TEXT_MAX], muckle_error *err)
{
    ssize_t len = child->capture ? read(child->output, text, MUCKLE_CHILD_TEXT_MAX - 1) : 0;
    muckle_result result = MUCKLE_OK;

    text[len > 0 ? len : 0] = '\0';
    text[strcspn(text, "\r\n")] = '\0';
    if (!child->capture)
        log_messages(child);
    if (child->killed && child->hurried)
        result = muckle_fail(err, MUCKLE_ERR_TIMEOUT, "%s was killed, since the key must be withdrawn", child->name);
    else if (child->killed)
        result = muckle_fail(err, MUCKLE_ERR_TIMEOUT, "%s did not end within %s, and was killed", child->name,
                             muckle_quantity_text(MUCKLE_DURATION, child->timeout).text);
    else if (child->signal != 0)
        result = muckle_fail(err, MUCKLE_ERR_IO, "%s was ended by signal %d", child->name, child->signal);
    else if (child->status != 0)
        result = muckle_fail(err, MUCKLE_ERR_IO, "%s failed with status %d%s%s", child->name, child->status,
                             text[0] != '\0' ? ": " : "", text);
    muckle_close(&child->output);
    uv_close((uv_handle_t *)&child->process, muckle_free_handle);
    return result;
}

#include "io/child.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "io/socket.h"
#include "io/spawn.h"
#include "util/file.h"
#include "util/log.h"
#include "util/value.h"

#define QUOTE_MAX 255

/* Its standard output or error. Never our own, which may be stalled. */
struct outflow {
    struct muckle_socket *pipe;
    struct muckle_buffer kept;
    size_t limit;
    bool overflowed;
};

struct muckle_child {
    uv_signal_t watch;
    struct muckle_list link; /* until it has ended */
    pid_t pid;
    int *exec_failure;
    struct muckle_alarm *alarm;
    char name[128];
    struct outflow output, messages;
    uint64_t timeout, deadline;
    bool hurried, killed;
    int status;
};

static struct muckle_list running = { &running, &running };

static void note_end(struct muckle_child *child, int status)
{
    child->status = status;
    muckle_list_remove(&child->link);
    muckle_alarm_ring(child->alarm);
}

static void reap_own(uv_signal_t *watch, int number)
{
    struct muckle_child *child = MUCKLE_OWNER(watch, struct muckle_child, watch);
    int status;

    (void)number;
    if (muckle_listed(&child->link) && waitpid(child->pid, &status, WNOHANG) > 0)
        note_end(child, status);
}

static void reap_all(uv_signal_t *reaper, int number)
{
    int status;

    (void)reaper, (void)number;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;)
        MUCKLE_EACH (item, &running)
            if (MUCKLE_OWNER(item, struct muckle_child, link)->pid == pid)
                note_end(MUCKLE_OWNER(item, struct muckle_child, link), status);
}

void muckle_reaper_start(uv_signal_t *reaper)
{
    uv_signal_start(reaper, reap_all, SIGCHLD);
}

/* Gives the number of bytes read. What passes the limit is dropped. */
static size_t take(struct outflow *flow)
{
    uint8_t chunk[65536];
    ssize_t len = read(flow->pipe->fd, chunk, sizeof chunk);

    flow->pipe->ended = len == 0 || (len < 0 && errno != EAGAIN && errno != EINTR);
    if (len <= 0)
        return 0;
    size_t room = flow->limit - flow->kept.len;
    muckle_put(&flow->kept, muckle_bytes_at(chunk, muckle_min((size_t)len, room)));
    flow->overflowed |= (size_t)len > room;
    muckle_wipe(chunk, (size_t)len);
    return (size_t)len;
}

static void take_if_ready(struct outflow *flow)
{
    if (flow->pipe == NULL || !flow->pipe->readable || flow->pipe->ended)
        return;
    take(flow);
    muckle_socket_await_readable(flow->pipe);
}

static void on_pipe(void *owner)
{
    struct muckle_child *child = owner;

    take_if_ready(&child->output);
    take_if_ready(&child->messages);
    if (child->output.overflowed)
        muckle_alarm_ring(child->alarm);
}

/* Takes only what is there now, since a background job may keep the pipe open, or full. */
static void take_rest(struct outflow *flow)
{
    int waiting = 0;

    if (flow->pipe != NULL && ioctl(flow->pipe->fd, FIONREAD, &waiting) == 0)
        for (size_t len = 1; waiting > 0 && len > 0; waiting -= (int)len)
            len = take(flow);
    if (muckle_buffer_grow(&flow->kept, 1) != NULL)
        flow->kept.data[--flow->kept.len] = '\0';
}

/* Gives the child's end, which blocks as programs expect, or -1. */
static int open_outflow(struct muckle_child *child, struct outflow *flow, size_t limit)
{
    int ends[2];

    flow->limit = limit;
    if (limit == 0)
        return open("/dev/null", O_WRONLY | O_CLOEXEC);
    if (pipe2(ends, O_CLOEXEC) != 0)
        return -1;
    if ((flow->pipe = muckle_socket_new(child->watch.loop, ends[0], on_pipe, child)) != NULL)
        return ends[1];
    muckle_close(&ends[1]);
    return -1;
}

/* A real pipe: a program cannot open a socket as /dev/stdin. */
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

struct streams {
    int fds[MUCKLE_SPAWN_STREAMS_MAX];
    int count;
};

static bool add_stream(struct streams *streams, int fd)
{
    streams->fds[streams->count++] = fd;
    return fd >= 0;
}

static void close_streams(struct streams *streams)
{
    for (int i = 0; i < streams->count; i++)
        muckle_close(&streams->fds[i]);
}

/* On failure errno holds the cause. */
static bool launch(struct muckle_child *child, const struct muckle_child_command *command)
{
    void *shared = mmap(NULL, sizeof(int), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    if (shared == MAP_FAILED)
        return false;
    child->exec_failure = shared;
    MUCKLE_DEFER(close_streams) struct streams streams = { 0 };
    bool ready = add_stream(&streams, pipe_holding(command->input)) &&
                 add_stream(&streams, open_outflow(child, &child->output, command->capture)) &&
                 add_stream(&streams, open_outflow(child, &child->messages, MUCKLE_CHILD_LOG_MAX));
    if (!ready || uv_signal_start(&child->watch, reap_own, SIGCHLD) != 0)
        return false;
    child->pid =
        muckle_spawn(command->argv, command->environment, streams.fds, streams.count, command->powerless, shared);
    return child->pid > 0;
}

/* It may not have made its group yet. */
static void kill_all_of(const struct muckle_child *child)
{
    kill(child->pid, SIGKILL);
    kill(-child->pid, SIGKILL);
}

void muckle_child_free(struct muckle_child *child)
{
    if (child == NULL)
        return;
    if (muckle_listed(&child->link))
        kill_all_of(child);
    muckle_list_remove(&child->link);
    muckle_socket_free(child->output.pipe);
    muckle_socket_free(child->messages.pipe);
    muckle_buffer_free(&child->output.kept);
    muckle_buffer_free(&child->messages.kept);
    if (child->exec_failure != NULL)
        munmap(child->exec_failure, sizeof(int));
    uv_close((uv_handle_t *)&child->watch, muckle_free_handle);
}

muckle_result muckle_child_start(struct muckle_child **child, uv_loop_t *loop,
                                 const struct muckle_child_command *command, struct muckle_alarm *alarm,
                                 muckle_error *err)
{
    struct muckle_child *made = calloc(1, sizeof *made);

    if (made == NULL || uv_signal_init(loop, &made->watch) != 0) {
        free(made);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    if (!launch(made, command)) {
        muckle_error_set(err, MUCKLE_ERR_IO, "cannot run %s: %s", command->argv[0], uv_strerror(-errno));
        muckle_child_free(made);
        return MUCKLE_ERR_IO;
    }
    muckle_list_append(&running, &made->link);
    snprintf(made->name, sizeof made->name, "%s", command->argv[0]);
    made->alarm = alarm;
    made->timeout = command->timeout;
    made->deadline = muckle_now(loop) + command->timeout;
    *child = made;
    return MUCKLE_OK;
}

bool muckle_child_poll(struct muckle_child *child)
{
    if (!muckle_listed(&child->link))
        return true;
    if (!child->killed && (child->output.overflowed || muckle_alarm_due(child->alarm, child->deadline))) {
        kill_all_of(child);
        child->killed = true;
        child->deadline = muckle_now(child->watch.loop) + MUCKLE_CHILD_DEATH_MS;
    }
    /* A killed process runs no more of its program, so the next can safely follow it. */
    return child->killed && muckle_alarm_due(child->alarm, child->deadline);
}

void muckle_child_hurry(struct muckle_child *child)
{
    uint64_t soon = muckle_now(child->watch.loop) + MUCKLE_CHILD_HURRY_MS;

    if (child->killed || soon >= child->deadline)
        return;
    child->hurried = true;
    child->deadline = soon;
    muckle_alarm_by(child->alarm, soon);
}

static void log_messages(const struct muckle_child *child)
{
    char *rest = (char *)child->messages.kept.data;

    for (const char *line; (line = strsep(&rest, "\r\n")) != NULL;)
        if (line[0] != '\0')
            muckle_log("%s: %s", child->name, line);
    if (child->messages.overflowed)
        muckle_log("%s: its messages after the first %d bytes were dropped", child->name, MUCKLE_CHILD_LOG_MAX);
}

static muckle_result judge(const struct muckle_child *child, muckle_error *err)
{
    if (*child->exec_failure != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot run %s: %s", child->name, uv_strerror(-*child->exec_failure));
    if (child->output.overflowed)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "%s printed more than %zu bytes", child->name, child->output.limit);
    if (child->killed && child->hurried)
        return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "%s was killed, since the key must be withdrawn", child->name);
    if (child->killed)
        return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "%s did not end within %s, and was killed", child->name,
                           muckle_quantity_text(MUCKLE_DURATION, child->timeout).text);
    if (WIFSIGNALED(child->status))
        return muckle_fail(err, MUCKLE_ERR_IO, "%s was ended by signal %d", child->name, WTERMSIG(child->status));
    if (WEXITSTATUS(child->status) == 0)
        return child->output.kept.failed ? muckle_explain(err, MUCKLE_ERR_MEMORY) : MUCKLE_OK;

    const char *quote = child->messages.kept.failed ? "" : (const char *)child->messages.kept.data;
    quote += strspn(quote, "\r\n");
    return muckle_fail(err, MUCKLE_ERR_IO, "%s failed with status %d%s%.*s", child->name, WEXITSTATUS(child->status),
                       quote[0] != '\0' ? ": " : "", (int)muckle_min(strcspn(quote, "\r\n"), QUOTE_MAX), quote);
}

muckle_result muckle_child_finish(struct muckle_child *child, struct muckle_buffer *output, muckle_error *err)
{
    take_rest(&child->output);
    take_rest(&child->messages);
    muckle_result result = judge(child, err);
    if (child->output.limit == 0 && !child->messages.kept.failed)
        log_messages(child);
    if (result == MUCKLE_OK && output != NULL) {
        *output = child->output.kept;
        child->output.kept = (struct muckle_buffer){ 0 };
    }
    muckle_child_free(child);
    return result;
}

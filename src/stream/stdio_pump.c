#include "stream/stdio_pump.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct transfer {
    struct muckle_job job; /* while it runs, it has `len`, `cause` and the bytes */
    struct muckle_stdio *stdio;
    bool started, closed;
    size_t len;
    int cause; /* 0, or a value of errno */
    uint8_t bytes[MUCKLE_CHUNK];
};

struct muckle_stdio {
    struct muckle_workers *workers;
    struct muckle_channel *channel; /* NULL once it has ended */
    struct muckle_progress *progress;
    int stop_fd;
    struct transfer in, out;
};

static void read_input(void *owner)
{
    struct transfer *in = owner;
    struct pollfd fds[] = { { .fd = STDIN_FILENO, .events = POLLIN }, { .fd = in->stdio->stop_fd, .events = POLLIN } };
    ssize_t len;

    do {
        len = poll(fds, MUCKLE_COUNT(fds), -1);
        if (len > 0)
            len = fds[1].revents != 0 ? 0 : read(STDIN_FILENO, in->bytes, sizeof in->bytes);
    } while (len < 0 && (errno == EINTR || errno == EAGAIN));
    in->cause = len < 0 ? errno : 0;
    in->len = len > 0 ? (size_t)len : 0;
}

static void write_output(void *owner)
{
    struct transfer *out = owner;

    for (size_t at = 0; at < out->len && out->cause == 0;) {
        ssize_t len = write(STDOUT_FILENO, out->bytes + at, out->len - at);
        if (len >= 0)
            at += (size_t)len;
        else if (errno == EAGAIN)
            poll(&(struct pollfd){ .fd = STDOUT_FILENO, .events = POLLOUT }, 1, -1);
        else if (errno != EINTR)
            out->cause = errno;
    }
}

static void transferred(void *owner)
{
    struct muckle_channel *channel = ((struct transfer *)owner)->stdio->channel;

    if (channel != NULL)
        muckle_channel_run(channel);
}

static void start(struct transfer *transfer)
{
    transfer->started = true;
    muckle_job_start(transfer->stdio->workers, &transfer->job, false);
}

static bool pump_input(struct muckle_stdio *stdio, struct muckle_channel *channel)
{
    struct transfer *in = &stdio->in;
    bool has_read = in->started;

    if (in->job.running || in->closed || !muckle_channel_can_send(channel))
        return false;
    in->closed = has_read && in->len == 0;
    if (in->cause != 0) {
        muckle_channel_abort(channel, MUCKLE_ERR_IO, "cannot read standard input: %s", strerror(in->cause));
    } else if (in->closed) {
        muckle_conn_close(channel->conn);
    } else {
        if (has_read)
            muckle_channel_send(channel, muckle_bytes_at(in->bytes, in->len));
        stdio->progress->sent += in->len;
        start(in);
    }
    return has_read;
}

/* Whoever reads our output sees its end now, though the other direction may go on. */
static void close_output(void)
{
    int null = open("/dev/null", O_WRONLY | O_CLOEXEC);

    shutdown(STDOUT_FILENO, SHUT_WR);
    if (null >= 0) {
        dup2(null, STDOUT_FILENO);
        close(null);
    }
}

/* Data counts as taken only once it is written, so the sender's success means that it has arrived. */
static bool pump_output(struct muckle_stdio *stdio, struct muckle_channel *channel)
{
    struct transfer *out = &stdio->out;

    if (out->job.running || out->closed)
        return false;
    if (out->cause != 0) {
        muckle_channel_abort(channel, MUCKLE_ERR_IO, "cannot write to standard output: %s", strerror(out->cause));
        return false;
    }
    if (out->started) {
        out->started = false;
        stdio->progress->received += out->len;
        muckle_channel_take(channel, out->len);
        return true;
    }
    struct muckle_bytes data = muckle_channel_data(channel);
    if (data.len > 0) {
        out->len = data.len = muckle_min(data.len, sizeof out->bytes);
        muckle_copy(out->bytes, data);
        start(out);
    } else if (muckle_conn_status(channel->conn) & MUCKLE_PEER_CLOSED) {
        out->closed = true;
        close_output();
    }
    return false;
}

bool muckle_stdio_pump(struct muckle_stdio *stdio, struct muckle_channel *channel)
{
    stdio->channel = channel;
    bool sent = pump_input(stdio, channel);
    return pump_output(stdio, channel) || sent;
}

struct muckle_stdio *muckle_stdio_new(uv_loop_t *loop, struct muckle_progress *progress)
{
    struct muckle_stdio *stdio = muckle_alloc(sizeof *stdio);

    if (stdio == NULL)
        return NULL;
    stdio->progress = progress;
    stdio->in.stdio = stdio->out.stdio = stdio;
    stdio->in.job = (struct muckle_job){ .work = read_input, .done = transferred, .owner = &stdio->in };
    stdio->out.job = (struct muckle_job){ .work = write_output, .done = transferred, .owner = &stdio->out };
    stdio->stop_fd = eventfd(0, EFD_CLOEXEC);
    stdio->workers = muckle_workers_new(loop, 2);
    if (stdio->stop_fd >= 0 && stdio->workers != NULL)
        return stdio;
    muckle_stdio_free(stdio);
    return NULL;
}

void muckle_stdio_stop(struct muckle_stdio *stdio)
{
    stdio->channel = NULL;
    eventfd_write(stdio->stop_fd, 1);
}

bool muckle_stdio_idle(const struct muckle_stdio *stdio)
{
    return muckle_workers_idle(stdio->workers);
}

void muckle_stdio_free(struct muckle_stdio *stdio)
{
    if (stdio == NULL)
        return;
    muckle_workers_free(stdio->workers);
    if (stdio->stop_fd >= 0)
        close(stdio->stop_fd);
    muckle_release(stdio, sizeof *stdio);
}

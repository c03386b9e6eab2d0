#include "util/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>
#include <uv.h>

#include "base/text.h"
#include "util/file.h"

#define LINE_LEN 2048
#define PATIENCE_NS 100000000

static bool with_time, has_writer;

/* Only a thread can wait for any kind of stream: a terminal or a file may block a write that poll() has allowed. */
static struct {
    uv_mutex_t lock;
    uv_cond_t filled, emptied;
    char text[32 * 1024];
    size_t len;
    unsigned long lost;
    bool stalled;
    uint64_t rested_at; /* when we will have worked for as long as we have waited */
} queue;

struct line {
    char text[LINE_LEN];
    size_t len;
};

static struct line line_of(const char *raw)
{
    struct line line = { .text = "muckle: " };
    time_t now = time(NULL);
    struct tm utc;

    if (with_time && gmtime_r(&now, &utc) != NULL)
        strftime(line.text, sizeof line.text, "%Y-%m-%dT%H:%M:%SZ ", &utc);
    line.len = strlen(line.text);
    muckle_escape(line.text + line.len, sizeof line.text - line.len, muckle_text(raw));
    line.len = strlen(line.text);
    line.text[line.len++] = '\n';
    return line;
}

static void append(const struct line *line)
{
    if (queue.lost > 0 || line->len > sizeof queue.text - queue.len) {
        queue.lost++;
        return;
    }
    if (queue.len == 0)
        uv_cond_signal(&queue.filled);
    memcpy(queue.text + queue.len, line->text, line->len);
    queue.len += line->len;
}

static void report_loss(void)
{
    char note[80];

    snprintf(note, sizeof note, "%lu lines were lost, since nothing read this log", queue.lost);
    struct line line = line_of(note);
    queue.lost = 0;
    append(&line);
}

/* Others only append, so the bytes that are being written need no lock. */
static void write_queue(void *unused)
{
    (void)unused;
    uv_mutex_lock(&queue.lock);
    for (;;) {
        while (queue.len == 0) {
            queue.stalled = false;
            uv_cond_broadcast(&queue.emptied);
            uv_cond_wait(&queue.filled, &queue.lock);
        }
        size_t len = queue.len;
        uv_mutex_unlock(&queue.lock);
        muckle_write_all(STDERR_FILENO, muckle_bytes_at(queue.text, len));
        uv_mutex_lock(&queue.lock);
        memmove(queue.text, queue.text + len, queue.len -= len);
        if (queue.len == 0 && queue.lost > 0)
            report_loss();
    }
}

static void wait_until_written(uint64_t patience)
{
    uint64_t deadline = uv_hrtime() + patience;

    for (uint64_t now; queue.len > 0 && (now = uv_hrtime()) < deadline;)
        uv_cond_timedwait(&queue.emptied, &queue.lock, deadline - now);
    queue.stalled = queue.len > 0;
}

/* A reader that takes each line just in time would otherwise set the pace of the loop. */
static void wait_a_little(void)
{
    uint64_t began = uv_hrtime(), owed = queue.rested_at > began ? queue.rested_at - began : 0;

    if (owed >= PATIENCE_NS)
        return;
    wait_until_written(PATIENCE_NS - owed);
    uint64_t now = uv_hrtime();
    queue.rested_at = now + owed + (now - began);
}

void muckle_log_flush(void)
{
    if (!has_writer)
        return;
    uv_mutex_lock(&queue.lock);
    wait_until_written(UINT64_C(20) * PATIENCE_NS);
    uv_mutex_unlock(&queue.lock);
}

muckle_result muckle_log_as_server(muckle_error *err)
{
    uv_thread_t writer;

    if (uv_mutex_init(&queue.lock) != 0 || uv_cond_init(&queue.filled) != 0 || uv_cond_init(&queue.emptied) != 0 ||
        atexit(muckle_log_flush) != 0 || uv_thread_create(&writer, write_queue, NULL) != 0)
        return muckle_fail(err, MUCKLE_ERR_MEMORY, "out of memory or threads");
    with_time = getenv("JOURNAL_STREAM") == NULL;
    has_writer = true;
    return MUCKLE_OK;
}

void muckle_log(const char *format, ...)
{
    char raw[LINE_LEN];
    va_list args;

    va_start(args, format);
    vsnprintf(raw, sizeof raw, format, args);
    va_end(args);
    struct line line = line_of(raw);
    if (!has_writer) {
        muckle_write_all(STDERR_FILENO, muckle_bytes_at(line.text, line.len));
        return;
    }
    uv_mutex_lock(&queue.lock);
    append(&line);
    if (!queue.stalled && queue.len > 0)
        wait_a_little();
    uv_mutex_unlock(&queue.lock);
}

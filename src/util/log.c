#include "util/log.h"

#include <errno.h>
#include <poll.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "base/text.h"
#include "util/file.h"

#define LINE_LEN 2048
#define PATIENCE_MS 100

static bool as_server, with_time;
static atomic_ulong lost;

void muckle_log_as_server(void)
{
    as_server = true;
    with_time = getenv("JOURNAL_STREAM") == NULL;
}

/* A pipe that has any room has a page of it, which is enough for a line and a note. */
static bool has_room(void)
{
    struct pollfd stream = { .fd = STDERR_FILENO, .events = POLLOUT };
    int ready;

    do
        ready = poll(&stream, 1, lost > 0 ? 0 : PATIENCE_MS);
    while (ready < 0 && errno == EINTR);
    return ready != 0;
}

static void write_line(const char *raw)
{
    char line[LINE_LEN] = "muckle: ";
    time_t now = time(NULL);
    struct tm utc;

    if (with_time && gmtime_r(&now, &utc) != NULL)
        strftime(line, sizeof line, "%Y-%m-%dT%H:%M:%SZ ", &utc);
    size_t len = strlen(line);
    muckle_escape(line + len, sizeof line - len, muckle_text(raw));
    len = strlen(line);
    line[len] = '\n';
    muckle_write_all(STDERR_FILENO, muckle_bytes_at(line, len + 1));
}

void muckle_log(const char *format, ...)
{
    char raw[LINE_LEN], note[80];
    va_list args;

    va_start(args, format);
    vsnprintf(raw, sizeof raw, format, args);
    va_end(args);
    if (as_server && !has_room()) {
        lost++;
        return;
    }
    unsigned long count = atomic_exchange(&lost, 0);
    if (count > 0) {
        snprintf(note, sizeof note, "%lu lines were lost, since nothing read this log", count);
        write_line(note);
    }
    write_line(raw);
}

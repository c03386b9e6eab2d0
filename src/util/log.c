#include "util/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "base/text.h"
#include "util/file.h"

static bool with_time;

void muckle_log_with_time(void)
{
    with_time = getenv("JOURNAL_STREAM") == NULL;
}

void muckle_log(const char *format, ...)
{
    char raw[2048], line[sizeof raw] = "muckle: ";
    time_t now = time(NULL);
    struct tm utc;
    va_list args;

    va_start(args, format);
    vsnprintf(raw, sizeof raw, format, args);
    va_end(args);
    if (with_time && gmtime_r(&now, &utc) != NULL)
        strftime(line, sizeof line, "%Y-%m-%dT%H:%M:%SZ ", &utc);
    size_t len = strlen(line);
    muckle_escape(line + len, sizeof line - len, muckle_text(raw));
    len = strlen(line);
    line[len] = '\n';
    muckle_write_all(STDERR_FILENO, muckle_bytes_at(line, len + 1));
}

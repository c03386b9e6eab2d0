#include "engine/service/key_log.h"

#include <stdio.h>

#include "util/log.h"

#define GATHER_MS 10

static void write_line(struct muckle_key_line *line)
{
    muckle_log("%s", line->text);
    line->len = line->heading_len;
}

void muckle_key_log_flush(struct muckle_key_log *log)
{
    for (size_t i = 0; i < log->count; i++)
        write_line(&log->lines[i]);
    log->count = 0;
}

static struct muckle_key_line *line_for(struct muckle_key_log *log, const struct muckle_key_request *request)
{
    char heading[2 * MUCKLE_SAE_ID_MAX + 64];

    snprintf(heading, sizeof heading, "key service: %s %s %s%s:", request->caller,
             request->kind == MUCKLE_REQUEST_DRAW ? "drew for" : "fetched from", request->skip ? "system " : "",
             request->other);
    size_t len = strlen(heading);
    for (struct muckle_key_line *line = log->lines; line < log->lines + log->count; line++)
        if (line->heading_len == len && memcmp(line->text, heading, len) == 0)
            return line;
    if (log->count == MUCKLE_KEY_LOG_LINES)
        muckle_key_log_flush(log);
    struct muckle_key_line *line = &log->lines[log->count++];
    memcpy(line->text, heading, len + 1);
    line->heading_len = line->len = len;
    return line;
}

void muckle_key_log_add(struct muckle_key_log *log, const struct muckle_key_request *request)
{
    struct muckle_key_line *line = request->count > 0 ? line_for(log, request) : NULL;

    for (size_t i = 0; line != NULL && i < request->count; i++) {
        if (line->len + 1 + MUCKLE_QKD_ID_LEN > MUCKLE_KEY_LOG_LINE_MAX)
            write_line(line);
        line->text[line->len++] = ' ';
        line->len = (size_t)(stpcpy(line->text + line->len, muckle_key_id_text(request, i).text) - line->text);
    }
}

void muckle_key_log_run(struct muckle_key_log *log, struct muckle_alarm *alarm, uint64_t now)
{
    if (log->count == 0 || !muckle_alarm_due(alarm, log->next_write))
        return;
    muckle_key_log_flush(log);
    log->next_write = now + GATHER_MS;
}

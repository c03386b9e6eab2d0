/* The log of who got which key ID, and of what went into that key: enough to match it with the KME's own log. */
#include "engine/service/order.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/channel/pads.h"
#include "engine/channel/report.h"
#include "util/log.h"

#define TEXT_MAX 1900    /* of a line, within the log's own limit */
#define HEADING_MAX 1200 /* so that a line has room for a key behind it */

/* A heading and then words. It goes on in further lines with the same heading. */
struct line {
    size_t heading_len, len;
    char text[TEXT_MAX + 1];
};

MUCKLE_PRINTF(2) static void begin(struct line *line, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    vsnprintf(line->text, HEADING_MAX, format, args);
    va_end(args);
    line->heading_len = line->len = strlen(line->text);
}

static void flush(struct line *line)
{
    muckle_log("%.*s", (int)line->len, line->text);
    line->len = line->heading_len;
}

/* Adds " key=ids". The IDs of a pad that is joined from many keys go on behind the same key in the next line. */
static void add(struct line *line, const char *key, struct muckle_bytes ids)
{
    struct muckle_reader rest = muckle_reader_of(ids);
    size_t lead = 2 + strlen(key);

    do {
        if (line->len > line->heading_len && line->len + lead + rest.left > TEXT_MAX)
            flush(line);
        size_t len = muckle_min(rest.left, TEXT_MAX - line->len - lead);
        for (size_t cut = len; len < rest.left && cut > 0; cut--) {
            if (rest.next[cut - 1] == '+' || rest.next[cut - 1] == ',') {
                len = cut;
                break;
            }
        }
        line->len += (size_t)snprintf(line->text + line->len, lead + 1, " %s%s", key, len > 0 ? "=" : "");
        muckle_copy(line->text + line->len, muckle_read(&rest, len));
        line->len += len;
    } while (rest.left > 0);
}

static void add_pad(struct line *line, const char *key, struct muckle_bytes name, size_t len)
{
    MUCKLE_BUFFER ids = { 0 };

    if (name.len > 0)
        muckle_pad_name_text(&ids, name, len);
    add(line, key, muckle_buffer_bytes(&ids));
}

void muckle_supply_note_qkd_ids(struct muckle_supply *supply, const muckle_stage *stage)
{
    char ids[MUCKLE_QKD_NETWORKS_MAX * (MUCKLE_NAME_MAX + MUCKLE_QKD_ID_MAX + 2)];
    size_t count = stage != NULL ? stage->qkd_key_count : 0, len = 0;

    for (size_t i = 0; i < count && len < sizeof ids; i++)
        len +=
            (size_t)snprintf(ids + len, sizeof ids - len, "%s%s%s%s", i > 0 ? "," : "",
                             count > 1 ? stage->qkd_keys[i].network : "", count > 1 ? ":" : "", stage->qkd_keys[i].id);
    free(supply->talk.qkd_ids);
    supply->talk.qkd_ids = count > 0 ? strdup(ids) : NULL;
}

void muckle_order_note_stage(struct muckle_order *order, size_t count)
{
    const struct muckle_supply_talk *talk = &order->supply->talk;
    char id[2 * MUCKLE_STAGE_ID_LEN + 1], sources[96] = "", text[HEADING_MAX];
    unsigned bits = muckle_supply_sources(order->supply);

    muckle_hex(id, MUCKLE_ARRAY(talk->stage.id));
    for (size_t i = 0; i < MUCKLE_KEY_SOURCE_COUNT; i++)
        if (bits & muckle_key_sources[i].bit)
            muckle_list_add(sources, sizeof sources, muckle_key_source_name(i, muckle_supply_qkd_kind(order->supply)));
    if (order->padded)
        snprintf(text, sizeof text, "stage %s; from %s; a QKD key in each", id, sources);
    else if (talk->stage.sources & MUCKLE_SOURCE_QKD)
        snprintf(text, sizeof text, "stage %s; from %s; derived from QKD key %s", id, sources,
                 talk->qkd_ids != NULL ? talk->qkd_ids : "?");
    else
        snprintf(text, sizeof text, "stage %s; from %s; derived WITHOUT QKD", id, sources);
    muckle_put_int(&order->stages, count, 1);
    muckle_put_sized(&order->stages, muckle_text(text), 2);
}

static void begin_order(struct line *line, const struct muckle_order *order, struct muckle_bytes stage)
{
    const char *other = order->slave != NULL     ? order->slave->id
                        : order->request != NULL ? order->request->other
                                                 : order->supply->service->settings->key_service->system_id;

    begin(line, "key service: %s %s %s%s: %.*s;", order->master->id,
          order->request != NULL ? "drew for" : "has keys waiting for", order->slave == NULL ? "system " : "", other,
          (int)stage.len, (const char *)stage.data);
}

void muckle_log_order(const struct muckle_order *order)
{
    struct muckle_reader stages = muckle_reader_of(muckle_buffer_bytes(&order->stages));
    struct muckle_reader names = muckle_reader_of(muckle_buffer_bytes(&order->names));
    struct line line;

    for (size_t next = 0; stages.left > 0 && !order->supply->service->logs_no_keys;) {
        size_t end = next + (size_t)muckle_read_int(&stages, 1);
        begin_order(&line, order, muckle_read_sized(&stages, 2));
        for (; next < end; next++)
            add_pad(&line, muckle_key_id_as(order->ids[next], order->slave == NULL).text, muckle_read_sized(&names, 2),
                    order->terms.len);
        if (order->padded)
            add_pad(&line, "check", muckle_read_sized(&names, 2), MUCKLE_CHECK_LEN);
        flush(&line);
    }
}

void muckle_log_fetch(const struct muckle_key_request *request)
{
    struct line line;

    begin(&line, "key service: %s fetched from %s%s:", request->caller, request->skip ? "system " : "", request->other);
    for (size_t i = 0; i < request->count; i++)
        add(&line, muckle_key_id_text(request, i).text, MUCKLE_NO_BYTES);
    flush(&line);
}

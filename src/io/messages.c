#include "io/messages.h"

#include <limits.h>

#include "base/text.h"

#define CHUNK 16384
#define OUT_MAX ((size_t)64 << 20)

/* With its NUL, so that a reader can borrow it. Takes NULL. */
static void put_text(struct muckle_buffer *out, const char *text)
{
    size_t len = text != NULL ? strnlen(text, PATH_MAX) : 0;

    muckle_put_int(out, len + 1, 2);
    muckle_put(out, muckle_bytes_at(text, len));
    muckle_put_int(out, 0, 1);
}

static const char *read_text(struct muckle_reader *r)
{
    struct muckle_bytes text = muckle_read_sized(r, 2);

    return text.len > 0 && text.data[text.len - 1] == '\0' ? (const char *)text.data : "";
}

static void put_output(struct muckle_buffer *out, const struct muckle_output_report *o)
{
    const char *texts[] = { o->name, o->place, o->holds, o->note, o->fence, o->label, o->check_label, o->mismatch };
    const uint64_t numbers[] = { o->kind, o->key_time, o->lapses, o->dial_requests, o->check_number };

    for (size_t i = 0; i < MUCKLE_COUNT(texts); i++)
        put_text(out, texts[i]);
    for (size_t i = 0; i < MUCKLE_COUNT(numbers); i++)
        muckle_put_int(out, numbers[i], 8);
    muckle_put_int(out, o->verified, 1);
    muckle_put_int(out, o->offers, 1);
    muckle_put_int(out, o->wants_key, 1);
    muckle_put_sized(out, o->context, 2);
}

static void read_output(struct muckle_reader *r, struct muckle_output_report *o)
{
    const char **texts[] = { &o->name,  &o->place, &o->holds,       &o->note,
                             &o->fence, &o->label, &o->check_label, &o->mismatch };
    uint64_t *numbers[] = { &o->kind, &o->key_time, &o->lapses, &o->dial_requests, &o->check_number };

    for (size_t i = 0; i < MUCKLE_COUNT(texts); i++)
        *texts[i] = read_text(r);
    for (size_t i = 0; i < MUCKLE_COUNT(numbers); i++)
        *numbers[i] = muckle_read_int(r, 8);
    o->verified = muckle_read_int(r, 1);
    o->offers = muckle_read_int(r, 1);
    o->wants_key = muckle_read_int(r, 1);
    o->context = muckle_read_sized(r, 2);
    r->failed |= o->kind >= MUCKLE_OUTPUT_KINDS_MAX || o->check_number >= MUCKLE_OUTPUT_KINDS_MAX;
}

void muckle_put_report(struct muckle_buffer *out, const struct muckle_report *report)
{
    const uint64_t numbers[] = { report->bound, report->done, report->lapses, report->wishes };

    for (size_t i = 0; i < MUCKLE_COUNT(numbers); i++)
        muckle_put_int(out, numbers[i], 8);
    put_text(out, report->failure);
    put_text(out, report->trouble);
    muckle_put(out, muckle_bytes_at(&report->held, sizeof report->held));
    muckle_put_int(out, report->lacks_a_place, 1);
    for (size_t i = 0; i < report->output_count; i++)
        put_output(out, &report->outputs[i]);
}

void muckle_read_report(struct muckle_report *report, struct muckle_bytes bytes)
{
    struct muckle_reader r = muckle_reader_of(bytes);
    uint64_t *numbers[] = { &report->bound, &report->done, &report->lapses, &report->wishes };

    for (size_t i = 0; i < MUCKLE_COUNT(numbers); i++)
        *numbers[i] = muckle_read_int(&r, 8);
    report->failure = read_text(&r);
    report->trouble = read_text(&r);
    report->held = (struct muckle_key_facts){ 0 };
    muckle_copy(&report->held, muckle_read(&r, sizeof report->held));
    report->lacks_a_place = muckle_read_int(&r, 1);
    for (report->output_count = 0; !r.failed && r.left > 0 && report->output_count < MUCKLE_OUTPUT_KINDS_MAX;) {
        read_output(&r, &report->outputs[report->output_count]);
        report->output_count += !r.failed;
    }
}

void muckle_put_error(struct muckle_buffer *out, const muckle_error *err)
{
    muckle_put_int(out, (uint64_t)err->code, 1);
    put_text(out, err->code != MUCKLE_OK ? err->text : NULL);
}

void muckle_read_error(struct muckle_reader *body, muckle_error *err)
{
    muckle_result code = (muckle_result)muckle_read_int(body, 1);

    muckle_error_set(err, code, "%s", read_text(body));
}

bool muckle_read_peer(struct muckle_reader *body, char name[MUCKLE_NAME_MAX + 1])
{
    struct muckle_bytes field = muckle_read_sized(body, 1);

    if (body->failed || !muckle_is_name(field, MUCKLE_NAME_MAX))
        return false;
    muckle_copy(name, field);
    name[field.len] = '\0';
    return true;
}

void muckle_messenger_say(struct muckle_messenger *messenger, enum muckle_say type, const struct muckle_buffer *body)
{
    if (messenger->broken)
        return;
    muckle_put_int(&messenger->out, type, 1);
    muckle_put_sized(&messenger->out, muckle_buffer_bytes(body), 4);
    messenger->broken = body->failed || messenger->out.failed || messenger->out.len > OUT_MAX;
}

void muckle_messenger_say_number(struct muckle_messenger *messenger, enum muckle_say type, uint64_t number)
{
    uint8_t body[8];

    muckle_store_int(body, number, sizeof body);
    muckle_messenger_say(messenger, type, &(struct muckle_buffer){ .data = body, .len = sizeof body });
}

void muckle_messenger_send(struct muckle_messenger *messenger)
{
    if (messenger->broken || messenger->out.len == 0)
        return;
    muckle_buffer_drop(&messenger->out, muckle_socket_write(messenger->socket, muckle_buffer_bytes(&messenger->out)));
    /* What the other process said before it went is still to be read, so that read reports the end. */
    if (messenger->out.len == 0 || messenger->socket->write_error != 0)
        muckle_buffer_free(&messenger->out);
}

bool muckle_messenger_receive(struct muckle_messenger *messenger, size_t body_max, muckle_hear_fn *hear, void *owner)
{
    uint8_t chunk[CHUNK];
    size_t len = messenger->broken ? 0 : muckle_socket_read(messenger->socket, chunk, sizeof chunk);

    muckle_put(&messenger->in, muckle_bytes_at(chunk, len));
    muckle_wipe(chunk, len);
    messenger->broken |= messenger->in.failed || messenger->socket->ended;
    while (!messenger->broken) {
        struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&messenger->in));
        enum muckle_say type = (enum muckle_say)muckle_read_int(&r, 1);
        size_t body_len = muckle_read_int(&r, 4);
        struct muckle_reader body = muckle_reader_of(muckle_read(&r, body_len));

        messenger->broken = body_len > body_max;
        if (r.failed || messenger->broken)
            break;
        bool allowed = hear(owner, type, &body);
        messenger->broken |= !allowed;
        muckle_buffer_drop(&messenger->in, messenger->in.len - r.left);
    }
    if (messenger->in.len == 0)
        muckle_buffer_free(&messenger->in);
    return len > 0;
}

void muckle_messenger_close(struct muckle_messenger *messenger)
{
    muckle_socket_free(messenger->socket);
    muckle_buffer_free(&messenger->in);
    muckle_buffer_free(&messenger->out);
    *messenger = (struct muckle_messenger){ .broken = true };
}

bool muckle_ends_new(struct muckle_ends *engines, struct muckle_ends *keepers)
{
    int messages[2], sockets[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, messages) != 0 ||
        socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, sockets) != 0)
        return false;
    *engines = (struct muckle_ends){ messages[0], sockets[0] };
    *keepers = (struct muckle_ends){ messages[1], sockets[1] };
    return true;
}

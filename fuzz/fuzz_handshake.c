/*
 * Either role at any step. An honest connection runs up to one message, which the input then changes: on the wire, or
 * inside its sender before it is encrypted, so that the receiver's parser gets to see it.
 *
 * Input: kind, message number and options (a byte each), an offset (two bytes), and the bytes to put there.
 */
#include "support/dice.h"
#include "support/insider.h"

#include "crypto/library.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

enum {
    ON_WIRE = 1,
    KNOWN_PEER = 2,
    LATER_STAGE = 4,
    RIGHT_MACS = 8, /* for m1 and m2 */
    HOW_SHIFT = 4
};
enum how {
    XOR,
    OVERWRITE,
    INSERT,
    REPLACE_REST
};

struct change {
    size_t message, offset;
    unsigned options;
    struct muckle_bytes bytes;
    bool differs; /* in what its receiver may read before it accepts */
};

static void apply(struct change *c, struct muckle_buffer *target)
{
    enum how how = (c->options >> HOW_SHIFT) % 4;
    size_t start = c->offset % (target->len + 1), left = target->len - start;
    size_t covered = how == INSERT ? 0 : how == REPLACE_REST ? left : muckle_min(left, c->bytes.len);
    struct muckle_buffer changed = { 0 };

    muckle_put(&changed, muckle_bytes_at(target->data, start));
    muckle_put(&changed, c->bytes);
    for (size_t at = 0; how == XOR && at < covered; at++)
        changed.data[start + at] ^= target->data[start + at];
    muckle_put(&changed, muckle_bytes_at(target->data + start + covered, left - covered));
    c->differs =
        !muckle_equal(muckle_buffer_bytes(target), muckle_bytes_at(changed.data, muckle_min(changed.len, target->len)));
    muckle_buffer_free(target);
    *target = changed;
}

static void change_frame(const struct passing *p, void *context)
{
    struct change *c = context;
    MUCKLE_BUFFER frame = { 0 };

    muckle_put(&frame, p->frame);
    if (p->number == c->message)
        apply(c, &frame);
    deliver(p->to, muckle_buffer_bytes(&frame));
}

static void change_plaintext(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    struct change *c = in->context;

    if (c->message > 2 || !(c->options & RIGHT_MACS)) {
        apply(c, body);
        return;
    }
    body->len -= hello_read(c->message, muckle_buffer_bytes(body)).macs.len;
    apply(c, body);
    hello_put_macs(hs, body);
}

/* Made once. Each input starts from a copy of their stored states. */
static struct scene *scene_for(enum kind kind, bool known)
{
    static struct scene scenes[KINDS][2];
    static struct muckle_buffer disks[KINDS][2][2];
    struct scene *s = &scenes[kind][known];
    struct node *nodes[] = { &s->alice, &s->bob };
    bool fresh = s->alice.name == NULL;

    if (fresh) {
        dice_fix(kind);
        scene_start(s, kind);
        scene_set_policies(s, MUCKLE_PREFERRED, MUCKLE_PREFERRED);
        if (known)
            scene_settle(s);
    }
    for (size_t side = 0; side < 2; side++) {
        if (fresh)
            muckle_put(&disks[kind][known][side], muckle_buffer_bytes(&nodes[side]->disk));
        muckle_buffer_free(&nodes[side]->disk);
        muckle_put(&nodes[side]->disk, muckle_buffer_bytes(&disks[kind][known][side]));
        node_restart(nodes[side]);
    }
    dice_fix(KINDS);
    return s;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct muckle_reader r = muckle_reader_of(muckle_bytes_at(data, size));
    enum kind kind = (enum kind)(muckle_read_int(&r, 1) % KINDS);
    struct change c = { .message = 1 + muckle_read_int(&r, 1) % kind_messages[kind] };

    c.options = (unsigned)muckle_read_int(&r, 1);
    c.offset = muckle_read_int(&r, 2);
    c.bytes = muckle_read(&r, r.left);
    if (r.failed)
        return 0;

    struct scene *s = scene_for(kind, c.options & KNOWN_PEER);
    struct insider in = { .message = c.message, .edit = change_plaintext, .context = &c };
    bool later = (c.options & LATER_STAGE) && !(c.options & ON_WIRE);
    s->alice.next_key_id = "00000000-0000-4000-8000-000000000001";
    if (later) {
        scene_connect(s);
        s->alice.next_key_id = "00000000-0000-4000-8000-000000000002";
        assert_ok(muckle_conn_rekey(s->pair.i.conn));
    } else {
        scene_call(s);
    }

    if (c.options & ON_WIRE) {
        struct outcome outcome = scene_attack(s, change_frame, &c);
        assert_false(outcome.initiator_accepted && c.differs);
    } else {
        insider_join(&in, sender_of(s, c.message));
        pair_run(&s->pair);
        /* A responder whose m2 was given the extension for seeding does not expect the receipt. */
        const muckle_error *error = muckle_conn_error(s->pair.r.conn);
        bool surprised = c.message == 2 && error != NULL && strstr(error->text, "kind 8 out of turn") != NULL;
        if (end_accepted(&s->pair.i) && muckle_conn_stage(s->pair.i.conn)->number == 1U + later && !surprised)
            assert_agreed(&s->pair, 1U + later);
    }
    pair_free(&s->pair);
    return 0;
}

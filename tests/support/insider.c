#include "support/insider.h"

static struct insider *insider_of(const struct muckle_handshake *hs)
{
    return (struct insider *)hs->mode;
}

static muckle_result write_edited(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    struct insider *in = insider_of(hs);

    MUCKLE_TRY(in->honest->steps[hs->at].content->write(hs, body));
    if (in->edit != NULL && (in->message == hs->at + 1 || in->message == 0)) {
        in->edit(in, hs, body);
        in->edited = true;
    }
    return MUCKLE_OK;
}

static muckle_result believe(struct muckle_handshake *hs, struct muckle_reader *body)
{
    struct insider *in = insider_of(hs);

    (void)body;
    if (in->honest->steps[hs->at].content == &muckle_certificate) {
        hs->other = muckle_identity_hold(in->credulous_of->config->identities[hs->standing.mode]);
        muckle_chain_copy(&hs->standing.chain, &hs->other->chain);
    }
    return MUCKLE_OK;
}

static muckle_result then_watched(struct muckle_schedule *s)
{
    struct muckle_handshake *hs = (void *)((char *)s - offsetof(struct muckle_handshake, schedule));
    struct insider *in = insider_of(hs);
    const struct muckle_step *step = &in->honest->steps[hs->at - 1];

    if (in->after_message != NULL)
        in->after_message(in, hs);
    muckle_result result = step->then != NULL ? step->then(s) : MUCKLE_OK;
    in->keys = *s;
    in->keys.prf = (struct muckle_prf){ 0 };
    in->keys.transcript = (struct muckle_transcript){ 0 };
    return result;
}

/* A mode is a table, so the handshake can be given a copy with other rows. */
static void take_over(struct end *end)
{
    struct insider *in = end->context;
    struct muckle_handshake *hs = end->conn->handshake;

    if (hs->mode == &in->mode)
        return;
    in->honest = hs->mode;
    in->mode = (struct muckle_mode){ in->steps, in->honest->count };
    for (size_t at = 0; at < in->mode.count; at++) {
        const struct muckle_step *step = &in->honest->steps[at];
        in->contents[at] = *step->content;
        in->contents[at].write = write_edited;
        in->steps[at] = (struct muckle_step){ step->sender, step->keys, &in->contents[at], then_watched };
        if (in->credulous_of != NULL && step->sender != hs->role && at >= 2 &&
            strstr(step->content->name, "ciphertexts") == NULL) {
            in->steps[at].keys = MUCKLE_IN_CLEAR;
            in->contents[at].read = believe;
        }
    }
    hs->mode = &in->mode;
}

void insider_join(struct insider *in, struct end *end)
{
    end->before_work = take_over;
    end->context = in;
}

void insider_keep_outbox(struct insider *in, struct muckle_handshake *hs)
{
    muckle_put(in->context, muckle_buffer_bytes(&hs->outbox));
}

const struct muckle_mode *mode_of(enum kind kind)
{
    return kind == KIND_KEM ? &muckle_mode_kem : kind == KIND_SIGNATURE ? &muckle_mode_signature : &muckle_mode_psk;
}

bool initiator_sends(enum kind kind, size_t number)
{
    return mode_of(kind)->steps[number - 1].sender == MUCKLE_INITIATOR;
}

struct end *sender_of(struct scene *s, size_t number)
{
    return initiator_sends(s->kind, number) ? &s->pair.i : &s->pair.r;
}

struct end *receiver_of(struct scene *s, size_t number)
{
    return initiator_sends(s->kind, number) ? &s->pair.r : &s->pair.i;
}

struct hello hello_read(size_t number, struct muckle_bytes body)
{
    struct muckle_reader r = muckle_reader_of(body);
    struct hello h = { .number = number };

    if (number == 1) {
        h.version = muckle_read(&r, 1);
        h.mode = muckle_read(&r, 1);
        h.kem = muckle_read(&r, 2);
        h.classical_kem = muckle_read(&r, 2);
        h.aead = muckle_read(&r, 1);
    }
    h.flags = muckle_read(&r, 1);
    h.nonce = muckle_read(&r, MUCKLE_NONCE_LEN);
    if (number == 1 && !r.failed) {
        h.name = muckle_read_sized(&r, 1);
        h.purpose = muckle_read_sized(&r, 1);
        h.state_id = muckle_read(&r, MUCKLE_STAGE_ID_LEN);
        h.previous = muckle_read(&r, h.flags.data[0] & MUCKLE_M1_LATER ? MUCKLE_STAGE_ID_LEN : 0);
        h.key_id = muckle_read_sized(&r, 1);
        h.known = muckle_read(&r, (size_t)muckle_read_int(&r, 1) * MUCKLE_HASH_LEN);
    }
    h.pq = muckle_read_sized(&r, 2);
    h.classical = muckle_read_sized(&r, 2);
    h.extensions = muckle_read_sized(&r, 2);
    h.macs = muckle_read(&r, r.left);
    assert_false(r.failed);
    return h;
}

struct muckle_buffer hello_write(const struct hello *h)
{
    const struct muckle_bytes start[] = { h->version, h->mode, h->kem, h->classical_kem, h->aead, h->flags, h->nonce };
    struct muckle_buffer b = { 0 };

    for (size_t at = 0; at < MUCKLE_COUNT(start); at++)
        muckle_put(&b, start[at]);
    if (h->number == 1) {
        muckle_put_sized(&b, h->name, 1);
        muckle_put_sized(&b, h->purpose, 1);
        muckle_put(&b, h->state_id);
        muckle_put(&b, h->previous);
        muckle_put_sized(&b, h->key_id, 1);
        muckle_put_int(&b, h->known.len / MUCKLE_HASH_LEN, 1);
        muckle_put(&b, h->known);
    }
    muckle_put_sized(&b, h->pq, 2);
    muckle_put_sized(&b, h->classical, 2);
    muckle_put_sized(&b, h->extensions, 2);
    muckle_put(&b, h->macs);
    return b;
}

static void put_mac_if(bool due, struct muckle_handshake *hs, enum muckle_hello_mac which, struct muckle_buffer *body)
{
    struct muckle_key mac = { 0 };

    if (due)
        assert_ok(muckle_hello_mac(hs, which, muckle_buffer_bytes(body), &mac));
    muckle_put(body, muckle_key_bytes(&mac));
}

void hello_put_macs(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    bool first = hs->at == 0;
    struct muckle_key binder = { 0 };

    put_mac_if(first && !muckle_handshake_resumes(hs), hs, MUCKLE_STATE_MAC, body);
    put_mac_if(hs->schedule.bound_PSK.len > 0, hs, first ? MUCKLE_M1_PSK_MAC : MUCKLE_M2_PSK_MAC, body);
    if (first && hs->qkd.count > 0)
        assert_ok(muckle_binder(hs, 0, muckle_buffer_bytes(body), &binder));
    muckle_put(body, muckle_key_bytes(&binder));
}

void hello_rewrite(struct muckle_handshake *hs, struct hello hello, struct muckle_buffer *body)
{
    hello.macs = MUCKLE_NO_BYTES;
    struct muckle_buffer fresh = hello_write(&hello);
    hello_put_macs(hs, &fresh);
    if (hello.number == 1 && hello.key_id.len == 0 && hs->qkd.count > 0)
        fresh.len -= MUCKLE_HASH_LEN; /* no key ID, so no binder */
    muckle_buffer_free(body);
    *body = fresh;
}

/* The network changes or cuts a first stage at each of its bytes in turn. */
#include "support/insider.h"

/* The header, and the suite and flags behind it, have a meaning for each bit. */
#define BYTES_WITH_EVERY_BIT 12

struct harm {
    size_t message, at;
    uint8_t flip; /* 0 cuts the transport before that byte */
    size_t len;   /* of the message, as seen */
};

static void do_harm(const struct passing *p, void *context)
{
    struct harm *harm = context;

    if (p->number == harm->message) {
        harm->len = p->frame.len;
        deliver(p->to, muckle_bytes_at(p->frame.data, harm->flip != 0 ? p->frame.len : harm->at));
        if (harm->flip != 0)
            p->to->incoming.data[p->to->incoming.len - p->frame.len + harm->at] ^= harm->flip;
    } else if (p->number < harm->message || harm->flip != 0) {
        deliver(p->to, p->frame);
    }
}

static void attack(struct scene *s, struct harm *harm)
{
    scene_call(s);
    struct outcome outcome = scene_attack(s, do_harm, harm);

    assert_false(outcome.initiator_accepted);
    assert_int_equal(outcome.responder_accepted, harm->message == kind_messages[s->kind]);
    if (harm->flip == 0)
        assert_refuses(receiver_of(s, harm->message), MUCKLE_ERR_TRUNCATED, "cut during the handshake");
    else if (harm->at >= MUCKLE_HEADER_LEN) /* a longer length only makes the receiver wait */
        assert_true(outcome.refused);
}

static void attack_every_byte(enum kind kind, bool flips)
{
    SCENE(s, kind);
    size_t attacked = 0;

    /* Both modes have one certificate message: it goes as DER in mode kem, and as digests in mode signature. */
    if (kind == KIND_KEM) {
        assert_ok(muckle_peer_set_remember(s.alice.peer, false, NULL));
        assert_ok(muckle_peer_set_remember(s.bob.peer, false, NULL));
    }
    scene_settle(&s);
    for (size_t message = 1; message <= kind_messages[kind]; message++) {
        for (struct harm harm = { .message = message, .len = 1 }; harm.at < harm.len; harm.at++, attacked++) {
            for (size_t bit = 0; bit < (flips && harm.at < BYTES_WITH_EVERY_BIT ? 8 : 1); bit++) {
                harm.flip = flips ? (uint8_t)(1U << (harm.at + bit) % 8) : 0;
                attack(&s, &harm);
            }
        }
    }
    /* Continuity is required, so this also shows that the chain is whole. */
    scene_connect(&s);
    assert_int_equal(attacked, s.pair.bytes);
    print_message("%zu bytes\n", attacked);
}

static void a_bit_flipped_in_any_byte_is_refused(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind)
        attack_every_byte(kind, true);
}

static void a_cut_at_any_length_is_an_error(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind)
        attack_every_byte(kind, false);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_bit_flipped_in_any_byte_is_refused),
        cmocka_unit_test(a_cut_at_any_length_is_an_error),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

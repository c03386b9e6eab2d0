/* The network moves whole messages: within a handshake, between handshakes, and between nodes. */
#include "support/dice.h"
#include "support/insider.h"

#include "crypto/library.h"

struct plan {
    size_t message, other;
    bool retype; /* gives a moved frame the type that is due */
    struct tape seen;
    const struct tape *old;
};

static void plan_free(struct plan *plan)
{
    tape_free(&plan->seen);
}
#define PLAN MUCKLE_DEFER(plan_free) struct plan

static void deliver_as(struct end *to, struct muckle_bytes frame, size_t type)
{
    deliver(to, frame);
    to->incoming.data[to->incoming.len - frame.len] = (uint8_t)type;
}

static void assert_stopped_at(struct scene *s, meddler *meddle, struct plan *plan)
{
    scene_call(s);
    struct outcome outcome = scene_attack(s, meddle, plan);

    assert_false(outcome.initiator_accepted);
    assert_int_equal(outcome.responder_accepted, plan->message == kind_messages[s->kind]);
}

/* Runs `attack` on each message of each kind, and then an honest stage on the same chain. */
static void on_every_message(void (*attack)(struct scene *s, size_t message))
{
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        scene_settle(&s);
        for (size_t message = 1; message <= kind_messages[kind]; message++) {
            attack(&s, message);
            scene_connect(&s);
        }
    }
}

static void drop(const struct passing *p, void *context)
{
    if (p->number != ((struct plan *)context)->message)
        deliver(p->to, p->frame);
}

static void repeat(const struct passing *p, void *context)
{
    deliver(p->to, p->frame);
    if (p->number == ((struct plan *)context)->message)
        deliver(p->to, p->frame);
}

static void drop_and_repeat(struct scene *s, size_t message)
{
    struct plan plan = { .message = message };

    assert_stopped_at(s, drop, &plan);
    scene_call(s);
    struct outcome outcome = scene_attack(s, repeat, &plan);
    assert_refuses(receiver_of(s, message), MUCKLE_ERR_MALFORMED, "");
    /* A copy of one of the last two comes after the stage, where a record is due. */
    assert_int_equal(outcome.initiator_accepted, message + 1 >= kind_messages[s->kind]);
}

static void a_dropped_or_repeated_message_is_refused(void **state)
{
    (void)state;
    on_every_message(drop_and_repeat);
}

static void swap_with_next(const struct passing *p, void *context)
{
    struct plan *plan = context;

    if (p->number == plan->message) {
        muckle_put(&plan->seen.frames[plan->seen.count++], p->frame);
    } else if (p->number == plan->message + 1) {
        deliver_as(p->to, p->frame, plan->retype ? plan->message : p->number);
        deliver_as(p->to, muckle_buffer_bytes(&plan->seen.frames[0]), plan->retype ? p->number : plan->message);
    } else {
        deliver(p->to, p->frame);
    }
}

/* An earlier message of the receiver's own makes this a reflection. */
static void put_earlier_one(const struct passing *p, void *context)
{
    struct plan *plan = context;

    if (p->number == plan->message)
        deliver_as(p->to, muckle_buffer_bytes(&plan->seen.frames[plan->other - 1]),
                   plan->retype ? p->number : plan->other);
    else
        tape_record(p, &plan->seen);
}

static void reorder(struct scene *s, size_t message)
{
    for (int retype = 0; retype < 2; retype++) {
        for (size_t other = 1; other < message; other++) {
            PLAN plan = { .message = message, .other = other, .retype = retype };
            assert_stopped_at(s, put_earlier_one, &plan);
        }
        PLAN plan = { .message = message, .retype = retype };
        if (message < kind_messages[s->kind] && sender_of(s, message) == sender_of(s, message + 1))
            assert_stopped_at(s, swap_with_next, &plan);
    }
}

static void a_reordered_or_reflected_message_is_refused(void **state)
{
    (void)state;
    on_every_message(reorder);
}

static void a_node_does_not_answer_itself(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        scene_call_between(&s, &s.alice, &s.alice);
        assert_false(scene_attack(&s, NULL, NULL).responder_accepted);
        assert_refuses(&s.pair.r, MUCKLE_ERR_UNKNOWN_PEER, "'alice'");
    }
}

static void put_old_one(const struct passing *p, void *context)
{
    const struct plan *plan = context;

    deliver(p->to, p->number == plan->message ? muckle_buffer_bytes(&plan->old->frames[p->number - 1]) : p->frame);
}

static void replay_one(struct scene *s, size_t message)
{
    TAPE old = { 0 };
    struct plan plan = { .message = message, .old = &old };

    scene_call(s);
    scene_run(s, tape_record, &old);
    assert_stopped_at(s, put_old_one, &plan);
}

static void a_message_from_an_old_stage_is_refused(void **state)
{
    (void)state;
    on_every_message(replay_one);
}

static void drop_all(const struct passing *p, void *context)
{
    (void)p;
    (void)context;
}

static void play_side(struct scene *s, const struct tape *tape, bool initiator)
{
    struct end *victim = initiator ? &s->pair.r : &s->pair.i;

    scene_call(s);
    for (size_t at = 0; at < tape->count; at++)
        if (tape->from_initiator[at] == initiator)
            deliver(victim, muckle_buffer_bytes(&tape->frames[at]));
    assert_false(scene_attack(s, drop_all, NULL).initiator_accepted);
    assert_false(end_accepted(victim));
}

static void a_replayed_handshake_is_refused(void **state)
{
    (void)state;
    for (size_t run = 0; run < 2 * KINDS; run++) {
        SCENE(s, (enum kind)(run / 2));
        TAPE tape = { 0 };
        bool qkd = run % 2;

        scene_set_policies(&s, qkd ? MUCKLE_REQUIRED : MUCKLE_OFF, MUCKLE_REQUIRED);
        scene_settle(&s);
        scene_call(&s);
        scene_run(&s, tape_record, &tape);
        node_restart(&s.alice);
        if (s.kind != KIND_RESUMPTION) /* which stores no key ID */
            node_restart(&s.bob);

        unsigned fetched = s.bob.keys_fetched;
        play_side(&s, &tape, true);
        assert_refuses(&s.pair.r, qkd ? MUCKLE_ERR_QKD_REUSED : MUCKLE_ERR_AUTH, "");
        assert_int_equal(s.bob.keys_fetched, fetched);
        play_side(&s, &tape, false);
        assert_refuses(&s.pair.i, MUCKLE_ERR_AUTH, "");
        scene_connect(&s);
    }
}

/* Carries one flight of each of two connections, with the frame of this type changing sides. */
static void carry_crossed(struct end *from[2], struct end *to[2], size_t type)
{
    for (size_t side = 0; side < 2; side++) {
        end_run(from[side]);
        MUCKLE_BUFFER flight = end_output(from[side]);
        for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&flight)); r.left > 0;) {
            struct muckle_bytes frame = next_frame(&r);
            /* Each buffer is put in order below. */
            deliver(to[frame.data[0] == type ? 1 - side : side], frame);
        }
    }
    for (size_t side = 0; side < 2; side++) {
        MUCKLE_BUFFER mixed = to[side]->incoming;
        to[side]->incoming = (struct muckle_buffer){ 0 };
        for (unsigned due = 1; due <= MUCKLE_FRAME_RECORD; due++) {
            for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&mixed)); r.left > 0;) {
                struct muckle_bytes frame = next_frame(&r);
                if (frame.data[0] == due)
                    deliver(to[side], frame);
            }
        }
        end_run(to[side]);
        muckle_buffer_drop(&to[side]->incoming, to[side]->incoming.len);
    }
}

/* Twins make the two handshakes as alike as they can be: the same names, keys and state. */
static void splice(struct scene *s, size_t message)
{
    MUCKLE_DEFER(node_free) struct node alice, bob;
    MUCKLE_DEFER(scene_free) struct scene other = { .kind = s->kind };
    struct end *initiators[] = { &s->pair.i, &other.pair.i }, *responders[] = { &s->pair.r, &other.pair.r };

    scene_twin(&alice, &s->alice, s->kind);
    scene_twin(&bob, &s->bob, s->kind);
    scene_call(s);
    scene_call_between(&other, &alice, &bob);
    for (size_t round = 0; round < 4; round++) {
        carry_crossed(initiators, responders, message);
        carry_crossed(responders, initiators, message);
    }
    for (size_t side = 0; side < 2; side++) {
        assert_false(end_accepted(initiators[side]));
        assert_non_null(muckle_conn_error(initiators[side]->conn));
        assert_int_equal(end_accepted(responders[side]), message == kind_messages[s->kind]);
    }
}

static void spliced_handshakes_are_refused(void **state)
{
    (void)state;
    on_every_message(splice);
}

/* With no QKD, and one PSK for all three, so that only the names tell them apart. */
static void start_node(struct node *node, const char *name, const char *peer_name, enum kind kind)
{
    scene_node(node, name, peer_name, kind);
    assert_ok(muckle_peer_set_qkd(node->peer, MUCKLE_OFF, NULL, NULL, NULL));
}

static void a_call_to_a_third_node_cannot_be_passed_on(void **state)
{
    static const muckle_result refusals[KINDS] = { MUCKLE_ERR_WRONG_PEER, MUCKLE_ERR_WRONG_PEER, MUCKLE_ERR_AUTH,
                                                   MUCKLE_ERR_AUTH };

    (void)state;
    FOR_EACH_KIND (kind) {
        MUCKLE_DEFER(scene_free) struct scene s = { .kind = kind };
        MUCKLE_DEFER(node_free) struct node mallory;

        start_node(&s.alice, "alice", "mallory", kind);
        start_node(&s.bob, "bob", "alice", kind);
        start_node(&mallory, "mallory", "alice", kind);
        if (kind == KIND_RESUMPTION) { /* bob even gets the ticket */
            run_stage(&s.alice, &mallory, NULL);
            s.bob.state->tickets = mallory.state->tickets;
            mallory.state->tickets = NULL;
        }
        scene_call(&s);
        assert_false(scene_attack(&s, NULL, NULL).responder_accepted);
        assert_refuses(kind <= KIND_SIGNATURE ? &s.pair.i : &s.pair.r, refusals[kind], "");
    }
}

static void a_third_nodes_certificate_stands_for_neither_end(void **state)
{
    (void)state;
    for (size_t run = 0; run < 4; run++) {
        SCENE(s, run / 2 ? KIND_SIGNATURE : KIND_KEM);
        struct node *replaced = run % 2 ? &s.alice : &s.bob;
        MUCKLE_DEFER(node_free) struct node mallory;

        scene_node(&mallory, "mallory", replaced->peer_name, s.kind);
        for (size_t mode = MUCKLE_MODE_KEM; mode <= MUCKLE_MODE_SIGNATURE; mode++) {
            muckle_identity_free(&replaced->config->identities[mode]);
            replaced->config->identities[mode] = mallory.config->identities[mode];
            mallory.config->identities[mode] = NULL;
        }
        /* The second time, the chain is in the cache. */
        for (int cached = 0; cached < 2; cached++) {
            scene_call(&s);
            assert_false(scene_attack(&s, NULL, NULL).responder_accepted);
            assert_refuses(run % 2 ? &s.pair.r : &s.pair.i, MUCKLE_ERR_WRONG_PEER, "is for 'mallory'");
        }
    }
}

static void converse_in_pieces(struct scene *s, size_t piece, struct tape *tape)
{
    MUCKLE_DEFER(node_free) struct node alice, bob;

    scene_twin(&alice, &s->alice, s->kind);
    scene_twin(&bob, &s->bob, s->kind);
    dice_fix(1);
    scene_call_between(s, &alice, &bob);
    s->pair.i.piece = s->pair.r.piece = piece;
    for (uint64_t stage = 1; stage <= 2; stage++) {
        alice.next_key_id =
            stage == 1 ? "00000000-0000-4000-8000-000000000001" : "00000000-0000-4000-8000-000000000002";
        assert_ok(muckle_conn_rekey(s->pair.i.conn));
        scene_run(s, tape_record, tape);
        assert_agreed(&s->pair, stage);
        end_send(&s->pair.i, "ping");
        end_send(&s->pair.r, "pong");
        scene_run(s, tape_record, tape);
    }
    dice_use(NULL);
    assert_got(&s->pair.r, "pingping");
    assert_got(&s->pair.i, "pongpong");
    muckle_put(&tape->frames[tape->count++], muckle_buffer_bytes(&alice.disk));
    muckle_put(&tape->frames[tape->count++], muckle_buffer_bytes(&bob.disk));
}

static void input_in_pieces_of_any_size_changes_no_byte(void **state)
{
    static const size_t pieces[] = { 1, 3, 1000 };

    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        TAPE whole = { 0 };

        converse_in_pieces(&s, 0, &whole);
        for (size_t at = 0; at < MUCKLE_COUNT(pieces); at++) {
            TAPE tape = { 0 };
            converse_in_pieces(&s, pieces[at], &tape);
            assert_int_equal(tape.count, whole.count);
            for (size_t i = 0; i < tape.count; i++)
                assert_true(muckle_equal(muckle_buffer_bytes(&tape.frames[i]), muckle_buffer_bytes(&whole.frames[i])));
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_dropped_or_repeated_message_is_refused),
        cmocka_unit_test(a_reordered_or_reflected_message_is_refused),
        cmocka_unit_test(a_node_does_not_answer_itself),
        cmocka_unit_test(a_message_from_an_old_stage_is_refused),
        cmocka_unit_test(a_replayed_handshake_is_refused),
        cmocka_unit_test(spliced_handshakes_are_refused),
        cmocka_unit_test(a_call_to_a_third_node_cannot_be_passed_on),
        cmocka_unit_test(a_third_nodes_certificate_stands_for_neither_end),
        cmocka_unit_test(input_in_pieces_of_any_size_changes_no_byte),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

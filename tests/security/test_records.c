/* Records, and the later stages inside them, against the network. */
#include "support/insider.h"

static void send_if_open(struct end *end, const char *text)
{
    if (muckle_conn_status(end->conn) & MUCKLE_CAN_SEND)
        end_send(end, text);
}

/* Every kind of record but the alert. Gives the number of frames. */
static size_t converse(struct scene *s, meddler *meddle, void *context)
{
    scene_connect(s);
    s->frames = 0;
    send_if_open(&s->pair.i, "one");
    send_if_open(&s->pair.i, "two");
    send_if_open(&s->pair.r, "one");
    muckle_conn_rekey(s->pair.r.conn);
    scene_run(s, meddle, context);
    send_if_open(&s->pair.i, "three");
    send_if_open(&s->pair.r, "two");
    muckle_conn_close(s->pair.i.conn);
    muckle_conn_close(s->pair.r.conn);
    scene_run(s, meddle, context);
    return s->frames;
}

static bool finished(const struct end *end)
{
    return (muckle_conn_status(end->conn) & MUCKLE_FINISHED) != 0;
}

enum deed {
    FLIP,
    CUT,
    DROP,
    REPEAT,
    DELAY,   /* until after the next record in its direction */
    REFLECT, /* gives the receiver its own latest record instead */
    REPLAY,  /* the record of this number from an old connection */
};

struct harm {
    enum deed deed;
    size_t record, at;
    const struct tape *old;
    struct tape seen;
    /* The receiver, and what it had when the harm was done. */
    struct end *victim;
    size_t data_len;
    uint64_t stages;
    bool was_finished;
};

static void deliver_own_latest(const struct harm *harm, const struct passing *p)
{
    for (size_t at = harm->seen.count; at-- > 0;) {
        if (harm->seen.from_initiator[at] == (p->to < p->from)) {
            deliver(p->to, muckle_buffer_bytes(&harm->seen.frames[at]));
            return;
        }
    }
}

static void strike(struct harm *harm, const struct passing *p)
{
    if (harm->deed == REPEAT)
        deliver(p->to, p->frame);
    end_run(p->to);
    harm->victim = p->to;
    harm->data_len = p->to->data.len;
    harm->stages = muckle_conn_stage(p->to->conn)->number;
    harm->was_finished = finished(p->to);

    if (harm->deed == FLIP || harm->deed == REPEAT || harm->deed == CUT)
        deliver(p->to, muckle_bytes_at(p->frame.data, harm->deed == CUT ? harm->at : p->frame.len));
    if (harm->deed == FLIP)
        p->to->incoming.data[p->to->incoming.len - p->frame.len + harm->at] ^= (uint8_t)(1U << harm->at % 8);
    else if (harm->deed == REFLECT)
        deliver_own_latest(harm, p);
    else if (harm->deed == REPLAY)
        deliver(p->to, muckle_buffer_bytes(&harm->old->frames[p->number - 1]));
    muckle_put(&harm->seen.frames[harm->seen.count++], p->frame);
}

static void do_harm(const struct passing *p, void *context)
{
    struct harm *harm = context;

    if (p->number < harm->record)
        tape_record(p, &harm->seen);
    else if (p->number == harm->record)
        strike(harm, p);
    else if (harm->deed != CUT || p->to != harm->victim)
        deliver(p->to, p->frame);
    if (p->number > harm->record && harm->deed == DELAY && p->to == harm->victim)
        deliver(p->to, muckle_buffer_bytes(&harm->seen.frames[harm->record - 1]));
}

/* From the harm on, the victim gets no data, no keys and no clean end. */
static void attack(struct scene *s, struct harm *harm)
{
    converse(s, do_harm, harm);
    tape_free(&harm->seen);
    assert_int_equal(harm->victim->data.len, harm->data_len);
    assert_int_equal(muckle_conn_stage(harm->victim->conn)->number, harm->stages);
    assert_int_equal(muckle_conn_receive_end(harm->victim->conn) == MUCKLE_OK, harm->was_finished);
}

static size_t record_conversation(struct scene *s, struct tape *tape)
{
    scene_settle(s);
    size_t count = converse(s, tape_record, tape);
    assert_agreed(&s->pair, 2);
    assert_got(&s->pair.r, "onetwothree");
    assert_got(&s->pair.i, "onetwo");
    assert_true(finished(&s->pair.i) && finished(&s->pair.r));
    return count;
}

static void a_moved_record_ends_the_stream(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        TAPE old = { 0 };
        size_t count = record_conversation(&s, &old);

        for (size_t record = 1; record <= count; record++)
            for (enum deed deed = DROP; deed <= REPLAY; deed++)
                attack(&s, &(struct harm){ .deed = deed, .record = record, .old = &old });
        scene_connect(&s);
    }
}

static void a_flip_or_cut_at_any_byte_ends_the_stream(void **state)
{
    SCENE(s, KIND_PSK);
    TAPE tape = { 0 };
    size_t count = record_conversation(&s, &tape);

    (void)state;
    for (size_t record = 1; record <= count; record++)
        for (enum deed deed = FLIP; deed <= CUT; deed++)
            for (size_t at = 0; at < tape.frames[record - 1].len; at++)
                attack(&s, &(struct harm){ .deed = deed, .record = record, .at = at });
    scene_connect(&s);
}

/* Says whether a copy of the receiver's keys takes a record out of these bytes. */
static bool opens(const struct muckle_direction *keys, struct muckle_bytes bytes)
{
    MUCKLE_DEFER(muckle_direction_free) struct muckle_direction copy = { 0 };
    MUCKLE_BUFFER partial = { 0 }, plain = { 0 };
    MUCKLE_PRF prf = { 0 };
    struct muckle_reader input = muckle_reader_of(bytes);
    unsigned kind = 0;

    assert_ok(muckle_direction_start(&copy, &prf, keys->aead, &keys->secret));
    copy.traffic.counter = keys->traffic.counter;
    bool opened = muckle_record_read(&copy, &input, &partial, &kind, &plain, NULL) == MUCKLE_OK && kind != 0;
    assert_true(opened || plain.len == 0);
    return opened;
}

static void try_every_byte(const struct passing *p, void *context)
{
    const struct muckle_direction *keys = &p->to->conn->receiving;
    MUCKLE_BUFFER frame = { 0 };

    (void)context;
    end_run(p->to);
    muckle_put(&frame, p->frame);
    for (size_t at = 0; at < frame.len; at++) {
        assert_false(opens(keys, muckle_bytes_at(frame.data, at)));
        frame.data[at] ^= (uint8_t)(1U << at % 8);
        assert_false(opens(keys, muckle_buffer_bytes(&frame)));
        frame.data[at] = p->frame.data[at];
    }
    assert_true(opens(keys, muckle_buffer_bytes(&frame)));
    deliver(p->to, p->frame);
}

/* The test above shows what follows when a record does not open. A copy of the keys saves a handshake for each byte. */
static void no_changed_record_opens_in_any_mode_or_aead(void **state)
{
    (void)state;
    for (size_t run = 0; run < 2 * KINDS; run++) {
        SCENE(s, (enum kind)(run / 2));
        scene_configure(&s.alice, s.kind);
        assert_ok(muckle_peer_set_suite(s.alice.peer, NULL, NULL, run % 2 ? "ChaCha20-Poly1305" : NULL, NULL));
        converse(&s, try_every_byte, NULL);
        assert_agreed(&s.pair, 2);
        assert_true(finished(&s.pair.i) && finished(&s.pair.r));
    }
}

/* Under a repeated key and nonce, the same plaintext would give the same bytes. */
static void no_key_and_nonce_serve_twice(void **state)
{
    static const char text[] = "sixteen bytes...";
    SCENE(s, KIND_KEM);
    TAPE tape = { 0 };

    (void)state;
    scene_call(&s);
    assert_ok(muckle_conn_allow_early_data(s.pair.i.conn));
    pair_carry_flights(&s.pair, 5);
    end_send(&s.pair.i, text);
    for (size_t round = 0; round < 4; round++) {
        if (round == 2)
            assert_ok(muckle_conn_rekey(s.pair.i.conn));
        scene_run(&s, tape_record, &tape);
        end_send(&s.pair.i, text);
        end_send(&s.pair.r, text);
    }
    scene_run(&s, tape_record, &tape);
    assert_agreed(&s.pair, 2);
    assert_int_equal(s.pair.r.data.len, 5 * strlen(text));
    for (size_t a = 0; a < tape.count; a++)
        for (size_t b = 0; b < a; b++)
            assert_memory_not_equal(tape.frames[a].data + MUCKLE_HEADER_LEN, tape.frames[b].data + MUCKLE_HEADER_LEN,
                                    strlen(text));
}

static void an_alert_in_the_clear_is_no_alert_once_there_are_keys(void **state)
{
    static const uint8_t alert[] = { MUCKLE_FRAME_ALERT, 0, 0, 1, MUCKLE_ERR_REVOKED };
    SCENE(s, KIND_PSK);

    (void)state;
    scene_connect(&s);
    deliver(&s.pair.i, MUCKLE_ARRAY(alert));
    end_run(&s.pair.i);
    assert_refuses(&s.pair.i, MUCKLE_ERR_MALFORMED, "the stream was changed");
}

/* The caller's words may name files, and in a first stage anyone can read an alert. */
static void no_abort_tells_the_peer_more_than_its_code(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    for (muckle_result code = MUCKLE_OK; muckle_result_text(code) != NULL; code++) {
        muckle_error told = { 0 };

        scene_call(&s);
        pair_carry_flights(&s.pair, 1);
        muckle_conn_abort(s.pair.r.conn, code, "private words");
        MUCKLE_BUFFER alert = end_output(&s.pair.r);
        assert_int_equal(alert.len, MUCKLE_HEADER_LEN + 1);

        scene_connect(&s);
        assert_ok(muckle_conn_rekey(s.pair.i.conn));
        s.pair.r.stop_at = MUCKLE_NEED_STATE;
        pair_run(&s.pair);
        muckle_conn_abort_stage(s.pair.r.conn, code, "private words");
        pair_run(&s.pair);
        assert_true(muckle_conn_take_stage_error(s.pair.i.conn, &told));
        assert_null(strstr(told.text, "private words"));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_moved_record_ends_the_stream),
        cmocka_unit_test(a_flip_or_cut_at_any_byte_ends_the_stream),
        cmocka_unit_test(no_changed_record_opens_in_any_mode_or_aead),
        cmocka_unit_test(no_key_and_nonce_serve_twice),
        cmocka_unit_test(an_alert_in_the_clear_is_no_alert_once_there_are_keys),
        cmocka_unit_test(no_abort_tells_the_peer_more_than_its_code),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Someone who has a connection's traffic keys, as its peer or as a thief, and breaks the rules of records. */
#include "support/insider.h"

static void forge(struct end *from, unsigned kind, struct muckle_bytes payload)
{
    assert_ok(muckle_record_write(&from->conn->sending, kind, payload, &from->conn->output));
}

static void forge_hex(struct end *from, unsigned kind, const char *hex)
{
    MUCKLE_BUFFER payload = from_hex(hex);

    forge(from, kind, muckle_buffer_bytes(&payload));
}

enum {
    TO_INITIATOR = 1,
    TO_RESPONDER = 2,
    TO_BOTH = 3
};

static void a_record_out_of_turn_is_fatal(void **state)
{
    static const struct {
        unsigned to, kind;
        const char *payload;
        bool after_close;
    } cases[] = {
        { TO_BOTH, 0, "", false },
        { TO_BOTH, 0, "61", false },
        { TO_BOTH, 8, "", false },
        { TO_BOTH, 255, "61", false },
        { TO_BOTH, MUCKLE_RECORD_DATA, "61", true },
        { TO_BOTH, MUCKLE_RECORD_DATA, "", true },
        { TO_BOTH, MUCKLE_RECORD_CLOSE, "", true },
        { TO_BOTH, MUCKLE_RECORD_CLOSE, "61", false },
        { TO_BOTH, MUCKLE_RECORD_CLOSE_ACK, "", false },
        { TO_BOTH, MUCKLE_RECORD_SWITCH, "", false },
        { TO_BOTH, MUCKLE_RECORD_ALERT, "", false },
        { TO_BOTH, MUCKLE_RECORD_STAGE, "000001", false },
        { TO_INITIATOR, MUCKLE_RECORD_STAGE, "00000001", false },
        { TO_RESPONDER, MUCKLE_RECORD_STAGE, "0000000107", false },
        { TO_RESPONDER, MUCKLE_RECORD_STAGE, "00000001400000011600", false }, /* a byte behind an alert */
        { TO_RESPONDER, MUCKLE_RECORD_ASK, "", false },
        { TO_INITIATOR, MUCKLE_RECORD_ASK, "61", false },
    };
    SCENE(s, KIND_PSK);

    (void)state;
    for (size_t run = 0; run < 2 * MUCKLE_COUNT(cases); run++) {
        struct end *from = run % 2 ? &s.pair.i : &s.pair.r, *to = run % 2 ? &s.pair.r : &s.pair.i;
        if (!(cases[run / 2].to & (run % 2 ? TO_RESPONDER : TO_INITIATOR)))
            continue;
        scene_connect(&s);
        if (cases[run / 2].after_close)
            assert_ok(muckle_conn_close(from->conn));
        forge_hex(from, cases[run / 2].kind, cases[run / 2].payload);
        pair_run(&s.pair);
        assert_refuses(to, MUCKLE_ERR_MALFORMED, "");
        assert_got(to, "");
    }
}

static void a_record_past_the_limit_is_refused_at_its_header(void **state)
{
    uint8_t header[MUCKLE_HEADER_LEN];
    SCENE(s, KIND_PSK);

    (void)state;
    scene_connect(&s);
    muckle_header_write(header, MUCKLE_FRAME_RECORD, MUCKLE_RECORD_MAX + MUCKLE_RECORD_OVERHEAD + 1);
    deliver(&s.pair.r, MUCKLE_ARRAY(header));
    end_run(&s.pair.r);
    assert_refuses(&s.pair.r, MUCKLE_ERR_LIMIT, "announced a record");
}

static void a_peers_alert_stays_one_line_of_text(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    scene_connect(&s);
    forge(&s.pair.r, MUCKLE_RECORD_ALERT, muckle_text("\x01%s\n\x1b[2J\xff"));
    pair_run(&s.pair);
    assert_failed(&s.pair.i, MUCKLE_ERR_REFUSED, "%s\\x0a\\x1b[2J\\xff");

    /* An accented letter stays. A line separator, a C1 control, an overlong newline and a cut character do not. */
    scene_connect(&s);
    forge_hex(&s.pair.r, MUCKLE_RECORD_ALERT, "0fc3a9e280a8c29bc08ae280");
    pair_run(&s.pair);
    assert_failed(&s.pair.i, MUCKLE_ERR_REFUSED, "\"\xc3\xa9\\xe2\\x80\\xa8\\xc2\\x9b\\xc0\\x8a\\xe2\\x80\"");
}

struct thief {
    struct end *robbed;
    struct muckle_direction keys; /* as they were before the switch */
    bool drops_switch;
};

static void thief_free(struct thief *thief)
{
    muckle_direction_free(&thief->keys);
}
#define THIEF MUCKLE_DEFER(thief_free) struct thief

/* Counts the robbed end's records. A switch is the only one in a stage that has no payload. */
static void follow_records(const struct passing *p, void *context)
{
    struct thief *thief = context;

    if (p->from == thief->robbed && thief->drops_switch && p->frame.len == MUCKLE_HEADER_LEN + MUCKLE_RECORD_OVERHEAD)
        return;
    thief->keys.traffic.counter += p->from == thief->robbed;
    deliver(p->to, p->frame);
}

static void steal_and_rekey(struct scene *s, struct thief *thief)
{
    MUCKLE_PRF prf = { 0 };

    scene_connect(s);
    const struct muckle_direction *real = &thief->robbed->conn->sending;
    assert_ok(muckle_direction_start(&thief->keys, &prf, real->aead, &real->secret));
    thief->keys.traffic.counter = real->traffic.counter;
    assert_ok(muckle_conn_rekey(s->pair.i.conn));
    scene_run(s, follow_records, thief);
    assert_agreed(&s->pair, 2);
}

static void inject(struct thief *thief, struct end *to, enum muckle_record_kind kind, struct muckle_bytes payload)
{
    assert_ok(muckle_record_write(&thief->keys, kind, payload, &to->incoming));
    end_run(to);
}

static void old_keys_are_worthless_after_a_switch(void **state)
{
    (void)state;
    for (size_t run = 0; run < 2 * KINDS; run++) {
        SCENE(s, (enum kind)(run / 2));
        THIEF thief = { .robbed = run % 2 ? &s.pair.i : &s.pair.r };
        struct end *victim = run % 2 ? &s.pair.r : &s.pair.i;

        steal_and_rekey(&s, &thief);
        inject(&thief, victim, MUCKLE_RECORD_DATA, muckle_text("forged"));
        assert_refuses(victim, MUCKLE_ERR_AUTH, "a record was changed");
        assert_got(victim, "");
    }
}

static void an_initiator_takes_nothing_in_place_of_the_switch(void **state)
{
    static const enum muckle_record_kind kinds[] = { MUCKLE_RECORD_DATA, MUCKLE_RECORD_CLOSE, MUCKLE_RECORD_ASK };
    SCENE(s, KIND_KEM);

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(kinds); at++) {
        THIEF thief = { .robbed = &s.pair.r, .drops_switch = true };
        steal_and_rekey(&s, &thief);
        inject(&thief, &s.pair.i, kinds[at], at == 0 ? muckle_text("forged") : MUCKLE_NO_BYTES);
        assert_refuses(&s.pair.i, MUCKLE_ERR_MALFORMED, "out of turn");
        assert_got(&s.pair.i, "");
    }
}

/* Data may be on its way while the last message is, so the responder cannot demand the switch at once. */
static void a_responder_begins_no_stage_until_the_switch(void **state)
{
    static const uint8_t second_attempt[MUCKLE_STAGE_NUMBER_LEN] = { 0, 0, 0, 2 };
    SCENE(s, KIND_KEM);
    THIEF thief = { .robbed = &s.pair.i, .drops_switch = true };

    (void)state;
    steal_and_rekey(&s, &thief);
    inject(&thief, &s.pair.r, MUCKLE_RECORD_DATA, muckle_text("late"));
    assert_got(&s.pair.r, "late");
    inject(&thief, &s.pair.r, MUCKLE_RECORD_STAGE, MUCKLE_ARRAY(second_attempt));
    assert_refuses(&s.pair.r, MUCKLE_ERR_MALFORMED, "out of turn");
}

/* The m1 of a new connection, or of its second stage. */
static struct muckle_buffer take_m1(struct scene *s, bool later)
{
    struct muckle_buffer m1 = { 0 };
    struct insider in = { .after_message = insider_keep_outbox, .context = &m1 };

    if (later)
        scene_connect(s);
    else
        scene_call(s);
    insider_join(&in, &s->pair.i);
    assert_ok(muckle_conn_rekey(s->pair.i.conn));
    end_run(&s->pair.i);
    pair_free(&s->pair);
    return m1;
}

/* Else a thief of old keys could make what alice sends on one connection arrive on another, with another purpose. */
static void a_stage_cannot_be_moved_to_another_connection(void **state)
{
    (void)state;
    for (size_t run = 0; run < 3 * KINDS; run++) {
        SCENE(s, (enum kind)(run / 3));
        bool from_later = run % 3 != 0, into_later = run % 3 != 1;
        MUCKLE_BUFFER m1 = take_m1(&s, from_later), payload = from_hex("00000001");

        if (into_later) {
            scene_connect(&s);
            muckle_put(&payload, muckle_buffer_bytes(&m1));
            forge(&s.pair.i, MUCKLE_RECORD_STAGE, muckle_buffer_bytes(&payload));
            pair_carry(&s.pair, &s.pair.i);
        } else {
            scene_call(&s);
            deliver(&s.pair.r, muckle_buffer_bytes(&m1));
        }
        end_run(&s.pair.r);
        assert_refuses(&s.pair.r, MUCKLE_ERR_AUTH, "belongs to another connection");
    }
}

static void a_peer_that_starts_stages_and_never_reads_is_cut_off(void **state)
{
    SCENE(s, KIND_PSK);
    MUCKLE_BUFFER m1 = { 0 };
    struct insider in = { .after_message = insider_keep_outbox, .context = &m1 };

    (void)state;
    scene_connect(&s);
    insider_join(&in, &s.pair.i);
    assert_ok(muckle_conn_rekey(s.pair.i.conn));
    pair_carry(&s.pair, &s.pair.i);
    for (uint32_t attempt = 2; attempt < 2000 && muckle_conn_error(s.pair.r.conn) == NULL; attempt++) {
        MUCKLE_BUFFER payload = { 0 };
        muckle_put_int(&payload, attempt, MUCKLE_STAGE_NUMBER_LEN);
        muckle_put(&payload, muckle_buffer_bytes(&m1));
        forge(&s.pair.i, MUCKLE_RECORD_STAGE, muckle_buffer_bytes(&payload));
        pair_carry(&s.pair, &s.pair.i);
        end_run(&s.pair.r);
    }
    assert_refuses(&s.pair.r, MUCKLE_ERR_LIMIT, "unread");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_record_out_of_turn_is_fatal),
        cmocka_unit_test(a_record_past_the_limit_is_refused_at_its_header),
        cmocka_unit_test(a_peers_alert_stays_one_line_of_text),
        cmocka_unit_test(old_keys_are_worthless_after_a_switch),
        cmocka_unit_test(an_initiator_takes_nothing_in_place_of_the_switch),
        cmocka_unit_test(a_responder_begins_no_stage_until_the_switch),
        cmocka_unit_test(a_stage_cannot_be_moved_to_another_connection),
        cmocka_unit_test(a_peer_that_starts_stages_and_never_reads_is_cut_off),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

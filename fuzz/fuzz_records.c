/*
 * An established connection under a script: calls in any order at both ends, delivery in any pieces, and records or
 * raw bytes of the input's choosing. A script that forges nothing must end with all data delivered and both closed.
 *
 * Input: steps of two bytes, an action (its lowest bit picks the end) and an argument. Forgeries take more bytes.
 */
#include "support/dice.h"
#include "support/insider.h"

#include "crypto/library.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define STEPS_MAX 100

enum action {
    SEND,
    CLOSE,
    REKEY,
    GIVE_UP_STAGE,
    CARRY,
    CARRY_SOME,
    STOP_AT_NEED,
    STOP_READING,
    BREAK_KME,
    TRIM,
    FORGE_RECORD,
    FORGE_BYTES,
    ACTIONS
};

struct play {
    struct scene *s;
    struct muckle_reader script;
    struct muckle_buffer sent[2];
    bool forged;
};

static void send_some(struct end *end, struct muckle_buffer *sent, size_t argument)
{
    static uint8_t data[MUCKLE_RECORD_MAX + 1];
    size_t len = argument == UINT8_MAX ? sizeof data : argument, used = 0;

    dice_draw(data, muckle_min(len, UINT8_MAX));
    muckle_conn_send(end->conn, data, len, &used);
    muckle_put(sent, muckle_bytes_at(data, used));
}

static void carry_some(struct end *from, struct end *to, size_t most)
{
    size_t len = 0;
    const uint8_t *output = muckle_conn_output(from->conn, &len);

    deliver(to, muckle_bytes_at(output, muckle_min(len, most)));
    muckle_conn_output_taken(from->conn, muckle_min(len, most));
    end_run(to);
}

static void forge(struct play *play, struct end *end, bool sealed, size_t len)
{
    unsigned kind = (unsigned)muckle_read_int(&play->script, sealed);
    struct muckle_bytes bytes = muckle_read(&play->script, muckle_min(len, play->script.left));

    play->forged = true;
    if (!sealed)
        muckle_put(&end->conn->output, bytes);
    else if (muckle_conn_error(end->conn) == NULL)
        assert_ok(muckle_record_write(&end->conn->sending, kind, bytes, &end->conn->output));
}

static void act(struct play *play, enum action action, size_t side, size_t argument)
{
    struct pair *pair = &play->s->pair;
    struct end *end = side == 0 ? &pair->i : &pair->r, *other = side == 0 ? &pair->r : &pair->i;
    const struct muckle_handshake *hs = end->conn->handshake;

    if (action == SEND)
        send_some(end, &play->sent[side], argument);
    else if (action == CLOSE)
        muckle_conn_close(end->conn);
    else if (action == REKEY)
        muckle_conn_rekey(end->conn);
    else if (action == GIVE_UP_STAGE && hs != NULL && (side == 1 || !muckle_handshake_initiator_finished(hs)))
        muckle_conn_abort_stage(end->conn, MUCKLE_ERR_TIMEOUT, NULL);
    else if (action == CARRY)
        pair_carry(pair, end);
    else if (action == CARRY_SOME)
        carry_some(end, other, argument);
    else if (action == STOP_AT_NEED)
        end->stop_at = (muckle_need)(argument % (MUCKLE_NEED_SAVE + 1));
    else if (action == STOP_READING)
        end->reads_nothing = argument % 2;
    else if (action == BREAK_KME)
        end->node->kme_down = argument % 2;
    else if (action == TRIM)
        muckle_conn_trim(end->conn);
    else if (action >= FORGE_RECORD)
        forge(play, end, action == FORGE_RECORD, argument);
}

static void finish(struct play *play)
{
    struct pair *pair = &play->s->pair;
    struct end *ends[] = { &pair->i, &pair->r };

    for (size_t side = 0; side < 2; side++) {
        ends[side]->stop_at = MUCKLE_NEED_NOTHING;
        ends[side]->reads_nothing = ends[side]->node->kme_down = false;
    }
    pair_run(pair);
    muckle_conn_close(pair->i.conn);
    muckle_conn_close(pair->r.conn);
    pair_run(pair);
    for (size_t side = 0; side < 2 && !play->forged; side++) {
        if (muckle_conn_error(ends[side]->conn) != NULL)
            fail_msg("%s", muckle_conn_error(ends[side]->conn)->text);
        assert_true(muckle_conn_status(ends[side]->conn) & MUCKLE_FINISHED);
        assert_true(muckle_equal(muckle_buffer_bytes(&ends[1 - side]->data), muckle_buffer_bytes(&play->sent[side])));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct scene s;
    struct play play = { .s = &s, .script = muckle_reader_of(muckle_bytes_at(data, size)) };

    dice_fix(0);
    if (s.alice.name == NULL)
        scene_start(&s, KIND_PSK);
    node_lose_state(&s.alice);
    node_lose_state(&s.bob);
    scene_connect(&s);
    for (size_t step = 0; step < STEPS_MAX && play.script.left >= 2; step++) {
        size_t action = muckle_read_int(&play.script, 1), argument = muckle_read_int(&play.script, 1);
        act(&play, (enum action)(action / 2 % ACTIONS), action % 2, argument);
    }
    finish(&play);
    /* Whatever was given up on the way, the two still have a state in common. */
    scene_connect(&s);
    pair_free(&s.pair);
    muckle_buffer_free(&play.sent[0]);
    muckle_buffer_free(&play.sent[1]);
    return 0;
}

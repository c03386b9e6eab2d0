#include "support/bare.h"

static void call(struct bare *run, size_t side, void *(*function)(void *))
{
    run->side = side;
    if (run->call != NULL)
        run->call(function, run);
    else
        function(run);
}

static void *answer(void *context)
{
    struct bare *run = context;
    size_t side = run->side;
    static const char *const ids[] = { "00000000-0000-4000-8000-000000000001", "00000000-0000-4000-8000-000000000002" };
    static const char *const keys[] = { "the QKD key of the first stage..", "and the second stage has its own" };
    struct end *end = &run->ends[side];
    size_t stage = end_accepted(end);
    uint8_t *stored = NULL;
    size_t len = 0;
    muckle_error err;

    if (muckle_conn_need(end->conn) == MUCKLE_NEED_STATE) {
        muckle_conn_set_state(end->conn, run->states[side], test_now, NULL);
    } else if (muckle_conn_need(end->conn) == MUCKLE_NEED_QKD_KEY) {
        muckle_conn_set_qkd_key(end->conn, ids[stage], (const uint8_t *)keys[stage]);
    } else if (muckle_conn_need(end->conn) == MUCKLE_NEED_WORK) {
        if (end->before_work != NULL)
            end->before_work(end);
        muckle_conn_work(end->conn, test_now);
    } else if (muckle_state_export(run->states[side], &stored, &len, &err) == MUCKLE_OK) {
        muckle_secret_free(stored, len);
        muckle_conn_saved(end->conn);
    } else {
        muckle_conn_abort(end->conn, err.code, err.text);
    }
    return NULL;
}

static bool turn(struct bare *run, size_t side)
{
    muckle_conn *conn = run->ends[side].conn, *other = run->ends[1 - side].conn;
    size_t len = 0, used = 0;

    if (muckle_conn_need(conn) != MUCKLE_NEED_NOTHING) {
        call(run, side, answer);
        return true;
    }
    muckle_conn_data(conn, &len);
    muckle_conn_data_taken(conn, len);
    const uint8_t *output = muckle_conn_output(other, &used);
    muckle_conn_receive(conn, output, used, &used);
    muckle_conn_output_taken(other, used);
    return len > 0 || used > 0;
}

static bool failed(const struct bare *run)
{
    return run->errors[0].code != MUCKLE_OK || run->errors[1].code != MUCKLE_OK;
}

static bool pump(struct bare *run)
{
    while (turn(run, 0) || turn(run, 1))
        ;
    for (size_t side = 0; side < 2; side++)
        if (muckle_conn_error(run->ends[side].conn) != NULL)
            run->errors[side] = *muckle_conn_error(run->ends[side].conn);
    return !failed(run);
}

static void *export_and_send(void *context)
{
    struct bare *run = context;
    muckle_conn *conn = run->ends[run->side].conn;
    size_t used = 0;

    muckle_explain(&run->errors[run->side],
                   muckle_conn_export(conn, "test", NULL, 0, run->exported[run->side], sizeof run->exported[0]));
    muckle_conn_send(conn, BARE_TEXT, strlen(BARE_TEXT), &used);
    return NULL;
}

static bool use_stage(struct bare *run)
{
    call(run, 0, export_and_send);
    call(run, 1, export_and_send);
    return pump(run);
}

static void converse(struct bare *run)
{
    muckle_conn *i = run->ends[0].conn, *r = run->ends[1].conn;

    if (run->scene->kind == KIND_RESUMPTION)
        muckle_conn_resume(i, MUCKLE_RESUME_WITH_QKD, NULL);
    if (run->on_start != NULL)
        run->on_start(run);
    for (uint64_t number = 1; number <= run->stages; number++) {
        muckle_conn_rekey(i);
        if (!pump(run) || !use_stage(run))
            return;
        if (run->on_stage != NULL)
            run->on_stage(run, number);
    }
    muckle_conn_close(i);
    muckle_conn_close(r);
    run->finished = pump(run) && (muckle_conn_status(i) & muckle_conn_status(r) & MUCKLE_FINISHED);
}

void bare_run(struct bare *run)
{
    struct node *nodes[] = { &run->scene->alice, &run->scene->bob };

    for (size_t side = 0; side < 2; side++)
        muckle_state_new(&run->states[side], nodes[side]->name, nodes[side]->peer_name, nodes[side]->disk.data,
                         nodes[side]->disk.len, &run->errors[side]);
    if (!failed(run)) {
        muckle_conn_initiate(&run->ends[0].conn, nodes[0]->config, nodes[0]->peer_name, NULL, &run->errors[0]);
        muckle_conn_respond(&run->ends[1].conn, nodes[1]->config, &run->errors[1]);
    }
    if (!failed(run))
        converse(run);
    for (size_t side = 0; side < 2; side++) {
        muckle_conn_free(run->ends[side].conn);
        muckle_state_free(run->states[side]);
    }
}

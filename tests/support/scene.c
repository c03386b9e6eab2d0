#include "support/scene.h"

#include "crypto/library.h"
#include "protocol/wire.h"

#define RESUMPTION_AGE 600

const size_t kind_messages[KINDS] = { 8, 9, 5, 5 };

static const struct muckle_dates dates = { TEST_EPOCH - TEST_DAY, TEST_EPOCH + 30 * TEST_DAY };

const struct muckle_credentials *scene_root(void)
{
    static struct muckle_credentials kept;
    struct muckle_subject subject = { .name = "Small Root", .dates = dates, .algorithm = "ML-DSA-65" };

    if (kept.cert.len == 0)
        assert_ok(muckle_make_ca(&kept, NULL, &subject, NULL));
    return &kept;
}

void scene_configure(struct node *node, enum kind kind)
{
    node_configure(node);
    assert_ok(muckle_config_add_roots(node->config, scene_root()->cert.data, scene_root()->cert.len, NULL));
    assert_ok(muckle_peer_set_suite(node->peer, "ML-KEM-512", "X25519, none", NULL, NULL));
    assert_ok(muckle_peer_set_continuity(node->peer, MUCKLE_REQUIRED, NULL));
    assert_ok(muckle_peer_set_resumption(node->peer, kind == KIND_RESUMPTION ? RESUMPTION_AGE : 0, NULL));
}

void scene_node(struct node *node, const char *name, const char *peer_name, enum kind kind)
{
    struct muckle_subject subject = { .name = name,
                                      .dates = dates,
                                      .algorithm = kind == KIND_SIGNATURE ? "ML-DSA-44" : "ML-KEM-512" };

    *node = (struct node){ .name = name, .peer_name = peer_name };
    node->mode = test_modes[kind == KIND_RESUMPTION ? KIND_KEM : kind];
    if (kind != KIND_PSK)
        assert_ok(muckle_make_node(&node->credentials, scene_root(), &subject, NULL));
    scene_configure(node, kind);
    node_restart(node);
}

void scene_twin(struct node *twin, const struct node *node, enum kind kind)
{
    *twin = (struct node){ .name = node->name, .peer_name = node->peer_name, .mode = node->mode };
    muckle_put(&twin->credentials.cert, muckle_buffer_bytes(&node->credentials.cert));
    muckle_put(&twin->credentials.key, muckle_buffer_bytes(&node->credentials.key));
    muckle_put(&twin->disk, muckle_buffer_bytes(&node->disk));
    scene_configure(twin, kind);
    node_restart(twin);
}

struct muckle_buffer node_state_bytes(struct node *node)
{
    struct muckle_buffer bytes = { 0 };
    uint8_t *stored = NULL;
    size_t len = 0;

    assert_ok(muckle_state_export(node->state, &stored, &len, NULL));
    muckle_put(&bytes, muckle_bytes_at(stored, len));
    muckle_secret_free(stored, len);
    return bytes;
}

void scene_start(struct scene *s, enum kind kind)
{
    test_now = TEST_EPOCH;
    *s = (struct scene){ .kind = kind };
    scene_node(&s->alice, "alice", "bob", kind);
    scene_node(&s->bob, "bob", "alice", kind);
    if (kind == KIND_RESUMPTION)
        run_stage(&s->alice, &s->bob, NULL);
}

void scene_free(struct scene *s)
{
    pair_free(&s->pair);
    node_free(&s->alice);
    node_free(&s->bob);
}

void scene_settle(struct scene *s)
{
    pair_free(&s->pair);
    run_stage(&s->alice, &s->bob, NULL);
    run_stage(&s->alice, &s->bob, NULL);
}

void scene_set_policies(struct scene *s, muckle_policy qkd, muckle_policy continuity)
{
    struct node *nodes[] = { &s->alice, &s->bob };

    for (size_t at = 0; at < 2; at++) {
        scene_configure(nodes[at], s->kind);
        assert_ok(muckle_peer_set_qkd(nodes[at]->peer, qkd, nodes[at]->name, nodes[at]->peer_name, NULL));
        assert_ok(muckle_peer_set_continuity(nodes[at]->peer, continuity, NULL));
    }
}

void scene_call_between(struct scene *s, struct node *initiator, struct node *responder)
{
    pair_free(&s->pair);
    pair_start(&s->pair, initiator, responder);
    s->frames = 0;
    if (s->kind == KIND_RESUMPTION)
        assert_ok(muckle_conn_resume(s->pair.i.conn, MUCKLE_RESUME_WITH_QKD, NULL));
}

void scene_call(struct scene *s)
{
    scene_call_between(s, &s->alice, &s->bob);
}

void scene_connect(struct scene *s)
{
    scene_call(s);
    pair_run(&s->pair);
    assert_agreed(&s->pair, 1);
    s->frames = kind_messages[s->kind];
}

void deliver(struct end *to, struct muckle_bytes bytes)
{
    muckle_put(&to->incoming, bytes);
}

struct muckle_bytes next_frame(struct muckle_reader *output)
{
    assert_true(output->left >= MUCKLE_HEADER_LEN);
    struct muckle_bytes frame = muckle_read(output, MUCKLE_HEADER_LEN + muckle_header_body_len(output->next));
    assert_false(output->failed);
    return frame;
}

static size_t carry(struct scene *s, struct end *from, struct end *to, meddler *meddle, void *context)
{
    end_run(from);
    MUCKLE_BUFFER output = end_output(from);
    for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&output)); r.left > 0;) {
        struct passing passing = { ++s->frames, from, to, next_frame(&r) };
        if (meddle != NULL)
            meddle(&passing, context);
        else
            deliver(to, passing.frame);
    }
    return output.len;
}

void scene_run(struct scene *s, meddler *meddle, void *context)
{
    for (size_t carried = 1; carried > 0;) {
        carried = carry(s, &s->pair.i, &s->pair.r, meddle, context);
        carried += carry(s, &s->pair.r, &s->pair.i, meddle, context);
    }
}

void tape_record(const struct passing *passing, void *context)
{
    struct tape *tape = context;

    assert_true(tape->count < MUCKLE_COUNT(tape->frames));
    tape->from_initiator[tape->count] = passing->from < passing->to; /* its place in the pair */
    muckle_put(&tape->frames[tape->count++], passing->frame);
    deliver(passing->to, passing->frame);
}

void tape_free(struct tape *tape)
{
    while (tape->count > 0)
        muckle_buffer_free(&tape->frames[--tape->count]);
}

void scene_copy(struct node *copy, const struct node *node, enum kind kind)
{
    scene_twin(copy, node, kind);
    assert_ok(muckle_peer_set_continuity(copy->peer, MUCKLE_PREFERRED, NULL));
}

bool meet(struct node *initiator, struct node *responder)
{
    MUCKLE_DEFER(pair_free) struct pair pair;

    pair_start(&pair, initiator, responder);
    pair_run(&pair);
    return end_accepted(&pair.i) || end_accepted(&pair.r);
}

void assert_both_chains_go_on(struct scene *s)
{
    pair_free(&s->pair);
    for (int direction = 0; direction < 2; direction++) {
        muckle_stage stage = direction == 0 ? run_stage(&s->bob, &s->alice, NULL) : run_stage(&s->alice, &s->bob, NULL);
        assert_true(stage.sources & MUCKLE_SOURCE_STATE);
        assert_false(stage.afresh);
    }
}

void restart_both(struct scene *s)
{
    pair_free(&s->pair);
    node_restart(&s->alice);
    node_restart(&s->bob);
}

bool end_accepted(const struct end *end)
{
    return (muckle_conn_status(end->conn) & MUCKLE_ESTABLISHED) != 0;
}

static void assert_unharmed(struct end *end, const struct muckle_buffer *before)
{
    MUCKLE_BUFFER after = node_state_bytes(end->node);

    assert_true(muckle_equal(muckle_buffer_bytes(before), muckle_buffer_bytes(&after)));
    assert_int_equal(end->saves, 0);
    assert_got(end, "");
}

struct outcome scene_attack(struct scene *s, meddler *meddle, void *context)
{
    struct end *i = &s->pair.i, *r = &s->pair.r;
    MUCKLE_BUFFER i_before = node_state_bytes(i->node), r_before = node_state_bytes(r->node);

    scene_run(s, meddle, context);
    struct outcome outcome = { end_accepted(i), end_accepted(r),
                               muckle_conn_error(i->conn) != NULL || muckle_conn_error(r->conn) != NULL };
    if (outcome.initiator_accepted) {
        assert_true(outcome.responder_accepted);
        assert_memory_equal(muckle_conn_stage(i->conn)->id, muckle_conn_stage(r->conn)->id, MUCKLE_STAGE_ID_LEN);
    }
    assert_int_not_equal(muckle_conn_receive_end(i->conn), MUCKLE_OK);
    assert_int_not_equal(muckle_conn_receive_end(r->conn), MUCKLE_OK);
    if (!outcome.initiator_accepted)
        assert_unharmed(i, &i_before);
    if (!outcome.responder_accepted)
        assert_unharmed(r, &r_before);
    return outcome;
}

void assert_refuses(const struct end *end, muckle_result code, const char *text)
{
    assert_failed(end, code, text);
    assert_false(muckle_conn_error(end->conn)->from_peer);
}

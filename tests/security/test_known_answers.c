/*
 * Runs the handshakes of tests/vectors from their inputs and randomness, and compares all else.
 * With the arguments "--write MODE" or "--write mixing" it prints a new vector. Those in the tree never change.
 */
#include "support/dice.h"
#include "support/insider.h"
#include "support/vector.h"

#include <stdio.h>

#define EXPORT_LEN 64
#define EXPORT_LABEL "test label"
#define EXPORT_CONTEXT "test context"

static const char *const vector_names[] = { "binding-kem", "binding-signature", "binding-psk", "seeding", "mixing" };
static const char *const stage_names[] = { "first", "later", "resumed" };
static json_t *stage;             /* being described */
static const json_t *given_stage; /* whose draws are replayed; NULL for new ones */
static size_t draws_labelled;

static json_t *hex(struct muckle_bytes bytes)
{
    MUCKLE_BUFFER text = { 0 };

    muckle_hex((char *)muckle_buffer_grow(&text, 2 * bytes.len + 1), bytes);
    return json_string((const char *)text.data);
}

static void append(const char *list, json_t *item)
{
    assert_int_equal(json_array_append_new(json_object_get(stage, list), item), 0);
}

static void draw(uint8_t *out, size_t len)
{
    if (given_stage != NULL) {
        size_t index = json_array_size(json_object_get(stage, "randomness"));
        MUCKLE_BUFFER given = hex_member(json_array_get(json_object_get(given_stage, "randomness"), index), "bytes");
        assert_int_equal(given.len, len);
        muckle_copy(out, muckle_buffer_bytes(&given));
    } else {
        dice_draw(out, len);
    }
    append("randomness", json_pack("{sisnso}", "message", 0, "label", "bytes", hex(muckle_bytes_at(out, len))));
}

static void label_draws(size_t number, const char *content)
{
    static const char *const labels[][3] = {
        { "n_I", "ML-KEM d || z", "X25519 private key" },
        { "n_R", "ML-KEM m", "X25519 private key" },
        { "ML-KEM m", "X25519 private key" },
        { "ML-DSA rnd" },
        { "token key" },
    };
    const char *const *label = labels[number <= 2                          ? number - 1
                                      : strcmp(content, "signatures") == 0 ? 3
                                      : strcmp(content, "MAC") == 0        ? 4
                                                                           : 2];
    json_t *made = NULL;

    for (size_t at = 0; at < 3 && (made = json_array_get(json_object_get(stage, "randomness"), draws_labelled)); at++) {
        json_object_set_new(made, "message", json_integer((json_int_t)number));
        json_object_set_new(made, "label", json_string(label[at]));
        draws_labelled++;
    }
}

static const char *role_name(bool initiator)
{
    return initiator ? "initiator" : "responder";
}

static void note_plaintext(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    const char *content = in->contents[hs->at].name;

    /* Muckle 1.0 does not offer to start afresh at a first contact. */
    if (hs->at == 0 && !hs->continuity.binds) {
        struct hello m1 = hello_read(1, muckle_buffer_bytes(body));
        uint8_t flags[] = { m1.flags.data[0] & (uint8_t)~MUCKLE_M1_MAY_START_AFRESH };
        m1.flags = MUCKLE_ARRAY(flags);
        hello_rewrite(hs, m1, body);
    }
    label_draws(hs->at + 1, content);
    append("messages", json_pack("{ssssso}", "from", role_name(hs->role == MUCKLE_INITIATOR), "content", content,
                                 "plaintext", hex(muckle_buffer_bytes(body))));
}

static void note_frame(struct insider *in, struct muckle_handshake *hs)
{
    size_t len = hs->messages[hs->at - 1].bytes;

    if (in->steps[hs->at - 1].sender == hs->role)
        json_object_set_new(json_array_get(json_object_get(stage, "messages"), hs->at - 1), "frame",
                            hex(muckle_bytes_at(hs->outbox.data + hs->outbox.len - len, len)));
}

static void note_record(const struct passing *p, void *context)
{
    const struct scene *s = context;

    if (p->frame.data[0] == MUCKLE_FRAME_RECORD)
        append("records", json_pack("{ssso}", "from", role_name(p->from == &s->pair.i), "frame", hex(p->frame)));
    deliver(p->to, p->frame);
}

static json_t *describe_keys(const struct muckle_schedule *k, const muckle_stage *report)
{
#define KEY(name)       \
    {                   \
#name, &k->name \
    }
    const struct {
        const char *name;
        const struct muckle_key *key;
    } all[] = {
        /* clang-format off */
        KEY(ss_c), KEY(ss_pq), KEY(k_q), { "SecState", &k->old_SecState }, KEY(ss_I), KEY(ss_R),
        { "PSK'", &k->bound_PSK }, KEY(k_c), KEY(k_pq), KEY(k0), KEY(k1), KEY(k2), KEY(k3), KEY(IHTS), KEY(RHTS),
        KEY(dHS), KEY(AHS), KEY(IAHTS), KEY(RAHTS), KEY(dAHS), KEY(MS), KEY(fk_I), KEY(fk_R), KEY(IATS), KEY(RATS),
        { "next SecState", &k->SecState }, KEY(EMS), KEY(RMS),
        /* clang-format on */
    };
    static const char *const further[] = { "k_q2", "k_q3", "k_q4" };
    json_t *keys = json_object();

    for (size_t at = 0; at < MUCKLE_COUNT(all); at++)
        json_object_set_new(keys, all[at].name, hex(muckle_key_bytes(all[at].key)));
    for (size_t at = 0; at < MUCKLE_COUNT(k->further_k_q) && k->further_k_q[at].len > 0; at++)
        json_object_set_new(keys, further[at], hex(muckle_key_bytes(&k->further_k_q[at])));
    json_object_set_new(keys, "stage ID", hex(MUCKLE_ARRAY(report->id)));
    return keys;
}

static json_t *describe_export(const muckle_conn *conn)
{
    uint8_t key[EXPORT_LEN];

    assert_ok(muckle_conn_export(conn, EXPORT_LABEL, EXPORT_CONTEXT, strlen(EXPORT_CONTEXT), key, sizeof key));
    return json_pack("{ssssso}", "label", EXPORT_LABEL, "context", EXPORT_CONTEXT, "key", hex(MUCKLE_ARRAY(key)));
}

/* The initiator's record number 65,537. */
static json_t *describe_ratchet(struct end *initiator)
{
    for (size_t sent = 1; sent < MUCKLE_RECORDS_PER_KEY; sent++) {
        end_send(initiator, ".");
        muckle_conn_output_taken(initiator->conn, SIZE_MAX);
    }
    end_send(initiator, "ping");
    MUCKLE_BUFFER frame = end_output(initiator);
    return hex(muckle_buffer_bytes(&frame));
}

static void begin_stage(struct scene *s, size_t index, const char *purpose)
{
    if (index == 1) {
        assert_ok(muckle_conn_rekey(s->pair.i.conn));
        return;
    }
    scene_call(s);
    muckle_conn_free(s->pair.i.conn);
    assert_ok(muckle_conn_initiate(&s->pair.i.conn, s->alice.config, s->bob.name, purpose, NULL));
    if (index == 2)
        assert_ok(muckle_conn_resume(s->pair.i.conn, MUCKLE_RESUME_WITHOUT_QKD, NULL));
}

static json_t *describe_stage(struct scene *s, size_t index, const char *purpose)
{
    static const char *const key_ids[] = { "3f0c9a52-7d1e-4b86-9c3a-5e2f81d04a67",
                                           "B81E44D7-09AC-4F35-8D62-C7A90E13F5B4", "" };
    const char *key_id = index == 1 && s->alice.peer->network_count > 1 ? "Opaque+ID/0001" : key_ids[index];
    struct insider i = { .edit = note_plaintext, .after_message = note_frame }, r = i;

    stage = json_pack("{sssss[]s[]s[]}", "stage", stage_names[index], "key_id", key_id, "randomness", "messages",
                      "records");
    draws_labelled = 0;
    s->alice.next_key_id = key_id;
    begin_stage(s, index, purpose);
    insider_join(&i, &s->pair.i);
    insider_join(&r, &s->pair.r);
    scene_run(s, note_record, s);
    assert_agreed(&s->pair, index == 1 ? 2 : 1);
    json_object_set_new(stage, "keys", describe_keys(&i.keys, muckle_conn_stage(s->pair.i.conn)));
    json_object_set_new(stage, "export", describe_export(s->pair.r.conn));

    end_send(&s->pair.i, "ping");
    end_send(&s->pair.r, "pong");
    if (index == 1) {
        assert_ok(muckle_conn_close(s->pair.i.conn));
        assert_ok(muckle_conn_close(s->pair.r.conn));
    }
    scene_run(s, note_record, s);
    if (index == 2)
        json_object_set_new(stage, "ratcheted_record", describe_ratchet(&s->pair.i));
    return stage;
}

static json_t *describe(json_t *inputs, const json_t *given_stages)
{
    MUCKLE_DEFER(scene_free) struct scene s;
    json_t *stages = json_array();

    vector_start(&s, inputs);
    s.alice.version_1 = !json_is_true(json_object_get(inputs, "binding"));
    dice_use(draw);
    for (size_t index = 0; index < MUCKLE_COUNT(stage_names); index++) {
        given_stage = json_array_get(given_stages, index);
        json_array_append_new(stages, describe_stage(&s, index, text_member(inputs, "purpose")));
    }
    dice_use(NULL);
    return json_pack("{sisOso}", "version", MUCKLE_PROTOCOL_VERSION, "inputs", inputs, "stages", stages);
}

static void the_published_handshakes_come_out_byte_for_byte(void **state)
{
    (void)state;
    for (size_t mode = 0; mode < MUCKLE_COUNT(vector_names); mode++) {
        json_t *given = vector_load(vector_names[mode]), *stages = json_object_get(given, "stages");
        json_t *made = describe(json_object_get(given, "inputs"), stages), *value = NULL;
        const char *name = NULL;

        for (size_t index = 0; index < MUCKLE_COUNT(stage_names); index++) {
            json_object_foreach (json_array_get(json_object_get(made, "stages"), index), name, value)
                if (!json_equal(value, json_object_get(json_array_get(stages, index), name)))
                    fail_msg("%s, %s stage: other %s", vector_names[mode], stage_names[index], name);
        }
        assert_true(json_equal(made, given));
        json_decref(made);
        json_decref(given);
    }
}

static json_t *text(const struct muckle_buffer *pem)
{
    return json_stringn(pem->len > 0 ? (const char *)pem->data : "", pem->len);
}

static json_t *new_node(const char *name, const char *sae_id, enum kind kind)
{
    MUCKLE_DEFER(node_free) struct node node;

    if (kind == KIND_KEM)
        node_start(&node, name, "peer", "kem", NULL);
    else
        scene_node(&node, name, "peer", kind);
    return json_pack("{sssssoso}", "name", name, "sae_id", sae_id, "chain", text(&node.credentials.cert), "keys",
                     text(&node.credentials.key));
}

static json_t *network(const char *name, const char *initiator, const char *responder)
{
    return json_pack("{ssssss}", "name", name, "initiator_sae_id", initiator, "responder_sae_id", responder);
}

static int write_vector(enum kind kind, bool mixes)
{
    static const char *const suites[][3] = { { "ML-KEM-768", "X25519", "AES-256-GCM" },
                                             { "ML-KEM-512", "X25519", "ChaCha20-Poly1305" },
                                             { "ML-KEM-1024", "none", "AES-256-GCM" } };
    const struct muckle_buffer none = { 0 };
    uint8_t psk[MUCKLE_PSK_MIN];

    dice_fix(kind);
    dice_draw(psk, sizeof psk);
    json_t *root = text(kind == KIND_KEM ? &test_root()->cert : kind == KIND_PSK ? &none : &scene_root()->cert);
    json_t *alice = new_node("alice", "SAE-A", kind), *bob = new_node("bob", "SAE-B", kind);
    json_t *inputs = json_pack("{sssssssssssIsosososo}", "mode", test_modes[kind], "kem", suites[kind][0],
                               "classical_kem", suites[kind][1], "aead", suites[kind][2], "purpose", "example", "time",
                               (json_int_t)TEST_EPOCH, "psk", hex(muckle_bytes_at(psk, kind == KIND_PSK ? 32 : 0)),
                               "root", root, "initiator", alice, "responder", bob);
    json_object_set_new(inputs, "binding", json_true());
    if (mixes)
        json_object_set_new(inputs, "networks",
                            json_pack("[ooo]", network("a", "SAE-A", "SAE-B"), network("b", "north", "south"),
                                      network("c", "17", "23")));
    json_t *vector = describe(inputs, NULL);
    int status = json_dumpf(vector, stdout, JSON_INDENT(1)) != 0 || puts("") < 0;

    json_decref(inputs);
    json_decref(vector);
    return status;
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(the_published_handshakes_come_out_byte_for_byte) };

    for (enum kind kind = KIND_KEM; argc == 3 && kind <= KIND_PSK; kind++)
        if (strcmp(argv[1], "--write") == 0 && strcmp(argv[2], test_modes[kind]) == 0)
            return write_vector(kind, false);
    if (argc == 3 && strcmp(argv[1], "--write") == 0 && strcmp(argv[2], "mixing") == 0)
        return write_vector(KIND_PSK, true);
    return argc > 1 ? 2 : cmocka_run_group_tests(tests, NULL, NULL);
}

/* The key schedule against values computed elsewhere, and a handshake on certificates made elsewhere. */
#include "support/pair.h"

#include "crypto/aead.h"
#include "protocol/handshake.h"

static size_t values_checked;

static void expect(const json_t *outputs, const char *name, struct muckle_bytes value)
{
    MUCKLE_BUFFER right = hex_member(outputs, name);

    if (right.len != value.len || memcmp(right.data, value.data, value.len) != 0)
        fail_msg("%s is wrong", name);
    values_checked++;
}

static void set_input(struct muckle_key *key, const json_t *inputs, const char *name)
{
    MUCKLE_BUFFER value = hex_member(inputs, name);

    muckle_copy(key->bytes, muckle_buffer_bytes(&value));
    key->len = value.len;
}

/* Walks the product's own table of steps, with the case's bytes in place of the messages. */
static void walk(struct muckle_schedule *s, const json_t *inputs, const json_t *outputs)
{
    static const char *const hash_after[] = { [0] = "H0", [2] = "H1", [4] = "H2", [6] = "H3", [7] = "H4", [8] = "H5" };

    for (size_t done = 0;; done++) {
        struct muckle_hash hash;
        struct muckle_key mac;

        assert_ok(muckle_transcript_hash(&s->transcript, &hash));
        if (hash_after[done] != NULL)
            expect(outputs, hash_after[done], muckle_hash_bytes(&hash));
        if (done == muckle_mode_kem.count)
            return;

        const struct muckle_step *step = &muckle_mode_kem.steps[done];
        if (step->content == &muckle_finished) {
            assert_ok(muckle_schedule_finished(s, step->sender, MUCKLE_NO_BYTES, &mac));
            expect(outputs, step->sender == MUCKLE_INITIATOR ? "IF" : "RF", muckle_key_bytes(&mac));
        }
        MUCKLE_BUFFER message = hex_member(inputs, (char[]){ 'm', (char)('1' + done), '\0' });
        assert_ok(muckle_transcript_add(&s->transcript, muckle_buffer_bytes(&message)));
        if (step->then != NULL)
            assert_ok(step->then(s));
    }
}

#define KEY(name)      \
    {                  \
#name, &s.name \
    }

static void check_case(const json_t *inputs, const json_t *outputs)
{
    struct muckle_schedule s = { 0 };
    struct muckle_key key, iv;
    const struct {
        const char *name;
        const struct muckle_key *key;
    } derived[] = {
        KEY(k_c),   KEY(k_pq),  KEY(k0),   KEY(k1), KEY(k2),   KEY(k3),   KEY(IHTS), KEY(RHTS), KEY(dHS),      KEY(AHS),
        KEY(IAHTS), KEY(RAHTS), KEY(dAHS), KEY(MS), KEY(fk_I), KEY(fk_R), KEY(IATS), KEY(RATS), KEY(SecState), KEY(EMS),
    };

    values_checked = 0;
    set_input(&s.ss_c, inputs, "ss_c");
    set_input(&s.ss_pq, inputs, "ss_pq");
    set_input(&s.k_q, inputs, "k_q");
    set_input(&s.old_SecState, inputs, "SecState");
    set_input(&s.ss_I, inputs, "ss_I");
    set_input(&s.ss_R, inputs, "ss_R");
    walk(&s, inputs, outputs);
    for (size_t at = 0; at < MUCKLE_COUNT(derived); at++)
        expect(outputs, derived[at].name, muckle_key_bytes(derived[at].key));
    assert_ok(muckle_traffic_keys(&s.prf, &s.IATS, &key, &iv));
    expect(outputs, "IATS_key", muckle_key_bytes(&key));
    expect(outputs, "IATS_iv", muckle_key_bytes(&iv));
    assert_int_equal(values_checked, json_object_size(outputs));
    muckle_schedule_free(&s);
}

static void the_schedule_gives_every_value(void **state)
{
    json_t *root = load_json(vectors_path("schedule/vectors.json")), *cases = json_object_get(root, "cases"), *one;
    size_t at;

    (void)state;
    assert_true(json_array_size(cases) > 0);
    json_array_foreach(cases, at, one) check_case(json_object_get(one, "inputs"), json_object_get(one, "outputs"));
    json_decref(root);
}

static void start_from_files(struct node *node, const char *name, const char *peer_name, const char *const files[4])
{
    MUCKLE_BUFFER root = load_file(vectors_path(files[0]));

    *node = (struct node){ .name = name, .peer_name = peer_name, .mode = "kem" };
    node->credentials.cert = load_file(vectors_path(files[1]));
    for (size_t at = 2; at < 4 && files[at] != NULL; at++) {
        MUCKLE_BUFFER key = load_file(vectors_path(files[at]));
        muckle_put(&node->credentials.key, muckle_buffer_bytes(&key));
    }
    node_configure(node);
    node_restart(node);
    assert_ok(muckle_config_add_roots(node->config, root.data, root.len, NULL));
}

static void a_hybrid_and_a_plain_chain_complete_a_handshake(void **state)
{
    static const char *const hybrid[] = { "pki/plain/root.crt", "pki/hybrid/good.crt", "pki/hybrid/leaf-ml-kem.p8",
                                          "pki/hybrid/leaf-x25519.p8" };
    static const char *const plain[] = { "pki/hybrid/root.crt", "pki/plain/good.crt", "pki/plain/leaf-ml-kem.p8",
                                         NULL };
    MUCKLE_DEFER(node_free) struct node alice, bob;

    (void)state;
    start_from_files(&alice, "alice.example", "bob.example", hybrid);
    start_from_files(&bob, "bob.example", "alice.example", plain);
    assert_false(run_stage(&alice, &bob, NULL).peer_hybrid);
    assert_true(run_stage(&bob, &alice, NULL).peer_hybrid);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_schedule_gives_every_value),
        cmocka_unit_test(a_hybrid_and_a_plain_chain_complete_a_handshake),
    };

    vectors_path("");
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The states that alice and bob had stored after the handshakes of a vector, in each format. */
#include "support/vector.h"

#include "crypto/library.h"
#include "protocol/state.h"

struct sample {
    json_t *vector;
    struct scene s;
};

static int open_sample(void **state, const char *vector, const char *alice, const char *bob)
{
    static struct sample sample;

    sample.vector = load_json(source_path(vector));
    vector_start(&sample.s, json_object_get(sample.vector, "inputs"));
    sample.s.alice.disk = load_file(source_path(alice));
    sample.s.bob.disk = load_file(source_path(bob));
    restart_both(&sample.s);
    *state = &sample;
    return 0;
}

static int open_format_1(void **state)
{
    return open_sample(state, "tests/stored/v1/secstate/stages.json", "tests/stored/v1/secstate/alice.state",
                       "tests/stored/v1/secstate/bob.state");
}

static int open_format_2(void **state)
{
    return open_sample(state, "tests/vectors/binding-kem.json", "tests/stored/v2/secstate/alice.state",
                       "tests/stored/v2/secstate/bob.state");
}

static int open_format_3(void **state)
{
    return open_sample(state, "tests/vectors/mixing.json", "tests/stored/v3/secstate/alice.state",
                       "tests/stored/v3/secstate/bob.state");
}

static int close_sample(void **state)
{
    struct sample *sample = *state;

    scene_free(&sample->s);
    json_decref(sample->vector);
    return 0;
}

static const json_t *stage_at(const struct sample *sample, size_t index)
{
    return json_array_get(json_object_get(sample->vector, "stages"), index);
}

static void a_stored_state_continues_its_chain_with_known_certificates(void **state)
{
    struct sample *sample = *state;
    size_t bytes = 0;

    assert_true(run_stage(&sample->s.alice, &sample->s.bob, &bytes).sources & MUCKLE_SOURCE_STATE);
    assert_in_range(bytes, 1, 6000);
    restart_both(&sample->s);
    assert_both_chains_go_on(&sample->s);
}

static void a_stored_state_resumes_each_of_its_stages(void **state)
{
    struct sample *sample = *state;

    for (size_t index = 0; index < 2; index++) {
        MUCKLE_BUFFER parent = hex_member(json_object_get(stage_at(sample, index), "keys"), "stage ID");
        scene_call_between(&sample->s, &sample->s.bob, &sample->s.alice);
        assert_ok(muckle_conn_resume(sample->s.pair.i.conn, MUCKLE_RESUME_WITHOUT_QKD, parent.data));
        pair_run(&sample->s.pair);
        assert_agreed(&sample->s.pair, 1);
        assert_int_equal((muckle_conn_stage(sample->s.pair.r.conn)->inherited & MUCKLE_SOURCE_STATE) != 0, index);
    }
}

static void a_stored_state_refuses_the_key_ids_that_it_used(void **state)
{
    struct sample *sample = *state;

    for (size_t index = 0; index < 2; index++) {
        const char *id = text_member(stage_at(sample, index), "key_id");
        struct node *nodes[] = { &sample->s.alice, &sample->s.bob };

        for (size_t at = 0; at < 2; at++) {
            nodes[at]->next_key_id = id;
            scene_call_between(&sample->s, nodes[at], nodes[1 - at]);
            pair_run(&sample->s.pair);
            assert_failed(&sample->s.pair.i, MUCKLE_ERR_QKD_REUSED, id);
        }
    }
}

static void a_state_is_stored_again_as_it_was(void **state)
{
    struct sample *sample = *state;
    MUCKLE_BUFFER again = node_state_bytes(&sample->s.bob);

    assert_true(muckle_equal(muckle_buffer_bytes(&again), muckle_buffer_bytes(&sample->s.bob.disk)));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_stored_state_continues_its_chain_with_known_certificates, open_format_1,
                                        close_sample),
        cmocka_unit_test_setup_teardown(a_stored_state_resumes_each_of_its_stages, open_format_1, close_sample),
        cmocka_unit_test_setup_teardown(a_stored_state_refuses_the_key_ids_that_it_used, open_format_1, close_sample),
        cmocka_unit_test_setup_teardown(a_stored_state_continues_its_chain_with_known_certificates, open_format_2,
                                        close_sample),
        cmocka_unit_test_setup_teardown(a_stored_state_resumes_each_of_its_stages, open_format_2, close_sample),
        cmocka_unit_test_setup_teardown(a_stored_state_refuses_the_key_ids_that_it_used, open_format_2, close_sample),
        cmocka_unit_test_setup_teardown(a_state_is_stored_again_as_it_was, open_format_2, close_sample),
        cmocka_unit_test_setup_teardown(a_stored_state_resumes_each_of_its_stages, open_format_3, close_sample),
        cmocka_unit_test_setup_teardown(a_stored_state_refuses_the_key_ids_that_it_used, open_format_3, close_sample),
        cmocka_unit_test_setup_teardown(a_state_is_stored_again_as_it_was, open_format_3, close_sample),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

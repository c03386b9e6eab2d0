/* A stored state, as it is and under a right checksum. One that opens must store the same again, and be safe to use. */
#include "support/dice.h"
#include "support/scene.h"

#include "crypto/library.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bool opens(struct muckle_bytes stored)
{
    muckle_state *state = NULL;
    muckle_error err = { 0 };
    muckle_result result = muckle_state_new(&state, "alice", "bob", stored.data, stored.len, &err);

    assert_true(result == MUCKLE_OK || result == MUCKLE_ERR_STATE || result == MUCKLE_ERR_VERSION);
    assert_int_equal(result, err.code);
    muckle_state_free(state);
    return result == MUCKLE_OK;
}

static void store_and_restart(struct node *node)
{
    muckle_buffer_free(&node->disk);
    node->disk = node_state_bytes(node);
    node_restart(node);
}

/* m1 reads the chain or the newest ticket, and the used key IDs. */
static void write_m1(struct scene *s, muckle_resume how)
{
    scene_call(s);
    assert_ok(muckle_conn_resume(s->pair.i.conn, how, NULL));
    end_run(&s->pair.i);
    pair_free(&s->pair);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct scene s;
    struct muckle_hash checksum;

    dice_fix(0);
    if (s.alice.name == NULL)
        scene_start(&s, KIND_RESUMPTION);
    opens(muckle_bytes_at(data, size));

    muckle_buffer_free(&s.alice.disk);
    assert_ok(muckle_digest(&checksum, muckle_bytes_at(data, size)));
    muckle_put(&s.alice.disk, muckle_bytes_at(data, size));
    muckle_put(&s.alice.disk, muckle_hash_bytes(&checksum));
    if (!opens(muckle_buffer_bytes(&s.alice.disk)))
        return 0;
    node_restart(&s.alice);
    store_and_restart(&s.alice);
    MUCKLE_BUFFER again = node_state_bytes(&s.alice);
    assert_true(muckle_equal(muckle_buffer_bytes(&again), muckle_buffer_bytes(&s.alice.disk)));

    write_m1(&s, MUCKLE_RESUME_WITH_QKD);
    write_m1(&s, MUCKLE_RESUME_NO);
    store_and_restart(&s.alice);
    return 0;
}

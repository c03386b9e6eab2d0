/* Taking a source out of a stage, or making it worthless: by the network, and by a peer. */
#include "support/insider.h"

/* The empty state is no secret, so anyone can make its MAC. */
static void forge_state_mac(const struct hello *m1, struct muckle_buffer *body)
{
    size_t at = body->len - m1->macs.len;
    MUCKLE_PRF prf = { 0 };
    struct muckle_key key = { 0 }, mac = { 0 };

    if (m1->flags.data[0] & MUCKLE_M1_RESUMES)
        return;
    assert_ok(muckle_f(&prf, &key, MUCKLE_NO_BYTES, "state mac", MUCKLE_NO_BYTES));
    assert_ok(muckle_mac(&prf, &mac, muckle_key_bytes(&key), muckle_bytes_at(body->data, at)));
    muckle_copy(body->data + at, muckle_key_bytes(&mac));
}

static void deliver_hello(struct end *to, const struct hello *hello)
{
    MUCKLE_BUFFER body = hello_write(hello);
    uint8_t header[MUCKLE_HEADER_LEN];

    if (hello->number == 1)
        forge_state_mac(hello, &body);
    muckle_header_write(header, (unsigned)hello->number, body.len);
    deliver(to, MUCKLE_ARRAY(header));
    deliver(to, muckle_buffer_bytes(&body));
}

static struct hello hello_in(struct muckle_bytes frame)
{
    return hello_read(frame.data[0], muckle_bytes_at(frame.data + MUCKLE_HEADER_LEN, frame.len - MUCKLE_HEADER_LEN));
}

enum strip {
    STRIP_NOTHING,
    STRIP_KEY_ID,
    STRIP_QKD_FLAG,
    STRIP_CLASSICAL_KEM,
    STRIP_STATE_ID,
    STRIP_STATE_BY_FLAG
};

static void strip(const struct passing *p, void *context)
{
    static const uint8_t unknown_state[MUCKLE_STAGE_ID_LEN], base_point[32] = { 9 }, none[2];
    static const uint8_t of_a_stage_afresh[] = { 0, 0x10, 0, 1, 0, 0, 0x11, 0, 1, 0 };
    enum strip what = *(enum strip *)context;

    if (p->frame.data[0] > 2 || (p->number == 1 && what == STRIP_STATE_BY_FLAG)) {
        deliver(p->to, p->frame);
        return;
    }
    struct hello h = hello_in(p->frame);
    uint8_t flags[] = { h.flags.data[0] };
    if (what == STRIP_KEY_ID && h.number == 1) {
        h.key_id.len = 0;
        h.macs.len -= MUCKLE_HASH_LEN;
    } else if (what == STRIP_QKD_FLAG && h.number == 2) {
        flags[0] &= (uint8_t)~MUCKLE_M2_QKD_USED;
    } else if (what == STRIP_CLASSICAL_KEM) {
        h.classical_kem = h.number == 1 ? MUCKLE_ARRAY(none) : MUCKLE_NO_BYTES;
        h.classical = h.number == 1 ? MUCKLE_NO_BYTES : MUCKLE_ARRAY(base_point);
    } else if (what == STRIP_STATE_ID && h.number == 1) {
        h.state_id = MUCKLE_ARRAY(unknown_state);
    } else if (what == STRIP_STATE_BY_FLAG) {
        flags[0] |= MUCKLE_M2_AFRESH;
        h.extensions = MUCKLE_ARRAY(of_a_stage_afresh);
    }
    h.flags = MUCKLE_ARRAY(flags);
    deliver_hello(p->to, &h);
}

/* Both ends would accept each of these stages if the other had really asked for it. */
static void the_network_cannot_strip_a_source(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        for (enum strip what = STRIP_NOTHING; what <= STRIP_STATE_BY_FLAG; what++) {
            SCENE(s, kind);
            /* With a binder or a secret state, a changed m1 would not even get as far as the transcript. */
            scene_set_policies(&s, what <= STRIP_QKD_FLAG ? MUCKLE_PREFERRED : MUCKLE_OFF, MUCKLE_PREFERRED);
            if (what >= STRIP_STATE_ID)
                scene_settle(&s);
            scene_call(&s);
            struct outcome outcome = scene_attack(&s, strip, &what);
            assert_int_equal(outcome.responder_accepted, what == STRIP_NOTHING);
            if (what != STRIP_NOTHING && kind <= KIND_SIGNATURE)
                assert_refuses(&s.pair.i, MUCKLE_ERR_AUTH, "m3 from 'bob' does not decrypt");
            scene_connect(&s);
        }
    }
}

static void swapped_key_ids_are_refused_and_burn_nothing(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        MUCKLE_DEFER(scene_free) struct scene other = { .kind = kind };
        MUCKLE_DEFER(pair_free) struct pair forged = { 0 };

        scene_set_policies(&s, MUCKLE_REQUIRED,
                           MUCKLE_PREFERRED); /* or the first of the two stages would shut out the other */
        scene_twin(&other.alice, &s.alice, kind);
        scene_call(&s);
        scene_call_between(&other, &other.alice, &s.bob);
        pair_carry_flights(&s.pair, 1);
        pair_carry_flights(&other.pair, 1);
        struct hello m1[] = { hello_in(muckle_buffer_bytes(&s.pair.r.incoming)),
                              hello_in(muckle_buffer_bytes(&other.pair.r.incoming)) };
        for (size_t side = 0; side < 2; side++) {
            struct hello swapped = m1[side];
            swapped.key_id = m1[1 - side].key_id;
            pair_free(&forged);
            pair_start(&forged, &s.alice, &s.bob);
            deliver_hello(&forged.r, &swapped);
            end_run(&forged.r);
            assert_refuses(&forged.r, kind <= KIND_SIGNATURE ? MUCKLE_ERR_QKD_MISMATCH : MUCKLE_ERR_AUTH, "");
        }
        pair_run(&s.pair);
        assert_agreed(&s.pair, 1);
        pair_run(&other.pair);
        assert_agreed(&other.pair, 1);
    }
}

static void go_without_qkd(struct insider *in, struct muckle_handshake *hs)
{
    (void)in;
    muckle_key_wipe(&hs->schedule.k_q);
}

static void start_afresh(struct insider *in, struct muckle_handshake *hs)
{
    (void)in;
    muckle_key_wipe(&hs->schedule.old_SecState);
    hs->continuity.chains = (struct muckle_chains){ 0 };
    hs->continuity.uses = MUCKLE_USES_NONE;
    hs->continuity.answered = true;
}

static void a_responder_cannot_drop_a_required_source(void **state)
{
    (void)state;
    for (size_t run = 0; run < 2 * KINDS - 1; run++) { /* a resumption has no SecState to drop */
        SCENE(s, (enum kind)(run / 2));
        struct insider in = { .after_message = run % 2 ? start_afresh : go_without_qkd };

        scene_settle(&s);
        scene_call(&s);
        insider_join(&in, &s.pair.r);
        assert_false(scene_attack(&s, NULL, NULL).responder_accepted);
        assert_refuses(&s.pair.i, run % 2 ? MUCKLE_ERR_CONTINUITY : MUCKLE_ERR_QKD_POLICY, "'bob'");
    }
}

static void resuming_does_not_make_good_a_fresh_start(void **state)
{
    SCENE(s, KIND_RESUMPTION);

    (void)state;
    scene_set_policies(&s, MUCKLE_REQUIRED, MUCKLE_PREFERRED);
    node_lose_state(&s.alice);
    assert_true(run_stage(&s.alice, &s.bob, NULL).afresh);
    scene_connect(&s);
    scene_configure(&s.bob, s.kind);
    scene_call(&s);
    assert_false(scene_attack(&s, NULL, NULL).responder_accepted);
    assert_refuses(&s.pair.r, MUCKLE_ERR_RESUMPTION, "the stage started without the saved state");
}

/* The thief's m1 comes later, so its turn is good; but its state is dropped while it stalls. */
static void a_stalled_stage_cannot_bring_back_a_dropped_state(void **state)
{
    SCENE(s, KIND_KEM);
    MUCKLE_DEFER(scene_free) struct scene thief = { .kind = KIND_KEM };

    (void)state;
    run_stage(&s.alice, &s.bob, NULL);
    scene_twin(&thief.alice, &s.alice, KIND_KEM);
    run_stage(&s.alice, &s.bob, NULL);
    scene_call(&s);
    pair_carry_flights(&s.pair, 2);
    scene_call_between(&thief, &thief.alice, &s.bob);
    pair_carry_flights(&thief.pair, 4);
    pair_run(&s.pair);
    assert_agreed(&s.pair, 1);
    pair_run(&thief.pair);
    assert_refuses(&thief.pair.r, MUCKLE_ERR_SUPERSEDED, "");
    scene_connect(&s);
}

struct bad_key {
    const char *classical_kem;
    bool post_quantum;
    const char *start; /* in hex; the rest of the key stays */
};

static const struct bad_key bad_keys[] = {
    /* The points of order 1, 2, 4 and 8, and the encodings p - 1, p and p + 1. */
    { "X25519", false, "0000000000000000000000000000000000000000000000000000000000000000" },
    { "X25519", false, "0100000000000000000000000000000000000000000000000000000000000000" },
    { "X25519", false, "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800" },
    { "X25519", false, "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157" },
    { "X25519", false, "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f" },
    { "X25519", false, "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f" },
    { "X25519", false, "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f" },
    /* Off the curve; marked as infinity; and in the two hybrid forms, one of which is a valid point. */
    { "P-384", false, "04000000000000000000000000" },
    { "P-384", false, "00" },
    { "P-384", false, "06" },
    { "P-384", false, "07" },
    /* A coefficient that is not reduced. */
    { "X25519", true, "ffff" },
};

static void put_bad_key(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    const struct bad_key *bad = in->context;
    MUCKLE_BUFFER start = from_hex(bad->start);

    if (in->message > 2) {
        muckle_copy(body->data + body->len - muckle_x25519.ct_len, muckle_buffer_bytes(&start));
        return;
    }
    struct hello h = hello_read(in->message, muckle_buffer_bytes(body));
    muckle_copy(body->data + ((bad->post_quantum ? h.pq : h.classical).data - body->data), muckle_buffer_bytes(&start));
    hello_rewrite(hs, h, body);
}

/* From a peer that can make every MAC, in m1 and m2 and in the hybrid ciphertexts of m4 and m6. */
static void low_order_and_invalid_keys_are_refused(void **state)
{
    static const size_t messages[] = { 1, 2, 4, 6 };

    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        for (const struct bad_key *bad = bad_keys; bad < bad_keys + MUCKLE_COUNT(bad_keys); bad++) {
            bool long_term_too = kind == KIND_KEM && strcmp(bad->classical_kem, "X25519") == 0;
            scene_set_policies(&s, MUCKLE_REQUIRED, MUCKLE_REQUIRED);
            assert_ok(muckle_peer_set_suite(s.alice.peer, NULL, bad->classical_kem, NULL, NULL));
            assert_ok(muckle_peer_set_suite(s.bob.peer, NULL, bad->classical_kem, NULL, NULL));
            for (size_t at = 0; at < (bad->post_quantum ? 1 : long_term_too ? 4 : 2); at++) {
                struct insider in = { .message = messages[at], .edit = put_bad_key, .context = (void *)bad };
                scene_call(&s);
                insider_join(&in, sender_of(&s, in.message));
                assert_false(scene_attack(&s, NULL, NULL).responder_accepted);
                assert_refuses(receiver_of(&s, in.message), MUCKLE_ERR_MALFORMED, "is invalid");
            }
        }
        scene_connect(&s);
    }
}

static void empty_a_key(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    struct hello h = hello_read(in->message, muckle_buffer_bytes(body));

    (*(bool *)in->context ? &h.pq : &h.classical)->len = 0;
    hello_rewrite(hs, h, body);
}

static void an_empty_key_or_ciphertext_is_no_way_to_skip_a_kem(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        for (size_t run = 0; run < 4; run++) {
            bool post_quantum = run % 2;
            struct insider in = { .message = 1 + run / 2, .edit = empty_a_key, .context = &post_quantum };
            scene_call(&s);
            insider_join(&in, sender_of(&s, in.message));
            assert_false(scene_attack(&s, NULL, NULL).responder_accepted);
            assert_refuses(receiver_of(&s, in.message), MUCKLE_ERR_MALFORMED, "has 0 bytes");
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_network_cannot_strip_a_source),
        cmocka_unit_test(swapped_key_ids_are_refused_and_burn_nothing),
        cmocka_unit_test(a_responder_cannot_drop_a_required_source),
        cmocka_unit_test(resuming_does_not_make_good_a_fresh_start),
        cmocka_unit_test(a_stalled_stage_cannot_bring_back_a_dropped_state),
        cmocka_unit_test(low_order_and_invalid_keys_are_refused),
        cmocka_unit_test(an_empty_key_or_ciphertext_is_no_way_to_skip_a_kem),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* A peer that holds the keys, so that all it sends decrypts, but that breaks the rules of a stage. */
#include "support/insider.h"

static void misbehave(struct scene *s, struct insider *in, muckle_result code, const char *text)
{
    scene_call(s);
    insider_join(in, sender_of(s, in->message));
    scene_run(s, NULL, NULL);
    assert_true(in->edited);
    assert_false(end_accepted(receiver_of(s, in->message)));
    assert_int_equal(receiver_of(s, in->message)->saves, 0);
    assert_refuses(receiver_of(s, in->message), code, text);
    pair_free(&s->pair);
}

static void flip_from_end(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    (void)hs;
    body->data[body->len - *(size_t *)in->context] ^= 0x80;
}

static void a_wrong_mac_under_the_right_encryption_is_refused(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        for (size_t message = 1; message <= kind_messages[kind]; message++) {
            bool is_mac = mode_of(kind)->steps[message - 1].content == &muckle_finished;
            for (size_t back = 1; is_mac && back <= MUCKLE_HASH_LEN; back++) {
                struct insider in = { .message = message, .edit = flip_from_end, .context = &back };
                misbehave(&s, &in, MUCKLE_ERR_AUTH, "the MAC in m");
            }
        }
        scene_connect(&s);
    }
}

static void either_wrong_signature_is_refused(void **state)
{
    SCENE(s, KIND_SIGNATURE);

    (void)state;
    for (size_t run = 0; run < 4; run++) {
        size_t back = run % 2 ? 40 : muckle_ed25519.sig_len + muckle_ml_dsa_44.sig_len;
        struct insider in = { .message = run / 2 ? 7 : 4, .edit = flip_from_end, .context = &back };
        misbehave(&s, &in, MUCKLE_ERR_AUTH, run % 2 ? "Ed25519 signature is wrong" : "ML-DSA-44 signature is wrong");
    }
}

/* Spoils one MAC of m1 or m2, counted from the end, and leaves the binder behind it right. */
static void spoil_hello_mac(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    size_t back = *(size_t *)in->context;
    struct muckle_key binder = { 0 };

    body->data[body->len - 1 - back * MUCKLE_HASH_LEN] ^= 1;
    if (back == 0)
        return;
    body->len -= MUCKLE_HASH_LEN;
    assert_ok(muckle_binder(hs, 0, muckle_buffer_bytes(body), &binder));
    muckle_put(body, muckle_key_bytes(&binder));
}

static void a_forged_m1_costs_no_kme_request_and_no_public_key_work(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        scene_settle(&s);
        for (size_t back = 0; back < (kind == KIND_PSK ? 3U : 2U); back++) {
            struct insider in = { .message = 1, .edit = spoil_hello_mac, .context = &back };
            unsigned fetched = s.bob.keys_fetched;
            scene_call(&s);
            insider_join(&in, &s.pair.i);
            s.pair.r.stop_at = MUCKLE_NEED_WORK;
            pair_run(&s.pair);
            assert_refuses(&s.pair.r, back == 0 ? MUCKLE_ERR_QKD_MISMATCH : MUCKLE_ERR_AUTH, "");
            assert_int_equal(s.bob.keys_fetched - fetched, back == 0);
            assert_int_equal((muckle_conn_status(s.pair.r.conn) & MUCKLE_PROVEN) != 0, back == 0);
        }
        size_t last = 0;
        struct insider in = { .message = 2, .edit = spoil_hello_mac, .context = &last };
        if (kind >= KIND_PSK)
            misbehave(&s, &in, MUCKLE_ERR_AUTH, "or m2 was changed");
    }
}

static void the_binder_covers_both_sae_ids(void **state)
{
    (void)state;
    for (int own = 0; own < 2; own++) {
        SCENE(s, KIND_KEM);
        assert_ok(muckle_peer_set_qkd(s.bob.peer, MUCKLE_REQUIRED, own ? "eve" : "bob", own ? "alice" : "eve", NULL));
        scene_call(&s);
        pair_run(&s.pair);
        assert_refuses(&s.pair.r, MUCKLE_ERR_QKD_MISMATCH, "SAE IDs");
    }
}

static void resize(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    int change = *(int *)in->context;

    (void)hs;
    if (change > 0)
        muckle_put_int(body, 0, 1);
    else
        body->len = change < 0 ? body->len - 1 : 0;
}

static void a_message_that_is_empty_short_or_long_is_refused(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        for (size_t message = 1; message <= kind_messages[kind]; message++) {
            for (int change = -1; change <= 1; change++) {
                struct insider in = { .message = message, .edit = resize, .context = &change };
                misbehave(&s, &in, MUCKLE_ERR_MALFORMED, "is malformed");
            }
        }
    }
}

static void say(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    (void)hs;
    muckle_buffer_free(body);
    *body = from_hex(in->context);
}

#define DIGEST "000102030405060708090a0b0c0d0e0f000102030405060708090a0b0c0d0e0f000102030405060708090a0b0c0d0e0f"

static void a_certificate_message_must_hold_a_real_chain(void **state)
{
    static const struct {
        const char *hex;
        muckle_result code;
    } cases[] = {
        { "00", MUCKLE_ERR_MALFORMED },                                         /* no certificate */
        { "050000013000000130000001300000013000000130", MUCKLE_ERR_MALFORMED }, /* five */
        { "01000000", MUCKLE_ERR_MALFORMED },                                   /* an empty one */
        { "0101" DIGEST, MUCKLE_ERR_MALFORMED },                                /* a digest that nobody named */
        { "0102" DIGEST, MUCKLE_ERR_MALFORMED },                                /* an unknown sort of entry */
        { "010000023000", MUCKLE_ERR_CERTIFICATE },
    };
    SCENE(s, KIND_KEM);

    (void)state;
    for (size_t at = 0; at < MUCKLE_COUNT(cases); at++) {
        struct insider in = { .message = 5, .edit = say, .context = (void *)cases[at].hex };
        misbehave(&s, &in, cases[at].code, "");
    }
}

static void send_chain(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    const struct muckle_identity *identity = in->context;

    body->len = 0;
    if (hs->role == MUCKLE_RESPONDER)
        muckle_put_int(body, 0, 3); /* no extensions, and none known */
    muckle_put_int(body, 1, 1);
    muckle_put_int(body, 0, 1);
    muckle_put_sized(body, muckle_cert_der(identity->chain.certs[0]), 2);
}

static void a_certificate_for_the_other_mode_is_refused(void **state)
{
    (void)state;
    for (enum kind kind = KIND_KEM; kind <= KIND_SIGNATURE; kind++) {
        SCENE(s, kind);
        SCENE(other, kind == KIND_KEM ? KIND_SIGNATURE : KIND_KEM);
        unsigned other_mode = kind == KIND_KEM ? MUCKLE_MODE_SIGNATURE : MUCKLE_MODE_KEM;
        struct insider in = { .message = 3, .edit = send_chain, .context = other.bob.config->identities[other_mode] };
        misbehave(&s, &in, MUCKLE_ERR_CERTIFICATE, "cannot be used in mode");
    }
}

/* As when one certificate carries the names of both. */
static void a_nodes_own_certificate_is_refused(void **state)
{
    SCENE(s, KIND_KEM);

    (void)state;
    muckle_identity_free(&s.alice.config->identities[MUCKLE_MODE_KEM]);
    s.alice.config->identities[MUCKLE_MODE_KEM] = muckle_identity_hold(s.bob.config->identities[MUCKLE_MODE_KEM]);
    scene_call(&s);
    pair_run(&s.pair);
    assert_refuses(&s.pair.i, MUCKLE_ERR_WRONG_PEER, "own certificate");
}

static void add_extensions(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    MUCKLE_BUFFER extensions = from_hex(in->context), rest = { 0 };

    if (hs->at < 2) {
        struct hello h = hello_read(hs->at + 1, muckle_buffer_bytes(body));
        muckle_put(&rest, h.extensions);
        muckle_put(&rest, muckle_buffer_bytes(&extensions));
        h.extensions = muckle_buffer_bytes(&rest);
        hello_rewrite(hs, h, body);
    } else if (hs->at == 2) {
        muckle_put(&rest, muckle_bytes_at(body->data + 2, body->len - 2));
        body->len = 0;
        muckle_put_sized(body, muckle_buffer_bytes(&extensions), 2);
        muckle_put(body, muckle_buffer_bytes(&rest));
    }
}

static void unknown_extensions_are_skipped_end_to_end(void **state)
{
    static char two[] = "00010000ffff0003abcdef", cut_short[] = "00010005abcdef";

    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        struct insider i = { .edit = add_extensions, .context = two }, r = i;

        scene_settle(&s);
        scene_connect(&s);
        size_t plain = s.pair.bytes;
        scene_call(&s);
        insider_join(&i, &s.pair.i);
        insider_join(&r, &s.pair.r);
        pair_run(&s.pair);
        assert_agreed(&s.pair, 1);
        assert_int_equal(s.pair.bytes, plain + 3 * strlen(two) / 2);
        for (size_t message = 1; message <= 3; message++) {
            struct insider in = { .message = message, .edit = add_extensions, .context = cut_short };
            misbehave(&s, &in, MUCKLE_ERR_MALFORMED, "is malformed");
        }
    }
}

struct field_case {
    size_t message, field;
    const char *hex;
    muckle_result code;
};
#define FIELD(name) offsetof(struct hello, name)

static void set_field(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    const struct field_case *c = in->context;
    struct hello h = hello_read(c->message, muckle_buffer_bytes(body));
    MUCKLE_BUFFER value = from_hex(c->hex);

    *(struct muckle_bytes *)((char *)&h + c->field) = muckle_buffer_bytes(&value);
    hello_rewrite(hs, h, body);
}

static void bad_fields_under_right_macs_are_refused(void **state)
{
    static const struct field_case cases[] = {
        { 1, FIELD(version), "02", MUCKLE_ERR_VERSION },
        { 1, FIELD(mode), "00", MUCKLE_ERR_SUITE },
        { 1, FIELD(mode), "ff", MUCKLE_ERR_SUITE },
        { 1, FIELD(kem), "0000", MUCKLE_ERR_SUITE },
        { 1, FIELD(kem), "0001", MUCKLE_ERR_SUITE }, /* X25519 in the post-quantum place */
        { 1, FIELD(classical_kem), "0000", MUCKLE_ERR_MALFORMED },
        { 1, FIELD(aead), "00", MUCKLE_ERR_SUITE },
        { 1, FIELD(flags), "10", MUCKLE_ERR_MALFORMED },
        { 1, FIELD(flags), "04", MUCKLE_ERR_MALFORMED }, /* resuming in mode kem */
        { 1, FIELD(name), "", MUCKLE_ERR_MALFORMED },
        { 1, FIELD(name), "616c69636500", MUCKLE_ERR_MALFORMED },
        { 1, FIELD(name), "2e2e2f61", MUCKLE_ERR_MALFORMED },
        { 1, FIELD(purpose), "610a62", MUCKLE_ERR_MALFORMED },
        { 1, FIELD(key_id), "", MUCKLE_ERR_MALFORMED },
        { 1, FIELD(key_id), "2e2e0a737461747573", MUCKLE_ERR_MALFORMED },
        { 1, FIELD(known), DIGEST DIGEST DIGEST DIGEST DIGEST DIGEST DIGEST DIGEST DIGEST, MUCKLE_ERR_MALFORMED },
        { 2, FIELD(flags), "05", MUCKLE_ERR_MALFORMED },
    };
    SCENE(s, KIND_KEM);

    (void)state;
    for (const struct field_case *c = cases; c < cases + MUCKLE_COUNT(cases); c++) {
        struct insider in = { .message = c->message, .edit = set_field, .context = (void *)c };
        misbehave(&s, &in, c->code, "");
    }
}

static void a_later_stage_under_another_name_or_certificate_is_fatal(void **state)
{
    static const struct field_case carol = { 1, FIELD(name), "6361726f6c", MUCKLE_ERR_WRONG_PEER };

    (void)state;
    for (size_t run = 0; run < KINDS + 2; run++) {
        SCENE(s, run < KINDS ? (enum kind)run : KIND_KEM);
        MUCKLE_DEFER(node_free) struct node third;
        struct insider in = { .message = 1, .edit = set_field, .context = (void *)&carol };
        muckle_peer *peer = NULL;

        scene_node(&third, "carol", "bob", KIND_KEM);
        if (run >= KINDS)
            in = (struct insider){ .message = run == KINDS ? 3 : 5,
                                   .edit = send_chain,
                                   .context = third.config->identities[MUCKLE_MODE_KEM] };
        scene_configure(&s.bob, s.kind);
        assert_ok(muckle_config_add_peer(s.bob.config, "carol", &peer, NULL));
        assert_ok(muckle_peer_set_modes(peer, s.bob.mode, NULL));
        assert_ok(muckle_peer_set_qkd(peer, MUCKLE_OFF, NULL, NULL, NULL));
        assert_ok(muckle_peer_set_psk(peer, s.bob.peer->psk.data, s.bob.peer->psk.len, NULL));
        scene_connect(&s);
        insider_join(&in, sender_of(&s, in.message));
        assert_ok(muckle_conn_rekey(s.pair.i.conn));
        pair_run(&s.pair);
        assert_refuses(receiver_of(&s, in.message), MUCKLE_ERR_WRONG_PEER, "'carol'");
        assert_int_equal(muckle_conn_stage(s.pair.r.conn)->number, 1);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_wrong_mac_under_the_right_encryption_is_refused),
        cmocka_unit_test(either_wrong_signature_is_refused),
        cmocka_unit_test(a_forged_m1_costs_no_kme_request_and_no_public_key_work),
        cmocka_unit_test(the_binder_covers_both_sae_ids),
        cmocka_unit_test(a_message_that_is_empty_short_or_long_is_refused),
        cmocka_unit_test(a_certificate_message_must_hold_a_real_chain),
        cmocka_unit_test(a_certificate_for_the_other_mode_is_refused),
        cmocka_unit_test(a_nodes_own_certificate_is_refused),
        cmocka_unit_test(unknown_extensions_are_skipped_end_to_end),
        cmocka_unit_test(bad_fields_under_right_macs_are_refused),
        cmocka_unit_test(a_later_stage_under_another_name_or_certificate_is_fatal),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

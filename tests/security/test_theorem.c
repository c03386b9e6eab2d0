/* The paper's theorem, executed: one secret that the adversary lacks keeps the keys from it, and keeps it out. */
#include "support/insider.h"

#include "crypto/library.h"
#include "protocol/impostor.h"

#define IN(kind) (1U << (kind))
#define FULL_STAGES (IN(KIND_KEM) | IN(KIND_SIGNATURE) | IN(KIND_PSK))
#define ALL_KINDS (FULL_STAGES | IN(KIND_RESUMPTION))
#define AT(member) offsetof(struct muckle_schedule, member)

struct source {
    size_t offset;     /* of its key in the schedule */
    size_t start, len; /* of its bytes in that key */
    unsigned kinds;
};

static const struct source sources[] = {
    { AT(ss_c), 0, 32, ALL_KINDS },
    { AT(ss_pq), 0, 32, ALL_KINDS },
    { AT(k_q), 0, 32, ALL_KINDS },
    { AT(old_SecState), 0, 48, FULL_STAGES },
    { AT(ss_I), 0, 32, IN(KIND_KEM) },
    { AT(ss_I), 32, 32, IN(KIND_KEM) },
    { AT(ss_R), 0, 32, IN(KIND_KEM) },
    { AT(ss_R), 32, 32, IN(KIND_KEM) },
    { AT(bound_PSK), 0, 48, IN(KIND_PSK) | IN(KIND_RESUMPTION) },
};
static const size_t outputs[] = { AT(IATS), AT(RATS), AT(EMS), AT(SecState), AT(RMS) };

static struct muckle_key *key_at(struct muckle_schedule *s, size_t offset)
{
    return (struct muckle_key *)((char *)s + offset);
}

static bool same(const struct muckle_key *a, const struct muckle_key *b)
{
    return muckle_equal(muckle_key_bytes(a), muckle_key_bytes(b));
}

/* What an eavesdropper derives from the real transcript and from the sources that it has put in `s`. */
static void derive(struct muckle_schedule *s, enum kind kind, const struct tape *tape)
{
    for (size_t at = 0; at < tape->count; at++) {
        const struct muckle_step *step = &mode_of(kind)->steps[at];
        assert_ok(muckle_transcript_add(&s->transcript, muckle_buffer_bytes(&tape->frames[at])));
        if (step->then != NULL)
            assert_ok(step->then(s));
    }
    muckle_prf_free(&s->prf);
    muckle_transcript_free(&s->transcript);
}

static void assert_reads(struct end *from, const struct muckle_key *secret)
{
    MUCKLE_DEFER(muckle_direction_free) struct muckle_direction direction = { 0 };
    MUCKLE_BUFFER partial = { 0 }, plain = { 0 };
    MUCKLE_PRF prf = { 0 };
    unsigned kind = 0;

    end_send(from, "secret");
    MUCKLE_BUFFER record = end_output(from);
    struct muckle_reader wire = muckle_reader_of(muckle_buffer_bytes(&record));
    assert_ok(muckle_direction_start(&direction, &prf, MUCKLE_AES_256_GCM, secret));
    assert_ok(muckle_record_read(&direction, &wire, &partial, &kind, &plain, NULL));
    assert_true(muckle_equal(muckle_buffer_bytes(&plain), muckle_text("secret")));
}

/* So the outputs below are the keys really in use. */
static void assert_broken(struct scene *s, const struct muckle_schedule *derived)
{
    uint8_t exported[32], guessed[32];

    assert_reads(&s->pair.i, &derived->IATS);
    assert_reads(&s->pair.r, &derived->RATS);
    assert_ok(muckle_conn_export(s->pair.r.conn, "label", NULL, 0, exported, sizeof exported));
    assert_ok(muckle_export(&derived->EMS, muckle_text("label"), MUCKLE_NO_BYTES, guessed, sizeof guessed));
    assert_memory_equal(exported, guessed, sizeof guessed);
    assert_int_equal(same(&derived->SecState, &s->alice.state->chains.outbound), s->kind != KIND_RESUMPTION);
}

/* The transcript is held fixed, since in a second run it would differ and so change the keys by itself. */
static void every_byte_of_every_source_changes_every_key(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        TAPE tape = { 0 };
        struct insider in = { 0 };
        struct muckle_schedule known = { 0 };

        scene_settle(&s);
        scene_call(&s);
        insider_join(&in, &s.pair.i);
        scene_run(&s, tape_record, &tape);
        for (const struct source *source = sources; source < sources + MUCKLE_COUNT(sources); source++)
            *key_at(&known, source->offset) = *key_at(&in.keys, source->offset);
        struct muckle_schedule right = known;
        derive(&right, kind, &tape);
        assert_broken(&s, &right);

        for (const struct source *source = sources; source < sources + MUCKLE_COUNT(sources); source++) {
            for (size_t byte = 0; (source->kinds & IN(kind)) && byte < source->len; byte++) {
                struct muckle_schedule wrong = known;
                key_at(&wrong, source->offset)->bytes[source->start + byte] ^= 1;
                derive(&wrong, kind, &tape);
                for (size_t at = 0; at < MUCKLE_COUNT(outputs); at++)
                    assert_false(same(key_at(&wrong, outputs[at]), key_at(&right, outputs[at])));
            }
        }
    }
}

static void two_stages_share_no_secret(void **state)
{
    static const size_t fresh[] = { AT(ss_c), AT(ss_pq), AT(k_q), AT(IATS), AT(RATS), AT(EMS), AT(SecState), AT(RMS) };

    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        struct insider in = { 0 };

        scene_call(&s);
        insider_join(&in, &s.pair.r);
        pair_run(&s.pair);
        struct muckle_schedule first = in.keys;
        assert_ok(muckle_conn_rekey(s.pair.i.conn));
        pair_run(&s.pair);
        assert_agreed(&s.pair, 2);
        for (size_t a = 0; a < MUCKLE_COUNT(fresh); a++) {
            for (size_t b = 0; b < MUCKLE_COUNT(fresh); b++) {
                assert_false(same(key_at(&first, fresh[a]), key_at(&in.keys, fresh[b])));
                assert_int_equal(same(key_at(&first, fresh[a]), key_at(&first, fresh[b])), a == b);
            }
        }
        struct muckle_key both_chains = { 0 };
        MUCKLE_PRF prf = { 0 };
        assert_ok(muckle_f(&prf, &both_chains, muckle_key_bytes(&first.SecState), "both chains",
                           muckle_key_bytes(&s.bob.state->chains.outbound)));
        assert_int_equal(same(&in.keys.old_SecState, &both_chains), kind != KIND_RESUMPTION);
        assert_broken(&s, &in.keys);
    }
}

enum lack {
    NOTHING,
    POST_QUANTUM_KEY,
    CLASSICAL_KEY,
    QKD_KEY,
    SECSTATE,
    PSK_OR_RMS,
    LACKS
};
static const unsigned lacked_in[LACKS] = {
    [NOTHING] = ALL_KINDS,
    [POST_QUANTUM_KEY] = IN(KIND_KEM) | IN(KIND_SIGNATURE),
    [CLASSICAL_KEY] = IN(KIND_KEM) | IN(KIND_SIGNATURE),
    [QKD_KEY] = ALL_KINDS,
    [SECSTATE] = FULL_STAGES,
    [PSK_OR_RMS] = IN(KIND_PSK) | IN(KIND_RESUMPTION),
};

static void take_away(struct node *impostor, enum lack lack)
{
    static const char other_psk[] = "not the PSK, but just as long as it";

    if (lack == POST_QUANTUM_KEY || lack == CLASSICAL_KEY) {
        size_t half = lack == CLASSICAL_KEY ? MUCKLE_CLASSICAL : MUCKLE_POST_QUANTUM;
        assert_ok(muckle_impostor_lose_key(impostor->config, half, NULL));
    } else if (lack == QKD_KEY) {
        impostor->kme_lies = true;
    } else if (lack == SECSTATE) {
        node_lose_state(impostor);
        assert_ok(muckle_peer_set_continuity(impostor->peer, MUCKLE_PREFERRED, NULL));
    } else if (lack == PSK_OR_RMS) {
        assert_ok(muckle_peer_set_psk(impostor->peer, other_psk, strlen(other_psk), NULL));
        for (struct muckle_ticket *ticket = impostor->state->tickets; ticket != NULL; ticket = ticket->older)
            ticket->RMS.bytes[0] ^= 1;
    }
}

/* As if it had got past the MACs of m1 and m2, which are there to save work and not to authenticate. */
static void forget_after_m2(struct insider *in, struct muckle_handshake *hs)
{
    enum lack lack = *(const enum lack *)in->context;
    size_t offset = lack == QKD_KEY ? AT(k_q) : lack == SECSTATE ? AT(old_SecState) : AT(bound_PSK);

    if (hs->at == 2 && lack >= QKD_KEY)
        key_at(&hs->schedule, offset)->bytes[0] ^= 1;
}

static void impersonate(enum kind kind, bool as_initiator, enum lack lack, bool determined)
{
    SCENE(s, kind);
    MUCKLE_DEFER(node_free) struct node impostor;
    struct end *victim = as_initiator ? &s.pair.r : &s.pair.i, *own = as_initiator ? &s.pair.i : &s.pair.r;

    scene_settle(&s);
    scene_twin(&impostor, as_initiator ? &s.alice : &s.bob, kind);
    if (!determined || lack < QKD_KEY)
        take_away(&impostor, lack);
    scene_call_between(&s, as_initiator ? &impostor : &s.alice, as_initiator ? &s.bob : &impostor);
    struct insider in = { .after_message = forget_after_m2, .context = &lack, .credulous_of = victim->node };
    if (determined)
        insider_join(&in, own);

    MUCKLE_BUFFER before = node_state_bytes(victim->node);
    pair_run(&s.pair);
    if (lack == NOTHING) {
        assert_agreed(&s.pair, 1);
        return;
    }
    MUCKLE_BUFFER after = node_state_bytes(victim->node);
    assert_false(end_accepted(victim));
    assert_non_null(muckle_conn_error(victim->conn));
    assert_true(muckle_equal(muckle_buffer_bytes(&before), muckle_buffer_bytes(&after)));
    if (determined)
        assert_refuses(victim, MUCKLE_ERR_AUTH, "authentication failed");
    scene_connect(&s);
}

static void impersonate_in_every_way(bool determined)
{
    FOR_EACH_KIND (kind) {
        for (enum lack lack = 0; lack < LACKS; lack++) {
            if (lacked_in[lack] & IN(kind)) {
                impersonate(kind, true, lack, determined);
                impersonate(kind, false, lack, determined);
            }
        }
    }
}

static void an_impostor_needs_every_secret(void **state)
{
    (void)state;
    impersonate_in_every_way(false);
}

/* The real code often gives up by itself. This one never does, so the refusal is the honest end's own. */
static void an_impostor_that_checks_nothing_is_refused_too(void **state)
{
    (void)state;
    impersonate_in_every_way(true);
}

static void a_secret_of_zeros_is_refused(void **state)
{
    static const uint8_t zeros[MUCKLE_QKD_KEY_LEN];
    SCENE(s, KIND_PSK);
    muckle_error err;

    (void)state;
    assert_int_equal(muckle_peer_set_psk(s.alice.peer, zeros, sizeof zeros, &err), MUCKLE_ERR_CONFIG);
    assert_contains(err.text, "all zeros");
    for (int at_responder = 0; at_responder < 2; at_responder++) {
        struct end *end = at_responder ? &s.pair.r : &s.pair.i;
        s.alice.next_key_id = "00000000-0000-4000-8000-000000000001";
        scene_call(&s);
        end->stop_at = MUCKLE_NEED_QKD_KEY;
        pair_run(&s.pair);
        muckle_conn_set_qkd_key(end->conn, s.alice.next_key_id, zeros);
        assert_refuses(end, MUCKLE_ERR_QKD, "all zeros");
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_byte_of_every_source_changes_every_key),
        cmocka_unit_test(two_stages_share_no_secret),
        cmocka_unit_test(an_impostor_needs_every_secret),
        cmocka_unit_test(an_impostor_that_checks_nothing_is_refused_too),
        cmocka_unit_test(a_secret_of_zeros_is_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

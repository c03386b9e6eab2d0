#include "lab/measure/pair.h"

#include <inttypes.h>
#include <stdio.h>

#include "ca/dates.h"
#include "crypto/library.h"
#include "lab/exchange.h"
#include "protocol/config.h"

muckle_result muckle_bench_cas_make(struct muckle_bench_cas *cas, bool plain, muckle_error *err)
{
    struct muckle_subject subject = { .name = "Lab root", .dates = muckle_days_from_now(30), .plain = plain };

    cas->dates = subject.dates;
    cas->plain = plain;
    MUCKLE_TRY(muckle_make_ca(&cas->root, NULL, &subject, err));
    subject.name = "Lab CA";
    return muckle_make_ca(&cas->intermediate, &cas->root, &subject, err);
}

muckle_result muckle_bench_cas_issue(const struct muckle_bench_cas *cas, struct muckle_credentials *node,
                                     const char *name, const char *algorithm, muckle_error *err)
{
    return muckle_make_node(node, &cas->intermediate,
                            &(struct muckle_subject){ name, cas->dates, algorithm, cas->plain }, err);
}

void muckle_bench_cas_free(struct muckle_bench_cas *cas)
{
    muckle_credentials_free(&cas->root);
    muckle_credentials_free(&cas->intermediate);
}

static muckle_result configure(struct muckle_testbed_node *node, const struct muckle_bench_cas *cas,
                               const struct muckle_lab *lab, const char *algorithm, struct muckle_bytes psk,
                               muckle_error *err)
{
    MUCKLE_CREDENTIALS own = { 0 };
    muckle_peer *peer = NULL;

    MUCKLE_TRY(muckle_config_new(&node->config, node->name, err));
    MUCKLE_TRY(muckle_config_add_peer(node->config, node->peer_name, &peer, err));
    MUCKLE_TRY(muckle_peer_set_modes(peer, muckle_lab_modes[lab->mode], err));
    MUCKLE_TRY(muckle_peer_set_suite(peer, lab->kem, lab->classical_kem, NULL, err));
    MUCKLE_TRY(muckle_peer_set_qkd(peer, MUCKLE_REQUIRED, node->name, node->peer_name, err));
    if (lab->mode == MUCKLE_LAB_PSK)
        return muckle_peer_set_psk(peer, psk.data, psk.len, err);
    MUCKLE_TRY(muckle_bench_cas_issue(cas, &own, node->name, algorithm, err));
    MUCKLE_TRY(muckle_config_add_identity(node->config, own.cert.data, own.cert.len, own.key.data, own.key.len, err));
    return muckle_config_add_roots(node->config, cas->root.cert.data, cas->root.cert.len, err);
}

muckle_result muckle_bench_pair_open(struct muckle_testbed *pair, const struct muckle_bench_cas *cas,
                                     const struct muckle_lab *lab, muckle_error *err)
{
    MUCKLE_WIPED struct muckle_key psk = { .len = MUCKLE_PSK_MIN };

    pair->alice.name = pair->bob.peer_name = "alice";
    pair->bob.name = pair->alice.peer_name = "bob";
    MUCKLE_TRY(muckle_explain(err, muckle_random(psk.bytes, psk.len)));
    MUCKLE_TRY(configure(&pair->alice, cas, lab, lab->keys[MUCKLE_LAB_ALICE], muckle_key_bytes(&psk), err));
    MUCKLE_TRY(configure(&pair->bob, cas, lab, lab->keys[MUCKLE_LAB_BOB], muckle_key_bytes(&psk), err));
    return muckle_testbed_forget(pair, err);
}

struct end {
    muckle_conn *conn;
    const struct muckle_testbed_node *node;
    const muckle_qkd_key *key;
};

static muckle_result answer(const struct end *end, muckle_need need)
{
    if (need == MUCKLE_NEED_QKD_KEY)
        return muckle_conn_set_qkd_key(end->conn, end->key->id, end->key->bytes);
    return muckle_testbed_answer(end->node, end->conn, need);
}

/* Lets an end do all that it can with the other's output. */
static muckle_result take_turn(const struct end *end, muckle_conn *other, size_t *carried)
{
    for (size_t len, used = 1; used > 0; *carried += used) {
        for (muckle_need need; (need = muckle_conn_need(end->conn)) != MUCKLE_NEED_NOTHING;)
            MUCKLE_TRY(answer(end, need));
        const uint8_t *output = muckle_conn_output(other, &len);
        MUCKLE_TRY(muckle_conn_receive(end->conn, output, len, &used));
        muckle_conn_output_taken(other, used);
    }
    return MUCKLE_OK;
}

static muckle_result shake_hands(struct end *alice, struct end *bob, struct muckle_bench_stage *stage,
                                 muckle_error *err)
{
    muckle_result result = MUCKLE_OK;
    size_t carried = 0, before;

    MUCKLE_TRY(muckle_conn_initiate(&alice->conn, alice->node->config, alice->node->peer_name, NULL, err));
    MUCKLE_TRY(muckle_conn_respond(&bob->conn, bob->node->config, err));
    do {
        before = carried;
        if ((result = take_turn(alice, bob->conn, &carried)) == MUCKLE_OK)
            result = take_turn(bob, alice->conn, &carried);
    } while (result == MUCKLE_OK && carried > before);
    MUCKLE_TRY(muckle_bench_stage_check(stage, alice->conn, bob->conn, err));
    stage->bytes = carried;
    return muckle_explain(err, result);
}

static muckle_result make_qkd_key(muckle_qkd_key *key)
{
    static uint32_t drawn;

    snprintf(key->id, sizeof key->id, "%08" PRIx32 "-0000-4000-8000-000000000000", ++drawn);
    return muckle_random(key->bytes, sizeof key->bytes);
}

muckle_result muckle_bench_pair_run(struct muckle_testbed *pair, bool full, struct muckle_bench_stage *stage,
                                    muckle_error *err)
{
    MUCKLE_DEFER(muckle_qkd_key_wipe) muckle_qkd_key key;

    MUCKLE_TRY(muckle_explain(err, make_qkd_key(&key)));
    if (full) {
        MUCKLE_TRY(muckle_testbed_forget(pair, err));
        muckle_trust_empty_cache(pair->alice.config->trust);
        muckle_trust_empty_cache(pair->bob.config->trust);
    }
    struct end alice = { NULL, &pair->alice, &key }, bob = { NULL, &pair->bob, &key };
    struct muckle_cost start = muckle_meter_start();
    muckle_result result = shake_hands(&alice, &bob, stage, err);
    muckle_conn_free(alice.conn);
    muckle_conn_free(bob.conn);
    stage->cost = muckle_meter_stop(start);
    return result;
}

muckle_result muckle_bench_stage_check(struct muckle_bench_stage *stage, const muckle_conn *initiator,
                                       const muckle_conn *responder, muckle_error *err)
{
    const muckle_stage *i = muckle_conn_stage(initiator), *r = muckle_conn_stage(responder);

    MUCKLE_TRY(muckle_exchange_check(initiator, responder, err));
    if (i == NULL || r == NULL || memcmp(i->id, r->id, sizeof i->id) != 0 || !(i->sources & MUCKLE_SOURCE_QKD))
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "the two ends did not accept the same keys");
    stage->round_trips = 0;
    for (size_t at = 1; at < i->message_count; at++)
        stage->round_trips += i->messages[at - 1].from_initiator && !i->messages[at].from_initiator;
    return MUCKLE_OK;
}

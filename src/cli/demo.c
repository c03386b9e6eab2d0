#include <stdio.h>

#include "base/text.h"
#include "cli/cli.h"
#include "cli/demo_draw.h"
#include "crypto/hash.h"

#define FINGERPRINT_LEN 8

/* An exported key that serves nothing else, so it gives no other key away. */
static muckle_result fingerprint(char hex[2 * FINGERPRINT_LEN + 1], const muckle_conn *conn, muckle_error *err)
{
    uint8_t bytes[FINGERPRINT_LEN];

    MUCKLE_TRY(muckle_explain(err, muckle_conn_export(conn, "muckle demo fingerprint", NULL, 0, bytes, sizeof bytes)));
    muckle_hex(hex, MUCKLE_ARRAY(bytes));
    return MUCKLE_OK;
}

static muckle_result show_stage(const struct muckle_testbed *bed, const char *heading, muckle_resume resume,
                                bool with_messages, muckle_error *err)
{
    MUCKLE_EXCHANGE x = { .initiator.node = &bed->alice, .responder.node = &bed->bob, .resume = resume };
    char alice[2 * FINGERPRINT_LEN + 1], bob[sizeof alice];

    muckle_demo_draw_heading(heading);
    MUCKLE_TRY(muckle_exchange_run(&x, err));
    MUCKLE_TRY(muckle_exchange_check(x.initiator.conn, x.responder.conn, err));
    MUCKLE_TRY(fingerprint(alice, x.initiator.conn, err));
    MUCKLE_TRY(fingerprint(bob, x.responder.conn, err));
    if (strcmp(alice, bob) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "the two ends hold different keys: %s and %s", alice, bob);
    if (with_messages)
        muckle_demo_draw_messages(muckle_conn_stage(x.initiator.conn));
    muckle_demo_draw_outcome(&x, alice, bob);
    return MUCKLE_OK;
}

/* The impostor calls, so that the refusal is alice's own. With no state at either end, he lacks just the one secret. */
static muckle_result show_impostor(struct muckle_testbed *bed, enum muckle_exchange_access access, const char *story,
                                   muckle_error *err)
{
    static const muckle_result causes[] = {
        [MUCKLE_HAS_QKD_KEY] = MUCKLE_ERR_AUTH,
        [MUCKLE_GUESSES_QKD_KEY] = MUCKLE_ERR_QKD_MISMATCH,
        [MUCKLE_OMITS_QKD_KEY] = MUCKLE_ERR_QKD_POLICY,
    };

    MUCKLE_TRY(muckle_testbed_forget(bed, err));
    struct muckle_testbed_node impostor = bed->bob;
    if (access != MUCKLE_GUESSES_QKD_KEY)
        impostor.config = access == MUCKLE_HAS_QKD_KEY ? bed->impostor : bed->lax_bob;
    MUCKLE_EXCHANGE x = { .initiator = { .node = &impostor, .access = access }, .responder.node = &bed->alice };

    MUCKLE_TRY(muckle_exchange_run(&x, err));
    const muckle_error *refusal = muckle_conn_error(x.responder.conn);
    if (refusal == NULL)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "alice accepted an impostor who %s", story);
    if (refusal->from_peer || refusal->code != causes[access])
        return muckle_fail(err, refusal->code, "the impostor's stage failed for another reason: %s", refusal->text);
    muckle_demo_draw_refusal(story, refusal->text);
    return MUCKLE_OK;
}

static muckle_result fingerprint_served(char hex[2 * FINGERPRINT_LEN + 1], muckle_qkd_key *key, muckle_error *err)
{
    struct muckle_hash hash;
    muckle_result result = muckle_digest(&hash, MUCKLE_ARRAY(key->bytes));

    muckle_wipe(key->bytes, sizeof key->bytes);
    MUCKLE_TRY(muckle_explain(err, result));
    muckle_hex(hex, muckle_bytes_at(hash.bytes, FINGERPRINT_LEN));
    return MUCKLE_OK;
}

static muckle_result show_routers(const struct muckle_testbed *bed, muckle_error *err)
{
    MUCKLE_EXCHANGE x = { .initiator.node = &bed->alice, .responder.node = &bed->bob };
    char drawn[2 * FINGERPRINT_LEN + 1], fetched[sizeof drawn];
    struct muckle_routers_outcome outcome = { 0 };

    muckle_demo_draw_heading("5. Two routers ask alice and bob for a key, in place of their KMEs");
    MUCKLE_TRY(muckle_exchange_run(&x, err));
    MUCKLE_TRY(muckle_exchange_drain(&x, err));
    MUCKLE_TRY(muckle_routers_run(bed->routers, x.initiator.conn, x.responder.conn, &outcome, err));
    MUCKLE_TRY(fingerprint_served(drawn, &outcome.drawn, err));
    MUCKLE_TRY(fingerprint_served(fetched, &outcome.fetched, err));
    if (strcmp(drawn, fetched) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "the routers hold different keys: %s and %s", drawn, fetched);
    muckle_demo_draw_routers(&outcome, drawn, fetched);
    return MUCKLE_OK;
}

/* The attacker has bob's own secrets too, so network a alone stands in his way. */
static muckle_result show_two_networks(struct muckle_lab lab, muckle_error *err)
{
    MUCKLE_TESTBED bed = { 0 };

    lab.networks = 2;
    lab.key_service = false;
    MUCKLE_TRY(muckle_testbed_open(&bed, lab, err));
    MUCKLE_TRY(show_stage(&bed, "6. Two QKD networks, a and b, and an attacker controls network b", MUCKLE_RESUME_NO,
                          false, err));
    MUCKLE_TRY(show_impostor(&bed, MUCKLE_GUESSES_QKD_KEY,
                             "has network b's key and all of bob's own secrets, and guesses network a's key", err));
    return show_impostor(&bed, MUCKLE_OMITS_QKD_KEY, "has the same, and leaves network a out", err);
}

static muckle_result demo(const struct muckle_lab *lab, muckle_error *err)
{
    bool psk = lab->mode == MUCKLE_LAB_PSK;
    MUCKLE_TESTBED bed = { 0 };
    char first[100] = "1. First contact, with a pre-shared key (PSK)";

    MUCKLE_TRY(muckle_testbed_open(&bed, *lab, err));
    muckle_demo_draw_network(lab);
    if (!psk)
        snprintf(first, sizeof first, "1. First contact, with hybrid certificates for %s", lab->keys[MUCKLE_LAB_BOB]);
    MUCKLE_TRY(show_stage(&bed, first, MUCKLE_RESUME_NO, true, err));
    MUCKLE_TRY(show_stage(&bed,
                          psk ? "2. A later stage" : "2. A later stage: the peer is known, so no certificate travels",
                          MUCKLE_RESUME_NO, false, err));
    MUCKLE_TRY(show_stage(&bed, "3. A resumption, which draws no QKD key", MUCKLE_RESUME_WITHOUT_QKD, false, err));
    muckle_demo_draw_heading("4. Two impostors connect to alice in bob's name");
    MUCKLE_TRY(show_impostor(&bed, MUCKLE_HAS_QKD_KEY,
                             psk ? "has the QKD key, but not the PSK"
                                 : "has the QKD key and bob's certificate, but not his private key",
                             err));
    MUCKLE_TRY(show_impostor(&bed, MUCKLE_GUESSES_QKD_KEY,
                             psk ? "has the PSK, but not the QKD key" : "has bob's private key, but not the QKD key",
                             err));
    MUCKLE_TRY(show_routers(&bed, err));
    return show_two_networks(*lab, err);
}

static int run(const struct muckle_command_line *cmdline)
{
    struct muckle_lab lab = { .relays = 1, .key_service = true };
    const struct muckle_option options[] = {
        { "mode", "MODE", "Muckle# (default), Muckle+ or Muckle", .choice = &lab.mode, .choices = muckle_lab_modes },
        { "kem", "NAME", MUCKLE_KEM_HELP, .text = &lab.kem },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (muckle_lab_complete(&lab, &err) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "%s", err.text);
    return muckle_finish_command(cmdline, demo(&lab, &err), &err);
}

const struct muckle_command muckle_demo_command = {
    .name = "demo",
    .run = run,
    .summary = "run a whole exchange on loopback, and explain it",
    .details = "It makes two nodes and a simulated QKD network, and runs three stages (key exchanges) over real "
               "sockets. Then it refuses two impostors, gives a key to two routers, and mixes the keys of two QKD "
               "networks while an attacker controls one of them. It leaves nothing running or on disk. For a test "
               "network that you can keep, use 'muckle lab'.",
};

#include "engine/link/keyring.h"

#include <stdio.h>

#include "crypto/library.h"

bool muckle_keyring_take_report(struct muckle_keyring *keyring, struct muckle_bytes report)
{
    struct muckle_report read;

    muckle_buffer_free(&keyring->report);
    muckle_put(&keyring->report, report);
    muckle_read_report(&read, muckle_buffer_bytes(&keyring->report));
    keyring->gist.is_sound = read.output_count > 0 && read.trouble[0] == '\0' && read.held.time != 0;
    keyring->gist.lacks_a_place = read.lacks_a_place;
    keyring->gist.may_ask_to_dial = true;
    keyring->gist.wishes = read.wishes;
    muckle_alarm_ring(keyring->news);
    return !keyring->report.failed;
}

void muckle_keyring_report(const struct muckle_keyring *keyring, struct muckle_report *report)
{
    const struct muckle_peer_settings *peer = keyring->remote->settings;

    muckle_read_report(report, muckle_buffer_bytes(&keyring->report));
    if (report->output_count == 0 && peer != NULL &&
        muckle_node_now(keyring->remote->node) < keyring->newest.time + peer->max_key_age)
        report->held = keyring->newest;
}

static void say(struct muckle_keyring *keyring, enum muckle_say type, uint64_t number, struct muckle_bytes rest)
{
    MUCKLE_BUFFER body = { 0 };

    muckle_put_sized(&body, muckle_text(keyring->remote->name), 1);
    muckle_put_int(&body, number, 8);
    muckle_put(&body, rest);
    muckle_keeper_client_say(keyring->client, type, &body);
}

void muckle_keyring_begin(struct muckle_keyring *keyring, const muckle_stage *stage, uint64_t time)
{
    struct muckle_key_facts *facts = &keyring->newest;

    *facts = (struct muckle_key_facts){ time, .sources = stage->sources, .peer_not_after = stage->peer_not_after };
    memcpy(facts->id, stage->id, sizeof facts->id);
    snprintf(facts->mode, sizeof facts->mode, "%s", stage->mode);
    snprintf(facts->kem, sizeof facts->kem, "%s", stage->kem);
    keyring->checks = (struct muckle_checks){ 0 };
    memset(keyring->exported, 0, sizeof keyring->exported);
    memset(keyring->offered, 0, sizeof keyring->offered);
    muckle_buffer_free(&keyring->offers);
    muckle_keyring_take_wish(keyring);
    say(keyring, MUCKLE_SAY_BIND, keyring->bind = ++keyring->request, muckle_bytes_at(facts, sizeof *facts));
}

static muckle_result derive(struct muckle_keyring *keyring, const struct muckle_output_report *output,
                            const muckle_conn *conn, uint8_t key[MUCKLE_OUTPUT_KEY_LEN])
{
    struct muckle_bytes context = output->offers ? MUCKLE_NO_BYTES : output->context;

    if (output->check_label[0] != '\0') {
        MUCKLE_TRY(muckle_conn_export(conn, output->check_label, context.data, context.len,
                                      keyring->checks.values[output->check_number], MUCKLE_OUTPUT_CHECK_LEN));
        keyring->checks.given[output->check_number] = true;
    }
    return muckle_conn_export(conn, output->label, context.data, context.len, key, MUCKLE_OUTPUT_KEY_LEN);
}

/* Empty if the peer has made none. */
static struct muckle_bytes offer_for(const struct muckle_keyring *keyring, uint64_t number)
{
    struct muckle_reader offers = muckle_reader_of(muckle_buffer_bytes(&keyring->offers));

    while (offers.left > 0 && !offers.failed) {
        uint64_t its_number = muckle_read_int(&offers, 1);
        struct muckle_bytes offer = muckle_read_sized(&offers, 1);
        if (its_number == number)
            return offer;
    }
    return MUCKLE_NO_BYTES;
}

void muckle_keyring_hear_offer(struct muckle_keyring *keyring, unsigned number, struct muckle_bytes offer)
{
    if (number >= MUCKLE_OUTPUT_KINDS_MAX || offer.len == 0 || offer_for(keyring, number).len > 0)
        return;
    muckle_put_int(&keyring->offers, number, 1);
    muckle_put_sized(&keyring->offers, muckle_bytes_at(offer.data, muckle_min(offer.len, MUCKLE_OUTPUT_OFFER_MAX)), 1);
}

int muckle_keyring_take_offer(struct muckle_keyring *keyring, struct muckle_bytes *offer)
{
    struct muckle_report report;

    muckle_keyring_report(keyring, &report);
    for (size_t i = 0; i < report.output_count && report.bound == keyring->request; i++) {
        const struct muckle_output_report *output = &report.outputs[i];
        if (output->offers && output->wants_key && !keyring->offered[output->kind]) {
            keyring->offered[output->kind] = true;
            *offer = output->context;
            return (int)output->check_number;
        }
    }
    return -1;
}

static void export_to(struct muckle_keyring *keyring, const struct muckle_output_report *output,
                      const muckle_conn *conn, struct muckle_bytes offer)
{
    uint8_t body[1 + MUCKLE_OUTPUT_KEY_LEN + MUCKLE_OUTPUT_OFFER_MAX] = { (uint8_t)output->kind };

    keyring->exported[output->kind] = true;
    muckle_copy(body + 1 + MUCKLE_OUTPUT_KEY_LEN, offer);
    if (derive(keyring, output, conn, body + 1) == MUCKLE_OK)
        say(keyring, MUCKLE_SAY_INSTALL, keyring->bind, muckle_bytes_at(body, 1 + MUCKLE_OUTPUT_KEY_LEN + offer.len));
    else
        muckle_keyring_withdraw(keyring);
    muckle_wipe(body, sizeof body);
}

bool muckle_keyring_export(struct muckle_keyring *keyring, const muckle_conn *conn, bool peer_reported)
{
    struct muckle_report report;

    muckle_keyring_report(keyring, &report);
    keyring->awaits_offer = false;
    for (size_t i = 0; i < report.output_count && report.bound == keyring->request; i++) {
        const struct muckle_output_report *output = &report.outputs[i];
        struct muckle_bytes offer = output->offers ? offer_for(keyring, output->check_number) : MUCKLE_NO_BYTES;
        if (!output->wants_key || keyring->exported[output->kind])
            continue;
        /* An offer comes before its sender's report, or not at all. A withdrawal may have taken our own back. */
        if (output->offers && output->context.len > 0 && offer.len == 0 && !peer_reported)
            keyring->awaits_offer = true;
        else
            export_to(keyring, output, conn, offer);
    }
    return report.done == keyring->request;
}

void muckle_keyring_agree(struct muckle_keyring *keyring)
{
    say(keyring, MUCKLE_SAY_ACTIVATE, ++keyring->request, MUCKLE_NO_BYTES);
}

muckle_result muckle_keyring_result(const struct muckle_keyring *keyring, muckle_error *err)
{
    struct muckle_report report;

    muckle_keyring_report(keyring, &report);
    if (report.done != keyring->request)
        return MUCKLE_ERR_BUSY;
    return report.failure[0] == '\0' ? MUCKLE_OK : muckle_fail(err, MUCKLE_ERR_IO, "%s", report.failure);
}

muckle_result muckle_keyring_compare(const struct muckle_keyring *keyring, const struct muckle_checks *theirs,
                                     muckle_error *err)
{
    const struct muckle_checks *ours = &keyring->checks;
    struct muckle_report report;

    muckle_keyring_report(keyring, &report);
    for (size_t i = 0; i < report.output_count; i++) {
        const struct muckle_output_report *output = &report.outputs[i];
        size_t n = output->check_number;
        if (output->check_label[0] != '\0' && ours->given[n] && theirs->given[n] &&
            !muckle_equal(MUCKLE_ARRAY(ours->values[n]), MUCKLE_ARRAY(theirs->values[n])))
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s", output->mismatch);
    }
    return MUCKLE_OK;
}

void muckle_keyring_withdraw(struct muckle_keyring *keyring)
{
    keyring->newest.time = 0;
    say(keyring, MUCKLE_SAY_WITHDRAW, ++keyring->request, MUCKLE_NO_BYTES);
}

bool muckle_keyring_has_changed(const struct muckle_keyring *keyring)
{
    return keyring->changed_by == keyring->client->readings;
}

bool muckle_keyring_lacks_a_place(const struct muckle_keyring *keyring)
{
    return keyring->gist.lacks_a_place;
}

bool muckle_keyring_take_wish(struct muckle_keyring *keyring)
{
    uint64_t taken = keyring->wishes;

    keyring->wishes = keyring->gist.wishes;
    return keyring->wishes != taken;
}

int muckle_keyring_take_dial_request(struct muckle_keyring *keyring)
{
    struct muckle_report report;

    if (!keyring->gist.may_ask_to_dial)
        return -1;
    muckle_keyring_report(keyring, &report);
    for (size_t i = 0; i < report.output_count; i++) {
        const struct muckle_output_report *output = &report.outputs[i];
        if (keyring->dial_requests[output->kind] != output->dial_requests) {
            keyring->dial_requests[output->kind] = output->dial_requests;
            return (int)output->check_number;
        }
    }
    keyring->gist.may_ask_to_dial = false;
    return -1;
}

void muckle_keyring_hear_dial_request(struct muckle_keyring *keyring, unsigned number)
{
    /* A peer's requests must not pile up before a keeper that is slow. */
    if (keyring->client->keeper.out.len < MUCKLE_CHUNK)
        say(keyring, MUCKLE_SAY_DIAL_REQUEST, number, MUCKLE_NO_BYTES);
}

muckle_result muckle_keyring_health(const struct muckle_keyring *keyring, muckle_error *err)
{
    struct muckle_report report;

    if (muckle_keeper_client_is_silent(keyring->client))
        return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "the keeper, the daemon's second process, does not answer");
    if (keyring->gist.is_sound && keyring->newest.time != 0)
        return MUCKLE_OK;
    muckle_keyring_report(keyring, &report);
    if (report.trouble[0] != '\0')
        return muckle_fail(err, MUCKLE_ERR_IO, "%s", report.trouble);
    return report.held.time != 0 && keyring->newest.time != 0
               ? MUCKLE_OK
               : muckle_fail(err, MUCKLE_ERR_IO, "the key was withdrawn");
}

struct muckle_keyring *muckle_keyring_new(struct muckle_remote *remote, struct muckle_keeper_client *client,
                                          struct muckle_alarm *news)
{
    struct muckle_keyring *keyring = muckle_alloc(sizeof *keyring);

    if (keyring != NULL)
        *keyring = (struct muckle_keyring){ .remote = remote, .client = client, .news = news };
    return keyring;
}

void muckle_keyring_free(struct muckle_keyring *keyring)
{
    if (keyring == NULL)
        return;
    muckle_buffer_free(&keyring->report);
    muckle_buffer_free(&keyring->offers);
    muckle_release(keyring, sizeof *keyring);
}

#include "engine/link/keyring.h"

#include <stdio.h>

#include "crypto/library.h"

#define EACH_SLOT(slot, keyring)                          \
    for (size_t i = 0; i < muckle_output_kind_count; i++) \
        if (((slot) = (keyring)->slots[i]) != NULL)

static const struct muckle_peer_settings *wanted_peer(const struct muckle_keyring *keyring)
{
    return keyring->closing ? NULL : keyring->remote->settings;
}

static bool is_wanted(const struct muckle_keyring *keyring, size_t i)
{
    return muckle_output_place(muckle_output_kinds[i], wanted_peer(keyring)) != NULL;
}

/* An output that we come to gets its slot only when the one that we leave has lost its key: the two may overlap. */
static void run_slot(struct muckle_keyring *keyring, size_t i)
{
    struct muckle_slot **slot = &keyring->slots[i];

    if (*slot != NULL)
        muckle_slot_run(*slot);
    if (*slot != NULL && muckle_slot_ended(*slot)) {
        keyring->left_a_key |= keyring->closing && (*slot)->state != MUCKLE_SLOT_EMPTY;
        if ((*slot)->state == MUCKLE_SLOT_EMPTY && keyring->outputs->emptied != NULL)
            keyring->outputs->emptied(keyring->outputs->owner, (*slot)->output);
        keyring->past_lapses += (*slot)->output->lapses;
        muckle_slot_free(*slot);
        *slot = NULL;
    }
    if (*slot != NULL || !is_wanted(keyring, i))
        return;
    *slot =
        muckle_slot_new(muckle_output_kinds[i], keyring->outputs, keyring->remote, keyring->alarm, &keyring->failure);
    if (*slot != NULL)
        muckle_slot_run(*slot);
    else
        muckle_alarm_by(keyring->alarm, muckle_node_now(keyring->remote->node) + MUCKLE_SECOND);
}

static void run(void *owner)
{
    struct muckle_keyring *keyring = owner;

    for (size_t i = 0; i < muckle_output_kind_count; i++)
        run_slot(keyring, i);
    muckle_alarm_ring(keyring->news);
}

void muckle_keyring_begin(struct muckle_keyring *keyring, const muckle_stage *stage, uint64_t time)
{
    struct muckle_key_facts *facts = &keyring->newest;
    struct muckle_slot *slot;

    *facts = (struct muckle_key_facts){ time, .sources = stage->sources, .peer_not_after = stage->peer_not_after };
    memcpy(facts->id, stage->id, sizeof facts->id);
    snprintf(facts->mode, sizeof facts->mode, "%s", stage->mode);
    snprintf(facts->kem, sizeof facts->kem, "%s", stage->kem);
    muckle_note_clear(&keyring->failure);
    keyring->checks = (struct muckle_checks){ 0 };
    memset(keyring->exported, 0, sizeof keyring->exported);
    EACH_SLOT (slot, keyring)
        muckle_slot_key_clear(&slot->next);
}

static muckle_result derive(struct muckle_keyring *keyring, const struct muckle_output_kind *kind,
                            const muckle_conn *conn, struct muckle_slot_key *key)
{
    const struct muckle_buffer *context = &key->context;

    MUCKLE_TRY(muckle_buffer_result(context));
    if (kind->check_label != NULL) {
        MUCKLE_TRY(muckle_conn_export(conn, kind->check_label, context->data, context->len,
                                      keyring->checks.values[kind->check_number], MUCKLE_OUTPUT_CHECK_LEN));
        keyring->checks.given[kind->check_number] = true;
    }
    MUCKLE_TRY(muckle_conn_export(conn, kind->label, context->data, context->len, key->bytes, sizeof key->bytes));
    key->facts = keyring->newest;
    return MUCKLE_OK;
}

static bool export_to(struct muckle_keyring *keyring, struct muckle_slot *slot, const muckle_conn *conn)
{
    muckle_error err = { 0 };

    if (slot == NULL || slot->leaving)
        return false;
    const struct muckle_output_kind *kind = slot->output->kind;
    if (kind->bind != NULL && !kind->bind(slot->output, &slot->next.context, &err))
        return false;
    if (err.code != MUCKLE_OK || muckle_explain(&err, derive(keyring, kind, conn, &slot->next)) != MUCKLE_OK) {
        muckle_slot_key_clear(&slot->next);
        muckle_slot_fail(slot, &err);
    }
    muckle_alarm_ring(keyring->alarm);
    return true;
}

bool muckle_keyring_export(struct muckle_keyring *keyring, const muckle_conn *conn)
{
    bool all = true;

    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        if (!keyring->exported[i])
            keyring->exported[i] =
                keyring->newest.time == 0 || !is_wanted(keyring, i) || export_to(keyring, keyring->slots[i], conn);
        all &= keyring->exported[i];
    }
    return all;
}

static bool has_newest(const struct muckle_keyring *keyring, const struct muckle_slot *slot)
{
    return slot->kept.facts.time != 0 && memcmp(slot->kept.facts.id, keyring->newest.id, MUCKLE_STAGE_ID_LEN) == 0;
}

void muckle_keyring_agree(struct muckle_keyring *keyring)
{
    struct muckle_slot *slot;

    EACH_SLOT (slot, keyring)
        slot->kept.agreed |= has_newest(keyring, slot);
    muckle_alarm_ring(keyring->alarm);
}

muckle_result muckle_keyring_result(const struct muckle_keyring *keyring, muckle_error *err)
{
    const struct muckle_slot *slot;
    bool whole = keyring->newest.time != 0;

    EACH_SLOT (slot, keyring) {
        if (muckle_slot_busy(slot))
            return MUCKLE_ERR_BUSY;
        whole &= slot->leaving || has_newest(keyring, slot);
    }
    if (keyring->failure.code != MUCKLE_OK)
        return muckle_note_recall(&keyring->failure, err);
    return whole ? MUCKLE_OK : muckle_fail(err, MUCKLE_ERR_IO, "the key was withdrawn before each output had it");
}

muckle_result muckle_keyring_compare(const struct muckle_keyring *keyring, const struct muckle_checks *theirs,
                                     muckle_error *err)
{
    const struct muckle_checks *ours = &keyring->checks;

    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        const struct muckle_output_kind *kind = muckle_output_kinds[i];
        size_t n = kind->check_number;
        if (kind->check_label != NULL && ours->given[n] && theirs->given[n] &&
            !muckle_equal(MUCKLE_ARRAY(ours->values[n]), MUCKLE_ARRAY(theirs->values[n])))
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s", kind->mismatch);
    }
    return MUCKLE_OK;
}

void muckle_keyring_withdraw(struct muckle_keyring *keyring)
{
    struct muckle_slot *slot;

    keyring->newest.time = 0;
    EACH_SLOT (slot, keyring)
        muckle_slot_withdraw(slot);
    muckle_alarm_ring(keyring->alarm);
}

bool muckle_keyring_reconfigure(struct muckle_keyring *keyring)
{
    bool changed = false;

    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        struct muckle_slot *slot = keyring->slots[i];
        if (slot == NULL || slot->leaving) {
            changed |= is_wanted(keyring, i);
        } else if (!muckle_output_is_same(slot->output, muckle_node_settings(keyring->remote->node),
                                          wanted_peer(keyring))) {
            changed = slot->leaving = true;
            muckle_slot_withdraw(slot);
        }
    }
    muckle_alarm_ring(keyring->alarm);
    return changed;
}

void muckle_keyring_close(struct muckle_keyring *keyring)
{
    keyring->closing = true;
    muckle_keyring_reconfigure(keyring);
    muckle_keyring_withdraw(keyring);
}

bool muckle_keyring_closed(const struct muckle_keyring *keyring)
{
    for (size_t i = 0; i < muckle_output_kind_count; i++)
        if (keyring->slots[i] != NULL)
            return false;
    return true;
}

bool muckle_keyring_lacks_a_place(const struct muckle_keyring *keyring)
{
    const struct muckle_slot *slot;

    EACH_SLOT (slot, keyring)
        if (!slot->leaving && (slot->output->reading == MUCKLE_ABSENT || slot->output->reading == MUCKLE_UNREADABLE))
            return true;
    return false;
}

bool muckle_keyring_take_wish(struct muckle_keyring *keyring)
{
    struct muckle_slot *slot;
    bool wish = false;

    EACH_SLOT (slot, keyring) {
        wish |= slot->wants_stage;
        slot->wants_stage = false;
    }
    return wish;
}

int muckle_keyring_take_call(struct muckle_keyring *keyring)
{
    struct muckle_slot *slot;

    EACH_SLOT (slot, keyring) {
        if (slot->output->calls_peer) {
            slot->output->calls_peer = false;
            return slot->output->kind->check_number;
        }
    }
    return -1;
}

void muckle_keyring_hear_call(struct muckle_keyring *keyring, unsigned number)
{
    struct muckle_slot *slot;

    EACH_SLOT (slot, keyring)
        slot->output->called |= slot->output->kind->check_label != NULL && slot->output->kind->check_number == number;
    muckle_alarm_ring(keyring->alarm);
}

/* A peer with no outputs has a key age too: that of the stage which its forwards resume from. */
static const struct muckle_key_facts *newest_if_young(const struct muckle_keyring *keyring)
{
    const struct muckle_peer_settings *peer = wanted_peer(keyring);
    uint64_t time = keyring->newest.time;

    if (peer == NULL || time == 0 || muckle_node_now(keyring->remote->node) >= time + peer->max_key_age)
        return NULL;
    return &keyring->newest;
}

const struct muckle_key_facts *muckle_keyring_held(const struct muckle_keyring *keyring)
{
    const struct muckle_key_facts *oldest = NULL;
    const struct muckle_slot *slot;
    bool lacking = false, overdue = false;

    EACH_SLOT (slot, keyring) {
        const struct muckle_key_facts *held = muckle_slot_held(slot);
        lacking |= held == NULL;
        overdue |= held != NULL && slot->doomed;
        if (held != NULL && (oldest == NULL || held->time < oldest->time))
            oldest = held;
    }
    if (oldest == NULL && !lacking)
        return newest_if_young(keyring);
    return lacking && !overdue ? NULL : oldest;
}

muckle_result muckle_keyring_health(const struct muckle_keyring *keyring, muckle_error *err)
{
    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        const struct muckle_slot *slot = keyring->slots[i];
        const char *trouble = slot != NULL ? muckle_slot_trouble(slot) : is_wanted(keyring, i) ? "out of memory" : NULL;
        if (trouble != NULL)
            return muckle_fail(err, MUCKLE_ERR_IO, "%s: %s", muckle_output_kinds[i]->title, trouble);
    }
    return muckle_keyring_held(keyring) != NULL ? MUCKLE_OK : muckle_fail(err, MUCKLE_ERR_IO, "the key was withdrawn");
}

uint64_t muckle_keyring_lapses(const struct muckle_keyring *keyring)
{
    const struct muckle_slot *slot;
    uint64_t lapses = keyring->past_lapses;

    EACH_SLOT (slot, keyring)
        lapses += slot->output->lapses;
    return lapses;
}

struct muckle_keyring *muckle_keyring_new(struct muckle_remote *remote, struct muckle_outputs *outputs,
                                          struct muckle_alarm *news)
{
    struct muckle_keyring *keyring = muckle_alloc(sizeof *keyring);

    if (keyring == NULL || (keyring->alarm = muckle_alarm_new(remote->node->loop, run, keyring)) == NULL) {
        muckle_release(keyring, sizeof *keyring);
        return NULL;
    }
    keyring->remote = remote;
    keyring->outputs = outputs;
    keyring->news = news;
    muckle_alarm_ring(keyring->alarm);
    return keyring;
}

void muckle_keyring_free(struct muckle_keyring *keyring)
{
    if (keyring == NULL)
        return;
    for (size_t i = 0; i < muckle_output_kind_count; i++)
        muckle_slot_free(keyring->slots[i]);
    muckle_note_clear(&keyring->failure);
    muckle_alarm_free(keyring->alarm);
    muckle_release(keyring, sizeof *keyring);
}

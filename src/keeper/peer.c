#include "keeper/peer.h"

#include <stdlib.h>

#include "crypto/library.h"
#include "keeper/fence/fence.h"

#define EACH_SLOT(slot, peer)                             \
    for (size_t i = 0; i < muckle_output_kind_count; i++) \
        if (((slot) = (peer)->slots[i]) != NULL)

static bool is_wanted(const struct muckle_keeper_peer *peer, size_t i)
{
    return muckle_output_place(muckle_output_kinds[i], peer->settings) != NULL;
}

static void end_slot(struct muckle_keeper_peer *peer, size_t i)
{
    struct muckle_slot *slot = peer->slots[i];

    peer->left_a_key |= slot->state != MUCKLE_SLOT_EMPTY;
    if (slot->state == MUCKLE_SLOT_EMPTY && peer->outputs->emptied != NULL)
        peer->outputs->emptied(peer->outputs->owner, slot->output);
    peer->past_lapses += slot->output->lapses;
    muckle_slot_free(slot);
    peer->slots[i] = NULL;
}

/* A new output gets its slot only when the one that we leave has lost its key, since the two may overlap. */
static void fill_slot(struct muckle_keeper_peer *peer, size_t i)
{
    if (peer->slots[i] != NULL || !is_wanted(peer, i))
        return;
    peer->slots[i] = muckle_slot_new(
        muckle_output_new(muckle_output_kinds[i], peer->outputs, peer->node, peer->settings, peer->alarm), &peer->news);
    muckle_alarm_by(peer->alarm, peer->slots[i] != NULL ? 0 : muckle_now(peer->outputs->loop) + MUCKLE_SECOND);
}

static enum muckle_intake_step bind_context(struct muckle_slot *slot)
{
    const struct muckle_output_kind *kind = slot->output->kind;
    muckle_error err = { 0 };

    if (slot->leaving || (kind->bind != NULL && !kind->bind(slot->output, &slot->next.context, &err)))
        return MUCKLE_WANTS_CONTEXT;
    if (err.code == MUCKLE_OK && muckle_fence_failure(slot->output) != NULL)
        muckle_error_set(&err, MUCKLE_ERR_CONFIG, "%s", muckle_fence_failure(slot->output));
    if (err.code == MUCKLE_OK && muckle_explain(&err, muckle_buffer_result(&slot->next.context)) == MUCKLE_OK)
        return MUCKLE_WANTS_KEY;
    muckle_slot_key_clear(&slot->next);
    muckle_slot_fail(slot, &err);
    return MUCKLE_WANTS_NOTHING;
}

void muckle_keeper_peer_run(struct muckle_keeper_peer *peer)
{
    struct muckle_slot *slot;
    bool busy = false;

    EACH_SLOT (slot, peer) {
        muckle_slot_run(slot);
        if (peer->steps[i] == MUCKLE_WANTS_CONTEXT)
            peer->steps[i] = bind_context(slot);
        peer->dial_requests[i] += slot->output->asks_peer_to_dial;
        peer->news.wishes += slot->output->worn;
        slot->output->asks_peer_to_dial = slot->output->worn = false;
        busy |= muckle_slot_busy(slot);
        if (muckle_slot_ended(slot))
            end_slot(peer, i);
    }
    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        fill_slot(peer, i);
        busy |= peer->steps[i] != MUCKLE_WANTS_NOTHING;
    }
    if (!busy)
        peer->done = peer->heard;
}

void muckle_keeper_peer_withdraw(struct muckle_keeper_peer *peer)
{
    struct muckle_slot *slot;

    peer->stage.time = 0;
    memset(peer->steps, 0, sizeof peer->steps);
    EACH_SLOT (slot, peer)
        muckle_slot_withdraw(slot);
    muckle_alarm_ring(peer->alarm);
}

bool muckle_keeper_peer_changes(const struct muckle_keeper_peer *peer, const struct muckle_node_settings *node,
                                const struct muckle_peer_settings *settings)
{
    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        const struct muckle_output now = { .kind = muckle_output_kinds[i], .node = peer->node, .peer = peer->settings };
        if (is_wanted(peer, i) ? !muckle_output_is_same(&now, node, settings)
                               : muckle_output_place(now.kind, settings) != NULL)
            return true;
    }
    return false;
}

void muckle_keeper_peer_configure(struct muckle_keeper_peer *peer, const struct muckle_node_settings *node,
                                  const struct muckle_peer_settings *settings)
{
    struct muckle_slot *slot;

    if (muckle_keeper_peer_changes(peer, node, settings))
        muckle_keeper_peer_withdraw(peer);
    peer->node = node;
    peer->settings = settings;
    peer->left_a_key = false;
    EACH_SLOT (slot, peer) {
        if (!slot->leaving && muckle_output_is_same(slot->output, node, settings)) {
            slot->node = node;
            slot->peer = settings;
        } else if (!slot->leaving) {
            muckle_slot_leave(slot);
        }
    }
    for (size_t i = 0; i < muckle_output_kind_count; i++)
        fill_slot(peer, i);
    muckle_alarm_ring(peer->alarm);
}

bool muckle_keeper_peer_uses(const struct muckle_keeper_peer *peer, const struct muckle_node_settings *node)
{
    const struct muckle_slot *slot;

    EACH_SLOT (slot, peer)
        if (slot->output->node == node)
            return true;
    return false;
}

static bool has_newest(const struct muckle_keeper_peer *peer, const struct muckle_slot *slot)
{
    return slot->kept.facts.time != 0 && memcmp(slot->kept.facts.id, peer->stage.id, MUCKLE_STAGE_ID_LEN) == 0;
}

/* The engine may say that a key is older than it is, but never younger. */
static void begin_stage(struct muckle_keeper_peer *peer, struct muckle_bytes facts)
{
    uint64_t now = muckle_now(peer->outputs->loop);
    struct muckle_slot *slot;

    muckle_copy(&peer->stage, facts);
    peer->stage.time = peer->stage.time > now ? now : peer->stage.time + (peer->stage.time == 0);
    peer->stage.mode[sizeof peer->stage.mode - 1] = peer->stage.kem[sizeof peer->stage.kem - 1] = '\0';
    free(peer->news.failure);
    peer->news.failure = NULL;
    EACH_SLOT (slot, peer)
        muckle_slot_key_clear(&slot->next);
    for (size_t i = 0; i < muckle_output_kind_count; i++)
        peer->steps[i] = is_wanted(peer, i) ? MUCKLE_WANTS_CONTEXT : MUCKLE_WANTS_NOTHING;
}

/* A key that is no longer wanted has crossed a withdrawal on its way. */
static void take_key(struct muckle_keeper_peer *peer, size_t kind, struct muckle_bytes key, struct muckle_bytes offer)
{
    if (peer->steps[kind] != MUCKLE_WANTS_KEY)
        return;
    peer->steps[kind] = MUCKLE_WANTS_NOTHING;
    peer->slots[kind]->next.facts = peer->stage;
    muckle_copy(peer->slots[kind]->next.bytes, key);
    if (muckle_output_kinds[kind]->hear_offer != NULL)
        muckle_output_kinds[kind]->hear_offer(peer->slots[kind]->output, offer);
}

bool muckle_keeper_peer_hear(struct muckle_keeper_peer *peer, enum muckle_say type, struct muckle_reader *body)
{
    uint64_t number = muckle_read_int(body, 8);
    struct muckle_bytes facts = muckle_read(body, type == MUCKLE_SAY_BIND ? sizeof peer->stage : 0);
    size_t kind = muckle_read_int(body, type == MUCKLE_SAY_INSTALL ? 1 : 0);
    struct muckle_bytes key = muckle_read(body, type == MUCKLE_SAY_INSTALL ? MUCKLE_OUTPUT_KEY_LEN : 0);
    struct muckle_bytes offer = muckle_read(body, type == MUCKLE_SAY_INSTALL ? body->left : 0);
    struct muckle_slot *slot;

    if (!muckle_read_all(body) || kind >= muckle_output_kind_count)
        return false;
    switch (type) {
    case MUCKLE_SAY_BIND:
        peer->bound = peer->heard = number;
        begin_stage(peer, facts);
        break;
    case MUCKLE_SAY_INSTALL:
        if (number == peer->bound)
            take_key(peer, kind, key, offer);
        break;
    case MUCKLE_SAY_ACTIVATE:
        peer->heard = number;
        EACH_SLOT (slot, peer)
            slot->kept.agreed |= has_newest(peer, slot);
        break;
    case MUCKLE_SAY_WITHDRAW:
        peer->heard = number;
        muckle_keeper_peer_withdraw(peer);
        break;
    default:
        EACH_SLOT (slot, peer)
            slot->output->asked_to_dial |=
                slot->output->kind->check_label != NULL && slot->output->kind->check_number == number;
    }
    muckle_alarm_ring(peer->alarm);
    return true;
}

static const char *holding_of(const struct muckle_slot *slot)
{
    enum muckle_reading reading = slot->output->reading;

    if (reading == MUCKLE_UNREADABLE)
        return "unknown";
    if (muckle_slot_held(slot) != NULL)
        return "key";
    if (reading == MUCKLE_CHANGED)
        return "other";
    if (reading == MUCKLE_ABSENT)
        return "absent";
    return slot->state == MUCKLE_SLOT_EMPTY ? "withdrawn" : "unknown";
}

static struct muckle_output_report describe(const struct muckle_keeper_peer *peer, size_t i)
{
    static const char *const fences[] = {
        [MUCKLE_FENCE_OFF] = "off",   [MUCKLE_FENCE_CLOSED] = "closed", [MUCKLE_FENCE_OPENING] = "closed",
        [MUCKLE_FENCE_OPEN] = "open", [MUCKLE_FENCE_FAILED] = "failed",
    };
    const struct muckle_slot *slot = peer->slots[i];
    const struct muckle_output *output = slot->output;
    const struct muckle_output_kind *kind = output->kind;

    return (struct muckle_output_report){
        .name = kind->name,
        .place = muckle_output_place(kind, output->peer),
        .holds = holding_of(slot),
        .note = output->seen,
        .fence = kind->fenced ? fences[muckle_fence_state(output)] : NULL,
        .kind = i,
        .key_time = muckle_slot_held(slot) != NULL ? slot->held.time : 0,
        .lapses = output->lapses,
        .dial_requests = peer->dial_requests[i],
        .verified = output->reading != MUCKLE_WRITE_ONLY && output->reading != MUCKLE_UNREADABLE,
        .label = kind->label,
        .check_label = kind->check_label,
        .mismatch = output->mismatch != NULL ? output->mismatch : kind->mismatch,
        .check_number = kind->check_number,
        .offers = kind->hear_offer != NULL,
        .wants_key = peer->steps[i] == MUCKLE_WANTS_KEY,
        .context = peer->steps[i] == MUCKLE_WANTS_KEY ? muckle_buffer_bytes(&slot->next.context) : MUCKLE_NO_BYTES,
    };
}

static struct muckle_key_facts oldest_held(const struct muckle_keeper_peer *peer)
{
    struct muckle_key_facts oldest = { 0 };
    const struct muckle_slot *slot;
    bool lacking = false, overdue = false;

    EACH_SLOT (slot, peer) {
        const struct muckle_key_facts *held = muckle_slot_held(slot);
        lacking |= held == NULL;
        overdue |= held != NULL && muckle_slot_doomed(slot);
        if (held != NULL && (oldest.time == 0 || held->time < oldest.time))
            oldest = *held;
    }
    return lacking && !overdue ? (struct muckle_key_facts){ 0 } : oldest;
}

static const char *failure_of(const struct muckle_keeper_peer *peer)
{
    const struct muckle_slot *slot;
    bool whole = peer->stage.time != 0;

    if (peer->done != peer->heard)
        return NULL;
    EACH_SLOT (slot, peer)
        whole &= slot->leaving || has_newest(peer, slot);
    return peer->news.failure != NULL || whole ? peer->news.failure : "the key was withdrawn before each output had it";
}

static const char *trouble_of(const struct muckle_keeper_peer *peer, muckle_error *err)
{
    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        const struct muckle_slot *slot = peer->slots[i];
        const char *trouble = slot != NULL ? muckle_slot_trouble(slot) : is_wanted(peer, i) ? "out of memory" : NULL;
        if (trouble != NULL) {
            muckle_error_set(err, MUCKLE_ERR_IO, "%s: %s", muckle_output_kinds[i]->title, trouble);
            return err->text;
        }
    }
    return NULL;
}

void muckle_keeper_peer_report(struct muckle_keeper_peer *peer, struct muckle_messenger *engine)
{
    MUCKLE_BUFFER body = { 0 };
    const struct muckle_slot *slot;
    muckle_error trouble;
    struct muckle_report report = {
        .bound = peer->bound,
        .done = peer->done,
        .failure = failure_of(peer),
        .trouble = trouble_of(peer, &trouble),
        .held = oldest_held(peer),
        .lapses = peer->past_lapses,
        .wishes = peer->news.wishes,
    };

    EACH_SLOT (slot, peer) {
        enum muckle_reading reading = slot->output->reading;
        report.lacks_a_place |=
            !slot->leaving && (reading == MUCKLE_ABSENT || reading == MUCKLE_UNREADABLE || slot->unfenced);
        report.lapses += slot->output->lapses;
        report.outputs[report.output_count++] = describe(peer, i);
    }
    muckle_put_sized(&body, muckle_text(peer->name), 1);
    muckle_put_report(&body, &report);
    if (!body.failed && muckle_equal(muckle_buffer_bytes(&body), muckle_buffer_bytes(&peer->reported)))
        return;
    muckle_messenger_say(engine, MUCKLE_SAY_REPORT, &body);
    muckle_buffer_free(&peer->reported);
    muckle_put(&peer->reported, muckle_buffer_bytes(&body));
}

void muckle_keeper_peer_clear(struct muckle_keeper_peer *peer)
{
    for (size_t i = 0; i < muckle_output_kind_count; i++)
        muckle_slot_free(peer->slots[i]);
    free(peer->news.failure);
    muckle_buffer_free(&peer->reported);
    muckle_alarm_free(peer->alarm);
}

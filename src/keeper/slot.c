#include "keeper/slot.h"

#include <stdio.h>

#include "crypto/library.h"
#include "io/child.h"
#include "keeper/fence/fence.h"
#include "util/log.h"

#define EARLY_MAX_MS 500 /* a withdrawal begins this early, so that it has ended by max_key_age */
#define FAIR_TRY_MS 250  /* what an install gets, however little time its predecessor has left */
#define COMPLAIN_EVERY_MS 10000
#define RETRY_MAX_MS 1500 /* after a failed repair */

static uint64_t now_of(const struct muckle_slot *slot)
{
    return muckle_output_now(slot->output);
}

static bool is_due(const struct muckle_slot *slot, uint64_t time)
{
    return muckle_alarm_due(slot->output->alarm, time);
}

static bool is_there(const struct muckle_key_facts *key)
{
    return key->time != 0;
}

static void tell(const struct muckle_slot *slot, const char *what, const char *detail)
{
    muckle_log("%s: %s: %s%s", slot->peer->head.name, slot->output->kind->title, what, detail);
}

void muckle_slot_key_clear(struct muckle_slot_key *key)
{
    muckle_buffer_free(&key->context);
    muckle_wipe(key, sizeof *key);
}

static void move_key(struct muckle_slot_key *to, struct muckle_slot_key *from)
{
    muckle_slot_key_clear(to);
    *to = *from;
    muckle_wipe(from, sizeof *from);
}

void muckle_slot_fail(struct muckle_slot *slot, const muckle_error *err)
{
    char **failure = &slot->news->failure;

    if (*failure == NULL && asprintf(failure, "%s: %s", slot->output->kind->title, err->text) < 0)
        *failure = NULL;
}

/* A failure with an older key says nothing about the stage whose key waits. */
static void fail_step(struct muckle_slot *slot)
{
    if (!is_there(&slot->next.facts))
        muckle_slot_fail(slot, &slot->output->err);
}

static enum muckle_slot_state doom(struct muckle_slot *slot)
{
    slot->retry_at = 0;
    slot->leases = false;
    muckle_slot_key_clear(&slot->kept);
    return MUCKLE_SLOT_TAINTED;
}

/* With a NULL `key`, a withdrawal. */
static enum muckle_slot_state begin(struct muckle_slot *slot, enum muckle_slot_state step,
                                    const struct muckle_slot_key *key, bool repairs)
{
    muckle_output_prepare(slot->output, key != NULL ? key->bytes : NULL, key != NULL ? key->facts.id : NULL);
    slot->output->key_time = key != NULL ? key->facts.time : 0;
    slot->output->repairs = repairs;
    slot->output->held_until = is_there(&slot->held) ? slot->held.time + slot->peer->max_key_age : 0;
    slot->step_began = now_of(slot);
    return step;
}

static enum muckle_slot_state begin_install(struct muckle_slot *slot, enum muckle_slot_state step)
{
    move_key(&slot->in_flight, &slot->next);
    return begin(slot, step, &slot->in_flight, false);
}

static enum muckle_slot_state after_failed_repair(struct muckle_slot *slot, const muckle_error *err)
{
    if (slot->backoff.last_free == 0)
        tell(slot, "cannot put the key back yet: ", err->text);
    slot->retry_at = now_of(slot) + muckle_backoff_next(&slot->backoff, false, RETRY_MAX_MS);
    return MUCKLE_SLOT_LAPSED;
}

static enum muckle_slot_state in_use(struct muckle_slot *slot)
{
    if (slot->output->repairs)
        tell(slot, "the key is back in place", "");
    slot->held = slot->kept.facts;
    slot->use = MUCKLE_USES_KEPT;
    slot->leases = true;
    slot->output->was_lost = false;
    slot->output->repairs = false;
    slot->backoff = (struct muckle_backoff){ 0 };
    slot->retry_at = now_of(slot) + MUCKLE_RETRY_FIRST_MS;
    return MUCKLE_SLOT_KEYED;
}

static void fall_behind(struct muckle_slot *slot)
{
    if (slot->use == MUCKLE_USES_KEPT)
        slot->use = MUCKLE_USES_OLDER;
}

static enum muckle_slot_state tainted(struct muckle_slot *slot)
{
    if (is_due(slot, slot->retry_at))
        return begin(slot, MUCKLE_SLOT_WITHDRAWING, NULL, slot->output->repairs && !is_there(&slot->held));
    /* A withdrawal has failed. A new key may still take the old one's place. */
    return is_there(&slot->next.facts) ? begin_install(slot, MUCKLE_SLOT_REPLACING) : MUCKLE_SLOT_TAINTED;
}

static enum muckle_slot_state withdrawing(struct muckle_slot *slot)
{
    const muckle_error *err = &slot->output->err;

    if (!slot->output->kind->withdraw(slot->output))
        return MUCKLE_SLOT_WITHDRAWING;
    if (err->code == MUCKLE_OK) {
        slot->held.time = slot->retry_at = 0;
        slot->use = MUCKLE_USES_NONE;
        slot->output->repairs = slot->output->expired = false;
        slot->backoff = (struct muckle_backoff){ 0 };
        return MUCKLE_SLOT_EMPTY;
    }
    slot->last_tries += slot->leaving;
    if (slot->leaving || slot->backoff.last_free < MUCKLE_READ_EVERY_MS ||
        now_of(slot) >= slot->complained_at + COMPLAIN_EVERY_MS) {
        tell(slot, muckle_slot_ended(slot) ? "cannot withdraw the key, and giving up: " : "cannot withdraw the key: ",
             err->text);
        slot->complained_at = now_of(slot);
    }
    slot->retry_at = now_of(slot) + (slot->leaving ? MUCKLE_RETRY_FIRST_MS
                                                   : muckle_backoff_next(&slot->backoff, false, MUCKLE_READ_EVERY_MS));
    return MUCKLE_SLOT_TAINTED;
}

static enum muckle_slot_state ending_install(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;

    output->hurried = true;
    if (!output->kind->install(output))
        return MUCKLE_SLOT_ENDING_INSTALL;
    /* Only the key before had to go, and the new one has taken its place. */
    if (output->err.code == MUCKLE_OK && is_there(&slot->in_flight.facts) && output->kind->activate == NULL) {
        move_key(&slot->kept, &slot->in_flight);
        return in_use(slot);
    }
    if (output->err.code != MUCKLE_OK && !output->repairs)
        fail_step(slot);
    muckle_slot_key_clear(&slot->in_flight);
    return MUCKLE_SLOT_TAINTED;
}

static enum muckle_slot_state ending_activation(struct muckle_slot *slot)
{
    slot->output->hurried = true;
    return slot->output->kind->activate(slot->output) ? MUCKLE_SLOT_TAINTED : MUCKLE_SLOT_ENDING_ACTIVATION;
}

static enum muckle_slot_state empty(struct muckle_slot *slot)
{
    if (slot->output->reading == MUCKLE_CHANGED && is_due(slot, slot->step_began + MUCKLE_RETRY_FIRST_MS)) {
        muckle_output_lapse(slot->output);
        return begin(slot, MUCKLE_SLOT_WITHDRAWING, NULL, true);
    }
    return is_there(&slot->next.facts) ? begin_install(slot, MUCKLE_SLOT_INSTALLING) : MUCKLE_SLOT_EMPTY;
}

/* The output may now hold either key. We go on expecting the older, which decides when both are withdrawn. */
static enum muckle_slot_state after_failed_install(struct muckle_slot *slot)
{
    if (slot->output->repairs)
        return after_failed_repair(slot, &slot->output->err);
    fail_step(slot);
    muckle_slot_key_clear(&slot->in_flight);
    if (!is_there(&slot->kept.facts))
        return doom(slot);
    begin(slot, MUCKLE_SLOT_KEYED, &slot->kept, false);
    if (slot->output->reading == MUCKLE_ABSENT || slot->output->reading == MUCKLE_CHANGED)
        return slot->logged == slot->output->reading ? MUCKLE_SLOT_LAPSED : MUCKLE_SLOT_KEYED;
    return slot->use == MUCKLE_USES_KEPT && slot->held.time == slot->kept.facts.time ? MUCKLE_SLOT_KEYED
                                                                                     : MUCKLE_SLOT_LOADED;
}

static enum muckle_slot_state installing(struct muckle_slot *slot)
{
    const struct muckle_output_kind *kind = slot->output->kind;

    if (!kind->install(slot->output))
        return slot->state;
    if (slot->output->err.code != MUCKLE_OK)
        return after_failed_install(slot);
    if (is_there(&slot->in_flight.facts))
        move_key(&slot->kept, &slot->in_flight);
    if (!is_there(&slot->held))
        slot->held = slot->kept.facts;
    return kind->activate != NULL ? MUCKLE_SLOT_LOADED : in_use(slot);
}

static enum muckle_slot_state keyed(struct muckle_slot *slot)
{
    enum muckle_reading reading = slot->output->reading;

    if (reading == MUCKLE_CHANGED || reading == MUCKLE_ABSENT) {
        muckle_output_lapse(slot->output);
        slot->logged = reading;
        return MUCKLE_SLOT_LAPSED;
    }
    return is_there(&slot->next.facts) ? begin_install(slot, MUCKLE_SLOT_INSTALLING) : slot->state;
}

static enum muckle_slot_state loaded(struct muckle_slot *slot)
{
    enum muckle_slot_state next = keyed(slot);

    if (next != MUCKLE_SLOT_LOADED || !slot->kept.agreed)
        return next;
    return begin(slot, MUCKLE_SLOT_ACTIVATING, &slot->kept, slot->output->repairs);
}

static enum muckle_slot_state activating(struct muckle_slot *slot)
{
    slot->output->hurried |= is_there(&slot->next.facts);
    if (!slot->output->kind->activate(slot->output))
        return MUCKLE_SLOT_ACTIVATING;
    if (slot->output->err.code == MUCKLE_OK)
        return in_use(slot);
    if (slot->output->repairs)
        return after_failed_repair(slot, &slot->output->err);
    fail_step(slot);
    slot->kept.agreed = false;
    fall_behind(slot);
    return MUCKLE_SLOT_LOADED;
}

static enum muckle_slot_state lapsed(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;

    if (is_there(&slot->next.facts)) {
        fall_behind(slot);
        return begin_install(slot, MUCKLE_SLOT_INSTALLING);
    }
    if (output->kind->single_use) {
        slot->news->wishes++;
        return doom(slot);
    }
    if (output->reading == MUCKLE_ABSENT || output->reading == MUCKLE_UNREADABLE || !is_due(slot, slot->retry_at))
        return MUCKLE_SLOT_LAPSED;
    return MUCKLE_SLOT_REBINDING;
}

static enum muckle_slot_state rebinding(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;
    MUCKLE_BUFFER context = { 0 };
    muckle_error err = { 0 };

    if (is_there(&slot->next.facts))
        return MUCKLE_SLOT_LAPSED;
    if (output->kind->bind != NULL && !output->kind->bind(output, &context, &err))
        return MUCKLE_SLOT_REBINDING;
    if (err.code != MUCKLE_OK || muckle_explain(&err, muckle_buffer_result(&context)) != MUCKLE_OK)
        return after_failed_repair(slot, &err);
    if (muckle_equal(muckle_buffer_bytes(&context), muckle_buffer_bytes(&slot->kept.context)))
        return begin(slot, MUCKLE_SLOT_INSTALLING, &slot->kept, true);
    tell(slot, "the tunnel has come back with another identity, so it needs a new stage", "");
    slot->news->wishes++;
    return doom(slot);
}

static const struct {
    enum muckle_slot_state (*run)(struct muckle_slot *slot);
    enum muckle_slot_state doomed; /* where it goes when the key must go */
} states[] = {
    [MUCKLE_SLOT_TAINTED] = { tainted, MUCKLE_SLOT_TAINTED },
    [MUCKLE_SLOT_WITHDRAWING] = { withdrawing, MUCKLE_SLOT_WITHDRAWING },
    [MUCKLE_SLOT_ENDING_INSTALL] = { ending_install, MUCKLE_SLOT_ENDING_INSTALL },
    [MUCKLE_SLOT_ENDING_ACTIVATION] = { ending_activation, MUCKLE_SLOT_ENDING_ACTIVATION },
    [MUCKLE_SLOT_EMPTY] = { empty, MUCKLE_SLOT_TAINTED },
    [MUCKLE_SLOT_INSTALLING] = { installing, MUCKLE_SLOT_ENDING_INSTALL },
    [MUCKLE_SLOT_REPLACING] = { installing, MUCKLE_SLOT_ENDING_INSTALL },
    [MUCKLE_SLOT_LOADED] = { loaded, MUCKLE_SLOT_TAINTED },
    [MUCKLE_SLOT_ACTIVATING] = { activating, MUCKLE_SLOT_ENDING_ACTIVATION },
    [MUCKLE_SLOT_KEYED] = { keyed, MUCKLE_SLOT_TAINTED },
    [MUCKLE_SLOT_LAPSED] = { lapsed, MUCKLE_SLOT_TAINTED },
    [MUCKLE_SLOT_REBINDING] = { rebinding, MUCKLE_SLOT_TAINTED },
};

/* Whether one of the row's steps is running, which a withdrawal must wait for. */
static bool is_in_step(const struct muckle_slot *slot)
{
    return states[slot->state].doomed != MUCKLE_SLOT_TAINTED;
}

bool muckle_slot_doomed(const struct muckle_slot *slot)
{
    return states[slot->state].doomed == slot->state;
}

void muckle_slot_withdraw(struct muckle_slot *slot)
{
    muckle_slot_key_clear(&slot->next);
    muckle_slot_key_clear(&slot->in_flight);
    if (slot->state == MUCKLE_SLOT_EMPTY)
        return;
    doom(slot);
    slot->state = states[slot->state].doomed;
}

void muckle_slot_leave(struct muckle_slot *slot)
{
    slot->leaving = true;
    muckle_fence_part(slot->output);
    slot->node = slot->output->node;
    slot->peer = slot->output->peer;
    muckle_slot_withdraw(slot);
}

static uint64_t spare_of(const struct muckle_slot *slot)
{
    return (slot->peer->max_key_age - slot->peer->rekey) / 8;
}

static uint64_t end_of(const struct muckle_slot *slot, uint64_t key_time)
{
    return key_time + slot->peer->max_key_age - (spare_of(slot) < EARLY_MAX_MS ? spare_of(slot) : EARLY_MAX_MS);
}

/* An install that hangs is cut short early enough for the withdrawal to be on time. */
static void check_age(struct muckle_slot *slot)
{
    const struct muckle_peer_settings *peer = slot->peer;
    uint64_t spare = spare_of(slot);
    /* A key on its way in ages too. One that could not be withdrawn must not cut short the key that replaces it. */
    const struct muckle_key_facts *oldest =
        is_there(&slot->held) && slot->state != MUCKLE_SLOT_REPLACING ? &slot->held : &slot->in_flight.facts;
    uint64_t end = end_of(slot, oldest->time);
    uint64_t notice = 2 * spare < MUCKLE_CHILD_HURRY_MS ? 2 * spare : MUCKLE_CHILD_HURRY_MS;

    if (!is_there(oldest) || muckle_slot_doomed(slot))
        return;
    if (is_due(slot, end)) {
        muckle_log("%s: %s: withdrawing the key, which has reached max_key_age (%s)", peer->head.name,
                   slot->output->kind->title, muckle_quantity_text(MUCKLE_DURATION, peer->max_key_age).text);
        slot->output->expired = true;
        doom(slot);
        slot->state = states[slot->state].doomed;
    } else if (is_in_step(slot)) {
        slot->output->hurried |= is_due(slot, end - notice) && is_due(slot, slot->step_began + FAIR_TRY_MS);
    }
}

static void read_back(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;

    if (output->kind->read_back != NULL)
        output->kind->read_back(output);
    if (output->reading == slot->logged && !output->has_new_cause)
        return;
    output->has_new_cause = false;
    if (output->reading == MUCKLE_UNREADABLE)
        tell(slot, "cannot read its key back: ", output->seen);
    else if (output->reading == MUCKLE_ABSENT && slot->state != MUCKLE_SLOT_KEYED && slot->state != MUCKLE_SLOT_LOADED)
        tell(slot, output->seen, "");
    slot->logged = output->reading;
}

/* A tunnel that should have a fence carries nothing without one. */
static void check_fence(struct muckle_slot *slot)
{
    if (slot->leaving)
        return;
    muckle_fence_attend(slot->output);
    const char *failure = muckle_fence_failure(slot->output);
    if (failure != NULL && !slot->unfenced)
        tell(slot, failure, "");
    slot->news->wishes += failure == NULL && slot->unfenced;
    slot->unfenced = failure != NULL;
    if (failure == NULL ||
        (!is_there(&slot->next.facts) && (muckle_slot_doomed(slot) || slot->state == MUCKLE_SLOT_EMPTY)))
        return;
    if (muckle_slot_busy(slot)) {
        muckle_error err = { 0 };
        muckle_error_set(&err, MUCKLE_ERR_CONFIG, "%s", failure);
        muckle_slot_fail(slot, &err);
    }
    muckle_slot_withdraw(slot);
}

static void lease(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;
    uint64_t oldest = output->oldest_time, since = oldest != 0 && oldest < slot->held.time ? oldest : slot->held.time;

    output->was_lost |= output->reading == MUCKLE_CHANGED || output->reading == MUCKLE_ABSENT;
    muckle_fence_lease(output, slot->leases && !output->was_lost ? end_of(slot, since) : 0);
}

void muckle_slot_run(struct muckle_slot *slot)
{
    for (bool moved = true; moved && !muckle_slot_ended(slot);) {
        check_age(slot);
        if (!is_in_step(slot)) {
            slot->output->node = slot->node;
            slot->output->peer = slot->peer;
            read_back(slot);
        }
        check_fence(slot);
        enum muckle_slot_state next = states[slot->state].run(slot);
        moved = next != slot->state;
        slot->state = next;
    }
    lease(slot);
}

bool muckle_slot_ended(const struct muckle_slot *slot)
{
    return slot->leaving && (slot->last_tries >= MUCKLE_OUTPUT_LAST_TRIES ||
                             (slot->state == MUCKLE_SLOT_EMPTY && slot->output->reading != MUCKLE_CHANGED));
}

bool muckle_slot_busy(const struct muckle_slot *slot)
{
    return is_there(&slot->next.facts) || is_there(&slot->in_flight.facts) ||
           muckle_fence_state(slot->output) == MUCKLE_FENCE_OPENING ||
           (!slot->output->repairs && slot->kept.agreed &&
            (slot->state == MUCKLE_SLOT_LOADED || slot->state == MUCKLE_SLOT_ACTIVATING));
}

const struct muckle_key_facts *muckle_slot_held(const struct muckle_slot *slot)
{
    enum muckle_reading reading = slot->output->reading;
    /* After a failed withdrawal the reading compares with the random key, so "changed" may well be our own. */
    bool lost = reading == MUCKLE_ABSENT || (reading == MUCKLE_CHANGED && slot->output->keyed);

    return slot->use != MUCKLE_USES_NONE && !lost ? &slot->held : NULL;
}

const char *muckle_slot_trouble(const struct muckle_slot *slot)
{
    const struct muckle_output *output = slot->output;

    if (muckle_slot_doomed(slot) && muckle_slot_held(slot) != NULL)
        return "the key is being withdrawn, and is still in place";
    if (muckle_fence_failure(output) != NULL)
        return muckle_fence_failure(output);
    if (output->reading != MUCKLE_AS_LEFT && output->reading != MUCKLE_WRITE_ONLY)
        return output->seen;
    if (slot->use == MUCKLE_USES_NONE)
        return is_there(&slot->held) ? "the key is not in use" : "it holds no key";
    if (output->repairs || slot->state == MUCKLE_SLOT_LAPSED || slot->state == MUCKLE_SLOT_REBINDING)
        return "the key is being put back";
    if (slot->use == MUCKLE_USES_OLDER)
        return "the key is not in use";
    return muckle_fence_state(output) == MUCKLE_FENCE_CLOSED || muckle_fence_state(output) == MUCKLE_FENCE_OPENING
               ? "the fence is still closed"
               : NULL;
}

struct muckle_slot *muckle_slot_new(struct muckle_output *output, struct muckle_slot_news *news)
{
    struct muckle_slot *slot = output != NULL ? muckle_alloc(sizeof *slot) : NULL;

    if (slot == NULL) {
        muckle_output_free(output);
        return NULL;
    }
    *slot = (struct muckle_slot){ .output = output, .news = news, .node = output->node, .peer = output->peer };
    muckle_fence_attend(output);
    return slot;
}

void muckle_slot_free(struct muckle_slot *slot)
{
    if (slot == NULL)
        return;
    muckle_slot_withdraw(slot);
    muckle_fence_leave(slot->output);
    muckle_output_free(slot->output);
    muckle_release(slot, sizeof *slot);
}

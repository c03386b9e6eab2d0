#include "keeper/slot.h"

#include "crypto/library.h"
#include "io/child.h"
#include "util/log.h"

#define LEAD_MAX_MS 500 /* a withdrawal begins this early, so that it has ended by max_key_age */
#define FAIR_TRY_MS 250 /* what an install gets, however little time its predecessor has left */
#define COMPLAIN_EVERY_MS 10000
#define RETRY_MAX_MS 1500 /* after a failed mend */

static uint64_t now_of(const struct muckle_slot *slot)
{
    return muckle_node_now(slot->remote->node);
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
    muckle_log("%s: %s: %s%s", slot->remote->name, slot->output->kind->title, what, detail);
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
    if (slot->failure->code == MUCKLE_OK)
        muckle_note_set(slot->failure, MUCKLE_ERR_IO, "%s: %s", slot->output->kind->title, err->text);
}

static void doom(struct muckle_slot *slot)
{
    slot->doomed = true;
    slot->retry_at = 0;
    muckle_slot_key_clear(&slot->kept);
}

void muckle_slot_withdraw(struct muckle_slot *slot)
{
    muckle_slot_key_clear(&slot->next);
    muckle_slot_key_clear(&slot->in_flight);
    if (slot->state != MUCKLE_SLOT_EMPTY && slot->state != MUCKLE_SLOT_WITHDRAWING)
        doom(slot);
}

/* An install that hangs is cut short early enough for the withdrawal to be on time. */
static void check_age(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;
    const struct muckle_peer_settings *peer = slot->leaving ? output->peer : slot->remote->settings;
    uint64_t spare = (peer->max_key_age - peer->rekey) / 8;
    /* A key on its way in ages too. One that could not be withdrawn must not cut short the key that replaces it. */
    const struct muckle_key_facts *oldest =
        is_there(&slot->held) && !(slot->replaces && slot->state == MUCKLE_SLOT_INSTALLING) ? &slot->held
                                                                                            : &slot->in_flight.facts;
    uint64_t end = oldest->time + peer->max_key_age - (spare < LEAD_MAX_MS ? spare : LEAD_MAX_MS);

    if (is_there(oldest) && !slot->doomed && is_due(slot, end)) {
        muckle_log("%s: %s: withdrawing the key, which has reached max_key_age (%s)", slot->remote->name,
                   output->kind->title, muckle_quantity_text(MUCKLE_DURATION, peer->max_key_age).text);
        output->expired = true;
        doom(slot);
    }
    if (slot->state != MUCKLE_SLOT_INSTALLING && slot->state != MUCKLE_SLOT_ACTIVATING)
        return;
    uint64_t notice = 2 * spare < MUCKLE_CHILD_HURRY_MS ? 2 * spare : MUCKLE_CHILD_HURRY_MS;
    output->hurried |= slot->doomed || (slot->state == MUCKLE_SLOT_ACTIVATING && is_there(&slot->next.facts)) ||
                       (is_there(oldest) && is_due(slot, end - notice) && is_due(slot, slot->step_began + FAIR_TRY_MS));
}

/* With a NULL `key`, a withdrawal. */
static enum muckle_slot_state begin(struct muckle_slot *slot, enum muckle_slot_state step,
                                    const struct muckle_slot_key *key, bool mends)
{
    muckle_output_prepare(slot->output, key != NULL ? key->bytes : NULL, key != NULL ? key->facts.id : NULL);
    slot->output->mends = mends;
    slot->step_began = now_of(slot);
    return step;
}

static enum muckle_slot_state begin_install(struct muckle_slot *slot)
{
    move_key(&slot->in_flight, &slot->next);
    slot->wants_stage = false;
    slot->replaces = slot->state == MUCKLE_SLOT_TAINTED;
    return begin(slot, MUCKLE_SLOT_INSTALLING, &slot->in_flight, false);
}

static enum muckle_slot_state after_failed_mend(struct muckle_slot *slot, const muckle_error *err)
{
    if (slot->backoff.last_free == 0)
        tell(slot, "cannot put the key back yet: ", err->text);
    slot->retry_at = now_of(slot) + muckle_backoff_next(&slot->backoff, false, RETRY_MAX_MS);
    return MUCKLE_SLOT_LAPSED;
}

static enum muckle_slot_state in_use(struct muckle_slot *slot)
{
    if (slot->output->mends)
        tell(slot, "the key is back in place", "");
    slot->held = slot->kept.facts;
    slot->used = true;
    slot->unused = slot->output->mends = false;
    slot->backoff = (struct muckle_backoff){ 0 };
    slot->retry_at = now_of(slot) + MUCKLE_RETRY_FIRST_MS;
    return MUCKLE_SLOT_KEYED;
}

static enum muckle_slot_state tainted(struct muckle_slot *slot)
{
    if (is_due(slot, slot->retry_at))
        return begin(slot, MUCKLE_SLOT_WITHDRAWING, NULL, slot->output->mends && !is_there(&slot->held));
    /* A withdrawal has failed. A new key may still take the old one's place. */
    if (!is_there(&slot->next.facts))
        return MUCKLE_SLOT_TAINTED;
    slot->doomed = false;
    return begin_install(slot);
}

static enum muckle_slot_state withdrawing(struct muckle_slot *slot)
{
    const muckle_error *err = &slot->output->err;

    if (!slot->output->kind->withdraw(slot->output))
        return MUCKLE_SLOT_WITHDRAWING;
    if (err->code == MUCKLE_OK) {
        slot->held.time = slot->retry_at = 0;
        slot->doomed = slot->used = slot->unused = slot->output->mends = slot->output->expired = false;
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

static enum muckle_slot_state empty(struct muckle_slot *slot)
{
    slot->doomed = false;
    if (slot->output->reading == MUCKLE_CHANGED && is_due(slot, slot->step_began + MUCKLE_RETRY_FIRST_MS)) {
        muckle_output_lapse(slot->output);
        return begin(slot, MUCKLE_SLOT_WITHDRAWING, NULL, true);
    }
    return is_there(&slot->next.facts) ? begin_install(slot) : MUCKLE_SLOT_EMPTY;
}

/* The output may now hold either key. We go on expecting the older, which decides when both are withdrawn. */
static enum muckle_slot_state after_failed_install(struct muckle_slot *slot)
{
    if (slot->output->mends)
        return after_failed_mend(slot, &slot->output->err);
    if (!is_there(&slot->next.facts))
        muckle_slot_fail(slot, &slot->output->err);
    muckle_slot_key_clear(&slot->in_flight);
    if (!is_there(&slot->kept.facts)) {
        doom(slot);
        return MUCKLE_SLOT_TAINTED;
    }
    begin(slot, MUCKLE_SLOT_KEYED, &slot->kept, false);
    if (slot->output->reading == MUCKLE_ABSENT || slot->output->reading == MUCKLE_CHANGED)
        return slot->logged == slot->output->reading ? MUCKLE_SLOT_LAPSED : MUCKLE_SLOT_KEYED;
    return slot->used && slot->held.time == slot->kept.facts.time && !slot->unused ? MUCKLE_SLOT_KEYED
                                                                                   : MUCKLE_SLOT_LOADED;
}

static enum muckle_slot_state installing(struct muckle_slot *slot)
{
    const struct muckle_output_kind *kind = slot->output->kind;

    if (!kind->install(slot->output))
        return MUCKLE_SLOT_INSTALLING;
    if (slot->output->err.code != MUCKLE_OK)
        return after_failed_install(slot);
    if (is_there(&slot->in_flight.facts)) {
        move_key(&slot->kept, &slot->in_flight);
        slot->doomed &= kind->activate != NULL;
    }
    if (slot->doomed)
        return MUCKLE_SLOT_TAINTED;
    if (!is_there(&slot->held))
        slot->held = slot->kept.facts;
    return kind->activate != NULL ? MUCKLE_SLOT_LOADED : in_use(slot);
}

static enum muckle_slot_state keyed(struct muckle_slot *slot)
{
    enum muckle_reading reading = slot->output->reading;

    if (slot->doomed)
        return MUCKLE_SLOT_TAINTED;
    if (reading == MUCKLE_CHANGED || reading == MUCKLE_ABSENT) {
        muckle_output_lapse(slot->output);
        slot->logged = reading;
        return MUCKLE_SLOT_LAPSED;
    }
    return is_there(&slot->next.facts) ? begin_install(slot) : slot->state;
}

static enum muckle_slot_state loaded(struct muckle_slot *slot)
{
    enum muckle_slot_state next = keyed(slot);

    if (next != MUCKLE_SLOT_LOADED || !slot->kept.agreed)
        return next;
    return begin(slot, MUCKLE_SLOT_ACTIVATING, &slot->kept, slot->output->mends);
}

static enum muckle_slot_state activating(struct muckle_slot *slot)
{
    if (!slot->output->kind->activate(slot->output))
        return MUCKLE_SLOT_ACTIVATING;
    if (slot->doomed)
        return MUCKLE_SLOT_TAINTED;
    if (slot->output->err.code == MUCKLE_OK)
        return in_use(slot);
    if (slot->output->mends)
        return after_failed_mend(slot, &slot->output->err);
    if (!is_there(&slot->next.facts))
        muckle_slot_fail(slot, &slot->output->err);
    slot->kept.agreed = false;
    slot->unused = true;
    return MUCKLE_SLOT_LOADED;
}

static enum muckle_slot_state lapsed(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;

    if (slot->doomed)
        return MUCKLE_SLOT_TAINTED;
    if (is_there(&slot->next.facts)) {
        enum muckle_slot_state step = begin_install(slot);
        slot->unused = true;
        return step;
    }
    if (output->reading == MUCKLE_ABSENT || output->reading == MUCKLE_UNREADABLE || !is_due(slot, slot->retry_at))
        return MUCKLE_SLOT_LAPSED;
    return MUCKLE_SLOT_MENDING;
}

static enum muckle_slot_state mending(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;
    MUCKLE_BUFFER context = { 0 };
    muckle_error err = { 0 };

    if (slot->doomed || is_there(&slot->next.facts))
        return MUCKLE_SLOT_LAPSED;
    if (output->kind->bind != NULL && !output->kind->bind(output, &context, &err))
        return MUCKLE_SLOT_MENDING;
    if (err.code != MUCKLE_OK || muckle_explain(&err, muckle_buffer_result(&context)) != MUCKLE_OK)
        return after_failed_mend(slot, &err);
    if (muckle_equal(muckle_buffer_bytes(&context), muckle_buffer_bytes(&slot->kept.context)))
        return begin(slot, MUCKLE_SLOT_INSTALLING, &slot->kept, true);
    tell(slot, "it has come back with another identity, so it needs a new stage", "");
    slot->wants_stage = true;
    doom(slot);
    return MUCKLE_SLOT_TAINTED;
}

static const struct {
    enum muckle_slot_state (*run)(struct muckle_slot *slot);
    bool in_step;
} states[] = {
    [MUCKLE_SLOT_TAINTED] = { tainted, false }, [MUCKLE_SLOT_WITHDRAWING] = { withdrawing, true },
    [MUCKLE_SLOT_EMPTY] = { empty, false },     [MUCKLE_SLOT_INSTALLING] = { installing, true },
    [MUCKLE_SLOT_LOADED] = { loaded, false },   [MUCKLE_SLOT_ACTIVATING] = { activating, true },
    [MUCKLE_SLOT_KEYED] = { keyed, false },     [MUCKLE_SLOT_LAPSED] = { lapsed, false },
    [MUCKLE_SLOT_MENDING] = { mending, false },
};

static void follow_reload(struct muckle_slot *slot)
{
    if (slot->leaving || slot->setup == slot->remote->node->setup)
        return;
    slot->setup->users--;
    slot->setup = slot->remote->node->setup;
    slot->setup->users++;
    slot->output->node = slot->setup->settings->node;
    slot->output->peer = slot->remote->settings;
}

static void read_back(struct muckle_slot *slot)
{
    struct muckle_output *output = slot->output;

    if (output->kind->read_back != NULL)
        output->kind->read_back(output);
    if (output->reading == slot->logged)
        return;
    if (output->reading == MUCKLE_UNREADABLE)
        tell(slot, "cannot tell what it holds: ", output->seen);
    else if (output->reading == MUCKLE_ABSENT && slot->state != MUCKLE_SLOT_KEYED && slot->state != MUCKLE_SLOT_LOADED)
        tell(slot, output->seen, "");
    slot->logged = output->reading;
}

void muckle_slot_run(struct muckle_slot *slot)
{
    for (bool moved = true; moved && !muckle_slot_ended(slot);) {
        check_age(slot);
        if (!states[slot->state].in_step) {
            follow_reload(slot);
            read_back(slot);
        }
        enum muckle_slot_state next = states[slot->state].run(slot);
        moved = next != slot->state;
        slot->state = next;
    }
}

bool muckle_slot_ended(const struct muckle_slot *slot)
{
    return slot->leaving && (slot->last_tries >= MUCKLE_OUTPUT_LAST_TRIES ||
                             (slot->state == MUCKLE_SLOT_EMPTY && slot->output->reading != MUCKLE_CHANGED));
}

bool muckle_slot_busy(const struct muckle_slot *slot)
{
    return is_there(&slot->next.facts) || is_there(&slot->in_flight.facts) ||
           (!slot->output->mends && slot->kept.agreed &&
            (slot->state == MUCKLE_SLOT_LOADED || slot->state == MUCKLE_SLOT_ACTIVATING));
}

const struct muckle_key_facts *muckle_slot_held(const struct muckle_slot *slot)
{
    enum muckle_reading reading = slot->output->reading;
    /* After a failed withdrawal the reading compares with the random key, so "changed" may well be our own. */
    bool lost = reading == MUCKLE_ABSENT || (reading == MUCKLE_CHANGED && slot->output->keyed);

    return slot->used && !lost ? &slot->held : NULL;
}

const char *muckle_slot_trouble(const struct muckle_slot *slot)
{
    const struct muckle_output *output = slot->output;

    if (slot->doomed && muckle_slot_held(slot) != NULL)
        return "the key is being withdrawn, and is still in place";
    if (output->reading != MUCKLE_AS_LEFT && output->reading != MUCKLE_WRITE_ONLY)
        return output->seen;
    if (!slot->used)
        return is_there(&slot->held) ? "the key is not in use" : "it holds no key";
    if (output->mends || slot->state == MUCKLE_SLOT_LAPSED || slot->state == MUCKLE_SLOT_MENDING)
        return "the key is being put back";
    return slot->unused ? "the key is not in use" : NULL;
}

struct muckle_slot *muckle_slot_new(const struct muckle_output_kind *kind, struct muckle_outputs *outputs,
                                    struct muckle_remote *remote, struct muckle_alarm *alarm,
                                    struct muckle_note *failure)
{
    struct muckle_setup *setup = remote->node->setup;
    struct muckle_slot *slot = muckle_alloc(sizeof *slot);

    if (slot == NULL)
        return NULL;
    *slot = (struct muckle_slot){ .remote = remote, .setup = setup, .failure = failure };
    if ((slot->output = muckle_output_new(kind, outputs, setup->settings->node, remote->settings, alarm)) == NULL) {
        muckle_release(slot, sizeof *slot);
        return NULL;
    }
    setup->users++;
    return slot;
}

void muckle_slot_free(struct muckle_slot *slot)
{
    if (slot == NULL)
        return;
    muckle_slot_withdraw(slot);
    muckle_output_free(slot->output);
    slot->setup->users--;
    muckle_release(slot, sizeof *slot);
}

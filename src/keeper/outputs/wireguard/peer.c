/* The output: a WireGuard peer's pre-shared key. */
#include "crypto/library.h"
#include "keeper/fence/fence.h"
#include "keeper/outputs/wireguard/identity.h"
#include "util/log.h"
#include "util/path.h"

#define NO_ENDING "wireguard_end_session does not work through a wg_command; remove one of the two"
#define NO_FENCE                                                                                                      \
    "through a wg_command, the daemon can neither fence the tunnel nor end a session whose key is withdrawn; remove " \
    "wg_command, or accept that with 'fence = no' for the peer"
#define GONE_AFTER_MS 4000               /* so that an interface that is half set up does not release a removed peer */
#define SESSION_MS (180 * MUCKLE_SECOND) /* WireGuard's REJECT_AFTER_TIME */
#define REKEY_SLACK_MS (30 * MUCKLE_SECOND)
#define GREETINGS 3
#define GREET_AFTER_MS 300 /* the other end may need as long for its key */
#define GREET_EVERY_MS 1000
#define RETIRE_EARLY_MS 4000 /* before the key of a session reaches max_key_age */
#define RETIRE_AGAIN_MS 200
#define ANY_TIME 1 /* as `doubted_since`. A peer with no handshake has the time 0 */

/* An install or a withdrawal goes through these in order. The two in the middle take a round each. */
enum stage {
    IDLE,
    SETTING,
    ENDING_SESSION,
    ENDED
};

struct wireguard {
    struct muckle_wg_peer wg;
    enum stage stage;
    uint64_t hurried_until;
    struct muckle_wg_identity identity;

    time_t sound_at;      /* when the peer was last known to have a key of ours; 0 before the first */
    time_t doubted_since; /* a session that began then or later may lack our key; 0 if there is no doubt */
    bool keyless;         /* it had no key when we came, so the doubt begins with our first real key */
    bool in_use;          /* a key of ours has been in place since the last withdrawal */
    bool had_session;     /* when we last asked to end one */
    bool knows_left;
    uint8_t left[MUCKLE_OUTPUT_KEY_LEN]; /* what the last step set */

    int64_t handshake;      /* in the latest look */
    uint64_t key_time;      /* of the key that the last step set; 0 for a random one */
    uint64_t key_time_then; /* what that was at the latest look */
    uint64_t retired_at;

    unsigned greetings; /* that are left */
    uint64_t greet_at;
    uint64_t unlisted_since; /* 0 unless the latest look has shown that WireGuard lacks the peer */

    struct muckle_wg_run setting; /* of wg_command */
};

static struct wireguard *wireguard_of(struct muckle_output *output)
{
    return MUCKLE_OWNER(output, struct wireguard, wg.output);
}

static bool must_end_session(const struct muckle_output *output)
{
    return !output->keyed && !output->repairs && output->peer->wireguard_end_session;
}

static void compare(struct wireguard *w, const struct muckle_wg_entry *entry, const uint8_t *expected)
{
    struct muckle_output *output = &w->wg.output;

    if (muckle_equal(MUCKLE_ARRAY(entry->preshared_key), muckle_bytes_at(expected, MUCKLE_WG_KEY_LEN))) {
        w->sound_at = muckle_wg_look(&w->wg)->began;
        if (output->reading != MUCKLE_AS_LEFT)
            muckle_output_as_left(output);
    } else if (!muckle_all_zero(MUCKLE_ARRAY(entry->preshared_key))) {
        muckle_output_saw(output, MUCKLE_CHANGED, "the peer has a pre-shared key that is not ours");
    } else {
        muckle_output_saw(output, MUCKLE_CHANGED, "the peer has no pre-shared key");
    }
}

static void note_unlisted(struct wireguard *w)
{
    const struct muckle_wg_look *look = muckle_wg_look(&w->wg);
    struct muckle_output *output = &w->wg.output;

    if (look->err.code != MUCKLE_OK)
        muckle_output_saw(output, look->absent ? MUCKLE_ABSENT : MUCKLE_UNREADABLE, "%s", look->err.text);
    else
        muckle_output_saw(output, MUCKLE_ABSENT, MUCKLE_WG_NO_PEER, output->peer->wireguard_interface,
                          output->peer->wireguard_peer_key);
}

/* Gives false, for a round that has nothing to change. */
static bool end_step(struct wireguard *w, const char *failure)
{
    if (failure != NULL)
        muckle_error_set(&w->wg.output.err, MUCKLE_ERR_IO, "%s", failure);
    muckle_list_remove(&w->wg.changing);
    w->stage = ENDED;
    muckle_alarm_ring(w->wg.output.alarm);
    return false;
}

/* The fence opens after a step that succeeds. Without one, the key is in place by now, and that must do. */
static bool cannot_end_session(struct wireguard *w, const char *why)
{
    muckle_error err;

    muckle_error_set(&err, MUCKLE_ERR_IO, "cannot end the running session: %s", why);
    if (must_end_session(&w->wg.output) || (w->wg.output.keyed && w->wg.output.post != NULL))
        return end_step(w, err.text);
    muckle_log("%s: WireGuard: %s", w->wg.output.peer->head.name, err.text);
    return end_step(w, NULL);
}

/* Whether a session may outlive its key though each rekey is on time. */
static bool has_short_keys(const struct muckle_peer_settings *peer)
{
    return peer->max_key_age < peer->rekey + SESSION_MS + REKEY_SLACK_MS;
}

/* After a late rekey. With short keys that would lose packets at every rekey, so must_retire() waits for longer. */
static bool would_outlive_its_key(const struct wireguard *w, const struct muckle_wg_entry *entry)
{
    const struct muckle_output *output = &w->wg.output;
    const struct muckle_peer_settings *peer = output->peer;
    int64_t age = (muckle_wg_look(&w->wg)->began - entry->last_handshake) * (int64_t)MUCKLE_SECOND;

    return output->keyed && output->held_until != 0 && peer->wireguard_end_session && !has_short_keys(peer) &&
           age < (int64_t)SESSION_MS &&
           muckle_output_now(output) + SESSION_MS - (uint64_t)(age > 0 ? age : 0) > output->held_until;
}

static bool wants_key(struct wireguard *w, const struct muckle_wg_entry *entry)
{
    struct muckle_output *output = &w->wg.output;

    /* A key that may be in place is overwritten, even if WireGuard cannot say whether the peer is there. */
    if (entry == NULL && (output->keyed || output->reading == MUCKLE_ABSENT))
        return end_step(w, output->keyed ? output->seen : NULL);
    if (entry == NULL)
        return true;
    w->keyless |= w->sound_at == 0 && muckle_all_zero(MUCKLE_ARRAY(entry->preshared_key));
    /* The new key would hide a lapse that no round has found yet. */
    if (w->knows_left && output->reading != MUCKLE_CHANGED && output->reading != MUCKLE_ABSENT) {
        compare(w, entry, w->left);
        if (output->reading == MUCKLE_CHANGED && !output->repairs)
            muckle_output_lapse(output);
    }
    bool lapsed = output->repairs || output->reading == MUCKLE_CHANGED || output->reading == MUCKLE_ABSENT;
    bool first = output->keyed && !w->in_use && (output->peer->wireguard_end_session || output->post != NULL);
    if (first || would_outlive_its_key(w, entry) ||
        (w->keyless && (output->keyed || output->repairs || must_end_session(output)))) {
        w->doubted_since = ANY_TIME;
        w->keyless = false;
    } else if (lapsed && w->doubted_since == 0) {
        w->doubted_since = w->sound_at == 0 && output->repairs ? ANY_TIME : w->sound_at;
    }
    return true;
}

static bool wants_session_ended(struct wireguard *w, const struct muckle_wg_entry *entry)
{
    struct muckle_output *output = &w->wg.output;

    if (entry == NULL && output->reading != MUCKLE_ABSENT)
        return cannot_end_session(w, output->seen);
    /* A handshake that we have answered has no time yet, but the peer can still complete it. */
    w->had_session = entry != NULL && entry->last_handshake != 0;
    if (w->had_session ? must_end_session(output) || entry->last_handshake >= w->doubted_since
                       : entry != NULL && entry->heard)
        return true;
    w->doubted_since = 0;
    return end_step(w, NULL);
}

/*
 * The other end may still send in a session that we have ended, and a handshake that came before its key is not tried
 * again for 5 s, unless the peer is made anew. Two that cross both fail, so the ends take turns.
 */
static void plan_greetings(struct wireguard *w)
{
    w->greetings = GREETINGS;
    w->greet_at = muckle_output_now(&w->wg.output) + GREET_AFTER_MS +
                  (muckle_output_leads(&w->wg.output) ? 0 : GREET_EVERY_MS / 2);
}

static bool wants_greeting(struct wireguard *w, const struct muckle_wg_entry *entry, struct muckle_wg_change *change)
{
    struct muckle_output *output = &w->wg.output;

    if (entry == NULL || entry->last_handshake != 0 || output->reading != MUCKLE_AS_LEFT || !output->keyed)
        w->greetings = 0;
    if (w->greetings == 0 || muckle_output_now(output) < w->greet_at)
        return false;
    w->greetings = entry->endpoint_len > 0 ? w->greetings - 1 : 0;
    w->greet_at = muckle_output_now(output) + GREET_EVERY_MS;
    muckle_alarm_ring(output->alarm);
    change->anew = entry->sent_to ? entry : NULL;
    change->greets = true;
    return entry->endpoint_len > 0;
}

/* A session that is new in this look began under the key that was in place at the look before, or a later one. */
static void note_session(struct wireguard *w, const struct muckle_wg_entry *entry)
{
    struct muckle_output *output = &w->wg.output;
    uint64_t before = output->oldest_time;

    if (!w->in_use || !output->peer->wireguard_end_session || !has_short_keys(output->peer) ||
        muckle_wg_look(&w->wg)->began - entry->last_handshake > (int64_t)(SESSION_MS / MUCKLE_SECOND))
        output->oldest_time = 0;
    else if (entry->last_handshake != w->handshake || before == 0)
        output->oldest_time = w->key_time_then;
    w->handshake = entry->last_handshake;
    w->key_time_then = w->key_time;
    if (output->oldest_time != before)
        muckle_alarm_ring(output->alarm);
}

/* Whether the session runs under a replaced key that is about to reach max_key_age. One end goes first. */
static bool must_retire(struct wireguard *w)
{
    struct muckle_output *output = &w->wg.output;
    const struct muckle_peer_settings *peer = output->peer;

    if (output->oldest_time == 0 || output->oldest_time >= w->key_time || output->reading != MUCKLE_AS_LEFT)
        return false;
    uint64_t early = muckle_min((peer->max_key_age - peer->rekey) / 2, RETIRE_EARLY_MS);
    return muckle_alarm_due(output->alarm, output->oldest_time + peer->max_key_age -
                                               (muckle_output_leads(output) ? early : early / 2)) &&
           muckle_alarm_due(output->alarm, w->retired_at + RETIRE_AGAIN_MS);
}

/* Both ends have the newer key, so a handshake can follow at once. The next look renews the lease. */
static bool wants_retirement(struct wireguard *w, const struct muckle_wg_entry *entry, struct muckle_wg_change *change)
{
    if (entry == NULL || !must_retire(w))
        return false;
    w->retired_at = muckle_output_now(&w->wg.output);
    change->anew = entry;
    change->greets = true;
    plan_greetings(w);
    muckle_wg_ask(&w->wg, false);
    return true;
}

static void note_presence(struct wireguard *w)
{
    const struct muckle_wg_look *look = muckle_wg_look(&w->wg);

    if (w->wg.listed || look->err.code != MUCKLE_OK || muckle_all_zero(MUCKLE_ARRAY(look->public_key)))
        w->unlisted_since = 0;
    else if (w->unlisted_since == 0)
        w->unlisted_since = look->at;
}

static bool looked(struct muckle_wg_peer *peer, const struct muckle_wg_entry *entry, struct muckle_wg_change *change)
{
    struct wireguard *w = wireguard_of(&peer->output);

    peer->listed = entry != NULL;
    note_presence(w);
    muckle_wg_identity_looked(&w->identity, peer);
    if (!peer->watched)
        return false;
    if (entry != NULL)
        note_session(w, entry);
    if (entry == NULL)
        note_unlisted(w);
    else if (w->stage == IDLE)
        compare(w, entry, peer->output.key);
    if (w->stage == SETTING)
        return wants_key(w, entry);
    if (w->stage == IDLE)
        return wants_retirement(w, entry, change) || wants_greeting(w, entry, change);
    change->anew = entry;
    return w->stage == ENDING_SESSION && wants_session_ended(w, entry);
}

static void key_is_set(struct wireguard *w)
{
    struct muckle_output *output = &w->wg.output;

    memcpy(w->left, output->key, sizeof w->left);
    w->knows_left = true;
    w->key_time = output->key_time;
    if (w->wg.listed) {
        w->sound_at = muckle_wg_look(&w->wg)->began;
        muckle_output_as_left(output);
    }
    if (output->keyed && (w->doubted_since != 0 || !w->in_use))
        plan_greetings(w);
    if (w->doubted_since == 0 && !must_end_session(output)) {
        end_step(w, NULL);
        return;
    }
    /* Only a look that follows the key shows each session that began before it. */
    w->stage = ENDING_SESSION;
    muckle_wg_ask(&w->wg, !output->keyed);
}

static void changed(struct muckle_wg_peer *peer, const muckle_error *err)
{
    struct wireguard *w = wireguard_of(&peer->output);

    if (w->stage == SETTING && err->code == MUCKLE_OK) {
        key_is_set(w);
    } else if (w->stage == SETTING) {
        w->knows_left = false;
        end_step(w, err->text);
    } else if (err->code != MUCKLE_OK) {
        cannot_end_session(w, err->text);
    } else {
        if (!must_end_session(&peer->output) && w->had_session)
            muckle_log("%s: WireGuard: ending a session that may have begun without our key, or with an old one",
                       peer->output.peer->head.name);
        w->doubted_since = 0;
        end_step(w, NULL);
    }
}

static bool change_directly(struct wireguard *w)
{
    struct muckle_output *output = &w->wg.output;

    if (w->stage == IDLE) {
        w->stage = SETTING;
        w->hurried_until = 0;
        w->wg.watched = true;
        muckle_wg_ask(&w->wg, !output->keyed);
    }
    if (w->stage != ENDED && output->keyed && output->hurried) {
        if (w->hurried_until == 0) {
            w->hurried_until = muckle_output_now(output) + MUCKLE_CHILD_HURRY_MS;
            muckle_wg_ask(&w->wg, true);
        }
        if (muckle_alarm_due(output->alarm, w->hurried_until)) {
            w->knows_left &= w->stage != SETTING || !muckle_listed(&w->wg.changing);
            if (w->stage == SETTING)
                end_step(w, "the interface did not accept the key in time");
            else
                cannot_end_session(w, "the interface takes too long");
        }
    }
    if (w->stage != ENDED)
        return false;
    w->stage = IDLE;
    w->in_use = output->keyed && (w->in_use || output->err.code == MUCKLE_OK);
    return true;
}

/* The default does not count, since a wg_command takes 'fence = no', whose message tells of the sessions too. */
static bool asks_to_end_sessions(const struct muckle_peer_settings *peer)
{
    return peer->wireguard_end_session && muckle_ini_line(&peer->head, "wireguard_end_session") != 0;
}

static bool change_by_command(struct wireguard *w)
{
    struct muckle_output *output = &w->wg.output;

    if (!muckle_wg_command_set(&w->setting, &w->wg))
        return false;
    if (output->err.code == MUCKLE_OK && !output->keyed && asks_to_end_sessions(output->peer))
        muckle_error_set(&output->err, MUCKLE_ERR_CONFIG, "cannot end the running session: " NO_ENDING);
    return true;
}

static bool change(struct muckle_output *output)
{
    return (muckle_wg_has_command(output->node) ? change_by_command : change_directly)(wireguard_of(output));
}

static void read_back(struct muckle_output *output)
{
    struct wireguard *w = wireguard_of(output);

    if (muckle_wg_has_command(output->node)) {
        muckle_output_saw(output, MUCKLE_WRITE_ONLY, "the key cannot be read back through a wg_command");
        muckle_fence_refuse(output, NO_FENCE);
    } else if ((w->greetings > 0 && muckle_alarm_due(output->alarm, w->greet_at)) || must_retire(w)) {
        muckle_wg_ask(&w->wg, false);
    }
}

static void foresee(struct muckle_output *output)
{
    if (!muckle_wg_has_command(output->node))
        muckle_wg_foresee(&wireguard_of(output)->wg);
}

static bool is_gone(struct muckle_output *output)
{
    struct wireguard *w = wireguard_of(output);

    if (!w->wg.watched)
        muckle_wg_ask(&w->wg, false);
    w->wg.watched = true;
    muckle_alarm_by(output->alarm, muckle_output_now(output) + MUCKLE_SECOND);
    return w->unlisted_since != 0 && muckle_wg_look(&w->wg)->at >= w->unlisted_since + GONE_AFTER_MS;
}

static bool bind_keys(struct muckle_output *output, struct muckle_buffer *context, muckle_error *err)
{
    return muckle_wg_identity_bind(&wireguard_of(output)->identity, &wireguard_of(output)->wg, context, err);
}

static bool inspect(struct muckle_output *output)
{
    return muckle_wg_identity_inspect(&wireguard_of(output)->identity, &wireguard_of(output)->wg);
}

static muckle_result open_peer(struct muckle_output *output)
{
    struct muckle_wg_peer *peer = &wireguard_of(output)->wg;

    peer->looked = looked;
    peer->changed = changed;
    if (!muckle_wg_decode_key(peer->public_key, output->peer->wireguard_peer_key))
        return MUCKLE_ERR_CONFIG;
    return muckle_wg_join(peer) ? MUCKLE_OK : MUCKLE_ERR_MEMORY;
}

static void close_peer(struct muckle_output *output)
{
    muckle_list_remove(&wireguard_of(output)->wg.changing);
    muckle_wg_run_end(&wireguard_of(output)->identity.showing);
    muckle_group_leave(&wireguard_of(output)->wg.member);
}

static muckle_result check(const struct muckle_node_settings *node, const struct muckle_peer_settings *peer,
                           muckle_error *err)
{
    if (!muckle_wg_has_command(node))
        return MUCKLE_OK;
    if (peer->fence)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, NO_FENCE);
    if (asks_to_end_sessions(peer))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, NO_ENDING);
    return muckle_check_program(node->wg_command.items[0], err);
}

const struct muckle_output_kind muckle_wireguard_output = {
    .name = "wireguard",
    .title = "WireGuard",
    .settings = (const char *const[]){ "wireguard_interface", "wireguard_peer_key", "wireguard_own_key",
                                       "wireguard_end_session", NULL },
    .node_settings = (const char *const[]){ "wg_command", NULL },
    .label = "muckle wireguard 1",
    .size = sizeof(struct wireguard),
    .bind = bind_keys,
    .check_label = "muckle wireguard check 1",
    .mismatch = "the two ends name different WireGuard keys; check wireguard_peer_key at both",
    .check_number = 0,
    .open = open_peer,
    .close = close_peer,
    .install = change,
    .withdraw = change,
    .read_back = read_back,
    .fenced = true,
    .foresee = foresee,
    .is_gone = is_gone,
    .check = check,
    .inspect = inspect,
};

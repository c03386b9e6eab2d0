/* A WireGuard peer's pre-shared key. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "base/base64.h"
#include "crypto/library.h"
#include "keeper/outputs/wg_set.h"
#include "util/log.h"
#include "util/path.h"

#define WITHDRAWAL_PATIENCE_MS 200 /* for the look before it, at max_key_age */
#define OWN_KEY_FRESH_MS 1000
#define NO_PEER "%s has no peer %s; add it there, or correct wireguard_peer_key"

/* An install or a withdrawal goes through these in order. */
enum stage {
    IDLE,
    LOOKING, /* `wg set` would make a peer anew that the operator has removed */
    SETTING,
    DATING,    /* after a lapse: did a session begin while our key was away? */
    NOTING,    /* the peer's other settings, */
    REPLACING, /* since wg can end a session only by removing the peer and adding it again */
    ENDED,
};

static const enum muckle_wg_field noted_fields[] = { MUCKLE_WG_ENDPOINTS, MUCKLE_WG_PERSISTENT_KEEPALIVE,
                                                     MUCKLE_WG_ALLOWED_IPS };
#define NOTES MUCKLE_COUNT(noted_fields)

struct wireguard {
    struct muckle_wg_peer wg;
    enum stage stage;
    uint64_t began;
    struct muckle_wg_ask asks[NOTES], own_key;
    struct muckle_wg_set set;
    time_t sound_at; /* when the peer was last known to have a key of ours; 0 before the first */
    uint8_t left[MUCKLE_OUTPUT_KEY_LEN];
    bool keyless;    /* it had no key when we came, so a session may have begun without one */
    bool knows_left; /* that is what the last step set */
};

static struct wireguard *wireguard_of(struct muckle_output *output)
{
    return MUCKLE_OWNER(output, struct wireguard, wg.output);
}

static bool decode_key(uint8_t key[MUCKLE_WIREGUARD_KEY_LEN], const char *text)
{
    return muckle_base64_decode_exact(key, MUCKLE_WIREGUARD_KEY_LEN, muckle_text(text));
}

/* For any outcome but a value. */
static void note_trouble(struct muckle_output *output, enum muckle_wg_outcome outcome, const char *text)
{
    if (outcome == MUCKLE_WG_NO_PEER)
        muckle_output_saw(output, MUCKLE_ABSENT, NO_PEER, output->peer->wireguard_interface,
                          output->peer->wireguard_peer_key);
    else if (outcome == MUCKLE_WG_NO_INTERFACE)
        muckle_output_saw(output, MUCKLE_ABSENT, "%s", text);
    else
        muckle_output_saw(output, outcome == MUCKLE_WG_UNABLE ? MUCKLE_WRITE_ONLY : MUCKLE_UNREADABLE, "%s", text);
}

static void compare(struct muckle_output *output, const char *text, const uint8_t expected[MUCKLE_OUTPUT_KEY_LEN])
{
    uint8_t found[MUCKLE_OUTPUT_KEY_LEN];

    if (!decode_key(found, text)) {
        muckle_output_saw(output, MUCKLE_CHANGED, "the peer has no pre-shared key");
    } else if (!muckle_equal(MUCKLE_ARRAY(found), muckle_bytes_at(expected, sizeof found))) {
        muckle_output_saw(output, MUCKLE_CHANGED, "the peer has a pre-shared key that is not ours");
    } else {
        wireguard_of(output)->sound_at = time(NULL);
        muckle_output_as_left(output);
    }
    muckle_wipe(found, sizeof found);
}

static void looked(struct muckle_wg_peer *peer, enum muckle_wg_outcome outcome, const char *text)
{
    if (outcome == MUCKLE_WG_VALUE)
        compare(&peer->output, text, peer->output.key);
    else
        note_trouble(&peer->output, outcome, text);
}

/* The step would hide a lapse that no periodic look has found yet. */
static enum stage found_peer(struct wireguard *w, const char *text)
{
    struct muckle_output *output = &w->wg.output;

    w->keyless |= w->sound_at == 0 && strcmp(text, "(none)") == 0;
    if (w->knows_left && output->reading != MUCKLE_CHANGED && output->reading != MUCKLE_ABSENT) {
        compare(output, text, w->left);
        if (output->reading == MUCKLE_CHANGED && !output->mends)
            muckle_output_lapse(output);
    }
    return SETTING;
}

static void clear_asks(struct wireguard *w)
{
    for (size_t i = 0; i < NOTES; i++)
        muckle_wg_ask_clear(&w->asks[i]);
}

static bool is_absent(enum muckle_wg_outcome outcome)
{
    return outcome == MUCKLE_WG_NO_PEER || outcome == MUCKLE_WG_NO_INTERFACE;
}

/* A key that may be in place is overwritten, whether or not wg can say that the peer is there. */
static enum stage look(struct wireguard *w)
{
    struct muckle_output *output = &w->wg.output;
    const struct muckle_wg_ask *ask = &w->asks[0];
    bool presses = !output->keyed && output->expired && output->reading != MUCKLE_ABSENT;

    if (muckle_wg_ask(&w->wg, MUCKLE_WG_PRESHARED_KEYS, &w->asks[0])) {
        if (ask->outcome == MUCKLE_WG_VALUE)
            return found_peer(w, muckle_wg_text(ask));
        note_trouble(output, ask->outcome, muckle_wg_text(ask));
        if (!is_absent(ask->outcome) && (!output->keyed || !muckle_wg_can_list(&w->wg)))
            return SETTING;
        if (output->keyed)
            muckle_error_set(&output->err, MUCKLE_ERR_IO, "%s", output->seen);
        return ENDED;
    }
    if (!output->keyed || !muckle_wg_can_list(&w->wg)) {
        uint64_t patience = presses ? WITHDRAWAL_PATIENCE_MS : MUCKLE_READ_PATIENCE_MS;
        return output->hurried || muckle_alarm_due(output->alarm, w->began + patience) ? SETTING : LOOKING;
    }
    if (!output->hurried)
        return LOOKING;
    muckle_error_set(&output->err, MUCKLE_ERR_TIMEOUT, "wg does not say in time whether the peer is there");
    return ENDED;
}

static bool must_end_session(const struct muckle_output *output)
{
    return !output->keyed && !output->mends && output->peer->wireguard_end_session;
}

static enum stage set(struct wireguard *w)
{
    struct muckle_output *output = &w->wg.output;

    if (!muckle_wg_set_key(&w->wg, &w->set))
        return SETTING;
    memcpy(w->left, output->key, sizeof w->left);
    if (!(w->knows_left = output->err.code == MUCKLE_OK))
        return ENDED;
    bool lapsed = output->mends || output->reading == MUCKLE_CHANGED || output->reading == MUCKLE_ABSENT;
    if (output->reading != MUCKLE_WRITE_ONLY && output->reading != MUCKLE_UNREADABLE)
        muckle_output_as_left(output);
    if (must_end_session(output)) {
        w->keyless = false;
        return NOTING;
    }
    return (lapsed && (w->sound_at != 0 || output->mends)) || (w->keyless && output->keyed) ? DATING : ENDED;
}

/* The key is in place by now, so only a session that the operator asked us to end can fail the step. */
static enum stage cannot_end(struct wireguard *w, const char *why)
{
    struct muckle_output *output = &w->wg.output;
    muckle_error err;

    muckle_error_set(&err, MUCKLE_ERR_IO, "cannot end the running session: %s", why);
    if (must_end_session(output)) {
        output->err = err;
    } else {
        muckle_log("%s: WireGuard: %s", output->peer->head.name, err.text);
        output->err.code = MUCKLE_OK;
    }
    return ENDED;
}

static enum stage date(struct wireguard *w)
{
    const struct muckle_wg_ask *ask = &w->asks[0];

    if (!muckle_wg_ask(&w->wg, MUCKLE_WG_LATEST_HANDSHAKES, &w->asks[0]))
        return w->wg.output.hurried ? ENDED : DATING;
    time_t since = w->keyless || w->sound_at == 0 ? 1 : w->sound_at;
    w->keyless = false;
    if (ask->outcome != MUCKLE_WG_VALUE)
        return is_absent(ask->outcome) ? ENDED : cannot_end(w, muckle_wg_text(ask));
    if (strtoll(muckle_wg_text(ask), NULL, 10) < since)
        return ENDED;
    muckle_log("%s: WireGuard: ending a session that may have begun without our key", w->wg.output.peer->head.name);
    return NOTING;
}

static enum stage note(struct wireguard *w)
{
    bool answered = true;

    for (size_t i = 0; i < NOTES; i++)
        answered &= muckle_wg_ask(&w->wg, noted_fields[i], &w->asks[i]);
    if (!answered)
        return w->wg.output.hurried ? ENDED : NOTING;
    for (size_t i = 0; i < NOTES; i++)
        if (w->asks[i].outcome != MUCKLE_WG_VALUE)
            return is_absent(w->asks[i].outcome) ? ENDED : cannot_end(w, muckle_wg_text(&w->asks[i]));
    for (char *space = (char *)w->asks[NOTES - 1].text.data; (space = strchr(space, ' ')) != NULL;)
        *space = ',';
    return REPLACING;
}

static void add(const char **words, size_t *count, const char *option, const char *value)
{
    words[(*count)++] = option;
    words[(*count)++] = value;
}

/* In one call, so that no crash of ours can come between the two halves. */
static enum stage replace(struct wireguard *w)
{
    static const char *const options[NOTES] = { "endpoint", "persistent-keepalive", "allowed-ips" };
    struct muckle_output *output = &w->wg.output;
    const char *key = output->peer->wireguard_peer_key;
    const char *words[16 + 3 * NOTES] = { "set", output->peer->wireguard_interface, "peer", key, "remove" };
    size_t count = 5;

    add(words, &count, "peer", key);
    add(words, &count, "preshared-key", "/dev/stdin");
    for (size_t i = 0; i < NOTES; i++) {
        /* Turning keep-alives on for a moment starts a handshake, which the other end would put off for 15 s. */
        if (noted_fields[i] == MUCKLE_WG_PERSISTENT_KEEPALIVE && output->keyed) {
            add(words, &count, options[i], "25");
            add(words, &count, "peer", key);
        }
        if (strcmp(muckle_wg_text(&w->asks[i]), "(none)") != 0)
            add(words, &count, options[i], muckle_wg_text(&w->asks[i]));
    }
    if (!muckle_wg_set_words(&w->wg, &w->set, words))
        return REPLACING;
    return output->err.code == MUCKLE_OK ? ENDED : cannot_end(w, output->err.text);
}

static bool change(struct muckle_output *output)
{
    static enum stage (*const stages[])(struct wireguard *) = {
        [LOOKING] = look, [SETTING] = set, [DATING] = date, [NOTING] = note, [REPLACING] = replace,
    };
    struct wireguard *w = wireguard_of(output);

    if (w->stage == IDLE) {
        w->stage = LOOKING;
        w->began = muckle_output_now(output);
        w->wg.watched = w->wg.in_look = false;
    }
    while (w->stage != ENDED) {
        enum stage next = stages[w->stage](w);
        if (next == w->stage)
            return false;
        if (next != REPLACING)
            clear_asks(w);
        w->stage = next;
    }
    if (output->err.code == MUCKLE_OK && output->reading != MUCKLE_ABSENT)
        w->sound_at = time(NULL);
    w->stage = IDLE;
    w->wg.watched = true;
    return true;
}

static void read_back(struct muckle_output *output)
{
    if (muckle_wg_is_late(&wireguard_of(output)->wg) && output->reading != MUCKLE_WRITE_ONLY)
        muckle_output_saw(output, MUCKLE_UNREADABLE, "wg does not answer");
}

static muckle_result take_own_key(struct wireguard *w, uint8_t key[MUCKLE_WIREGUARD_KEY_LEN], muckle_error *err)
{
    struct muckle_output *output = &w->wg.output;
    const char *text = muckle_wg_text(&w->own_key);

    if (w->own_key.outcome == MUCKLE_WG_NO_INTERFACE)
        note_trouble(output, w->own_key.outcome, text);
    if (w->own_key.outcome != MUCKLE_WG_VALUE)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s", text);
    if (!decode_key(key, text))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the interface %s has no key of its own; give it a private key",
                           output->peer->wireguard_interface);
    return MUCKLE_OK;
}

/* wg is asked anew each time, since the interface may have been set up anew. */
static bool bind_keys(struct muckle_output *output, struct muckle_buffer *context, muckle_error *err)
{
    struct wireguard *w = wireguard_of(output);
    const struct muckle_peer_settings *peer = output->peer;
    uint8_t keys[2][MUCKLE_WIREGUARD_KEY_LEN] = { 0 };
    size_t own = muckle_output_leads(output) ? 0 : 1;

    /* Whoever asked may have gone before the answer came. */
    if (w->own_key.answered && muckle_output_now(output) > w->own_key.answered_at + OWN_KEY_FRESH_MS)
        muckle_wg_ask_clear(&w->own_key);
    if (peer->wireguard_own_key != NULL)
        err->code = muckle_explain(err, decode_key(keys[own], peer->wireguard_own_key) ? MUCKLE_OK : MUCKLE_ERR_CONFIG);
    else if (muckle_wg_ask(&w->wg, MUCKLE_WG_PUBLIC_KEY, &w->own_key))
        err->code = take_own_key(w, keys[own], err);
    else
        return false;
    muckle_wg_ask_clear(&w->own_key);
    if (!decode_key(keys[1 - own], peer->wireguard_peer_key))
        muckle_explain(err, MUCKLE_ERR_CONFIG);
    muckle_put(context, MUCKLE_ARRAY(keys));
    return true;
}

static muckle_result judge(struct wireguard *w, muckle_error *err)
{
    const struct muckle_peer_settings *peer = w->wg.output.peer;
    const struct muckle_wg_ask *listing = &w->asks[0];
    const char *own = muckle_wg_text(&w->own_key);
    uint8_t key[MUCKLE_WIREGUARD_KEY_LEN];

    if (listing->outcome == MUCKLE_WG_UNABLE && peer->wireguard_own_key != NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(take_own_key(w, key, err));
    if (strcmp(own, peer->wireguard_peer_key) == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "wireguard_peer_key is the key of %s itself; give the peer's",
                           peer->wireguard_interface);
    if (peer->wireguard_own_key != NULL && strcmp(own, peer->wireguard_own_key) != 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s has the public key %s; correct wireguard_own_key, or remove it",
                           peer->wireguard_interface, own);
    if (listing->outcome == MUCKLE_WG_NO_PEER)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, NO_PEER, peer->wireguard_interface, peer->wireguard_peer_key);
    if (listing->outcome != MUCKLE_WG_VALUE && listing->outcome != MUCKLE_WG_UNABLE)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s", muckle_wg_text(listing));
    return MUCKLE_OK;
}

static bool inspect(struct muckle_output *output)
{
    struct wireguard *w = wireguard_of(output);

    if (!muckle_wg_ask(&w->wg, MUCKLE_WG_PRESHARED_KEYS, &w->asks[0]) ||
        !muckle_wg_ask(&w->wg, MUCKLE_WG_PUBLIC_KEY, &w->own_key))
        return false;
    output->err.code = judge(w, &output->err);
    return true;
}

static muckle_result open_peer(struct muckle_output *output)
{
    wireguard_of(output)->wg.looked = looked;
    return muckle_wg_join(&wireguard_of(output)->wg) ? MUCKLE_OK : MUCKLE_ERR_MEMORY;
}

static void close_peer(struct muckle_output *output)
{
    struct wireguard *w = wireguard_of(output);

    clear_asks(w);
    muckle_wg_ask_clear(&w->own_key);
    muckle_group_leave(&w->wg.member);
}

static muckle_result check(const struct muckle_node_settings *node, const struct muckle_peer_settings *peer,
                           muckle_error *err)
{
    (void)peer;
    return muckle_check_program(node->wg_command.items[0], err);
}

static size_t descriptors(size_t outputs, size_t places)
{
    return MUCKLE_CHILD_DESCRIPTORS * (muckle_min(outputs, 2 * MUCKLE_WG_ROOM * places) + MUCKLE_WG_FIELDS * places) +
           2 * muckle_min(outputs, MUCKLE_CHILD_PIPES_MAX);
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
    .descriptors = descriptors,
    .open = open_peer,
    .close = close_peer,
    .install = change,
    .withdraw = change,
    .read_back = read_back,
    .check = check,
    .inspect = inspect,
};

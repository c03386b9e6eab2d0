#include "daemon/keyring.h"

#include <stdio.h>

#include "channel/backoff.h"
#include "crypto/buffer.h"
#include "util/log.h"

#define LAST_TRIES 3 /* to withdraw a key from an output that is no longer ours to look after */

static const struct {
    const char *name, *label;
} kinds[] = {
    [MUCKLE_TO_WIREGUARD] = { "WireGuard", "muckle wireguard 1" },
    [MUCKLE_TO_FILE] = { "key_file", "muckle key file 1" },
    [MUCKLE_TO_COMMAND] = { "key_command", "muckle key command 1" },
};
#define CHECK_LABEL "muckle wireguard check 1"

enum content {
    UNWANTED,
    WITHDRAWN,
    KEYED
};

/* An output that is not set up has a slot too, on which all succeeds: so a peer with none has a key age like others. */
struct slot {
    enum muckle_output_kind kind;
    struct muckle_setup *setup; /* what the task points into */
    struct muckle_task task;
    enum content content;
    bool busy, has_next, discard;
    uint8_t next[MUCKLE_OUTPUT_KEY_LEN];
    struct muckle_key_facts in_flight, installed;
    unsigned last_tries;
    uint64_t retry_at;
    struct muckle_backoff backoff;
};

struct muckle_keyring {
    struct muckle_remote *remote;
    struct muckle_alarm *alarm;
    struct slot slots[MUCKLE_OUTPUT_KINDS];
    struct muckle_key_facts newest;
    muckle_error err; /* the first failure with the newest */
    bool closing, left_a_key;

    struct muckle_task query; /* for our own WireGuard key */
    struct muckle_setup *query_setup;
    bool answered;
    uint8_t own_key[MUCKLE_WIREGUARD_KEY_LEN];
    uint8_t check[MUCKLE_WIREGUARD_CHECK_LEN];
    size_t check_len;
};

#define EACH_SLOT(slot, keyring) for (size_t i = 0; i < MUCKLE_OUTPUT_KINDS && ((slot) = &(keyring)->slots[i]); i++)

static const struct muckle_peer_settings *wanted_peer(const struct muckle_keyring *keyring)
{
    return keyring->closing ? NULL : keyring->remote->settings;
}

/* Points the task at `peer`, in the node's setup, which then stays for as long as it is `*held`. */
static void aim(struct muckle_task *task, struct muckle_setup **held, const struct muckle_peer_settings *peer)
{
    if (*held != NULL)
        (*held)->users--;
    task->setup = *held = peer != NULL ? task->node->setup : NULL;
    task->peer = peer;
    if (*held != NULL)
        (*held)->users++;
}

static void note_failure(struct muckle_keyring *keyring, enum muckle_output_kind kind, const muckle_error *err)
{
    if (keyring->err.code == MUCKLE_OK)
        muckle_error_set(&keyring->err, MUCKLE_ERR_IO, "%s: %s", kinds[kind].name, err->text);
}

/* After a failure the output may hold either key. The older decides when it is withdrawn. */
static void installed(struct muckle_keyring *keyring, struct slot *slot)
{
    if (slot->task.err.code == MUCKLE_OK) {
        slot->content = KEYED;
        slot->installed = slot->in_flight;
        slot->retry_at = 0;
    } else if (!slot->has_next) {
        note_failure(keyring, slot->kind, &slot->task.err);
    }
    if (slot->discard || slot->content != KEYED)
        slot->content = UNWANTED;
}

static void withdrawn(struct muckle_keyring *keyring, struct slot *slot, bool leaving)
{
    bool done = slot->task.err.code == MUCKLE_OK, gives_up = !done && leaving && ++slot->last_tries >= LAST_TRIES;

    if (!done)
        muckle_log("%s: %s: cannot withdraw the key%s: %s", keyring->remote->name, kinds[slot->kind].name,
                   gives_up ? ", and giving up" : "", slot->task.err.text);
    keyring->left_a_key |= gives_up && keyring->closing;
    if (done || gives_up) {
        slot->content = WITHDRAWN;
        slot->backoff = (struct muckle_backoff){ 0 };
        slot->retry_at = slot->last_tries = 0;
    } else {
        slot->retry_at = muckle_node_now(slot->task.node) +
                         (leaving ? MUCKLE_RETRY_FIRST_MS : muckle_backoff_next(&slot->backoff, false, MUCKLE_NEVER));
    }
}

static void check_age(struct muckle_keyring *keyring, struct slot *slot)
{
    uint64_t limit = slot->task.peer->max_key_age;

    if (!muckle_alarm_due(keyring->alarm, slot->installed.time + limit))
        return;
    slot->content = UNWANTED;
    if (muckle_output_is_set(slot->kind, slot->task.peer))
        muckle_log("%s: %s: withdrawing the key, which has reached max_key_age (%s)", keyring->remote->name,
                   kinds[slot->kind].name, muckle_quantity_text(MUCKLE_DURATION, limit).text);
}

static bool is_leaving(const struct muckle_keyring *keyring, const struct slot *slot)
{
    return slot->task.peer != NULL &&
           (wanted_peer(keyring) == NULL || !muckle_output_is_same(slot->kind, slot->task.peer, wanted_peer(keyring)));
}

/* Follows a reload. An output that we leave loses its key first, and one that we come to may hold anything. */
static void follow_settings(struct muckle_keyring *keyring, struct slot *slot)
{
    const struct muckle_peer_settings *peer = wanted_peer(keyring);
    bool leaving = is_leaving(keyring, slot);

    if (leaving && slot->content != WITHDRAWN) {
        slot->content = UNWANTED;
        if (slot->last_tries == 0)
            slot->retry_at = 0;
    } else if (slot->task.peer != peer) {
        if (leaving || slot->task.peer == NULL)
            slot->content = peer != NULL ? UNWANTED : WITHDRAWN;
        aim(&slot->task, &slot->setup, peer);
    }
}

static bool begin_task(struct muckle_keyring *keyring, struct slot *slot)
{
    follow_settings(keyring, slot);
    if (slot->has_next && !is_leaving(keyring, slot)) {
        muckle_task_prepare(&slot->task, slot->next, keyring->newest.id);
        muckle_wipe(slot->next, sizeof slot->next);
        slot->in_flight = keyring->newest;
        slot->has_next = slot->discard = false;
        return true;
    }
    if (slot->content == KEYED)
        check_age(keyring, slot);
    if (slot->content != UNWANTED || !muckle_alarm_due(keyring->alarm, slot->retry_at))
        return false;
    muckle_task_prepare(&slot->task, NULL, keyring->newest.id);
    return true;
}

/* An installation that takes long must not keep the old key from being withdrawn. */
static bool end_task(struct muckle_keyring *keyring, struct slot *slot)
{
    bool was_keyed = slot->content == KEYED;

    if (muckle_task_deliver(&slot->task, slot->kind))
        return true;
    if (slot->task.withdraw)
        return false;
    if (was_keyed)
        check_age(keyring, slot);
    bool urgent = slot->discard || is_leaving(keyring, slot) || (was_keyed && slot->content != KEYED);
    if (urgent)
        muckle_task_hurry(&slot->task);
    return (urgent || (slot->content == UNWANTED && muckle_alarm_due(keyring->alarm, slot->retry_at))) &&
           muckle_task_cancel(&slot->task);
}

static void run_slot(struct muckle_keyring *keyring, struct slot *slot)
{
    while ((slot->busy = slot->busy || begin_task(keyring, slot)) && end_task(keyring, slot)) {
        slot->busy = false;
        if (!slot->task.withdraw)
            installed(keyring, slot);
        else
            withdrawn(keyring, slot, is_leaving(keyring, slot));
    }
}

static void run_query(struct muckle_keyring *keyring)
{
    if (keyring->query.peer == NULL || !muckle_task_ask_wireguard(&keyring->query, keyring->own_key))
        return;
    keyring->answered = muckle_output_is_same(MUCKLE_TO_WIREGUARD, keyring->query.peer, wanted_peer(keyring));
    aim(&keyring->query, &keyring->query_setup, NULL);
}

void muckle_keyring_run(struct muckle_keyring *keyring)
{
    struct slot *slot;

    run_query(keyring);
    EACH_SLOT (slot, keyring)
        run_slot(keyring, slot);
}

/* wg is asked anew for each stage, since the interface may have been set up anew. */
static bool knows_own_key(struct muckle_keyring *keyring, const struct muckle_peer_settings *peer)
{
    if (keyring->query.peer != NULL)
        return false;
    if (peer->wireguard_own_key != NULL) {
        keyring->query.err.code =
            muckle_wireguard_key_decode(keyring->own_key, peer->wireguard_own_key) ? MUCKLE_OK : MUCKLE_ERR_CONFIG;
    } else if (!keyring->answered) {
        aim(&keyring->query, &keyring->query_setup, peer);
        muckle_alarm_ring(keyring->alarm);
        return false;
    }
    keyring->answered = false;
    return true;
}

static muckle_result export_wireguard(struct muckle_keyring *keyring, const muckle_conn *conn, uint8_t *key,
                                      muckle_error *err)
{
    uint8_t keys[2][MUCKLE_WIREGUARD_KEY_LEN];
    size_t own = muckle_node_outranks(keyring->remote) ? 0 : 1;

    *err = keyring->query.err;
    MUCKLE_TRY(err->code);
    memcpy(keys[own], keyring->own_key, sizeof keys[own]);
    if (!muckle_wireguard_key_decode(keys[1 - own], keyring->remote->settings->wireguard_peer_key))
        return muckle_explain(err, MUCKLE_ERR_CONFIG);
    MUCKLE_TRY(muckle_explain(
        err, muckle_conn_export(conn, CHECK_LABEL, keys, sizeof keys, keyring->check, sizeof keyring->check)));
    keyring->check_len = sizeof keyring->check;
    return muckle_explain(
        err, muckle_conn_export(conn, kinds[MUCKLE_TO_WIREGUARD].label, keys, sizeof keys, key, MUCKLE_OUTPUT_KEY_LEN));
}

static muckle_result export_key(struct muckle_keyring *keyring, const muckle_conn *conn, struct slot *slot,
                                muckle_error *err)
{
    if (!muckle_output_is_set(slot->kind, keyring->remote->settings))
        return MUCKLE_OK;
    if (slot->kind == MUCKLE_TO_WIREGUARD)
        return export_wireguard(keyring, conn, slot->next, err);
    return muckle_explain(err,
                          muckle_conn_export(conn, kinds[slot->kind].label, NULL, 0, slot->next, sizeof slot->next));
}

bool muckle_keyring_install(struct muckle_keyring *keyring, const muckle_conn *conn, uint64_t time)
{
    const struct muckle_peer_settings *peer = keyring->remote->settings;
    const muckle_stage *stage = muckle_conn_stage(conn);
    struct muckle_key_facts *facts = &keyring->newest;
    struct slot *slot;
    muckle_error err;

    if (muckle_output_is_set(MUCKLE_TO_WIREGUARD, peer) && !knows_own_key(keyring, peer))
        return false;
    *facts = (struct muckle_key_facts){ time, .sources = stage->sources, .peer_not_after = stage->peer_not_after };
    memcpy(facts->id, stage->id, sizeof facts->id);
    snprintf(facts->mode, sizeof facts->mode, "%s", stage->mode);
    snprintf(facts->kem, sizeof facts->kem, "%s", stage->kem);
    keyring->err.code = MUCKLE_OK;
    keyring->check_len = 0;
    EACH_SLOT (slot, keyring)
        if (!(slot->has_next = export_key(keyring, conn, slot, &err) == MUCKLE_OK))
            note_failure(keyring, slot->kind, &err);
    muckle_alarm_ring(keyring->alarm);
    return true;
}

muckle_result muckle_keyring_result(const struct muckle_keyring *keyring, muckle_error *err)
{
    const struct slot *slot;

    EACH_SLOT (slot, keyring)
        if (slot->has_next || (slot->busy && !slot->task.withdraw))
            return MUCKLE_ERR_BUSY;
    if (keyring->err.code != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s", keyring->err.text);
    if (muckle_keyring_installed(keyring) == NULL)
        return muckle_fail(err, MUCKLE_ERR_IO, "the key was withdrawn before each output had it");
    return MUCKLE_OK;
}

struct muckle_bytes muckle_keyring_check(const struct muckle_keyring *keyring)
{
    return muckle_bytes_at(keyring->check, keyring->check_len);
}

void muckle_keyring_withdraw(struct muckle_keyring *keyring)
{
    struct slot *slot;

    EACH_SLOT (slot, keyring) {
        muckle_wipe(slot->next, sizeof slot->next);
        slot->has_next = false;
        slot->discard = true;
        if (slot->content == KEYED)
            slot->content = UNWANTED;
    }
    keyring->answered = false;
    muckle_alarm_ring(keyring->alarm);
}

bool muckle_keyring_outputs_changed(const struct muckle_keyring *keyring)
{
    const struct slot *slot;

    EACH_SLOT (slot, keyring)
        if (is_leaving(keyring, slot))
            return true;
    return false;
}

void muckle_keyring_close(struct muckle_keyring *keyring)
{
    keyring->closing = true;
    muckle_keyring_withdraw(keyring);
}

bool muckle_keyring_closed(const struct muckle_keyring *keyring)
{
    const struct slot *slot;

    EACH_SLOT (slot, keyring)
        if (slot->task.peer != NULL)
            return false;
    return keyring->query.peer == NULL;
}

bool muckle_keyring_left_a_key(const struct muckle_keyring *keyring)
{
    return keyring->left_a_key;
}

const struct muckle_key_facts *muckle_keyring_installed(const struct muckle_keyring *keyring)
{
    const struct muckle_key_facts *oldest = &keyring->slots[0].installed;
    const struct slot *slot;

    EACH_SLOT (slot, keyring) {
        if (slot->content != KEYED)
            return NULL;
        if (slot->installed.time < oldest->time)
            oldest = &slot->installed;
    }
    return oldest;
}

struct muckle_keyring *muckle_keyring_new(struct muckle_remote *remote, struct muckle_alarm *alarm)
{
    struct muckle_keyring *keyring = muckle_alloc(sizeof *keyring);

    if (keyring == NULL)
        return NULL;
    keyring->remote = remote;
    keyring->alarm = alarm;
    keyring->query = (struct muckle_task){ .node = remote->node, .pass.alarm = alarm };
    for (enum muckle_output_kind kind = 0; kind < MUCKLE_OUTPUT_KINDS; kind++)
        keyring->slots[kind] = (struct slot){ .kind = kind, .task = keyring->query, .content = WITHDRAWN };
    return keyring;
}

void muckle_keyring_free(struct muckle_keyring *keyring)
{
    muckle_release(keyring, sizeof *keyring);
}

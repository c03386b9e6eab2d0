/*
 * The output: the keys of a MACsec interface. No frame is lost, since each end adds the new key for receiving before
 * either sends under it, and keeps the old one until the other has surely moved on.
 */
#include <errno.h>

#include "io/route.h"
#include "keeper/outputs/macsec/judge.h"
#include "keeper/outputs/macsec/offer.h"
#include "keeper/outputs/macsec/shape.h"

#define REPLAY_WINDOW 1024 /* frames. A sender with several queues puts them out of order */
#define CHANNELS_MAX 1024  /* of someone else's, that one withdrawal removes */
#define NO_NUMBER MUCKLE_MACSEC_NUMBERS

struct receiving {
    uint64_t key_time, retire_at;
};

struct macsec {
    struct muckle_output output;
    struct muckle_socket *notices;
    uint64_t look_at;
    struct muckle_tunnel_routes routes;

    bool knows_left;
    struct muckle_macsec_device left; /* the interface as our steps have made it */
    uint8_t loaded, newest_in;        /* the numbers of the last install; `loaded` only until its activation */
    struct receiving receiving[MUCKLE_MACSEC_NUMBERS];
    bool asked; /* for a stage, in place of the key that sends */

    /* Of the stage under way. An install uses the offer up. */
    unsigned offered_for; /* the interface's index, or 0 */
    struct muckle_macsec_offer ours, theirs;
    muckle_error theirs_fault;
};

static struct macsec *macsec_of(struct muckle_output *output)
{
    return MUCKLE_OWNER(output, struct macsec, output);
}

static const char *name_of(const struct macsec *m)
{
    return m->output.peer->macsec_interface;
}

static muckle_result explain(const struct macsec *m, int error, const char *what, muckle_error *err)
{
    if (error == 0)
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot %s %s: %s%s", what, name_of(m), strerror(error),
                       error == EPERM ? "; it needs CAP_NET_ADMIN" : "");
}

/* Fails with MUCKLE_ERR_CONFIG if there is no such MACsec interface. `device` is then empty. */
static muckle_result find(const struct macsec *m, struct muckle_macsec_device *device, muckle_error *err)
{
    *device = (struct muckle_macsec_device){ 0 };
    unsigned index = if_nametoindex(name_of(m));
    int error = index != 0 ? muckle_macsec_get(device, index) : errno;

    if (error != ENODEV)
        return explain(m, error, "read", err);
    return muckle_fail(err, MUCKLE_ERR_CONFIG,
                       "%s %s; make one with 'ip link add ... type macsec', or correct "
                       "macsec_interface",
                       index == 0 ? "there is no interface" : "there is no MACsec interface", name_of(m));
}

/* Reads the interface back. Fails unless it can take a key. */
static muckle_result look(struct macsec *m, struct muckle_macsec_device *now, muckle_error *err)
{
    struct muckle_output *output = &m->output;
    muckle_result result = find(m, now, err);
    const char *difference = result == MUCKLE_OK && m->knows_left ? muckle_macsec_difference(now, &m->left) : NULL;

    m->look_at = muckle_output_now(output) + MUCKLE_READ_EVERY_MS;
    if (result == MUCKLE_OK || result == MUCKLE_ERR_CONFIG)
        muckle_macsec_claim(output, now->index, &m->routes);
    if (result == MUCKLE_OK)
        result = muckle_macsec_judge(now, name_of(m), err);
    if (difference != NULL)
        muckle_output_saw(output, MUCKLE_CHANGED, "%s", difference);
    else if (result != MUCKLE_OK)
        muckle_output_saw(output, result == MUCKLE_ERR_CONFIG ? MUCKLE_ABSENT : MUCKLE_UNREADABLE, "%s", err->text);
    else
        muckle_output_as_left(output);
    if (difference == NULL && result == MUCKLE_OK && m->knows_left)
        m->left = *now;
    return result;
}

static int remove_one(struct muckle_macsec_device *device, enum muckle_macsec_way way, uint8_t number)
{
    int error = device->associations[way][number].present ? muckle_macsec_remove(device, way, number) : 0;

    if (error == 0)
        device->associations[way][number] = (struct muckle_macsec_association){ 0 };
    return error;
}

static int remove_others(struct muckle_macsec_device *device, enum muckle_macsec_way way, unsigned kept)
{
    int error = 0;

    for (uint8_t number = 0; error == 0 && number < MUCKLE_MACSEC_NUMBERS; number++)
        error = number != kept ? remove_one(device, way, number) : 0;
    return error;
}

static int remove_channels(struct muckle_macsec_device *device)
{
    int error = 0;

    for (unsigned count = 0; error == 0 && device->channel_count > 0; count++)
        if ((error = count < CHANNELS_MAX ? muckle_macsec_remove_channel(device) : E2BIG) == 0)
            error = muckle_macsec_get(device, device->index);
    return error;
}

/* Each direction is closed, even if the other cannot be. */
static int clear(struct muckle_macsec_device *device)
{
    int out = remove_others(device, MUCKLE_MACSEC_OUT, NO_NUMBER), in = remove_channels(device);

    return out != 0 ? out : in;
}

/* An interface that was renamed still has our keys. */
static muckle_result clear_former(struct macsec *m, const struct muckle_macsec_device *now, muckle_error *err)
{
    struct muckle_macsec_device former;

    if (m->left.index == now->index || muckle_macsec_is_empty(&m->left))
        return MUCKLE_OK;
    int error = muckle_macsec_get(&former, m->left.index);
    if (error == 0)
        error = clear(&former);
    return explain(m, error != ENODEV ? error : 0, "remove the keys of what was", err);
}

static muckle_result empty(struct macsec *m, struct muckle_macsec_device *now, muckle_error *err)
{
    m->loaded = NO_NUMBER;
    MUCKLE_TRY(clear_former(m, now, err));
    MUCKLE_TRY(explain(m, clear(now), "remove the keys of", err));
    m->left = *now;
    m->knows_left = true;
    return MUCKLE_OK;
}

/* A step ends with a look, so that status says what the kernel holds and not what we have asked for. */
static bool end_step(struct macsec *m, muckle_result result)
{
    struct muckle_macsec_device now;
    muckle_error err;

    m->output.err.code = result;
    (void)look(m, &now, &err);
    return true;
}

static bool withdraw(struct muckle_output *output)
{
    struct macsec *m = macsec_of(output);
    struct muckle_macsec_device now;
    muckle_result result = find(m, &now, &output->err);

    return end_step(m, result == MUCKLE_OK || result == MUCKLE_ERR_CONFIG ? empty(m, &now, &output->err) : result);
}

static bool make_offer(struct muckle_output *output, struct muckle_buffer *context, muckle_error *err)
{
    struct macsec *m = macsec_of(output);
    struct muckle_macsec_device now;

    m->offered_for = 0;
    if ((err->code = look(m, &now, err)) != MUCKLE_OK ||
        (err->code = muckle_macsec_offer_make(&m->ours, &now, err)) != MUCKLE_OK)
        return true;
    m->offered_for = now.index;
    muckle_put(context, muckle_bytes_at(&m->ours, sizeof m->ours));
    return true;
}

static void hear_offer(struct muckle_output *output, struct muckle_bytes offer)
{
    struct macsec *m = macsec_of(output);

    m->theirs_fault.code = muckle_macsec_offer_read(&m->theirs, offer, &m->ours, &m->theirs_fault);
}

static muckle_result add(struct macsec *m, enum muckle_macsec_way way, muckle_error *err)
{
    bool sends = way == MUCKLE_MACSEC_OUT;
    struct muckle_macsec_key key;
    muckle_result result =
        muckle_explain(err, muckle_macsec_derive(&key, MUCKLE_ARRAY(m->output.key), sends ? &m->ours : &m->theirs,
                                                 sends ? &m->theirs : &m->ours));

    memcpy(key.id, m->output.stage_id, sizeof key.id);
    if (result == MUCKLE_OK)
        result = explain(m, muckle_macsec_add(&m->left, way, &key), "add a key to", err);
    if (result == MUCKLE_OK) {
        struct muckle_macsec_association *added = &m->left.associations[way][key.number];
        *added = (struct muckle_macsec_association){ .present = true, .active = true };
        memcpy(added->key_id, key.id, sizeof key.id);
    }
    muckle_wipe(&key, sizeof key);
    return result;
}

/* Leaves only the keys that carry frames now, and a channel from the peer's SCI. */
static int make_room(struct muckle_macsec_device *device, const struct muckle_macsec_offer *theirs)
{
    int error = device->checks_replay ? 0 : muckle_macsec_check_replay(device, REPLAY_WINDOW);

    device->checks_replay |= error == 0;
    if (error == 0 && memcmp(device->peer_sci, theirs->sci, sizeof theirs->sci) != 0)
        error = remove_channels(device);
    if (error == 0 && device->channel_count == 0) {
        memcpy(device->peer_sci, theirs->sci, sizeof theirs->sci);
        error = muckle_macsec_add_channel(device);
        device->channel_count = device->channel_active = error == 0;
    }
    if (error == 0)
        error = remove_others(device, MUCKLE_MACSEC_IN,
                              (theirs->number + MUCKLE_MACSEC_NUMBERS - 1U) % MUCKLE_MACSEC_NUMBERS);
    return error != 0 ? error : remove_others(device, MUCKLE_MACSEC_OUT, device->sending);
}

static muckle_result load(struct macsec *m, muckle_error *err)
{
    struct muckle_macsec_device now;
    unsigned offered_for = m->offered_for;

    m->offered_for = 0;
    if (m->theirs_fault.code != MUCKLE_OK)
        return (*err = m->theirs_fault).code;
    MUCKLE_TRY(look(m, &now, err));
    if (now.index != offered_for || now.sending == m->ours.number || memcmp(now.sci, m->ours.sci, sizeof now.sci) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s was changed during the stage", name_of(m));
    /* The new key would hide a lapse that no look has found yet. */
    if (m->output.reading == MUCKLE_CHANGED)
        muckle_output_lapse(&m->output);
    if (m->output.reading == MUCKLE_CHANGED || !m->knows_left)
        MUCKLE_TRY(empty(m, &now, err));
    m->loaded = NO_NUMBER;
    MUCKLE_TRY(explain(m, make_room(&m->left, &m->theirs), "prepare a new key for", err));
    m->receiving[m->theirs.number] = (struct receiving){ m->output.key_time, MUCKLE_NEVER };
    MUCKLE_TRY(add(m, MUCKLE_MACSEC_IN, err));
    MUCKLE_TRY(add(m, MUCKLE_MACSEC_OUT, err));
    m->loaded = m->ours.number;
    m->newest_in = m->theirs.number;
    return MUCKLE_OK;
}

static bool install(struct muckle_output *output)
{
    return end_step(macsec_of(output), load(macsec_of(output), &output->err));
}

/* The peer gets time to switch too, but the old key must go well before the lease that rests on it ends. */
static void supersede(struct macsec *m)
{
    uint64_t now = muckle_output_now(&m->output);

    for (size_t number = 0; number < MUCKLE_MACSEC_NUMBERS; number++) {
        struct receiving *old = &m->receiving[number];
        uint64_t end = old->key_time + m->output.peer->max_key_age, grace = end > now ? (end - now) / 2 : 0;
        if (number != m->newest_in && old->retire_at == MUCKLE_NEVER)
            old->retire_at =
                now + (grace < m->output.node->handshake_timeout ? grace : m->output.node->handshake_timeout);
    }
}

static muckle_result send_under_loaded(struct macsec *m, muckle_error *err)
{
    struct muckle_macsec_device now;

    MUCKLE_TRY(look(m, &now, err));
    if (m->output.reading != MUCKLE_AS_LEFT || m->loaded == NO_NUMBER)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s has lost the new key before its use", name_of(m));
    MUCKLE_TRY(explain(m, muckle_macsec_send_under(&m->left, m->loaded), "switch to the new key on", err));
    m->left.sending = m->loaded;
    m->loaded = NO_NUMBER;
    m->asked = false;
    supersede(m);
    return explain(m, remove_others(&m->left, MUCKLE_MACSEC_OUT, m->left.sending), "remove the old key of", err);
}

static bool activate(struct muckle_output *output)
{
    return end_step(macsec_of(output), send_under_loaded(macsec_of(output), &output->err));
}

static void retire_old_keys(struct macsec *m)
{
    struct muckle_output *output = &m->output;
    muckle_error err;

    output->oldest_time = 0;
    for (uint8_t number = 0; number < MUCKLE_MACSEC_NUMBERS; number++) {
        const struct receiving *key = &m->receiving[number];
        const bool *present = &m->left.associations[MUCKLE_MACSEC_IN][number].present;
        if (*present && output->reading != MUCKLE_CHANGED && muckle_alarm_due(output->alarm, key->retire_at) &&
            explain(m, remove_one(&m->left, MUCKLE_MACSEC_IN, number), "remove the old key of", &err) != MUCKLE_OK)
            muckle_output_saw(output, MUCKLE_CHANGED, "%s", err.text);
        if (*present && (output->oldest_time == 0 || key->key_time < output->oldest_time))
            output->oldest_time = key->key_time;
    }
}

static void read_back(struct muckle_output *output)
{
    struct macsec *m = macsec_of(output);
    struct muckle_macsec_device now;
    muckle_error err;

    if (muckle_alarm_due(output->alarm, m->look_at))
        (void)look(m, &now, &err);
    muckle_alarm_by(output->alarm, m->look_at);
    retire_old_keys(m);
    if (!m->asked && muckle_macsec_is_worn(&m->left))
        output->worn = m->asked = true;
}

static bool is_gone(struct muckle_output *output)
{
    struct muckle_macsec_device now;
    muckle_error err;

    muckle_alarm_by(output->alarm, muckle_output_now(output) + MUCKLE_READ_EVERY_MS);
    return find(macsec_of(output), &now, &err) == MUCKLE_ERR_CONFIG;
}

static bool inspect(struct muckle_output *output)
{
    struct muckle_macsec_device now;

    output->err.code = look(macsec_of(output), &now, &output->err);
    return true;
}

static void hear_notice(void *owner, const char *name)
{
    struct macsec *m = owner;

    if (name == NULL || strcmp(name, name_of(m)) == 0) {
        m->look_at = 0;
        muckle_alarm_ring(m->output.alarm);
    }
}

static void read_notices(void *owner)
{
    muckle_interface_notices_read(((struct macsec *)owner)->notices, hear_notice);
}

/* Without the socket, the periodic looks still find each change. */
static muckle_result open_interface(struct muckle_output *output)
{
    struct macsec *m = macsec_of(output);

    m->loaded = NO_NUMBER;
    m->notices = muckle_interface_notices_new(output->outputs->loop, read_notices, m);
    return MUCKLE_OK;
}

static void close_interface(struct muckle_output *output)
{
    muckle_socket_free(macsec_of(output)->notices);
    muckle_tunnel_routes_free(&macsec_of(output)->routes);
}

const struct muckle_output_kind muckle_macsec_output = {
    .name = "macsec",
    .title = "MACsec",
    .settings = (const char *const[]){ "macsec_interface", NULL },
    .label = "muckle macsec 1",
    .size = sizeof(struct macsec),
    .bind = make_offer,
    .check_number = 2,
    .hear_offer = hear_offer,
    .single_use = true,
    .open = open_interface,
    .close = close_interface,
    .install = install,
    .withdraw = withdraw,
    .activate = activate,
    .read_back = read_back,
    .fenced = true,
    .is_gone = is_gone,
    .inspect = inspect,
};

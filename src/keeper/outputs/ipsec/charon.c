#include "keeper/outputs/ipsec/charon.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/text.h"
#include "crypto/library.h"

#define LOOK_EVERY_MS 1000
#define RETRY_MS 500
#define QUEUE_MS 10
/* A charon that is only slow keeps its connection for this long, since a new one would miss events. */
#define GIVE_UP_MS 30000

enum order {
    TERMINATE,
    REKEY,
    INITIATE
};
static const char *const order_names[] = { [TERMINATE] = "terminate", [REKEY] = "rekey", [INITIATE] = "initiate" };

struct key_name {
    char text[sizeof "muckle-" + MUCKLE_IPSEC_TEXT_MAX];
};

static const char *connection_of(const struct muckle_charon *charon)
{
    return charon->output->peer->ipsec_connection;
}

/* A key that is loaded under the same name replaces the one before, in one step. */
static struct key_name key_name(const struct muckle_charon *charon)
{
    struct key_name name;

    snprintf(name.text, sizeof name.text, "muckle-%s", connection_of(charon));
    return name;
}

bool muckle_charon_holds_key(const struct muckle_charon *charon)
{
    return charon->view.holds_key && muckle_equal(MUCKLE_ARRAY(charon->key), MUCKLE_ARRAY(charon->output->key));
}

static muckle_result hear_version(struct muckle_charon *charon, struct muckle_bytes answer)
{
    muckle_escape(charon->daemon, sizeof charon->daemon, muckle_vici_get(answer, MUCKLE_VICI_VALUE, "daemon"));
    muckle_escape(charon->version, sizeof charon->version, muckle_vici_get(answer, MUCKLE_VICI_VALUE, "version"));
    return MUCKLE_OK;
}

static bool ask_connection(struct muckle_charon *charon, struct muckle_buffer *message)
{
    muckle_ipsec_asking(&charon->view);
    muckle_ipsec_forget_connection(&charon->view);
    muckle_vici_put_text(message, "ike", connection_of(charon));
    return true;
}

static bool ask_rivals(struct muckle_charon *charon, struct muckle_buffer *message)
{
    bool asks = charon->looks_thoroughly || *charon->view.rival != '\0';

    (void)message;
    *charon->view.rival = '\0';
    if (asks)
        muckle_buffer_free(&charon->view.others);
    return asks;
}

static bool ask_passes(struct muckle_charon *charon, struct muckle_buffer *message)
{
    muckle_buffer_free(&charon->view.passes);
    muckle_vici_put_text(message, "pass", "yes");
    return charon->output->peer->fence && charon->view.connection.flows.len > 0;
}

/* The key of an unfit connection could serve another one, or hide that one's own. */
static bool may_load(const struct muckle_charon *charon)
{
    const struct muckle_ipsec_view *view = &charon->view;

    return muckle_ipsec_judge(view, connection_of(charon), NULL) == MUCKLE_OK &&
           (!charon->output->keyed || memcmp(charon->names, &view->connection.names, sizeof *charon->names) == 0);
}

static bool must_load(const struct muckle_charon *charon)
{
    return charon->loads && charon->looks_thoroughly;
}

static bool ask_before_load(struct muckle_charon *charon, struct muckle_buffer *message)
{
    (void)message;
    return must_load(charon) && charon->output->keyed && charon->view.holds_key && !muckle_charon_holds_key(charon);
}

static bool ask_load(struct muckle_charon *charon, struct muckle_buffer *message)
{
    const struct muckle_output *output = charon->output;

    if (!must_load(charon) || !may_load(charon) || muckle_charon_holds_key(charon))
        return false;
    muckle_ipsec_loading(&charon->view, output->keyed ? charon->names : NULL,
                         muckle_equal(MUCKLE_ARRAY(charon->key), MUCKLE_ARRAY(output->key)));
    memcpy(charon->key, output->key, sizeof charon->key);
    muckle_vici_put_text(message, "id", key_name(charon).text);
    muckle_vici_put_text(message, "type", "PPK");
    muckle_vici_put(message, "data", MUCKLE_ARRAY(output->key));
    muckle_vici_put_list(message, "owners", charon->view.connection.names.ppk);
    return true;
}

static bool ask_unload(struct muckle_charon *charon, struct muckle_buffer *message)
{
    if (!must_load(charon) || may_load(charon))
        return false;
    if (!charon->output->keyed) {
        muckle_ipsec_loading(&charon->view, NULL, false);
        muckle_wipe(charon->key, sizeof charon->key);
    }
    muckle_ipsec_answered(&charon->view, false);
    muckle_vici_put_text(message, "id", key_name(charon).text);
    return true;
}

/* charon's own text is left out: whatever listens on the socket could echo the key in it. */
static muckle_result hear_success(struct muckle_charon *charon, struct muckle_bytes answer)
{
    if (!muckle_vici_says(answer, "success", "yes"))
        return muckle_fail(&charon->trouble, MUCKLE_ERR_REFUSED, "charon refuses to change the PPK; see its log");
    return MUCKLE_OK;
}

static void put_target(const struct muckle_charon *charon, const struct muckle_ipsec_sa *sa,
                       struct muckle_buffer *message)
{
    char id[sizeof "4294967295"];

    snprintf(id, sizeof id, "%" PRIu32, sa != NULL ? sa->id : 0);
    muckle_vici_put_text(message, sa != NULL ? "ike-id" : "ike", sa != NULL ? id : connection_of(charon));
    muckle_vici_put_text(message, "timeout", "-1"); /* do not wait for the other end */
}

/* Within the look, so that even a charon too slow to finish one in time stops the traffic. */
static bool ask_end(struct muckle_charon *charon, struct muckle_buffer *message)
{
    muckle_vici_put_text(message, "force", "yes");
    put_target(charon, NULL, message);
    return must_load(charon) && !charon->output->keyed;
}

static bool ask_sas(struct muckle_charon *charon, struct muckle_buffer *message)
{
    muckle_ipsec_listing(&charon->view);
    if (charon->lists != MUCKLE_LIST_OTHERS)
        muckle_vici_put_text(message, "ike", connection_of(charon));
    if (charon->lists == MUCKLE_LIST_IDLE)
        muckle_vici_put_text(message, "noblock", "yes");
    return true;
}

static muckle_result hear_sas(struct muckle_charon *charon, struct muckle_bytes answer)
{
    (void)answer;
    muckle_ipsec_listed(&charon->view, charon->lists != MUCKLE_LIST_IDLE);
    return MUCKLE_OK;
}

static muckle_result hear_keys(struct muckle_charon *charon, struct muckle_bytes answer)
{
    muckle_ipsec_answered(&charon->view, muckle_vici_lists(answer, "keys", key_name(charon).text));
    return MUCKLE_OK;
}

/* Their order is what the view's proof rests on. */
static const struct request {
    const char *name;
    bool is_event;
    enum muckle_ipsec_lock lock;
    bool (*ask)(struct muckle_charon *, struct muckle_buffer *message); /* false skips it */
    muckle_result (*hear)(struct muckle_charon *, struct muckle_bytes answer);
} series[] = {
    { "ike-updown", .is_event = true },
    { "ike-rekey", .is_event = true },
    { "list-conn", .is_event = true },
    { "list-sa", .is_event = true },
    { "list-policy", .is_event = true },
    { "version", .hear = hear_version },
#define ONCE 6 /* for each connection: the rows above */
    { "list-conns", .ask = ask_connection },
    { "list-conns", .ask = ask_rivals },
    { "get-shared", .ask = ask_before_load, .hear = hear_keys },
    { "load-shared", .ask = ask_load, .hear = hear_success, .lock = MUCKLE_LOCK_KEYS },
    { "unload-shared", .ask = ask_unload, .hear = hear_success, .lock = MUCKLE_LOCK_KEYS },
    { "terminate", .ask = ask_end, .lock = MUCKLE_LOCK_SAS },
    { "list-policies", .ask = ask_passes },
    { "list-sas", .ask = ask_sas, .hear = hear_sas, .lock = MUCKLE_LOCK_SAS },
    { "get-shared", .hear = hear_keys },
};

static enum muckle_ipsec_lock next_lock(const struct muckle_charon *charon)
{
    enum muckle_ipsec_lock lock = charon->looking ? series[charon->request].lock : MUCKLE_LOCK_SAS;
    bool changes_key = must_load(charon) && !(may_load(charon) && muckle_charon_holds_key(charon));

    if (lock == MUCKLE_LOCK_KEYS ? changes_key : !charon->looking || charon->lists != MUCKLE_LIST_IDLE)
        return lock;
    return MUCKLE_LOCK_NONE;
}

/* A turn at the SAs lasts through the orders that follow the look, so that they go by what is still true. */
static bool take_turn(struct muckle_charon *charon)
{
    if (!muckle_listed(&charon->turn.pass.link))
        charon->asked_at = muckle_output_now(charon->output);
    charon->lock = next_lock(charon);
    return muckle_ipsec_queue_enter(&charon->turn, charon->lock, !charon->output->keyed);
}

static void ask_next(struct muckle_charon *charon)
{
    const struct request *request = &series[charon->request];
    MUCKLE_BUFFER message = { 0 };

    if (request->is_event)
        muckle_vici_register(&charon->vici, request->name);
    else if (request->ask == NULL || request->ask(charon, &message))
        muckle_vici_ask(&charon->vici, request->name, &message);
    else
        charon->request++;
}

static void give_order(struct muckle_charon *charon)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&charon->orders));
    const char *name = order_names[muckle_read_int(&r, 1)];
    MUCKLE_BUFFER message = { 0 };

    muckle_put(&message, muckle_read_sized(&r, 2));
    muckle_buffer_drop(&charon->orders, charon->orders.len - r.left);
    muckle_vici_ask(&charon->vici, name, &message);
}

static void ring(void *alarm)
{
    muckle_alarm_ring(alarm);
}

static void begin_look(struct muckle_charon *charon)
{
    const struct muckle_peer_settings *peer = charon->output->peer;

    charon->view.needs_closed_flows = peer->fence && peer->ipsec_interface == NULL;
    charon->begun++;
    charon->looking = true;
    charon->looks_thoroughly = charon->thorough;
    charon->lists = charon->to_list == MUCKLE_LIST_IDLE && charon->view.dating ? MUCKLE_LIST_COMPLETE : charon->to_list;
    charon->thorough = charon->stirred = false;
    charon->to_list = MUCKLE_LIST_IDLE;
    charon->asked_at = muckle_output_now(charon->output);
    charon->look_at = muckle_output_now(charon->output) + LOOK_EVERY_MS;
    charon->request = charon->vici.socket != NULL ? ONCE : 0;
}

/* charon's queue holds only three callers, and the peers of a hub all come at once. */
static muckle_result call(struct muckle_charon *charon)
{
    struct muckle_output *output = charon->output;
    muckle_error err;
    muckle_result result =
        muckle_vici_open(&charon->vici, output->outputs->loop, output->peer->ipsec_socket, ring, output->alarm, &err);

    if (result == MUCKLE_ERR_BUSY && !muckle_alarm_due(output->alarm, charon->asked_at + MUCKLE_READ_PATIENCE_MS))
        muckle_alarm_by(output->alarm, muckle_output_now(output) + QUEUE_MS);
    else if (result != MUCKLE_OK)
        return muckle_fail(&charon->trouble, MUCKLE_ERR_IO, "%s", err.text);
    return result;
}

static muckle_result hear(struct muckle_charon *charon, const struct muckle_vici_packet *packet)
{
    if (packet->type == MUCKLE_VICI_EVENT) {
        bool is_news = muckle_vici_is(packet->name, "ike-updown") || muckle_vici_is(packet->name, "ike-rekey");
        charon->stirred |= is_news && muckle_vici_get(packet->message, MUCKLE_VICI_SECTION, connection_of(charon)).len;
        muckle_ipsec_hear(&charon->view, connection_of(charon), packet, muckle_output_now(charon->output));
        return MUCKLE_OK;
    }
    if (!charon->looking)
        return MUCKLE_OK;
    const struct request *request = &series[charon->request++];
    return request->hear != NULL ? request->hear(charon, packet->message) : MUCKLE_OK;
}

static bool waits_for_lock(const struct muckle_charon *charon)
{
    return charon->lock != MUCKLE_LOCK_NONE && (charon->vici.asked != NULL || muckle_listed(&charon->turn.pass.link));
}

static uint64_t silent_since(const struct muckle_charon *charon)
{
    return waits_for_lock(charon) && charon->alive_at > charon->asked_at ? charon->alive_at : charon->asked_at;
}

/* With no request on its way. True if there is more to do at once. */
static bool go_on(struct muckle_charon *charon)
{
    bool waits = muckle_listed(&charon->turn.pass.link);

    /* A key need not wait behind a listing. */
    if (charon->looking && waits && charon->lock == MUCKLE_LOCK_SAS && charon->loads && charon->look_at == 0) {
        muckle_gate_leave(&charon->turn.pass);
        charon->looking = false;
    }
    if (!charon->looking && charon->orders.len == 0) {
        muckle_gate_leave(&charon->turn.pass);
        if (charon->stirred || muckle_alarm_due(charon->output->alarm, charon->look_at))
            begin_look(charon);
        return charon->looking;
    }
    if (!take_turn(charon))
        return false;
    if (charon->looking)
        ask_next(charon);
    else
        give_order(charon);
    return true;
}

/* Hanging up would not free the thread of a request that waits, so only a charon that ignores the probe is left. */
static muckle_result watch(struct muckle_charon *charon)
{
    struct muckle_alarm *alarm = charon->output->alarm;

    if (waits_for_lock(charon) && muckle_alarm_due(alarm, charon->asked_at + MUCKLE_IPSEC_PROBE_EVERY_MS)) {
        charon->alive_at = muckle_ipsec_queue_probe(&charon->turn);
        muckle_alarm_by(alarm, muckle_output_now(charon->output) + MUCKLE_IPSEC_PROBE_EVERY_MS / 2);
    }
    if (charon->vici.asked != NULL && muckle_alarm_due(alarm, silent_since(charon) + GIVE_UP_MS))
        return muckle_fail(&charon->trouble, MUCKLE_ERR_TIMEOUT, MUCKLE_CHARON_SILENT);
    return MUCKLE_OK;
}

/* MUCKLE_OK at the end of a look. */
static muckle_result talk(struct muckle_charon *charon)
{
    struct muckle_vici_packet packet;

    while (!charon->looking || charon->request < MUCKLE_COUNT(series)) {
        if (charon->orders.failed)
            return muckle_explain(&charon->trouble, MUCKLE_ERR_MEMORY);
        if (charon->looking && charon->vici.socket == NULL)
            MUCKLE_TRY(call(charon));
        if (charon->vici.asked == NULL && go_on(charon))
            continue;
        if (charon->vici.socket == NULL)
            return MUCKLE_ERR_BUSY;
        MUCKLE_TRY(watch(charon));
        MUCKLE_TRY(muckle_vici_hear(&charon->vici, &packet, &charon->trouble));
        MUCKLE_TRY(hear(charon, &packet));
    }
    return MUCKLE_OK;
}

static void hang_up(struct muckle_charon *charon)
{
    muckle_vici_close(&charon->vici);
    muckle_gate_leave(&charon->turn.pass);
    muckle_buffer_free(&charon->orders);
    muckle_ipsec_view_free(&charon->view);
    muckle_ipsec_answered(&charon->view, false);
}

bool muckle_charon_run(struct muckle_charon *charon)
{
    muckle_result result = talk(charon);

    if (result == MUCKLE_ERR_BUSY)
        return false;
    if (result != MUCKLE_OK) {
        hang_up(charon);
        charon->look_at = muckle_output_now(charon->output) + RETRY_MS;
        charon->stirred = false;
    }
    charon->trouble.code = result;
    charon->looking = false;
    charon->ended = charon->begun;
    muckle_alarm_ring(charon->output->alarm);
    return true;
}

bool muckle_charon_open(struct muckle_charon *charon, struct muckle_output *output,
                        const struct muckle_ipsec_names *names)
{
    *charon = (struct muckle_charon){ .output = output, .names = names };
    return muckle_ipsec_queue_join(&charon->turn, output);
}

void muckle_charon_close(struct muckle_charon *charon)
{
    hang_up(charon);
    muckle_ipsec_queue_leave(&charon->turn);
}

bool muckle_charon_is_late(const struct muckle_charon *charon)
{
    struct muckle_alarm *alarm = charon->output->alarm;

    return (charon->vici.asked != NULL || waits_for_lock(charon)) &&
           (muckle_alarm_due(alarm, silent_since(charon) + MUCKLE_READ_PATIENCE_MS) ||
            muckle_alarm_due(alarm, charon->asked_at + MUCKLE_CHARON_PATIENCE_MS));
}

bool muckle_charon_is_held_up(const struct muckle_charon *charon)
{
    return silent_since(charon) > charon->asked_at && !muckle_charon_is_late(charon);
}

static void order(struct muckle_charon *charon, enum order what, const struct muckle_ipsec_sa *sa,
                  struct muckle_buffer *message)
{
    put_target(charon, sa, message);
    muckle_put_int(&charon->orders, what, 1);
    muckle_put_sized(&charon->orders, muckle_buffer_bytes(message), 2);
    charon->orders.failed |= message->failed;
}

void muckle_charon_terminate(struct muckle_charon *charon, const struct muckle_ipsec_sa *sa)
{
    MUCKLE_BUFFER message = { 0 };

    muckle_vici_put_text(&message, "force", "yes");
    order(charon, TERMINATE, sa, &message);
}

void muckle_charon_reauthenticate(struct muckle_charon *charon, const struct muckle_ipsec_sa *sa)
{
    MUCKLE_BUFFER message = { 0 };

    muckle_vici_put_text(&message, "reauth", "yes");
    order(charon, REKEY, sa, &message);
}

void muckle_charon_initiate(struct muckle_charon *charon, uint64_t children)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&charon->view.connection.children));

    for (; r.left > 0 && !r.failed; children >>= 1) {
        MUCKLE_BUFFER message = { 0 };
        muckle_vici_put(&message, "child", muckle_read_sized(&r, 1));
        if (children & 1)
            order(charon, INITIATE, NULL, &message);
    }
}

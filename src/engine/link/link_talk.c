#include "engine/link/link.h"
#include "engine/service/key_service.h"

#define QUIET_MS MUCKLE_READ_EVERY_MS /* of silence before a ping, which also keeps a NAT's mapping alive */
#define QUIET_UNSETTLED_MS 1000U
#define QUIET_RESPONDER_MS 250 /* more, or the pings of the two ends would cross, and double a hub's packets */
#define OUT_MAX (4 << 20)      /* the key service may have thousands of orders on their way */
#define WILL_ASK 1             /* a flag of FAILED */

enum {
    CONFIRM = 1,
    INSTALLED = 2,
    FAILED = 3,
    PING = 4,
    PONG = 5,
    HOLDING = 6,
    CHECK = 7,
    DIAL_REQUEST = 8,
    CARD = 12,
    OFFER = 48,
};

static uint64_t now_of(const struct muckle_link *link)
{
    return muckle_node_now(link->remote->node);
}

static const struct muckle_node_settings *limits_of(const struct muckle_link *link)
{
    return muckle_node_settings(link->remote->node);
}

static struct muckle_bytes stage_id(const struct muckle_link *link)
{
    return MUCKLE_ARRAY(muckle_conn_stage(link->channel->conn)->id);
}

static void say(struct muckle_link *link, unsigned type, struct muckle_bytes id, struct muckle_bytes rest)
{
    muckle_put_int(&link->talk.out, type, 1);
    muckle_put_int(&link->talk.out, id.len + rest.len, 1);
    muckle_put(&link->talk.out, id);
    muckle_put(&link->talk.out, rest);
}

void muckle_link_talk_say(struct muckle_link *link, unsigned type, struct muckle_bytes body)
{
    say(link, type, MUCKLE_NO_BYTES, body);
    muckle_alarm_ring(link->channel->alarm);
}

static void say_byte(struct muckle_link *link, unsigned type, unsigned value)
{
    say(link, type, stage_id(link), muckle_bytes_at(&(uint8_t){ (uint8_t)value }, 1));
}

/* Both ends hold the stage now, so its keys can be used, and forwards can resume from it. */
static void confirm(struct muckle_link *link)
{
    struct muckle_remote *remote = link->remote;

    link->talk.phase = MUCKLE_LINK_EXPORTING;
    muckle_link_keep_stage(link);
    muckle_keyring_begin(link->keyring, muckle_conn_stage(link->channel->conn), link->talk.accepted_at);
    muckle_copy(remote->parent, stage_id(link));
    remote->has_parent = true;
    muckle_answer_all(&remote->parent_asks, NULL);
    muckle_key_service_confirm(link);
    muckle_link_bridge_set_up(&link->bridge, true);
}

void muckle_link_talk_begin(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;

    talk->phase = MUCKLE_LINK_UNCONFIRMED;
    talk->accepted_at = talk->heard_at = now_of(link);
    talk->deadline = talk->accepted_at + limits_of(link)->handshake_timeout;
    muckle_saved_error_clear(&talk->failure);
    talk->peer_reported = talk->failed_late = talk->will_ask = talk->peer_will_ask = false;
    talk->peer_checks = (struct muckle_checks){ 0 };
    muckle_channel_hold_rekey(link->channel, true);
    if (link->channel->initiator) {
        say(link, CONFIRM, stage_id(link), MUCKLE_NO_BYTES);
        confirm(link);
    }
}

void muckle_link_talk_ping(struct muckle_link *link)
{
    if (link->talk.pinged_at != 0)
        return;
    link->talk.pinged_at = now_of(link);
    say(link, PING, MUCKLE_NO_BYTES, MUCKLE_NO_BYTES);
    muckle_alarm_ring(link->channel->alarm);
}

bool muckle_link_talk_is_silent(const struct muckle_link *link)
{
    return link->talk.pinged_at != 0 && now_of(link) >= link->talk.pinged_at + MUCKLE_READ_PATIENCE_MS;
}

static void hear_confirm(struct muckle_link *link, struct muckle_reader *body)
{
    (void)body;
    if (link->talk.phase == MUCKLE_LINK_UNCONFIRMED)
        confirm(link);
}

static void read_check(struct muckle_checks *checks, uint64_t number, struct muckle_reader *body)
{
    struct muckle_bytes value = muckle_read(body, MUCKLE_OUTPUT_CHECK_LEN);

    if (body->failed || number >= MUCKLE_COUNT(checks->given))
        return;
    checks->given[number] = true;
    muckle_copy(checks->values[number], value);
}

static void hear_check(struct muckle_link *link, struct muckle_reader *body)
{
    read_check(&link->talk.peer_checks, muckle_read_int(body, 1), body);
}

static void hear_installed(struct muckle_link *link, struct muckle_reader *body)
{
    link->talk.peer_reported = true;
    link->talk.peer_lapsed = false;
    read_check(&link->talk.peer_checks, 0, body);
}

static void hear_failed(struct muckle_link *link, struct muckle_reader *body)
{
    static const muckle_error failed = { MUCKLE_ERR_REFUSED,
                                         .text = "the peer could not install the key; see its log" };

    link->talk.peer_reported = true;
    link->talk.peer_will_ask = muckle_read_int(body, 1) & WILL_ASK;
    if (link->talk.failure.code == MUCKLE_OK)
        muckle_error_save(&link->talk.failure, &failed);
}

static void hear_holding(struct muckle_link *link, struct muckle_reader *body)
{
    link->talk.peer_lapsed = muckle_read_int(body, 1) == 0;
}

static void hear_dial_request(struct muckle_link *link, struct muckle_reader *body)
{
    unsigned number = (unsigned)muckle_read_int(body, 1);

    if (!body->failed)
        muckle_keyring_hear_dial_request(link->keyring, number);
}

static void hear_offer(struct muckle_link *link, struct muckle_reader *body)
{
    unsigned number = (unsigned)muckle_read_int(body, 1);

    if (link->talk.phase == MUCKLE_LINK_EXPORTING)
        muckle_keyring_hear_offer(link->keyring, number, muckle_read(body, body->left));
}

static void hear_card(struct muckle_link *link, struct muckle_reader body)
{
    bool was_on_trial = muckle_cards_on_trial(link->remote);

    link->remote->cards.heard = muckle_read_int(&body, sizeof(uint64_t));
    if (!was_on_trial && muckle_cards_on_trial(link->remote))
        muckle_channel_rekey_by(link->channel, now_of(link));
}

/* So the peer need not try its next card on us to learn whether we have it. */
static void tell_card(struct muckle_link *link)
{
    const struct muckle_cards *cards = &link->remote->settings->cards;
    uint64_t newest = cards->count > 0 ? muckle_card_tag(&cards->items[cards->count - 1].fingerprint) : 0;
    uint8_t body[sizeof newest];

    muckle_store_int(body, newest, sizeof body);
    if (newest != link->remote->cards.told)
        say(link, CARD, MUCKLE_NO_BYTES, MUCKLE_ARRAY(body));
    link->remote->cards.told = newest;
}

/* Unknown types, bytes behind the known fields, and words about an earlier stage are all skipped. */
static void hear(struct muckle_link *link, unsigned type, struct muckle_bytes message)
{
    static void (*const about_a_stage[])(struct muckle_link *, struct muckle_reader *) = {
        [CONFIRM] = hear_confirm, [INSTALLED] = hear_installed,       [FAILED] = hear_failed, [HOLDING] = hear_holding,
        [CHECK] = hear_check,     [DIAL_REQUEST] = hear_dial_request, [OFFER] = hear_offer,
    };
    struct muckle_reader body = muckle_reader_of(message);
    struct muckle_bytes id = muckle_read(&body, MUCKLE_STAGE_ID_LEN);
    bool current = !body.failed && memcmp(id.data, stage_id(link).data, id.len) == 0;

    if (type == PING)
        say(link, PONG, MUCKLE_NO_BYTES, MUCKLE_NO_BYTES);
    else if (type == CARD)
        hear_card(link, muckle_reader_of(message));
    else if (type >= MUCKLE_BRIDGE_ASK && type <= MUCKLE_BRIDGE_LAST_TYPE)
        muckle_bridge_port_hear(&link->bridge.port, type, message);
    else if (type >= MUCKLE_SUPPLY_FIRST_TYPE && type != OFFER)
        muckle_supply_hear(&link->supply, type, message);
    else if (current && type < MUCKLE_COUNT(about_a_stage) && about_a_stage[type] != NULL)
        about_a_stage[type](link, &body);
}

static bool receive(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;
    struct muckle_bytes data = muckle_channel_data(link->channel);

    if (data.len == 0)
        return false;
    muckle_put(&talk->in, data);
    muckle_channel_take(link->channel, data.len);
    talk->heard_at = now_of(link);
    talk->pinged_at = 0;
    while (talk->in.len > 0) {
        struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&talk->in));
        unsigned type = (unsigned)muckle_read_int(&r, 1);
        struct muckle_bytes body = muckle_read_sized(&r, 1);
        if (r.failed)
            break;
        hear(link, type, body);
        muckle_buffer_drop(&talk->in, talk->in.len - r.left);
    }
    return true;
}

/* True once each output has its key. */
static bool export_keys(struct muckle_link *link)
{
    uint8_t body[1 + MUCKLE_OUTPUT_OFFER_MAX];
    struct muckle_bytes offer;

    for (int number; (number = muckle_keyring_take_offer(link->keyring, &offer)) >= 0;) {
        offer.len = muckle_min(offer.len, MUCKLE_OUTPUT_OFFER_MAX);
        body[0] = (uint8_t)number;
        muckle_copy(body + 1, offer);
        say(link, OFFER, stage_id(link), muckle_bytes_at(body, 1 + offer.len));
    }
    return muckle_keyring_export(link->keyring, link->channel->conn, link->talk.peer_reported);
}

/* Check 0 travels in the report itself. */
static void say_installed(struct muckle_link *link)
{
    const struct muckle_checks *checks = &link->keyring->checks;
    uint8_t body[1 + MUCKLE_OUTPUT_CHECK_LEN];

    for (size_t number = 1; number < MUCKLE_COUNT(checks->given); number++) {
        body[0] = (uint8_t)number;
        memcpy(body + 1, checks->values[number], MUCKLE_OUTPUT_CHECK_LEN);
        if (checks->given[number])
            say(link, CHECK, stage_id(link), MUCKLE_ARRAY(body));
    }
    say(link, INSTALLED, stage_id(link), checks->given[0] ? MUCKLE_ARRAY(checks->values[0]) : MUCKLE_NO_BYTES);
    link->talk.told_lapsed = false;
}

static void report(struct muckle_link *link)
{
    muckle_error err;
    muckle_result result = muckle_keyring_result(link->keyring, &err);

    if (result == MUCKLE_ERR_BUSY)
        return;
    if (result != MUCKLE_OK)
        muckle_error_save(&link->talk.failure, &err);
    if (result == MUCKLE_OK)
        say_installed(link);
    else if ((link->talk.will_ask = muckle_keyring_lacks_a_place(link->keyring)))
        say_byte(link, FAILED, WILL_ASK);
    else
        say(link, FAILED, stage_id(link), MUCKLE_NO_BYTES);
    link->talk.phase = MUCKLE_LINK_REPORTED;
    link->talk.deadline = now_of(link) + limits_of(link)->command_timeout + limits_of(link)->handshake_timeout;
}

/* True once the rekey has ended, either way. */
static bool activate(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;
    muckle_error err;

    if (talk->phase == MUCKLE_LINK_REPORTED && talk->peer_reported) {
        if (talk->failure.code == MUCKLE_OK &&
            muckle_keyring_compare(link->keyring, &talk->peer_checks, &err) != MUCKLE_OK)
            muckle_error_save(&talk->failure, &err);
        if (talk->failure.code != MUCKLE_OK)
            return true;
        muckle_keyring_agree(link->keyring);
        talk->phase = MUCKLE_LINK_ACTIVATING;
    }
    if (talk->phase != MUCKLE_LINK_ACTIVATING ||
        (err.code = muckle_keyring_result(link->keyring, &err)) == MUCKLE_ERR_BUSY)
        return false;
    if (err.code != MUCKLE_OK)
        muckle_error_save(&talk->failure, &err);
    talk->failed_late = talk->failure.code != MUCKLE_OK;
    return true;
}

/* The peer's status is to be as true as ours. */
static void tell_news(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;

    for (int number; (number = muckle_keyring_take_dial_request(link->keyring)) >= 0;)
        say_byte(link, DIAL_REQUEST, (unsigned)number);
    if (talk->phase != MUCKLE_LINK_SETTLED || (talk->failure.code != MUCKLE_OK && !talk->failed_late))
        return;
    bool lapsed = muckle_keyring_health(link->keyring, NULL) != MUCKLE_OK;
    if (lapsed != talk->told_lapsed)
        say_byte(link, HOLDING, !lapsed);
    talk->told_lapsed = lapsed;
}

static void check_times(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;
    struct muckle_channel *channel = link->channel;
    bool waits = talk->phase == MUCKLE_LINK_UNCONFIRMED || talk->phase == MUCKLE_LINK_REPORTED ||
                 (talk->phase == MUCKLE_LINK_EXPORTING && link->keyring->awaits_offer);
    uint64_t quiet = (waits ? QUIET_UNSETTLED_MS : QUIET_MS) + (channel->initiator ? 0U : QUIET_RESPONDER_MS);

    if (waits && muckle_alarm_due(channel->alarm, talk->deadline))
        muckle_channel_abort(channel, MUCKLE_ERR_TIMEOUT, "timed out: the peer did not acknowledge the key");
    else if (talk->pinged_at == 0 && muckle_alarm_due(channel->alarm, talk->heard_at + quiet))
        muckle_link_talk_ping(link);
    else if (talk->pinged_at != 0 &&
             muckle_alarm_due(channel->alarm, talk->pinged_at + limits_of(link)->handshake_timeout))
        muckle_channel_abort(channel, MUCKLE_ERR_TIMEOUT, "timed out: the peer no longer answers");
}

static bool send_all(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;
    struct muckle_channel *channel = link->channel;

    if (talk->in.failed || talk->out.failed)
        muckle_channel_abort(channel, MUCKLE_ERR_MEMORY, "out of memory");
    else if (talk->out.len > OUT_MAX)
        muckle_channel_abort(channel, MUCKLE_ERR_LIMIT, "the peer sends pings faster than it reads the answers");
    else if (muckle_conn_status(channel->conn) & MUCKLE_PEER_CLOSED)
        muckle_channel_abort(channel, MUCKLE_ERR_REFUSED, "the peer has closed the link");
    else if (talk->out.len > 0 && muckle_channel_can_send(channel)) {
        size_t len = muckle_min(talk->out.len, MUCKLE_CHUNK);
        muckle_channel_send(channel, muckle_bytes_at(talk->out.data, len));
        muckle_buffer_drop(&talk->out, len);
        return true;
    }
    return false;
}

static void free_if_empty(struct muckle_buffer *buffer)
{
    if (buffer->len == 0 && !buffer->failed)
        muckle_buffer_free(buffer);
}

bool muckle_link_talk(struct muckle_link *link, bool *settled)
{
    struct muckle_link_talk *talk = &link->talk;
    bool heard = receive(link);

    if (talk->phase == MUCKLE_LINK_EXPORTING && export_keys(link))
        talk->phase = MUCKLE_LINK_INSTALLING;
    if (talk->phase == MUCKLE_LINK_INSTALLING)
        report(link);
    if ((*settled = activate(link))) {
        talk->phase = MUCKLE_LINK_SETTLED;
        muckle_channel_hold_rekey(link->channel, false);
    }
    if (talk->peer_reported)
        muckle_supply_reported(&link->supply);
    tell_news(link);
    tell_card(link);
    check_times(link);
    bool sent = send_all(link);
    free_if_empty(&talk->in);
    free_if_empty(&talk->out);
    return sent || heard;
}

void muckle_link_talk_clear(struct muckle_link *link)
{
    muckle_supply_lost(&link->supply);
    muckle_link_bridge_set_up(&link->bridge, false);
    muckle_buffer_free(&link->talk.in);
    muckle_buffer_free(&link->talk.out);
    muckle_saved_error_clear(&link->talk.failure);
    link->talk = (struct muckle_link_talk){ 0 };
    link->remote->cards.told = 0;
}

#include "daemon/link.h"

#define QUIET_MS 10000 /* of silence before a ping, which also keeps a NAT's mapping alive */
#define QUIET_UNSETTLED_MS 1000
#define OUT_MAX 4096

enum {
    CONFIRM = 1,
    INSTALLED = 2,
    FAILED = 3,
    PING = 4,
    PONG = 5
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

/* Both ends hold the stage now, so its keys can be used, and forwards can resume from it. */
static void confirm(struct muckle_link *link)
{
    struct muckle_remote *remote = link->remote;

    link->talk.phase = MUCKLE_LINK_EXPORTING;
    muckle_copy(remote->parent, stage_id(link));
    remote->has_parent = true;
    muckle_answer_all(&remote->parent_asks, NULL);
}

void muckle_link_talk_begin(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;

    talk->phase = MUCKLE_LINK_UNCONFIRMED;
    talk->accepted_at = talk->heard_at = now_of(link);
    talk->deadline = talk->accepted_at + limits_of(link)->handshake_timeout;
    talk->failure.code = MUCKLE_OK;
    talk->peer_reported = false;
    link->channel->hold_rekey = true;
    if (link->channel->initiator) {
        say(link, CONFIRM, stage_id(link), MUCKLE_NO_BYTES);
        confirm(link);
    }
}

void muckle_link_talk_ping(struct muckle_link *link)
{
    if (link->talk.ping_deadline != 0)
        return;
    link->talk.ping_deadline = now_of(link) + limits_of(link)->handshake_timeout;
    say(link, PING, MUCKLE_NO_BYTES, MUCKLE_NO_BYTES);
    muckle_alarm_ring(link->channel->alarm);
}

static void hear_report(struct muckle_link_talk *talk, unsigned type, struct muckle_reader *body)
{
    struct muckle_bytes check = muckle_read(body, sizeof talk->peer_check);

    talk->peer_reported = true;
    talk->peer_check_len = type == INSTALLED ? check.len : 0;
    muckle_copy(talk->peer_check, check);
    if (type == FAILED && talk->failure.code == MUCKLE_OK)
        muckle_error_set(&talk->failure, MUCKLE_ERR_REFUSED, "the peer could not install the key; see its log");
}

/* Unknown types, bytes behind the known fields, and words about an earlier stage are all skipped. */
static void hear(struct muckle_link *link, unsigned type, struct muckle_bytes message)
{
    struct muckle_reader body = muckle_reader_of(message);
    struct muckle_bytes id = muckle_read(&body, MUCKLE_STAGE_ID_LEN);
    bool current = !body.failed && memcmp(id.data, stage_id(link).data, id.len) == 0;

    if (type == PING)
        say(link, PONG, MUCKLE_NO_BYTES, MUCKLE_NO_BYTES);
    else if (type == CONFIRM && current && link->talk.phase == MUCKLE_LINK_UNCONFIRMED)
        confirm(link);
    else if ((type == INSTALLED || type == FAILED) && current)
        hear_report(&link->talk, type, &body);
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
    talk->ping_deadline = 0;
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

static void report(struct muckle_link *link)
{
    muckle_error err;
    muckle_result result = muckle_keyring_result(link->keyring, &err);

    if (result == MUCKLE_ERR_BUSY)
        return;
    if (result == MUCKLE_OK) {
        say(link, INSTALLED, stage_id(link), muckle_keyring_check(link->keyring));
    } else {
        link->talk.failure = err;
        say(link, FAILED, stage_id(link), MUCKLE_NO_BYTES);
    }
    link->talk.phase = MUCKLE_LINK_REPORTED;
    link->talk.deadline = now_of(link) + limits_of(link)->command_timeout + limits_of(link)->handshake_timeout;
}

static void settle(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;
    struct muckle_bytes check = muckle_keyring_check(link->keyring);

    if (talk->failure.code == MUCKLE_OK && check.len > 0 && talk->peer_check_len > 0 &&
        memcmp(check.data, talk->peer_check, check.len) != 0)
        muckle_error_set(&talk->failure, MUCKLE_ERR_CONFIG,
                         "the two ends name different WireGuard keys; check wireguard_peer_key at both");
    talk->phase = MUCKLE_LINK_SETTLED;
    link->channel->hold_rekey = false;
}

static void check_times(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;
    struct muckle_channel *channel = link->channel;
    bool waits = talk->phase == MUCKLE_LINK_UNCONFIRMED || talk->phase == MUCKLE_LINK_REPORTED;

    if (waits && muckle_alarm_due(channel->alarm, talk->deadline))
        muckle_channel_abort(channel, MUCKLE_ERR_TIMEOUT, "timed out: the peer did not acknowledge the key");
    else if (talk->ping_deadline == 0 &&
             muckle_alarm_due(channel->alarm, talk->heard_at + (waits ? QUIET_UNSETTLED_MS : QUIET_MS)))
        muckle_link_talk_ping(link);
    else if (talk->ping_deadline != 0 && muckle_alarm_due(channel->alarm, talk->ping_deadline))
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
        muckle_channel_send(channel, muckle_buffer_bytes(&talk->out));
        muckle_buffer_drop(&talk->out, talk->out.len);
        return true;
    }
    return false;
}

bool muckle_link_talk(struct muckle_link *link, bool *settled)
{
    struct muckle_link_talk *talk = &link->talk;
    bool heard = receive(link);

    if (talk->phase == MUCKLE_LINK_EXPORTING &&
        muckle_keyring_install(link->keyring, link->channel->conn, talk->accepted_at))
        talk->phase = MUCKLE_LINK_INSTALLING;
    if (talk->phase == MUCKLE_LINK_INSTALLING)
        report(link);
    *settled = talk->phase == MUCKLE_LINK_REPORTED && talk->peer_reported;
    if (*settled)
        settle(link);
    check_times(link);
    return send_all(link) || heard;
}

void muckle_link_talk_clear(struct muckle_link *link)
{
    muckle_buffer_free(&link->talk.in);
    muckle_buffer_free(&link->talk.out);
    link->talk = (struct muckle_link_talk){ 0 };
}

/*
 * What an authenticated peer says to a daemon: the messages of a link, or the name that opens a forward. The daemon has
 * no outputs and no services, and its loop never runs.
 *
 * Input: a byte whose lowest bit picks the forward, then records, each behind a byte with its length. An empty one
 * stands for the stage ID.
 */
#include "support/dice.h"
#include "support/scene.h"

#include "base/text.h"
#include "engine/channel/channel_parts.h"
#include "engine/forward/tunnel.h"
#include "engine/link/link.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define MESSAGE_MAX (2 + UINT8_MAX)
#define SETTINGS "[node]\nname = bob\n[peer alice]\nmode = psk\npsk_file = unread\nqkd = off\n"

static struct scene s;
static struct muckle_node node;
static struct muckle_setup setup;
static struct muckle_remote remote = { .node = &node, .name = "alice" };
static struct muckle_alarm *mute;

static void start(void)
{
    scene_start(&s, KIND_PSK);
    assert_ok(muckle_settings_parse(&setup.settings, "/nonexistent/muckle.conf", muckle_text(SETTINGS), NULL));
    assert_int_equal(uv_loop_init(node.loop = &node.own_loop), 0);
    node.setup = &setup;
    node.descriptors.caps.forwarded = 1;
    remote.settings = &setup.settings->peers[0];
    muckle_list_init(&remote.parent_asks);
    mute = muckle_alarm_new(node.loop, NULL, NULL);
}

static struct muckle_bytes stage_id(void)
{
    return MUCKLE_ARRAY(muckle_conn_stage(s.pair.i.conn)->id);
}

static void send_record(struct muckle_reader *script, struct muckle_buffer *sent)
{
    size_t len = muckle_read_int(script, 1), used = 0;
    struct muckle_bytes record = len == 0 ? stage_id() : muckle_read(script, muckle_min(len, script->left));

    muckle_conn_send(s.pair.i.conn, record.data, record.len, &used);
    muckle_put(sent, record);
    pair_run(&s.pair);
}

static void play_link(struct muckle_channel *channel, struct muckle_reader *script)
{
    struct muckle_keeper_client client = { .keeper.broken = true };
    struct muckle_keyring keyring = { .remote = &remote, .client = &client };
    struct muckle_link link = { .remote = &remote, .channel = channel, .keyring = &keyring };
    MUCKLE_BUFFER sent = { 0 };
    bool settled;

    muckle_link_bridge_init(&link.bridge, &remote);
    muckle_link_talk_begin(&link);
    while (script->left > 0 && channel->life->verdict.code == MUCKLE_OK) {
        send_record(script, &sent);
        while (muckle_link_talk(&link, &settled))
            continue;
        assert_true(link.talk.in.len < MESSAGE_MAX);
    }
    /* No key is used on the word of a peer that has not named the stage. */
    if (link.talk.phase != MUCKLE_LINK_UNCONFIRMED || keyring.bind != 0)
        assert_true(sent.data != NULL && memmem(sent.data, sent.len, stage_id().data, stage_id().len) != NULL);
    muckle_link_talk_clear(&link);
    muckle_link_bridge_close(&link.bridge);
    muckle_kept_stage_clear(&link.kept);
}

static void pump(struct muckle_channel *channel)
{
    while (channel->life->verdict.code == MUCKLE_OK && channel->life->callbacks->pump(channel->life->user, channel))
        continue;
}

static void play_forward(struct muckle_channel *channel, struct muckle_reader *script)
{
    struct muckle_tunnels tunnels = { .node = &node };
    MUCKLE_BUFFER sent = { 0 };

    muckle_tunnel_adopt(&tunnels, channel);
    while (script->left > 0 && channel->life->verdict.code == MUCKLE_OK) {
        send_record(script, &sent);
        pump(channel);
    }
    muckle_conn_close(s.pair.i.conn);
    pair_run(&s.pair);
    pump(channel);

    /* However it was split, a name is looked up, and nothing else is. */
    struct muckle_reader stream = muckle_reader_of(muckle_buffer_bytes(&sent));
    struct muckle_bytes name = muckle_read_sized(&stream, 1);
    bool named = !stream.failed && muckle_is_name(name, MUCKLE_NAME_MAX);
    assert_int_equal(channel->life->verdict.code, named ? MUCKLE_ERR_REFUSED : MUCKLE_ERR_MALFORMED);
    channel->life->callbacks->ended(channel->life->user, channel, NULL);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct muckle_reader script = muckle_reader_of(muckle_bytes_at(data, size));
    struct muckle_socket socket = { 0 };

    if (mute == NULL)
        start();
    dice_fix(0);
    node_lose_state(&s.alice);
    node_lose_state(&s.bob);
    scene_connect(&s);
    s.pair.r.reads_nothing = true;
    struct muckle_channel channel = {
        .node = &node,
        .remote = &remote,
        .conn = s.pair.r.conn,
        .alarm = mute,
        .stages = 1,
        .life = &(struct muckle_channel_life){ 0 },
        .wire = &(struct muckle_channel_wire){ .socket = &socket },
        .stage = &(struct muckle_channel_stage){ 0 },
        .timing = &(struct muckle_channel_timing){ 0 },
    };
    if (muckle_read_int(&script, 1) % 2 == 0)
        play_link(&channel, &script);
    else
        play_forward(&channel, &script);
    muckle_saved_error_clear(&channel.life->verdict);
    pair_free(&s.pair);
    return 0;
}

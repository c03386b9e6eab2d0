/* The operator's own command gets each key on standard input. What it does with it cannot be read back. */
#include <stdio.h>

#include "base/base64.h"
#include "base/text.h"
#include "io/child.h"
#include "keeper/outputs/group.h"
#include "util/path.h"

#define QUICK_MAX 64
/* A command that has run this long leaves its place to the next, so that those that hang hold up no other peer. */
#define SLOW_AFTER_MS 250
#define SLOW_MAX 128

struct commands {
    struct muckle_group group;
    struct muckle_gate slow[2]; /* by whether they install */
};

struct command {
    struct muckle_output output;
    struct muckle_member member;
    struct muckle_pass quick, slow;
    struct muckle_child *child;
    uint64_t began;
};

static bool open_commands(struct muckle_group *group)
{
    struct commands *commands = MUCKLE_OWNER(group, struct commands, group);

    for (size_t i = 0; i < MUCKLE_COUNT(commands->slow); i++)
        muckle_gate_init(&commands->slow[i], SLOW_MAX);
    return true;
}

static struct command *command_of(struct muckle_output *output)
{
    return MUCKLE_OWNER(output, struct command, output);
}

static muckle_result open_command(struct muckle_output *output)
{
    static const struct muckle_group_kind kind = { sizeof(struct commands), QUICK_MAX, .open = open_commands };

    command_of(output)->slow.alarm = output->alarm;
    return muckle_group_join(&command_of(output)->member, output->outputs, &kind, MUCKLE_NO_BYTES) ? MUCKLE_OK
                                                                                                   : MUCKLE_ERR_MEMORY;
}

static void close_command(struct muckle_output *output)
{
    muckle_group_leave(&command_of(output)->member);
}

static muckle_result start(struct command *command, muckle_error *err)
{
    const struct muckle_output *output = &command->output;
    char line[MUCKLE_BASE64_SIZE(MUCKLE_OUTPUT_KEY_LEN)] = "", peer[sizeof "MUCKLE_PEER=" + MUCKLE_NAME_MAX];
    char stage[sizeof "MUCKLE_STAGE=" + 2 * MUCKLE_STAGE_ID_LEN] = "MUCKLE_STAGE=";
    const char *const added[] = { peer, stage, output->keyed ? "MUCKLE_EVENT=install" : "MUCKLE_EVENT=withdraw", NULL };
    const struct muckle_child_command to_run = {
        .argv = output->peer->key_command.items,
        .environment = added,
        .input = MUCKLE_ARRAY(line),
        .timeout = output->node->command_timeout,
        .powerless = true,
    };

    snprintf(peer, sizeof peer, "MUCKLE_PEER=%s", output->peer->head.name);
    if (output->keyed)
        muckle_hex(stage + strlen(stage), MUCKLE_ARRAY(output->stage_id));
    muckle_base64_encode(line, MUCKLE_ARRAY(output->key));
    line[sizeof line - 1] = '\n';
    command->began = muckle_output_now(output);
    muckle_result result = muckle_child_start(&command->child, output->outputs->loop, &to_run, output->alarm, err);
    muckle_wipe(line, sizeof line);
    return result;
}

static bool has_ended(struct command *command)
{
    struct muckle_output *output = &command->output;
    struct commands *commands = MUCKLE_OWNER(command->member.group, struct commands, group);

    if (output->hurried)
        muckle_child_hurry(command->child);
    if (muckle_child_poll(command->child))
        return true;
    if (muckle_alarm_due(output->alarm, command->began + SLOW_AFTER_MS) &&
        muckle_gate_enter(&commands->slow[output->keyed], &command->slow, false))
        muckle_gate_leave(&command->quick);
    return false;
}

static bool run(struct muckle_output *output)
{
    struct command *command = command_of(output);

    if (command->child == NULL && !muckle_group_enter(command->member.group, output, &command->quick))
        return false;
    if (command->child == NULL && output->err.code == MUCKLE_OK)
        output->err.code = start(command, &output->err);
    if (command->child != NULL && !has_ended(command))
        return false;
    if (command->child != NULL)
        output->err.code = muckle_child_finish(command->child, NULL, &output->err);
    command->child = NULL;
    muckle_gate_leave(&command->quick);
    muckle_gate_leave(&command->slow);
    return true;
}

static void read_back(struct muckle_output *output)
{
    muckle_output_saw(output, MUCKLE_WRITE_ONLY, "the key cannot be read back from a command");
}

static muckle_result check(const struct muckle_node_settings *node, const struct muckle_peer_settings *peer,
                           muckle_error *err)
{
    (void)node;
    return muckle_check_program(peer->key_command.items[0], err);
}

const struct muckle_output_kind muckle_key_command_output = {
    .name = "key_command",
    .title = "key_command",
    .settings = (const char *const[]){ "key_command", NULL },
    .label = "muckle key command 1",
    .size = sizeof(struct command),
    .open = open_command,
    .close = close_command,
    .install = run,
    .withdraw = run,
    .read_back = read_back,
    .check = check,
};

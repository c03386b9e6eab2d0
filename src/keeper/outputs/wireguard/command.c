#include "keeper/outputs/wireguard/command.h"

#include "base/base64.h"

#define ANSWER_MAX 1024

/* The default, plain `wg`, would do just what we do ourselves. */
bool muckle_wg_has_command(const struct muckle_node_settings *node)
{
    return node->wg_command.count != 1 || strcmp(node->wg_command.items[0], "wg") != 0;
}

bool muckle_wg_run_is_on(const struct muckle_wg_run *run)
{
    return run->pass.alarm != NULL;
}

void muckle_wg_run_end(struct muckle_wg_run *run)
{
    muckle_child_free(run->child);
    muckle_gate_leave(&run->pass);
    *run = (struct muckle_wg_run){ 0 };
}

/* `words` are the arguments, with the NULL that ends them. */
static muckle_result start(struct muckle_wg_run *run, const struct muckle_output *output, struct muckle_bytes words,
                           struct muckle_child_command command, muckle_error *err)
{
    const struct muckle_texts *program = &output->node->wg_command;
    MUCKLE_BUFFER argv = { 0 };

    muckle_put(&argv, muckle_bytes_at(program->items, program->count * sizeof *program->items));
    muckle_put(&argv, words);
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&argv)));
    command.argv = (const void *)argv.data;
    command.timeout = output->node->command_timeout;
    return muckle_child_start(&run->child, output->outputs->loop, &command, output->alarm, err);
}

static bool finish(struct muckle_wg_run *run, struct muckle_buffer *answer, muckle_error *err)
{
    if (run->child != NULL && !muckle_child_poll(run->child))
        return false;
    if (run->child != NULL)
        err->code = muckle_child_finish(run->child, answer, err);
    run->child = NULL;
    muckle_wg_run_end(run);
    return true;
}

bool muckle_wg_command_set(struct muckle_wg_run *run, struct muckle_wg_peer *peer)
{
    struct muckle_output *output = &peer->output;
    const char *const words[] = { "set",
                                  output->peer->wireguard_interface,
                                  "peer",
                                  output->peer->wireguard_peer_key,
                                  "preshared-key",
                                  "/dev/stdin",
                                  NULL };
    char line[MUCKLE_BASE64_SIZE(MUCKLE_OUTPUT_KEY_LEN)];

    if (run->child == NULL && !muckle_group_enter(peer->member.group, output, &run->pass))
        return false;
    if (run->child == NULL && output->err.code == MUCKLE_OK) {
        muckle_base64_encode(line, MUCKLE_ARRAY(output->key));
        line[sizeof line - 1] = '\n';
        output->err.code = start(run, output, MUCKLE_ARRAY(words),
                                 (struct muckle_child_command){ .input = MUCKLE_ARRAY(line) }, &output->err);
        muckle_wipe(line, sizeof line);
    }
    if (run->child != NULL && output->hurried)
        muckle_child_hurry(run->child);
    return finish(run, NULL, &output->err);
}

bool muckle_wg_command_public_key(struct muckle_wg_run *run, struct muckle_wg_peer *peer,
                                  uint8_t key[MUCKLE_WG_KEY_LEN], muckle_error *err)
{
    const char *interface = peer->output.peer->wireguard_interface;
    const char *const words[] = { "show", interface, "public-key", NULL };
    MUCKLE_BUFFER answer = { 0 };

    run->pass.alarm = peer->output.alarm;
    if (run->child == NULL && !muckle_gate_enter(&peer->member.group->installing, &run->pass, false))
        return false;
    if (run->child == NULL)
        err->code =
            start(run, &peer->output, MUCKLE_ARRAY(words), (struct muckle_child_command){ .capture = ANSWER_MAX }, err);
    if (!finish(run, &answer, err))
        return false;
    const char *text = answer.data != NULL ? (const char *)answer.data : "";
    if (err->code == MUCKLE_OK &&
        !muckle_base64_decode_exact(key, MUCKLE_WG_KEY_LEN, muckle_bytes_at(text, strcspn(text, "\r\n"))))
        muckle_error_set(err, MUCKLE_ERR_CONFIG, "it printed no key");
    if (err->code != MUCKLE_OK)
        err->code = muckle_fail_in(err, err->code, "set wireguard_own_key, or let wg_command run 'show %s public-key'",
                                   interface);
    return true;
}

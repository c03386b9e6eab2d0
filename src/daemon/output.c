#include "daemon/output.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "util/file.h"
#include "util/path.h"

bool muckle_output_is_set(enum muckle_output_kind kind, const struct muckle_peer_settings *peer)
{
    if (peer == NULL)
        return false;
    if (kind == MUCKLE_TO_COMMAND)
        return peer->key_command.count > 0;
    return (kind == MUCKLE_TO_FILE ? peer->key_file : peer->wireguard_interface) != NULL;
}

bool muckle_output_is_same(enum muckle_output_kind kind, const struct muckle_peer_settings *a,
                           const struct muckle_peer_settings *b)
{
    if (!muckle_output_is_set(kind, a) || !muckle_output_is_set(kind, b))
        return muckle_output_is_set(kind, a) == muckle_output_is_set(kind, b);
    if (kind == MUCKLE_TO_FILE)
        return muckle_same_text(a->key_file, b->key_file);
    if (kind == MUCKLE_TO_WIREGUARD)
        return muckle_same_text(a->wireguard_interface, b->wireguard_interface) &&
               muckle_same_text(a->wireguard_peer_key, b->wireguard_peer_key) &&
               muckle_same_text(a->wireguard_own_key, b->wireguard_own_key);
    bool same = a->key_command.count == b->key_command.count;
    for (size_t i = 0; same && i < a->key_command.count; i++)
        same = muckle_same_text(a->key_command.items[i], b->key_command.items[i]);
    return same;
}

void muckle_task_prepare(struct muckle_task *task, const uint8_t *key, const uint8_t stage_id[MUCKLE_STAGE_ID_LEN])
{
    uint8_t random[MUCKLE_OUTPUT_KEY_LEN];

    task->err.code = MUCKLE_OK;
    task->withdraw = key == NULL;
    if (key == NULL && uv_random(NULL, NULL, random, sizeof random, 0, NULL) != 0) {
        muckle_error_set(&task->err, MUCKLE_ERR_INTERNAL, "the system gives no random numbers");
        return;
    }
    muckle_base64_encode(task->line, muckle_bytes_at(key != NULL ? key : random, MUCKLE_OUTPUT_KEY_LEN));
    memcpy(task->line + sizeof task->line - 2, "\n", 2);
    muckle_hex(task->stage_id, muckle_bytes_at(stage_id, key != NULL ? MUCKLE_STAGE_ID_LEN : 0));
    muckle_wipe(random, sizeof random);
}

static bool run_program(struct muckle_task *task, struct muckle_child_call call, struct muckle_buffer *text)
{
    struct muckle_node *node = task->node;
    struct muckle_gate *gate = task->withdraw ? &node->withdrawing_children : &node->children;
    muckle_result result = MUCKLE_OK;

    if (!muckle_gate_enter(gate, &task->pass, false))
        return false;
    call.timeout = muckle_node_settings(node)->command_timeout;
    if (task->child == NULL)
        result = muckle_child_start(&task->child, &node->loop, &call, task->pass.alarm, &task->err);
    if (result == MUCKLE_OK && !muckle_child_poll(task->child))
        return false;
    if (result == MUCKLE_OK)
        result = muckle_child_finish(task->child, text, &task->err);
    task->err.code = result;
    task->child = NULL;
    muckle_gate_leave(&task->pass);
    return true;
}

static bool run_wg(struct muckle_task *task, const char *const *words, size_t count, struct muckle_bytes input,
                   struct muckle_buffer *text)
{
    const struct muckle_texts *wg = &task->setup->settings->node->wg_command;
    const char **argv = calloc(wg->count + count + 1, sizeof *argv);

    /* A task that is under way must be seen to its end. */
    if (argv == NULL && task->pass.gate == NULL) {
        muckle_explain(&task->err, MUCKLE_ERR_MEMORY);
        return true;
    }
    if (argv == NULL) {
        muckle_alarm_by(task->pass.alarm, muckle_node_now(task->node) + MUCKLE_SECOND);
        return false;
    }
    memcpy(argv, wg->items, wg->count * sizeof *argv);
    memcpy(argv + wg->count, words, count * sizeof *argv);
    bool ended = run_program(task, (struct muckle_child_call){ .argv = argv, .input = input, .capture = 65536 }, text);
    free(argv);
    return ended;
}

static bool to_wireguard(struct muckle_task *task)
{
    const char *const words[] = {
        "set", task->peer->wireguard_interface, "peer", task->peer->wireguard_peer_key, "preshared-key", "/dev/stdin",
    };

    return run_wg(task, words, MUCKLE_COUNT(words), muckle_text(task->line), NULL);
}

bool muckle_wireguard_key_decode(uint8_t key[MUCKLE_WIREGUARD_KEY_LEN], const char *text)
{
    size_t len;

    return muckle_base64_decode(key, MUCKLE_WIREGUARD_KEY_LEN, &len, muckle_text(text)) &&
           len == MUCKLE_WIREGUARD_KEY_LEN;
}

bool muckle_task_ask_wireguard(struct muckle_task *task, uint8_t own_key[MUCKLE_WIREGUARD_KEY_LEN])
{
    const char *const words[] = { "show", task->peer->wireguard_interface, "public-key" };
    MUCKLE_BUFFER text = { 0 };

    if (!run_wg(task, words, MUCKLE_COUNT(words), MUCKLE_NO_BYTES, &text))
        return false;
    char *rest = (char *)text.data;
    if (task->err.code == MUCKLE_OK && !muckle_wireguard_key_decode(own_key, strsep(&rest, "\r\n")))
        muckle_error_set(&task->err, MUCKLE_ERR_CONFIG, "the interface %s has no key of its own; give it a private key",
                         task->peer->wireguard_interface);
    return true;
}

static bool to_command(struct muckle_task *task)
{
    char peer[sizeof "MUCKLE_PEER=" + MUCKLE_NAME_MAX], stage[sizeof "MUCKLE_STAGE=" + sizeof task->stage_id];
    const char *const added[] = { peer, stage, task->withdraw ? "MUCKLE_EVENT=withdraw" : "MUCKLE_EVENT=install",
                                  NULL };
    const struct muckle_child_call call = {
        .argv = task->peer->key_command.items,
        .environment = added,
        .input = muckle_text(task->line),
    };

    snprintf(peer, sizeof peer, "MUCKLE_PEER=%s", task->peer->head.name);
    snprintf(stage, sizeof stage, "MUCKLE_STAGE=%s", task->stage_id);
    return run_program(task, call, NULL);
}

static muckle_result change_file(const struct muckle_task *task, muckle_error *err)
{
    const char *path = task->peer->key_file;
    char draft[PATH_MAX];

    if (!task->withdraw) {
        MUCKLE_TRY(muckle_make_folder_for(path, err));
        return muckle_file_write(path, muckle_text(task->line), MUCKLE_WRITE_REPLACE, err);
    }
    MUCKLE_TRY(muckle_file_remove(path, err));
    MUCKLE_TRY(muckle_path(draft, err, "%s" MUCKLE_DRAFT_ENDING, path));
    return muckle_file_remove(draft, err);
}

static void file_work(void *owner)
{
    struct muckle_task *task = owner;

    task->err.code = change_file(task, &task->err);
}

static void file_done(void *owner)
{
    muckle_alarm_ring(((struct muckle_task *)owner)->pass.alarm);
}

static bool to_file(struct muckle_task *task)
{
    if (!task->job_started) {
        task->job = (struct muckle_job){ .work = file_work, .done = file_done, .owner = task };
        muckle_job_start(task->node->disk, &task->job, false);
    }
    task->job_started = task->job.running;
    return !task->job.running;
}

bool muckle_task_deliver(struct muckle_task *task, enum muckle_output_kind kind)
{
    static bool (*const deliver[])(struct muckle_task *) = {
        [MUCKLE_TO_WIREGUARD] = to_wireguard,
        [MUCKLE_TO_FILE] = to_file,
        [MUCKLE_TO_COMMAND] = to_command,
    };

    if (task->job.running)
        return false;
    if (task->err.code == MUCKLE_OK || task->job_started)
        if (muckle_output_is_set(kind, task->peer) && !deliver[kind](task))
            return false;
    muckle_wipe(task->line, sizeof task->line);
    return true;
}

void muckle_task_hurry(struct muckle_task *task)
{
    if (task->child != NULL)
        muckle_child_hurry(task->child);
}

bool muckle_task_cancel(struct muckle_task *task)
{
    if (!muckle_listed(&task->pass.link))
        return false;
    muckle_gate_leave(&task->pass);
    muckle_wipe(task->line, sizeof task->line);
    muckle_error_set(&task->err, MUCKLE_ERR_BUSY, "the commands of other peers took too long to wait for");
    return true;
}

#include "keeper/outputs/sweep.h"

#include <stdlib.h>

#include "util/log.h"

#define RETRY_MS 250

struct task {
    struct muckle_list link;
    struct muckle_sweep *sweep;
    struct muckle_alarm *alarm;
    struct muckle_output *output;
    bool running, ended;
    unsigned tries;
    uint64_t retry_at;
};

static void run(void *owner)
{
    struct task *task = owner;
    struct muckle_sweep *sweep = task->sweep;
    struct muckle_output *output = task->output;

    if (task->ended || !muckle_alarm_due(task->alarm, task->retry_at))
        return;
    if (!task->running)
        muckle_output_prepare(output, NULL, NULL);
    if ((task->running = !(sweep->inspects ? output->kind->inspect : output->kind->withdraw)(output)))
        return;
    if (!sweep->inspects && output->err.code != MUCKLE_OK) {
        muckle_log("%s: %s: cannot withdraw the key: %s", output->peer->head.name, output->kind->title,
                   output->err.text);
        muckle_error_set(&output->err, MUCKLE_ERR_IO, "the key for '%s' may still be installed",
                         output->peer->head.name);
        task->retry_at = muckle_output_now(output) + RETRY_MS;
        if (++task->tries < MUCKLE_OUTPUT_LAST_TRIES) {
            muckle_alarm_by(task->alarm, task->retry_at);
            return;
        }
    }
    if (output->err.code != MUCKLE_OK)
        sweep->failure = output->err;
    task->ended = true;
    if (--sweep->open == 0 && sweep->alone)
        uv_stop(sweep->outputs->loop);
}

void muckle_sweep_init(struct muckle_sweep *sweep, struct muckle_outputs *outputs)
{
    *sweep = (struct muckle_sweep){ .outputs = outputs };
    muckle_list_init(&sweep->tasks);
}

void muckle_sweep_add(struct muckle_sweep *sweep, const struct muckle_output_kind *kind,
                      const struct muckle_node_settings *node, const struct muckle_peer_settings *peer)
{
    struct task *task = calloc(1, sizeof *task);

    if (task != NULL) {
        task->sweep = sweep;
        muckle_list_append(&sweep->tasks, &task->link);
    }
    if (task == NULL || (task->alarm = muckle_alarm_new(sweep->outputs->loop, run, task)) == NULL ||
        (task->output = muckle_output_new(kind, sweep->outputs, node, peer, task->alarm)) == NULL) {
        muckle_explain(&sweep->failure, MUCKLE_ERR_MEMORY);
        return;
    }
    sweep->open++;
    muckle_alarm_ring(task->alarm);
}

void muckle_sweep_clear(struct muckle_sweep *sweep)
{
    for (struct muckle_list *item; (item = muckle_list_take(&sweep->tasks)) != NULL;) {
        struct task *task = MUCKLE_OWNER(item, struct task, link);
        muckle_output_free(task->output);
        muckle_alarm_free(task->alarm);
        free(task);
    }
}

muckle_result muckle_sweep_alone(void (*fill)(struct muckle_sweep *sweep, void *user), void *user, muckle_error *err)
{
    uv_loop_t loop = { 0 };
    struct muckle_outputs outputs = { .loop = &loop };
    struct muckle_sweep sweep;

    if (uv_loop_init(&loop) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot make an event loop");
    muckle_sweep_init(&sweep, &outputs);
    sweep.alone = true;
    fill(&sweep, user);
    if (sweep.open > 0)
        uv_run(&loop, UV_RUN_DEFAULT);
    muckle_sweep_clear(&sweep);
    muckle_outputs_close(&outputs);
    uv_run(&loop, UV_RUN_NOWAIT);
    uv_loop_close(&loop);
    return sweep.failure.code == MUCKLE_OK ? MUCKLE_OK : muckle_fail(err, sweep.failure.code, "%s", sweep.failure.text);
}

static void add_inspection(struct muckle_sweep *sweep, void *user)
{
    const struct muckle_output *wanted = user;

    sweep->inspects = true;
    muckle_sweep_add(sweep, wanted->kind, wanted->node, wanted->peer);
}

muckle_result muckle_output_inspect(const struct muckle_output_kind *kind, const struct muckle_node_settings *node,
                                    const struct muckle_peer_settings *peer, muckle_error *err)
{
    struct muckle_output wanted = { .kind = kind, .node = node, .peer = peer };

    return kind->inspect != NULL ? muckle_sweep_alone(add_inspection, &wanted, err) : MUCKLE_OK;
}

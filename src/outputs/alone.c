/* Steps of outputs, run to their end for a command that has no loop and no keyring. */
#include "outputs/output.h"

#include <stdlib.h>

#include "util/log.h"

#define RETRY_MS 250

struct batch {
    uv_loop_t loop;
    struct muckle_outputs outputs;
    struct muckle_list chores;
    size_t open;
    bool withdraws; /* or else it inspects */
    muckle_error failure;
};

struct chore {
    struct muckle_list link;
    struct batch *batch;
    struct muckle_alarm *alarm;
    struct muckle_output *output;
    bool running, ended;
    unsigned tries;
    uint64_t retry_at;
};

static void run(void *owner)
{
    struct chore *chore = owner;
    struct batch *batch = chore->batch;
    struct muckle_output *output = chore->output;

    if (chore->ended || !muckle_alarm_due(chore->alarm, chore->retry_at))
        return;
    if (!chore->running)
        muckle_output_prepare(output, NULL, NULL);
    if ((chore->running = !(batch->withdraws ? output->kind->withdraw : output->kind->inspect)(output)))
        return;
    if (batch->withdraws && output->err.code != MUCKLE_OK) {
        muckle_log("%s: %s: cannot withdraw the key: %s", output->peer->head.name, output->kind->title,
                   output->err.text);
        muckle_error_set(&output->err, MUCKLE_ERR_IO, "the key for '%s' may still be installed",
                         output->peer->head.name);
        chore->retry_at = muckle_now(&batch->loop) + RETRY_MS;
        if (++chore->tries < MUCKLE_OUTPUT_LAST_TRIES) {
            muckle_alarm_by(chore->alarm, chore->retry_at);
            return;
        }
    }
    if (output->err.code != MUCKLE_OK)
        batch->failure = output->err;
    chore->ended = true;
    if (--batch->open == 0)
        uv_stop(&batch->loop);
}

static muckle_result begin(struct batch *batch, muckle_error *err)
{
    batch->outputs.loop = &batch->loop;
    muckle_list_init(&batch->chores);
    if (uv_loop_init(&batch->loop) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot make an event loop");
    return MUCKLE_OK;
}

static void add(struct batch *batch, const struct muckle_output_kind *kind, const struct muckle_node_settings *node,
                const struct muckle_peer_settings *peer)
{
    struct chore *chore = calloc(1, sizeof *chore);

    if (chore != NULL) {
        chore->batch = batch;
        muckle_list_append(&batch->chores, &chore->link);
    }
    if (chore == NULL || (chore->alarm = muckle_alarm_new(&batch->loop, run, chore)) == NULL ||
        (chore->output = muckle_output_new(kind, &batch->outputs, node, peer, chore->alarm)) == NULL) {
        muckle_explain(&batch->failure, MUCKLE_ERR_MEMORY);
        return;
    }
    batch->open++;
    muckle_alarm_ring(chore->alarm);
}

static muckle_result finish(struct batch *batch, muckle_error *err)
{
    if (batch->open > 0)
        uv_run(&batch->loop, UV_RUN_DEFAULT);
    MUCKLE_EACH (item, &batch->chores) {
        struct chore *chore = MUCKLE_OWNER(item, struct chore, link);
        muckle_output_free(chore->output);
        muckle_alarm_free(chore->alarm);
        free(chore);
    }
    muckle_outputs_close(&batch->outputs);
    uv_run(&batch->loop, UV_RUN_NOWAIT);
    uv_loop_close(&batch->loop);
    return batch->failure.code == MUCKLE_OK ? MUCKLE_OK
                                            : muckle_fail(err, batch->failure.code, "%s", batch->failure.text);
}

muckle_result muckle_output_inspect(const struct muckle_output_kind *kind, const struct muckle_node_settings *node,
                                    const struct muckle_peer_settings *peer, muckle_error *err)
{
    struct batch batch = { 0 };

    if (kind->inspect == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(begin(&batch, err));
    add(&batch, kind, node, peer);
    return finish(&batch, err);
}

muckle_result muckle_outputs_withdraw(const struct muckle_settings *settings, const struct muckle_settings *except,
                                      muckle_error *err)
{
    struct batch batch = { .withdraws = true };

    MUCKLE_TRY(begin(&batch, err));
    for (size_t i = 0; i < settings->peer_count; i++) {
        const struct muckle_peer_settings *peer = &settings->peers[i];
        const struct muckle_peer_settings *other =
            except != NULL ? muckle_settings_peer(except, peer->head.name) : NULL;
        for (size_t k = 0; k < muckle_output_kind_count; k++)
            if (muckle_output_place(muckle_output_kinds[k], peer) != NULL &&
                !muckle_output_is_same(muckle_output_kinds[k], peer, other))
                add(&batch, muckle_output_kinds[k], settings->node, peer);
    }
    return finish(&batch, err);
}

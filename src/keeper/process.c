#include "keeper/process.h"

#include <malloc.h>

#include "io/child.h"
#include "keeper/fence/record.h"
#include "keeper/keeper.h"
#include "keeper/ledger.h"
#include "keeper/sockets.h"
#include "util/file.h"
#include "util/log.h"

#define DISK_THREADS                                                                                \
    3 /* for the ledger, the fence's record and the settings, so that none waits for another's disk \
       */
#define SOON_MS 50
#define DISK_GRACE_MS 2000

struct process {
    uv_loop_t loop;
    uv_prepare_t before_poll;
    uv_signal_t reaper;
    struct muckle_alarm *rounds;
    struct muckle_outputs outputs;
    struct muckle_keeper keeper;
    struct muckle_ledger ledger;
    struct muckle_fence_record fence;
    struct muckle_lender lender;
    uint64_t give_up_at;
};

static void changed(struct muckle_keeper *keeper)
{
    struct process *p = MUCKLE_OWNER(keeper, struct process, keeper);

    muckle_lender_allow(&p->lender, keeper->settings, keeper->reload == MUCKLE_KEEPER_HAS_READ ? keeper->next : NULL);
    if (keeper->reload == MUCKLE_KEEPER_HAS_READ && !keeper->stopping)
        return;
    muckle_ledger_update(&p->ledger, keeper->stopping ? NULL : keeper->settings);
    muckle_alarm_ring(p->rounds);
}

static void make_rounds(void *owner)
{
    struct process *p = owner;

    if (muckle_clock_catch_up())
        muckle_alarms_ring(&p->loop);
    if (!p->keeper.stopping)
        muckle_ledger_run(&p->ledger);
    bool soon = muckle_fence_record_run(&p->fence, p->keeper.stopping);
    muckle_alarm_by(p->rounds, muckle_now(&p->loop) + (soon ? SOON_MS : MUCKLE_CLOCK_CHECK_MS));
}

/* A write that is cut off leaves the old ledger or the new, so a disk that hangs need not keep us. */
static void before_poll(uv_prepare_t *handle)
{
    struct process *p = MUCKLE_OWNER(handle, struct process, before_poll);

    if (!muckle_keeper_ended(&p->keeper) || !muckle_ledger_run(&p->ledger) || !muckle_fence_settled(&p->fence.fence))
        return;
    muckle_fence_record_run(&p->fence, true);
    if (p->give_up_at == 0)
        p->give_up_at = muckle_now(&p->loop) + DISK_GRACE_MS;
    if (muckle_workers_idle(p->keeper.disk) || muckle_now(&p->loop) >= p->give_up_at)
        uv_stop(&p->loop);
}

static muckle_result start(struct process *p, struct muckle_settings *settings, struct muckle_ends engine,
                           muckle_error *err)
{
    p->outputs.loop = &p->loop;
    p->keeper = (struct muckle_keeper){ &p->outputs, muckle_workers_new(&p->loop, DISK_THREADS), .changed = changed };
    if ((p->rounds = muckle_alarm_new(&p->loop, make_rounds, p)) == NULL || p->keeper.disk == NULL)
        return muckle_fail(err, MUCKLE_ERR_MEMORY, "out of memory or threads");
    MUCKLE_TRY(muckle_ledger_open(&p->ledger, settings->node->state_dir, p->keeper.disk, &p->outputs, err));
    if (muckle_fence_record_open(&p->fence, settings->node->state_dir, settings->node->name, p->keeper.disk,
                                 &p->outputs, err) != MUCKLE_OK)
        muckle_log("warning: %s", err->text);
    p->fence.fence.saver = p->rounds;
    MUCKLE_TRY(muckle_keeper_open(&p->keeper, settings, engine.messages, err));
    MUCKLE_TRY(muckle_ledger_sweep(&p->ledger, err));
    return muckle_lender_start(&p->lender, engine.sockets, (uint32_t)settings->node->fwmark, err);
}

muckle_result muckle_keeper_run(struct muckle_settings *settings, struct muckle_ends engine, muckle_error *err)
{
    static struct process p; /* a job that hangs may outlast this call */

#ifdef M_ARENA_MAX
    /* Or what one thread has freed is of no use to the others. */
    mallopt(M_ARENA_MAX, 1);
#endif
    muckle_allow_many_files();
    muckle_clock_catch_up();
    if (uv_loop_init(&p.loop) != 0 || uv_signal_init(&p.loop, &p.reaper) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot make an event loop");
    muckle_reaper_start(&p.reaper);
    MUCKLE_TRY(start(&p, settings, engine, err));
    uv_prepare_init(&p.loop, &p.before_poll);
    uv_prepare_start(&p.before_poll, before_poll);
    uv_run(&p.loop, UV_RUN_DEFAULT);

    muckle_result result = muckle_keeper_result(&p.keeper, err);
    muckle_lender_stop(&p.lender);
    if (!muckle_workers_free(p.keeper.disk)) {
        muckle_log("ending without waiting for the ledger or the configuration, whose disk does not answer");
        return result;
    }
    muckle_keeper_close(&p.keeper);
    muckle_ledger_close(&p.ledger);
    if (!muckle_fence_record_close(&p.fence))
        return result;
    muckle_outputs_close(&p.outputs);
    muckle_alarm_free(p.rounds);
    uv_close((uv_handle_t *)&p.before_poll, NULL);
    uv_close((uv_handle_t *)&p.reaper, NULL);
    uv_run(&p.loop, UV_RUN_NOWAIT);
    uv_loop_close(&p.loop);
    return result;
}

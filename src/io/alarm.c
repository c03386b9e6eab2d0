#include "io/alarm.h"

#include <stdlib.h>

/* The alarms of one loop that are due. Among a hub's thousands of timers, moving one costs more than most calls. */
struct bell {
    uv_timer_t timer;
    struct muckle_list due;
    size_t alarms;
};

struct muckle_alarm {
    uv_timer_t timer;
    struct muckle_list link;
    uint64_t due;
    uint64_t timer_at; /* may be earlier: the timer is moved back only when it runs out */
    muckle_run_fn *run;
    void *owner;
};

static struct bell *bell_of(uv_loop_t *loop)
{
    struct bell *bell = loop->data;

    if (bell == NULL && (loop->data = bell = calloc(1, sizeof *bell)) != NULL) {
        uv_timer_init(loop, &bell->timer);
        muckle_list_init(&bell->due);
    }
    return bell;
}

struct muckle_alarm *muckle_alarm_new(uv_loop_t *loop, muckle_run_fn *run, void *owner)
{
    struct muckle_alarm *alarm = malloc(sizeof *alarm);
    struct bell *bell = alarm != NULL ? bell_of(loop) : NULL;

    if (bell == NULL) {
        free(alarm);
        return NULL;
    }
    bell->alarms++;
    *alarm = (struct muckle_alarm){ .due = MUCKLE_NEVER, .timer_at = MUCKLE_NEVER, .run = run, .owner = owner };
    uv_timer_init(loop, &alarm->timer);
    alarm->timer.data = alarm;
    return alarm;
}

void muckle_free_handle(uv_handle_t *handle)
{
    free(handle);
}

void muckle_alarm_free(struct muckle_alarm *alarm)
{
    if (alarm == NULL)
        return;
    struct bell *bell = alarm->timer.loop->data;

    muckle_list_remove(&alarm->link);
    uv_close((uv_handle_t *)&alarm->timer, muckle_free_handle);
    if (--bell->alarms == 0) {
        alarm->timer.loop->data = NULL;
        uv_close((uv_handle_t *)&bell->timer, muckle_free_handle);
    }
}

static void stop_timer(struct muckle_alarm *alarm)
{
    uv_timer_stop(&alarm->timer);
    alarm->timer_at = MUCKLE_NEVER;
}

/* A freed alarm keeps its memory until the loop's turn ends. */
static void call(struct muckle_alarm *alarm)
{
    alarm->due = MUCKLE_NEVER;
    alarm->run(alarm->owner);
    if (alarm->due == MUCKLE_NEVER)
        stop_timer(alarm);
}

static void on_bell(uv_timer_t *timer)
{
    struct muckle_list due;

    muckle_list_init(&due);
    muckle_list_move_all(&due, &MUCKLE_OWNER(timer, struct bell, timer)->due);
    for (struct muckle_list *item; (item = muckle_list_take(&due)) != NULL;)
        call(MUCKLE_OWNER(item, struct muckle_alarm, link));
}

static void on_timer(uv_timer_t *timer);

static void schedule(struct muckle_alarm *alarm)
{
    struct bell *bell = alarm->timer.loop->data;
    uint64_t now = muckle_now(alarm->timer.loop);

    if (muckle_listed(&alarm->link))
        return;
    if (alarm->due <= now) {
        if (muckle_list_empty(&bell->due))
            uv_timer_start(&bell->timer, on_bell, 0, 0);
        muckle_list_append(&bell->due, &alarm->link);
    } else if (alarm->due < alarm->timer_at) {
        alarm->timer_at = alarm->due;
        uv_timer_start(&alarm->timer, on_timer, alarm->due - now, 0);
    }
}

static void on_timer(uv_timer_t *timer)
{
    struct muckle_alarm *alarm = timer->data;

    alarm->timer_at = MUCKLE_NEVER;
    schedule(alarm);
}

void muckle_alarm_by(struct muckle_alarm *alarm, uint64_t time)
{
    if (time >= alarm->due)
        return;
    alarm->due = time;
    schedule(alarm);
}

void muckle_alarm_ring(struct muckle_alarm *alarm)
{
    if (alarm != NULL)
        muckle_alarm_by(alarm, 0);
}

static void ring_if_set(uv_handle_t *handle, void *unused)
{
    (void)unused;
    if (handle->type == UV_TIMER && uv_is_active(handle) && handle->data != NULL) {
        stop_timer(handle->data);
        muckle_alarm_ring(handle->data);
    }
}

/* Every timer of a node's loop is an alarm or their bell. */
void muckle_alarms_ring(uv_loop_t *loop)
{
    uv_walk(loop, ring_if_set, NULL);
}

bool muckle_alarm_due(struct muckle_alarm *alarm, uint64_t time)
{
    if (muckle_now(alarm->timer.loop) >= time)
        return true;
    muckle_alarm_by(alarm, time);
    return false;
}

bool muckle_ask_made(const struct muckle_ask *ask)
{
    return ask->answered || muckle_listed(&ask->link);
}

void muckle_ask_clear(struct muckle_ask *ask)
{
    muckle_list_remove(&ask->link);
    ask->answered = false;
    ask->err.code = MUCKLE_OK;
}

void muckle_answer(struct muckle_ask *ask, const muckle_error *err)
{
    muckle_ask_clear(ask);
    ask->answered = true;
    if (err != NULL)
        ask->err = *err;
    muckle_alarm_ring(ask->alarm);
}

void muckle_answer_all(struct muckle_list *asks, const muckle_error *err)
{
    MUCKLE_EACH (item, asks)
        muckle_answer(MUCKLE_OWNER(item, struct muckle_ask, link), err);
}

void muckle_gate_init(struct muckle_gate *gate, unsigned size)
{
    gate->room = (int)(gate->size = size);
    muckle_list_init(&gate->waiting);
}

static void make_room(struct muckle_gate *gate, int more)
{
    for (gate->room += more; gate->room > 0 && !muckle_list_empty(&gate->waiting); gate->room--)
        muckle_alarm_ring(MUCKLE_OWNER(muckle_list_take(&gate->waiting), struct muckle_pass, link)->alarm);
}

void muckle_gate_resize(struct muckle_gate *gate, unsigned size)
{
    make_room(gate, (int)size - (int)gate->size);
    gate->size = size;
}

bool muckle_gate_enter(struct muckle_gate *gate, struct muckle_pass *pass, bool urgent)
{
    if (pass->gate != gate) {
        muckle_gate_leave(pass);
        pass->gate = gate;
        if (gate->room > 0)
            gate->room--;
        else if (urgent)
            muckle_list_prepend(&gate->waiting, &pass->link);
        else
            muckle_list_append(&gate->waiting, &pass->link);
    }
    return !muckle_listed(&pass->link);
}

void muckle_gate_leave(struct muckle_pass *pass)
{
    if (muckle_listed(&pass->link))
        muckle_list_remove(&pass->link);
    else if (pass->gate != NULL)
        make_room(pass->gate, 1);
    pass->gate = NULL;
}

uint64_t muckle_budget_take(struct muckle_budget *budget, uint64_t now, uint64_t period, uint64_t burst)
{
    uint64_t micros = now * 1000;
    uint64_t full_at = (budget->full_at > micros ? budget->full_at : micros) + period;

    if (full_at - micros > period * burst)
        return (full_at - period * burst) / 1000 + 1;
    budget->full_at = full_at;
    return 0;
}

void muckle_budget_refund(struct muckle_budget *budget, uint64_t period)
{
    budget->full_at = budget->full_at > period ? budget->full_at - period : 0;
}

bool muckle_share_is_left(const struct muckle_share *share, uint64_t now)
{
    return share->paid_at < now + MUCKLE_SHARE_STRETCH;
}

void muckle_share_use(struct muckle_share *share, uint64_t began, uint64_t ended)
{
    share->paid_at = (share->paid_at > began ? share->paid_at : began) + 2 * (ended - began);
}

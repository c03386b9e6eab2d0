/*
 * Each part of a node has one function that does whatever can be done now, and one alarm that calls it. Parts never
 * call that function for each other: they ring the alarm. So no callback runs inside another, and a call too many does
 * no harm. Times are milliseconds on the loop's clock.
 */
#ifndef MUCKLE_IO_ALARM_H
#define MUCKLE_IO_ALARM_H

#include <stdint.h>
#include <uv.h>

#include "base/error.h"
#include "io/clock.h"
#include "io/list.h"

#define MUCKLE_NEVER UINT64_MAX

typedef void muckle_run_fn(void *owner);
struct muckle_alarm;

/* NULL without memory. The alarms use the loop's `data`, which starts as NULL. */
struct muckle_alarm *muckle_alarm_new(uv_loop_t *loop, muckle_run_fn *run, void *owner);
/* Takes NULL. The owner may be freed at once. */
void muckle_alarm_free(struct muckle_alarm *alarm);
/* Makes sure of a call no later than `time`. A call clears the alarm, so the owner sets its next time on each. */
void muckle_alarm_by(struct muckle_alarm *alarm, uint64_t time);
/* Takes NULL. */
void muckle_alarm_ring(struct muckle_alarm *alarm);
/* For a jump of the clock, after which the timers would come late. */
void muckle_alarms_ring(uv_loop_t *loop);
/* True if `time` has come; otherwise sets the alarm for it. */
bool muckle_alarm_due(struct muckle_alarm *alarm, uint64_t time);

/* For uv_close(), of a handle that is the first member of what malloc() gave. */
void muckle_free_handle(uv_handle_t *handle);

/* A request that waits in another part's list. The answer rings `alarm`. */
struct muckle_ask {
    struct muckle_list link;
    struct muckle_alarm *alarm;
    bool answered;
    muckle_error err; /* its code is MUCKLE_OK after a yes */
};

bool muckle_ask_made(const struct muckle_ask *ask);
/* Withdraws the request or forgets its answer, so that it can be made anew. */
void muckle_ask_clear(struct muckle_ask *ask);
/* `err` is NULL for a yes. */
void muckle_answer(struct muckle_ask *ask, const muckle_error *err);
void muckle_answer_all(struct muckle_list *asks, const muckle_error *err);

/* Lets a fixed number of holders through at a time, in the order in which they came. */
struct muckle_gate {
    int room; /* below 0 after it has shrunk */
    unsigned size;
    struct muckle_list waiting;
};

struct muckle_pass {
    struct muckle_list link;
    struct muckle_alarm *alarm;
    struct muckle_gate *gate;
};

void muckle_gate_init(struct muckle_gate *gate, unsigned size);
void muckle_gate_resize(struct muckle_gate *gate, unsigned size);
/* Call it until it gives true. An `urgent` pass goes to the front. A pass for another gate is given up first. */
bool muckle_gate_enter(struct muckle_gate *gate, struct muckle_pass *pass, bool urgent);
/* Gives up the place, inside or in the queue, if the pass has one. */
void muckle_gate_leave(struct muckle_pass *pass);

/* A token bucket that starts as { 0 }, which is full. It gains a token every `period` microseconds, up to `burst`. */
struct muckle_budget {
    uint64_t full_at; /* in microseconds */
};

/* Takes a token and gives 0, or gives the time at which there will be one. */
uint64_t muckle_budget_take(struct muckle_budget *budget, uint64_t now, uint64_t period, uint64_t burst);
void muckle_budget_refund(struct muckle_budget *budget, uint64_t period);

/* Lets some work have half of the time, and MUCKLE_SHARE_STRETCH at once. In microseconds; it starts as { 0 }. */
#define MUCKLE_SHARE_STRETCH 2000
struct muckle_share {
    uint64_t paid_at;
};

bool muckle_share_is_left(const struct muckle_share *share, uint64_t now);
void muckle_share_use(struct muckle_share *share, uint64_t began, uint64_t ended);

#endif

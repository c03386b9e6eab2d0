#include "keeper/outputs/ipsec/queue.h"

#include "keeper/outputs/ipsec/vici.h"

struct queue {
    struct muckle_group group; /* its name is the socket's path */
    struct muckle_gate keys, sas;
    struct muckle_vici probe;
    uint64_t wanted_until, ask_at, heard_at;
};

static struct queue *queue_of(struct muckle_group *group)
{
    return MUCKLE_OWNER(group, struct queue, group);
}

static bool open_queue(struct muckle_group *group)
{
    muckle_gate_init(&queue_of(group)->keys, 1);
    muckle_gate_init(&queue_of(group)->sas, 1);
    return true;
}

static void close_probe(struct muckle_group *group)
{
    muckle_vici_close(&queue_of(group)->probe);
}

static void ring(void *alarm)
{
    muckle_alarm_ring(alarm);
}

static muckle_result probe(struct queue *q, muckle_error *err)
{
    struct muckle_group *group = &q->group;
    uint64_t now = muckle_now(group->outputs->loop);
    struct muckle_vici_packet packet;

    if (q->probe.asked == NULL && muckle_alarm_due(group->alarm, q->ask_at)) {
        muckle_alarm_by(group->alarm, q->ask_at = now + MUCKLE_IPSEC_PROBE_EVERY_MS);
        if (q->probe.socket == NULL)
            MUCKLE_TRY(muckle_vici_open(&q->probe, group->outputs->loop, group->name, ring, group->alarm, err));
        muckle_vici_ask(&q->probe, "version", NULL);
    }
    if (q->probe.socket == NULL)
        return MUCKLE_ERR_BUSY;
    MUCKLE_TRY(muckle_vici_hear(&q->probe, &packet, err));
    q->heard_at = now;
    muckle_alarm_ring(group->alarm);
    return MUCKLE_OK;
}

static void run(void *group)
{
    struct queue *q = queue_of(group);
    muckle_error err;
    muckle_result result = muckle_alarm_due(q->group.alarm, q->wanted_until) ? MUCKLE_ERR_TIMEOUT : probe(q, &err);

    if (result != MUCKLE_OK && result != MUCKLE_ERR_BUSY)
        close_probe(group);
}

static const struct muckle_group_kind queue_kind = {
    .size = sizeof(struct queue),
    .open = open_queue,
    .close = close_probe,
    .run = run,
};

bool muckle_ipsec_queue_join(struct muckle_ipsec_turn *turn, const struct muckle_output *output)
{
    turn->pass.alarm = output->alarm;
    return muckle_group_join(&turn->member, output->outputs, &queue_kind, muckle_text(output->peer->ipsec_socket));
}

void muckle_ipsec_queue_leave(struct muckle_ipsec_turn *turn)
{
    muckle_gate_leave(&turn->pass);
    muckle_group_leave(&turn->member);
}

bool muckle_ipsec_queue_enter(struct muckle_ipsec_turn *turn, enum muckle_ipsec_lock lock, bool urgent)
{
    struct queue *q = queue_of(turn->member.group);

    if (lock != MUCKLE_LOCK_NONE)
        return muckle_gate_enter(lock == MUCKLE_LOCK_KEYS ? &q->keys : &q->sas, &turn->pass, urgent);
    if (turn->pass.gate == &q->keys)
        muckle_gate_leave(&turn->pass);
    return true;
}

uint64_t muckle_ipsec_queue_probe(struct muckle_ipsec_turn *turn)
{
    struct queue *q = queue_of(turn->member.group);
    uint64_t now = muckle_now(q->group.outputs->loop);

    if (now >= q->wanted_until)
        muckle_alarm_ring(q->group.alarm);
    q->wanted_until = now + UINT64_C(2) * MUCKLE_IPSEC_PROBE_EVERY_MS;
    return q->heard_at;
}

#include "engine/bridge/job.h"

#include <inttypes.h>

#include "base/text.h"
#include "engine/bridge/pair.h"

#define PATIENCE_MAX_MS (10 * MUCKLE_MINUTE)

struct job;
/* False while it waits. Otherwise it has chosen the next step, or the job has ended and there is none. */
typedef bool step_fn(struct job *job);

struct job {
    struct muckle_list link;
    struct muckle_bridge_port *port, *next; /* towards the origin, and towards the far site; NULL at the far site */
    struct muckle_alarm *alarm;
    uint32_t serial;
    struct muckle_bridge_terms terms;
    step_fn *step;
    uint64_t read_at, deadline;

    struct muckle_bridge_pair *pair;
    uint64_t rate;
    size_t granted; /* keys that the rate allows, and that have not been sent */
    struct muckle_bridge_ask onward;
    struct muckle_bridge_request request;
    struct muckle_buffer keys; /* k2, until they go into sums */
};

static const char *own_name(const struct muckle_bridge_port *port)
{
    return port->host->settings(port)->node->name;
}

static bool is_far_site(const struct job *job)
{
    return strcmp(job->terms.far, own_name(job->port)) == 0;
}

static uint64_t period_of(const struct job *job)
{
    return 1000000 / job->rate;
}

static uint64_t time_left(const struct job *job)
{
    uint64_t now = muckle_now(job->port->loop);

    return job->deadline > now ? job->deadline - now : 0;
}

static void drop(struct job *job)
{
    muckle_bridge_ask_clear(&job->onward);
    muckle_bridge_request_cancel(&job->request);
    for (; job->granted > 0; job->granted--)
        muckle_budget_refund(&job->pair->budget, period_of(job));
    if (job->pair != NULL)
        muckle_bridge_pair_release(job->pair, muckle_buffer_bytes(&job->keys), job->read_at);
    muckle_buffer_free(&job->keys);
    muckle_alarm_free(job->alarm);
    muckle_list_remove(&job->link);
    job->port->job_count--;
    muckle_release(job, sizeof *job);
}

static bool may_have_spent(muckle_result code)
{
    return code == MUCKLE_ERR_MALFORMED || code == MUCKLE_ERR_QKD_REUSED || code == MUCKLE_ERR_TRUNCATED ||
           code == MUCKLE_ERR_TIMEOUT;
}

static void say_refusal(struct muckle_bridge_port *port, uint32_t serial, const muckle_error *err, bool empty)
{
    uint8_t flags = empty ? MUCKLE_BRIDGE_EMPTY : may_have_spent(err->code) ? MUCKLE_BRIDGE_SPENT : 0;

    muckle_bridge_say(port, MUCKLE_BRIDGE_REFUSAL, serial, muckle_bytes_at(&flags, 1), muckle_text(err->text));
}

static bool go_to(struct job *job, step_fn *step)
{
    job->step = step;
    return true;
}

static bool refuse(struct job *job, const muckle_error *err, bool empty)
{
    say_refusal(job->port, job->serial, err, empty);
    return go_to(job, NULL);
}

static bool refuse_for_kme(struct job *job, const struct muckle_bridge_port *side)
{
    bool draws = job->request.call.query.call == MUCKLE_QKD_ENC_KEYS;

    muckle_error_prefix(&job->request.err, "%s'%s' %s '%s'", is_far_site(job) ? "" : "bridge ", own_name(job->port),
                        draws ? "gets no key in its network with" : "cannot use its KME for", side->name);
    return refuse(job, &job->request.err, job->request.empty);
}

static bool refuse_for_memory(struct job *job)
{
    muckle_error err;

    muckle_error_set(&err, MUCKLE_ERR_MEMORY, "'%s' is out of memory", own_name(job->port));
    return refuse(job, &err, false);
}

static bool tell_state(struct job *job)
{
    const struct muckle_bridge_path *beyond = &job->onward.path;
    MUCKLE_BUFFER body = { 0 };

    if (!muckle_bridge_look(&job->request, job->port, job->terms.count == 0))
        return false;
    if (job->request.err.code != MUCKLE_OK)
        return refuse_for_kme(job, job->port);
    muckle_put_int(&body, job->next != NULL ? muckle_min(job->port->stock, job->onward.stock) : job->port->stock, 4);
    if (job->next != NULL)
        muckle_put_sized(&body, muckle_text(own_name(job->port)), 1);
    for (size_t i = 0; i < beyond->count; i++)
        muckle_put_sized(&body, muckle_text(beyond->names[i]), 1);
    if (body.failed)
        return refuse_for_memory(job);
    muckle_bridge_say(job->port, MUCKLE_BRIDGE_STATE, job->serial, MUCKLE_NO_BYTES, muckle_buffer_bytes(&body));
    return go_to(job, NULL);
}

/* Each k1 is drawn here, hides one k2, and is forgotten. */
static bool hide_and_send(struct job *job)
{
    struct muckle_bridge_key *keys = muckle_bridge_keys(&job->keys);

    if (!muckle_bridge_xor(&job->request, job->port, MUCKLE_QKD_ENC_KEYS, keys, muckle_bridge_key_count(&job->keys),
                           job->terms.once))
        return false;
    if (job->request.err.code != MUCKLE_OK)
        return refuse_for_kme(job, job->port);
    for (size_t i = 0; i < job->request.count; i++) {
        uint8_t more = (uint8_t)(job->request.count - 1 - i);
        muckle_bridge_say(job->port, MUCKLE_BRIDGE_NEAR_ID, job->serial, MUCKLE_NO_BYTES, muckle_text(keys[i].near_id));
        muckle_bridge_say(job->port, MUCKLE_BRIDGE_FAR_ID, job->serial, MUCKLE_NO_BYTES, muckle_text(keys[i].far_id));
        muckle_bridge_say(job->port, MUCKLE_BRIDGE_SUM, job->serial, MUCKLE_ARRAY(keys[i].bytes),
                          muckle_bytes_at(&more, 1));
    }
    muckle_buffer_drop(&job->keys, job->request.count * sizeof *keys);
    job->granted -= job->request.count;
    job->port->keys_sent += job->request.count;
    return go_to(job, NULL);
}

/* The keys stay apart from the job's until they are drawn, or a cancel would keep zeros as spare keys. */
static bool draw_for_far_site(struct job *job)
{
    struct muckle_bridge_key *keys = muckle_bridge_keys(&job->onward.keys);

    if (!muckle_bridge_xor(&job->request, job->next, MUCKLE_QKD_ENC_KEYS, keys, job->granted, job->terms.once))
        return false;
    if (job->request.err.code != MUCKLE_OK)
        return refuse_for_kme(job, job->next);
    for (size_t i = 0; i < job->request.count; i++) {
        memcpy(keys[i].far_id, keys[i].near_id, sizeof keys->far_id);
        keys[i].drawn_at = muckle_now(job->port->loop);
    }
    muckle_put(&job->keys, muckle_bytes_at(keys, job->request.count * sizeof *keys));
    muckle_bridge_ask_clear(&job->onward);
    return job->keys.failed ? refuse_for_memory(job) : go_to(job, hide_and_send);
}

static bool hear_next_node(struct job *job)
{
    struct muckle_bridge_ask *onward = &job->onward;
    size_t size = job->granted * sizeof(struct muckle_bridge_key);

    if (!muckle_bridge_ask_run(onward))
        return false;
    if (onward->err.code != MUCKLE_OK)
        return refuse(job, &onward->err, onward->empty);
    if (job->terms.count == 0)
        return go_to(job, tell_state);
    if (onward->keys.len > 0)
        muckle_put(&job->keys, muckle_buffer_bytes(&onward->keys));
    else
        muckle_bridge_pair_take(job->pair, &job->keys, job->granted);
    muckle_buffer_free(&onward->keys);
    if (job->keys.len > 0)
        return go_to(job, hide_and_send);
    uint8_t *room = job->keys.failed ? NULL : muckle_buffer_grow(&onward->keys, size);
    if (room == NULL)
        return refuse_for_memory(job);
    memset(room, 0, size);
    return go_to(job, draw_for_far_site);
}

/* The far site is always asked whether it can take keys. Another bridge would answer with more of them. */
static bool ask_next_node(struct job *job)
{
    struct muckle_bridge_terms terms = job->terms;

    if (job->pair != NULL && strcmp(job->next->name, terms.far) != 0)
        muckle_bridge_pair_take(job->pair, &job->keys, job->granted);
    if (job->keys.len > 0)
        return go_to(job, hide_and_send);
    terms.count = job->granted;
    terms.bridges++;
    terms.patience = muckle_bridge_shorten(time_left(job));
    muckle_bridge_ask_begin(&job->onward, job->next, &terms, job->alarm);
    return go_to(job, hear_next_node);
}

static bool await_rate(struct job *job)
{
    uint64_t now = muckle_now(job->port->loop), when = 0;
    muckle_error err;

    if (job->pair == NULL && (job->pair = muckle_bridge_pair_hold(job->port, &job->terms)) == NULL)
        return refuse_for_memory(job);
    while (job->granted < job->terms.count &&
           (when = muckle_budget_take(&job->pair->budget, now, period_of(job), job->rate)) == 0)
        job->granted++;
    if (job->granted > 0)
        return go_to(job, ask_next_node);
    if (!job->terms.once && when < now + time_left(job) / 2) {
        muckle_alarm_by(job->alarm, when);
        return false;
    }
    muckle_error_set(&err, MUCKLE_ERR_QKD,
                     "bridge '%s' gives '%s' at most %" PRIu64 " keys a second for '%s'; raise keys_per_second there",
                     own_name(job->port), job->terms.origin, job->rate, job->terms.far);
    return refuse(job, &err, true);
}

static muckle_result admit_as_far_site(const struct job *job, const struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_peer_settings *origin = muckle_settings_peer(s, job->terms.origin);

    if (origin == NULL)
        return muckle_fail(err, MUCKLE_ERR_QKD, "'%s' has no peer '%s'; add it there", s->node->name,
                           job->terms.origin);
    if (origin->via == NULL || strcmp(origin->via->head.name, job->port->name) != 0)
        return muckle_fail(err, MUCKLE_ERR_QKD, "'%s' takes no key for '%s' from a bridge '%s'; set 'via' there",
                           s->node->name, job->terms.origin, job->port->name);
    return MUCKLE_OK;
}

/* Gives the peer that the far site is behind, or NULL and the refusal. */
static const char *next_peer(const struct job *job, const struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_bridge_terms *terms = &job->terms;
    const struct muckle_bridge_settings *bridge = muckle_settings_bridge(s, terms->origin, terms->far);
    size_t near = bridge != NULL && strcmp(bridge->ends[1].site, terms->origin) == 0;
    const char *next = bridge != NULL ? bridge->ends[!near].peer : NULL;

    if (next != NULL && strcmp(bridge->ends[near].peer, job->port->name) == 0 &&
        (job->next == NULL || strcmp(next, job->next->name) == 0))
        return next;
    muckle_error_set(err, MUCKLE_ERR_QKD,
                     "bridge '%s' refuses to join '%s' and '%s'; allow that pair there, with 'muckle bridge add'",
                     s->node->name, terms->origin, terms->far);
    return NULL;
}

static muckle_result admit_as_bridge(struct job *job, const struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_bridge_terms *terms = &job->terms;
    const char *next = next_peer(job, s, err);

    if (next == NULL)
        return MUCKLE_ERR_QKD;
    if (terms->bridges >= MUCKLE_BRIDGES_MAX)
        return muckle_fail(err, MUCKLE_ERR_QKD, "bridge '%s' refuses: a path has at most %d bridges", s->node->name,
                           MUCKLE_BRIDGES_MAX);
    if ((job->next = job->port->host->port_of(job->port, next)) == NULL)
        return muckle_fail(err, MUCKLE_ERR_QKD, "bridge '%s' has no peer '%s'", s->node->name, next);
    job->rate = muckle_settings_bridge(s, terms->origin, terms->far)->keys_per_second;
    return MUCKLE_OK;
}

static bool admit(struct job *job)
{
    const struct muckle_settings *s = job->port->host->settings(job->port);
    muckle_error err;

    if ((is_far_site(job) ? admit_as_far_site(job, s, &err) : admit_as_bridge(job, s, &err)) != MUCKLE_OK)
        return refuse(job, &err, false);
    job->read_at = s->read_at;
    job->deadline = muckle_now(job->port->loop) + muckle_bridge_shorten(job->terms.patience);
    return go_to(job, is_far_site(job) ? tell_state : job->terms.count > 0 ? await_rate : ask_next_node);
}

/* The KME's own timeout may be longer than the asker's. */
static bool refuse_if_late(struct job *job)
{
    struct muckle_bridge_request *request = &job->request;
    bool draws = request->call.query.call == MUCKLE_QKD_ENC_KEYS;

    if (request->port == NULL || !muckle_alarm_due(job->alarm, job->deadline))
        return false;
    request->empty = request->call.query.met_empty;
    muckle_error_set(&request->err, draws ? MUCKLE_ERR_TIMEOUT : MUCKLE_ERR_QKD, "its KME %s",
                     request->empty ? "has no key in stock; check the QKD link" : "does not answer in time");
    return refuse_for_kme(job, request->port);
}

static void run(void *owner)
{
    struct job *job = owner;
    muckle_error err;

    /* An ask may wait for minutes, and a reload may take its pair away meanwhile. */
    if (job->next != NULL && next_peer(job, job->port->host->settings(job->port), &err) == NULL)
        refuse(job, &err, false);
    while (job->step != NULL)
        if (!job->step(job) && !refuse_if_late(job))
            return;
    drop(job);
}

static bool read_terms(struct muckle_bridge_terms *terms, struct muckle_reader *r)
{
    terms->count = muckle_read_int(r, 1);
    terms->once = muckle_read_int(r, 1) & MUCKLE_BRIDGE_ONCE;
    terms->bridges = (unsigned)muckle_read_int(r, 1);
    terms->patience = (uint32_t)muckle_min(muckle_read_int(r, 4), PATIENCE_MAX_MS);
    struct muckle_bytes origin = muckle_read_sized(r, 1), far = muckle_read_sized(r, 1);

    if (r->failed || terms->count > MUCKLE_BRIDGE_KEYS_MAX || terms->bridges > MUCKLE_BRIDGES_MAX ||
        !muckle_is_name(origin, MUCKLE_NAME_MAX) || !muckle_is_name(far, MUCKLE_NAME_MAX))
        return false;
    muckle_lower(terms->origin, origin);
    muckle_lower(terms->far, far);
    return true;
}

void muckle_bridge_job_begin(struct muckle_bridge_port *port, uint32_t serial, struct muckle_reader *r)
{
    struct muckle_bridge_terms terms = { 0 };
    bool readable = read_terms(&terms, r);
    struct job *job = readable && port->job_count < MUCKLE_BRIDGE_JOBS_MAX ? muckle_alloc(sizeof *job) : NULL;
    muckle_error err;

    if (job == NULL || (job->request.alarm = job->alarm = muckle_alarm_new(port->loop, run, job)) == NULL) {
        muckle_release(job, sizeof *job);
        muckle_error_set(&err, MUCKLE_ERR_QKD, "'%s' %s '%s'", own_name(port),
                         readable ? "has too many open requests from" : "cannot read a request from", port->name);
        say_refusal(port, serial, &err, false);
        return;
    }
    job->port = port;
    job->serial = serial;
    job->terms = terms;
    job->step = admit;
    port->job_count++;
    muckle_list_append(&port->jobs, &job->link);
    muckle_alarm_ring(job->alarm);
}

void muckle_bridge_job_cancel(struct muckle_bridge_port *port, uint32_t serial)
{
    MUCKLE_EACH (item, &port->jobs)
        if (MUCKLE_OWNER(item, struct job, link)->serial == serial)
            drop(MUCKLE_OWNER(item, struct job, link));
}

void muckle_bridge_jobs_drop(struct muckle_bridge_port *port)
{
    MUCKLE_EACH (item, &port->jobs)
        drop(MUCKLE_OWNER(item, struct job, link));
}

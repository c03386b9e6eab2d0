/* The post-quantum pre-shared key (PPK, RFC 8784) of a connection of strongSwan's. */
#include <errno.h>
#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>

#include "keeper/outputs/ipsec/children.h"
#include "keeper/outputs/ipsec/examine.h"
#include "keeper/outputs/ipsec/fence.h"
#include "keeper/outputs/ipsec/orphans.h"
#include "util/log.h"

#define STEP_LOOK_MS 100   /* between looks while a step waits for charon's work */
#define SWEEP_EVERY_MS 250 /* at most, since a peer can bring a stray SA back at once */

#define OTHERS_EVERY_MS 30000 /* between looks at the other connections, while the fence is closed */
#define GONE_AFTER_MS 10000   /* a charon that has just started has no connections either */

#define RENAMED "the connection's identities or its ppk_id have changed"
#define MISMATCH                                                                                                    \
    "the two ends name different IKE identities or a different ppk_id. Here, the local id is '%.200s', the remote " \
    "id '%.200s' and the ppk_id '%.100s'; write each in the same way in swanctl.conf at the peer"

/* A wait for a look that begins after it does. */
struct wait {
    uint64_t look, began; /* `look` is 0 between waits */
    uint64_t excused;     /* time in which charon was seen to be at work, which does not count, */
    uint64_t excused_at;  /* up to this time; 0 while it is not */
};

struct ipsec {
    struct muckle_output output;
    struct muckle_charon charon;
    struct wait step, binding;
    struct muckle_ipsec_names bound, next_bound;
    muckle_error verdict; /* on the connection, by the last look */
    struct muckle_ipsec_names names;
    bool expects_sa; /* with the key that is loaded */
    struct muckle_ipsec_move move;
    struct muckle_ipsec_children children;
    struct muckle_buffer flows;    /* of the connection, when charon last had it */
    struct muckle_buffer suspects; /* SAs of the kernel's that are orphans, unless another connection has them */
    struct muckle_tunnel_routes routes;
    uint64_t sweep_at, others_at, gone_at;
    bool warned;
    char mismatch[sizeof MISMATCH + 500];
};

static struct ipsec *ipsec_of(struct muckle_output *output)
{
    return MUCKLE_OWNER(output, struct ipsec, output);
}

/* Only a closed fence is in the way of other connections, and each key has them read anyway. */
static void claim(struct ipsec *ip)
{
    struct muckle_charon *charon = &ip->charon;
    uint64_t now = muckle_output_now(&ip->output);

    if (charon->looks_thoroughly)
        ip->others_at = now + OTHERS_EVERY_MS;
    if (ip->others_at != 0)
        muckle_ipsec_claim(&ip->output, &charon->view, &ip->routes);
    if (now >= ip->others_at && muckle_fence_state(&ip->output) == MUCKLE_FENCE_CLOSED) {
        charon->thorough = true;
        charon->look_at = 0;
    }
}

/* True when a look has just ended. */
static bool look(struct ipsec *ip)
{
    struct muckle_charon *charon = &ip->charon;

    if (!muckle_charon_run(charon))
        return false;
    ip->verdict = charon->trouble;
    if (ip->verdict.code == MUCKLE_OK)
        ip->verdict.code = muckle_ipsec_judge(&charon->view, ip->output.peer->ipsec_connection, &ip->verdict);
    ip->names = charon->view.connection.names;
    if (charon->view.connection.loaded) {
        muckle_buffer_free(&ip->flows);
        muckle_put(&ip->flows, muckle_buffer_bytes(&charon->view.connection.flows));
        claim(ip);
    } else {
        ip->others_at = 0;
    }
    if (charon->view.breaks_first && !ip->warned)
        muckle_log("%s: IPsec: " MUCKLE_BREAKS_FIRST, ip->output.peer->head.name, muckle_ipsec_section(charon->daemon));
    ip->warned |= charon->view.breaks_first;
    return true;
}

static bool names_changed(const struct ipsec *ip)
{
    return ip->output.keyed && memcmp(&ip->names, &ip->bound, sizeof ip->names) != 0;
}

/* Turns the last look into a reading. */
static void report(struct ipsec *ip)
{
    struct muckle_output *output = &ip->output;
    struct muckle_charon *charon = &ip->charon;

    if (charon->trouble.code != MUCKLE_OK)
        muckle_output_saw(output, charon->vici.absent ? MUCKLE_ABSENT : MUCKLE_UNREADABLE, "%s", charon->trouble.text);
    else if (muckle_ipsec_has_strays(&charon->view))
        muckle_output_saw(output, MUCKLE_CHANGED, "there is an IKE SA that no key of ours authenticated");
    else if (ip->verdict.code != MUCKLE_OK)
        muckle_output_saw(output, charon->view.sa_count > 0 ? MUCKLE_UNREADABLE : MUCKLE_ABSENT, "%s",
                          ip->verdict.text);
    else if (names_changed(ip))
        muckle_output_saw(output, MUCKLE_CHANGED, RENAMED);
    else if (!muckle_charon_holds_key(charon))
        muckle_output_saw(output, MUCKLE_CHANGED, "charon does not hold our PPK");
    else if (!output->keyed || !ip->expects_sa || muckle_ipsec_carrier(&charon->view, MUCKLE_SA_CURRENT) != NULL)
        muckle_ipsec_children_report(&ip->children, charon);
    else if (charon->lists != MUCKLE_LIST_IDLE && !charon->stirred) /* or the listing may have missed a successor */
        muckle_output_saw(output, MUCKLE_CHANGED, "no IKE SA with our key carries traffic");
}

/* Between steps, only a look that finds something amiss is followed by a complete one, which may have to wait. */
static void put_right(struct ipsec *ip)
{
    struct muckle_charon *charon = &ip->charon;
    uint64_t now = muckle_output_now(&ip->output);
    /* A repair would do it too, but there is none while the connection is unfit. */
    bool sweeps = muckle_ipsec_has_strays(&charon->view) && now >= ip->sweep_at;
    bool starts = ip->expects_sa && muckle_ipsec_children_due(&ip->children, charon);
    bool is_lost = ip->output.keyed && ip->expects_sa && ip->output.reading != MUCKLE_CHANGED &&
                   muckle_ipsec_carrier(&charon->view, MUCKLE_SA_CURRENT) == NULL;

    if (charon->lists == MUCKLE_LIST_IDLE) {
        if (sweeps || starts || is_lost || charon->view.doubtful) {
            charon->to_list = MUCKLE_LIST_COMPLETE;
            charon->look_at = 0;
        }
    } else if (sweeps) {
        muckle_ipsec_end_strays(charon);
        ip->sweep_at = now + SWEEP_EVERY_MS;
    } else if (starts && !charon->stirred) {
        muckle_ipsec_children_start(&ip->children, charon);
    }
}

static void read_back(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);

    muckle_ipsec_answer_dial_request(&ip->move, &ip->charon);
    if (look(ip)) {
        report(ip);
        if (ip->charon.trouble.code == MUCKLE_OK)
            put_right(ip);
    } else if (muckle_charon_is_late(&ip->charon)) {
        muckle_output_saw(output, MUCKLE_UNREADABLE, MUCKLE_CHARON_SILENT);
    }
}

/* True the first time. */
static bool begin(struct ipsec *ip, struct wait *wait)
{
    if (wait->look != 0)
        return false;
    *wait = (struct wait){ .look = ip->charon.begun + 1, .began = muckle_output_now(&ip->output) };
    ip->charon.look_at = 0;
    muckle_alarm_ring(ip->output.alarm);
    return true;
}

static bool is_overdue(struct ipsec *ip, const struct wait *wait)
{
    return muckle_alarm_due(ip->output.alarm, wait->began + wait->excused + ip->output.node->command_timeout);
}

static void excuse(struct wait *wait, uint64_t now, bool from_now_on)
{
    if (wait->excused_at != 0)
        wait->excused = muckle_min(wait->excused + (now - wait->excused_at), MUCKLE_CHARON_PATIENCE_MS);
    wait->excused_at = from_now_on ? now : 0;
}

static muckle_result no_answer(const struct ipsec *ip, muckle_error *err)
{
    if (muckle_charon_is_held_up(&ip->charon))
        return muckle_fail(err, MUCKLE_ERR_TIMEOUT,
                           "charon is busy with an IKE SA, perhaps of another connection; see its log");
    return muckle_fail(err, MUCKLE_ERR_TIMEOUT, MUCKLE_CHARON_SILENT);
}

static muckle_result judge(struct ipsec *ip, muckle_error *err)
{
    if (ip->verdict.code != MUCKLE_OK)
        return muckle_fail(err, ip->verdict.code, "%s", ip->verdict.text);
    if (names_changed(ip))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, RENAMED);
    return MUCKLE_OK;
}

static bool end_step(struct ipsec *ip, muckle_result result)
{
    ip->output.err.code = result;
    ip->step.look = 0;
    ip->charon.loads &= !ip->output.keyed && result != MUCKLE_OK; /* a slow withdrawal goes on until the next try */
    ip->charon.to_list = MUCKLE_LIST_IDLE;
    muckle_buffer_free(&ip->suspects);
    return true;
}

/* Runs a step, whose `work` follows each look and gives MUCKLE_ERR_BUSY until it is done. */
static bool run_step(struct ipsec *ip, muckle_result (*work)(struct ipsec *), muckle_result (*give_up)(struct ipsec *))
{
    struct muckle_output *output = &ip->output;
    struct muckle_charon *charon = &ip->charon;
    muckle_result result = MUCKLE_ERR_BUSY;

    charon->thorough |= charon->loads;
    if (look(ip) && charon->ended >= ip->step.look && (result = work(ip)) == MUCKLE_ERR_BUSY)
        charon->look_at = muckle_output_now(output) + (charon->orders.len > 0 ? STEP_LOOK_MS / 10 : STEP_LOOK_MS);
    if (muckle_charon_is_late(charon))
        muckle_output_saw(output, MUCKLE_UNREADABLE, MUCKLE_CHARON_SILENT);
    if (result != MUCKLE_ERR_BUSY)
        report(ip);
    else if (output->hurried && output->keyed)
        result =
            muckle_fail(&output->err, MUCKLE_ERR_SUPERSEDED, "the tunnel did not start to use the new key in time");
    else if (is_overdue(ip, &ip->step))
        result =
            charon->ended < ip->step.look || muckle_charon_is_late(charon) ? no_answer(ip, &output->err) : give_up(ip);
    else
        return false;
    return end_step(ip, result);
}

static void list_at_least(struct muckle_charon *charon, enum muckle_listing listing)
{
    if (charon->to_list < listing)
        charon->to_list = listing;
}

/* MUCKLE_ERR_BUSY asks for a look at all of charon's SAs. That comes second, so that it has any that is merely new. */
static muckle_result end_orphans(struct ipsec *ip)
{
    struct muckle_charon *charon = &ip->charon;
    struct muckle_bytes known = muckle_buffer_bytes(&charon->view.spis);
    bool answered = charon->trouble.code == MUCKLE_OK;
    size_t count = 0;
    int cause = charon->view.spis.failed || ip->flows.failed ? ENOMEM : 0;

    if (cause == 0 && (ip->suspects.len == 0 || charon->lists != MUCKLE_LIST_OTHERS)) {
        muckle_buffer_free(&ip->suspects);
        cause = muckle_orphans_find(&ip->suspects, &ip->flows, &charon->view.gateway, known);
        if (cause == 0 && ip->suspects.len > 0 && answered) {
            list_at_least(charon, MUCKLE_LIST_OTHERS);
            return MUCKLE_ERR_BUSY;
        }
    }
    if (cause == 0)
        cause = muckle_orphans_delete(&count, &ip->suspects, known);
    muckle_buffer_free(&ip->suspects);
    if (count > 0)
        muckle_log("%s: IPsec: deleted %zu SAs that an earlier charon left in the kernel", ip->output.peer->head.name,
                   count);
    /* The fence takes the same capability. Without both, the operator's own firewall is in charge. */
    if (cause != 0 && cause != EPERM)
        return muckle_fail(&ip->output.err, MUCKLE_ERR_IO, "cannot clear the kernel of an earlier charon's SAs: %s",
                           strerror(cause));
    return MUCKLE_OK;
}

static muckle_result not_swept(struct ipsec *ip)
{
    return muckle_fail(&ip->output.err, MUCKLE_ERR_TIMEOUT, "charon %s; see its log",
                       muckle_ipsec_has_strays(&ip->charon.view) ? "keeps an IKE SA that it was told to end"
                                                                 : "does not keep the PPK");
}

/* A charon that is not running has no key. */
static muckle_result sweep(struct ipsec *ip)
{
    struct muckle_charon *charon = &ip->charon;
    bool answered = charon->trouble.code == MUCKLE_OK;

    if (answered && muckle_ipsec_end_strays(charon))
        return MUCKLE_ERR_BUSY;
    if (!ip->output.keyed && (answered || charon->vici.absent))
        return end_orphans(ip);
    MUCKLE_TRY(judge(ip, &ip->output.err));
    if (!muckle_charon_holds_key(charon))
        return MUCKLE_ERR_BUSY; /* `swanctl --load-creds` has come in between */
    if (muckle_ipsec_load_of(&charon->view, false).child_sas == 0)
        MUCKLE_TRY(end_orphans(ip));
    /* No stray is left, so an SA of the key before may carry on, even if no reauthentication succeeds. */
    if (muckle_ipsec_carrier(&charon->view, MUCKLE_SA_OLD) != NULL)
        ip->output.was_lost = false;
    ip->expects_sa = false;
    return MUCKLE_OK;
}

/* Installs or withdraws: loads the key, and ends each SA that then has no right to stand. */
static bool change(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);

    if (begin(ip, &ip->step))
        ip->bound = ip->next_bound;
    ip->charon.loads = true;
    list_at_least(&ip->charon, MUCKLE_LIST_COMPLETE);
    if (run_step(ip, sweep, not_swept))
        return true;
    /* After a key of ours no SA has to go, so the listing can end later. */
    if (!output->keyed || ip->charon.view.last_bad == UINT32_MAX || !muckle_charon_holds_key(&ip->charon) ||
        ip->charon.lock != MUCKLE_LOCK_SAS || !muckle_charon_is_held_up(&ip->charon))
        return false;
    ip->expects_sa = false;
    return end_step(ip, MUCKLE_OK);
}

static muckle_result move(struct ipsec *ip)
{
    const char *interface = ip->output.peer->fence ? ip->output.peer->ipsec_interface : NULL;

    MUCKLE_TRY(judge(ip, &ip->output.err));
    ip->charon.loads = !muckle_charon_holds_key(&ip->charon);
    if (ip->charon.loads || !muckle_ipsec_move(&ip->move, &ip->charon))
        return MUCKLE_ERR_BUSY;
    /* An updown hook may make it, so it need not be there any sooner. */
    if (interface != NULL && if_nametoindex(interface) == 0)
        return muckle_fail(&ip->output.err, MUCKLE_ERR_CONFIG,
                           "the tunnel is up, but there is no interface '%s' to fence; correct ipsec_interface",
                           interface);
    MUCKLE_TRY(end_orphans(ip));
    ip->expects_sa = true;
    return MUCKLE_OK;
}

static muckle_result not_moved(struct ipsec *ip)
{
    ip->expects_sa = ip->output.repairs;
    report(ip);
    return muckle_fail(&ip->output.err, MUCKLE_ERR_TIMEOUT, "the tunnel does not use the key: %s",
                       muckle_ipsec_why_not_moved(&ip->charon.view));
}

static bool activate(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);

    if (begin(ip, &ip->step)) {
        ip->move = (struct muckle_ipsec_move){ .began = ip->step.began,
                                               .grown_at = ip->step.began,
                                               .asked_to_dial = output->repairs && ip->move.asked_to_dial };
        ip->charon.view.refused = false;
    }
    muckle_ipsec_answer_dial_request(&ip->move, &ip->charon);
    list_at_least(&ip->charon, MUCKLE_LIST_COMPLETE);
    bool held_up = muckle_charon_is_held_up(&ip->charon);
    ip->move.asked_to_dial &= !held_up; /* the peer may have asked only because our charon is slow */
    excuse(&ip->step, muckle_output_now(output),
           held_up || (ip->move.under_way && !muckle_charon_is_late(&ip->charon)));
    return run_step(ip, move, not_moved);
}

/* A recent good look will do, since the install looks again. So a slow charon holds up no other output. */
static bool bind_names(struct muckle_output *output, struct muckle_buffer *context, muckle_error *err)
{
    struct ipsec *ip = ipsec_of(output);
    bool leads = muckle_output_leads(output), good = ip->charon.ended > 0 && ip->verdict.code == MUCKLE_OK;

    if (!good)
        begin(ip, &ip->binding);
    bool known = good || ip->charon.ended >= ip->binding.look;
    if (muckle_charon_is_late(&ip->charon) || (!known && is_overdue(ip, &ip->binding)))
        err->code = no_answer(ip, err);
    else if (known)
        *err = ip->verdict;
    else
        return false;
    ip->binding.look = 0;
    ip->next_bound = ip->names;
    snprintf(ip->mismatch, sizeof ip->mismatch, MISMATCH, ip->names.local, ip->names.remote, ip->names.ppk);
    output->mismatch = ip->mismatch;
    muckle_put_sized(context, muckle_text(leads ? ip->names.local : ip->names.remote), 1);
    muckle_put_sized(context, muckle_text(leads ? ip->names.remote : ip->names.local), 1);
    muckle_put_sized(context, muckle_text(ip->names.ppk), 1);
    return true;
}

static muckle_result examine(struct ipsec *ip)
{
    muckle_result verdict = judge(ip, &ip->output.err);

    ip->output.err.code = verdict;
    return ip->charon.trouble.code == MUCKLE_OK ? muckle_ipsec_examine(&ip->charon, &ip->output.err) : verdict;
}

static bool inspect(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);

    ip->charon.thorough |= begin(ip, &ip->step);
    return run_step(ip, examine, examine);
}

static bool is_gone(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);
    struct muckle_charon *charon = &ip->charon;
    uint64_t now = muckle_output_now(output);

    if (!muckle_charon_run(charon))
        return false;
    if (charon->trouble.code != MUCKLE_OK || charon->view.connection.loaded || ip->gone_at == 0)
        ip->gone_at = now + GONE_AFTER_MS;
    if (now < ip->gone_at)
        return false;
    charon->to_list = MUCKLE_LIST_COMPLETE;
    return charon->lists == MUCKLE_LIST_COMPLETE && charon->view.sa_count == 0;
}

static muckle_result open_charon(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);

    return muckle_charon_open(&ip->charon, output, &ip->bound) ? MUCKLE_OK : MUCKLE_ERR_MEMORY;
}

static void close_charon(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);

    muckle_charon_close(&ip->charon);
    muckle_buffer_free(&ip->flows);
    muckle_buffer_free(&ip->suspects);
    muckle_tunnel_routes_free(&ip->routes);
}

const struct muckle_output_kind muckle_ipsec_output = {
    .name = "ipsec",
    .title = "IPsec",
    .settings = (const char *const[]){ "ipsec_connection", "ipsec_socket", NULL },
    .label = "muckle ipsec 1",
    .size = sizeof(struct ipsec),
    .bind = bind_names,
    .check_label = "muckle ipsec check 1",
    .check_number = 1,
    .fenced = true,
    .foresee = muckle_ipsec_foresee,
    .is_gone = is_gone,
    .open = open_charon,
    .close = close_charon,
    .install = change,
    .withdraw = change,
    .activate = activate,
    .read_back = read_back,
    .inspect = inspect,
};

/* The post-quantum pre-shared key (PPK, RFC 8784) of a connection of strongSwan's. */
#include <stdlib.h>

#include "keeper/outputs/ipsec/conf.h"
#include "keeper/outputs/ipsec/tunnel.h"
#include "util/log.h"

#define STEP_LOOK_MS 100   /* between looks while a step waits for charon's work */
#define SWEEP_EVERY_MS 250 /* at most, since a peer can bring a stray SA back at once */

#define RENAMED "the connection's identities or its ppk_id have changed"
#define BREAKS_FIRST                                                                                                \
    "charon breaks before it makes, so each new key interrupts the traffic; set charon.make_before_break = yes in " \
    "strongswan.conf, and restart it"

/* A wait for a look that begins after it does. */
struct wait {
    uint64_t look, began; /* `look` is 0 between waits */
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
    uint64_t sweep_at;
    bool warned;
};

static struct ipsec *ipsec_of(struct muckle_output *output)
{
    return MUCKLE_OWNER(output, struct ipsec, output);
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
    if (charon->view.breaks_first && !ip->warned)
        muckle_log("%s: IPsec: " BREAKS_FIRST, ip->output.peer->head.name);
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
    const struct muckle_charon *charon = &ip->charon;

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
        muckle_output_as_left(output);
    else if (!charon->stirred) /* otherwise the listing may have fallen between an SA and its successor */
        muckle_output_saw(output, MUCKLE_CHANGED, "no IKE SA with our key carries traffic");
}

static void read_back(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);

    muckle_ipsec_answer_call(&ip->move, &ip->charon);
    if (look(ip)) {
        report(ip);
        /* A repair would do it too, but there is none while the connection is unfit. */
        if (ip->charon.trouble.code == MUCKLE_OK && muckle_output_now(output) >= ip->sweep_at &&
            muckle_ipsec_end_strays(&ip->charon))
            ip->sweep_at = muckle_output_now(output) + SWEEP_EVERY_MS;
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
    return muckle_alarm_due(ip->output.alarm, wait->began + ip->output.node->command_timeout);
}

static muckle_result no_answer(muckle_error *err)
{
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

/* Runs a step, whose `work` follows each look and gives MUCKLE_ERR_BUSY until it is done. */
static bool run_step(struct ipsec *ip, muckle_result (*work)(struct ipsec *), muckle_result (*give_up)(struct ipsec *))
{
    struct muckle_output *output = &ip->output;
    struct muckle_charon *charon = &ip->charon;
    muckle_result result = MUCKLE_ERR_BUSY;

    charon->thorough |= charon->loads;
    if (look(ip) && charon->ended >= ip->step.look && (result = work(ip)) == MUCKLE_ERR_BUSY)
        charon->look_at = muckle_output_now(output) + (charon->orders.len > 0 ? STEP_LOOK_MS / 10 : STEP_LOOK_MS);
    if (result != MUCKLE_ERR_BUSY)
        report(ip);
    else if (output->hurried && output->keyed)
        result = muckle_fail(&output->err, MUCKLE_ERR_SUPERSEDED, "the tunnel did not move onto the key in time");
    else if (is_overdue(ip, &ip->step))
        result = charon->ended < ip->step.look || muckle_charon_is_late(charon) ? no_answer(&output->err) : give_up(ip);
    else
        return false;
    output->err.code = result;
    ip->step.look = 0;
    charon->loads = false;
    return true;
}

static muckle_result not_swept(struct ipsec *ip)
{
    return muckle_fail(&ip->output.err, MUCKLE_ERR_TIMEOUT, "charon %s; see its log",
                       muckle_ipsec_has_strays(&ip->charon.view) ? "keeps an IKE SA that it was told to end"
                                                                 : "drops the PPK");
}

/* A charon that is not running has no key, and has taken its SAs with it unless it crashed. */
static muckle_result sweep(struct ipsec *ip)
{
    struct muckle_charon *charon = &ip->charon;
    bool answered = charon->trouble.code == MUCKLE_OK;

    if (answered && muckle_ipsec_end_strays(charon))
        return MUCKLE_ERR_BUSY;
    if (!ip->output.keyed && (answered || charon->vici.absent))
        return MUCKLE_OK;
    MUCKLE_TRY(judge(ip, &ip->output.err));
    if (!muckle_charon_holds_key(charon))
        return MUCKLE_ERR_BUSY; /* `swanctl --load-creds` has come in between */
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
    return run_step(ip, sweep, not_swept);
}

static muckle_result move(struct ipsec *ip)
{
    MUCKLE_TRY(judge(ip, &ip->output.err));
    ip->charon.loads = !muckle_charon_holds_key(&ip->charon);
    if (ip->charon.loads || !muckle_ipsec_move(&ip->move, &ip->charon))
        return MUCKLE_ERR_BUSY;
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
        ip->move = (struct muckle_ipsec_move){ .began = ip->step.began, .called = output->repairs && ip->move.called };
        ip->charon.view.refused = false;
    }
    muckle_ipsec_answer_call(&ip->move, &ip->charon);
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
        err->code = no_answer(err);
    else if (known)
        *err = ip->verdict;
    else
        return false;
    ip->binding.look = 0;
    ip->next_bound = ip->names;
    muckle_put_sized(context, muckle_text(leads ? ip->names.local : ip->names.remote), 1);
    muckle_put_sized(context, muckle_text(leads ? ip->names.remote : ip->names.local), 1);
    muckle_put_sized(context, muckle_text(ip->names.ppk), 1);
    return true;
}

static muckle_result examine(struct ipsec *ip)
{
    const struct muckle_charon *charon = &ip->charon;
    const char *peer = ip->output.peer->head.name;
    bool makes_first = strtol(charon->version, NULL, 10) >= 6, unfit = ip->verdict.code != MUCKLE_OK;
    muckle_error err;

    if (charon->trouble.code != MUCKLE_OK)
        return judge(ip, &ip->output.err);
    if (!unfit && charon->view.connection.allows_ikev1)
        muckle_log("warning: %s: IPsec: the connection also takes IKEv1, which has no PPK; set version = 2", peer);
    if (muckle_ipsec_makes_before_break(&makes_first, charon->vici.socket->fd, charon->daemon, &err) != MUCKLE_OK)
        muckle_log("warning: %s: IPsec: cannot tell whether charon makes before it breaks: %s", peer, err.text);
    else if (!makes_first)
        return muckle_fail(&ip->output.err, MUCKLE_ERR_CONFIG, "%s%s" BREAKS_FIRST, unfit ? ip->verdict.text : "",
                           unfit ? ". Also, " : "");
    return judge(ip, &ip->output.err);
}

static bool inspect(struct muckle_output *output)
{
    struct ipsec *ip = ipsec_of(output);

    ip->charon.thorough |= begin(ip, &ip->step);
    return run_step(ip, examine, examine);
}

static muckle_result open_charon(struct muckle_output *output)
{
    ipsec_of(output)->charon = (struct muckle_charon){ .output = output, .names = &ipsec_of(output)->bound };
    return MUCKLE_OK;
}

static void close_charon(struct muckle_output *output)
{
    muckle_charon_close(&ipsec_of(output)->charon);
}

const struct muckle_output_kind muckle_ipsec_output = {
    .name = "ipsec",
    .title = "IPsec",
    .settings = (const char *const[]){ "ipsec_connection", "ipsec_socket", NULL },
    .label = "muckle ipsec 1",
    .size = sizeof(struct ipsec),
    .bind = bind_names,
    .check_label = "muckle ipsec check 1",
    .mismatch = "the two ends name different IKE identities or a different ppk_id; compare swanctl.conf at both",
    .check_number = 1,
    .open = open_charon,
    .close = close_charon,
    .install = change,
    .withdraw = change,
    .activate = activate,
    .read_back = read_back,
    .inspect = inspect,
};

#include "keeper/outputs/ipsec/tunnel.h"

#define TURN_MS 1500 /* for the end whose turn it is, before the other one tries */
#define PUSH_EVERY_MS 3000
#define DIAL_PATIENCE_MS 5000    /* just over charon's first retransmission; its later ones are too far apart */
#define BUSY_PATIENCE_MS 6000    /* just over the time for which charon keeps a rekeyed CHILD SA */
#define OVERLAP_MS 2000          /* for charon to end the old SA by itself */
#define GROWTH_PATIENCE_MS 12000 /* for the next CHILD SA: just over two retransmissions */
#define ALL_CHILDREN UINT64_MAX

const struct muckle_ipsec_sa *muckle_ipsec_carrier(const struct muckle_ipsec_view *view, enum muckle_ipsec_proof proof)
{
    const struct muckle_ipsec_sa *sa, *first = NULL;

    MUCKLE_EACH_SA (sa, view)
        if (sa->proof == proof && sa->carries && (first == NULL || strcmp(sa->spi, first->spi) < 0))
            first = sa;
    return first;
}

static bool is_dialling(const struct muckle_ipsec_sa *sa)
{
    return sa->state == MUCKLE_SA_CONNECTING && sa->dialled;
}

struct muckle_ipsec_load muckle_ipsec_load_of(const struct muckle_ipsec_view *view, bool current_only)
{
    struct muckle_ipsec_load load = { 0 };
    const struct muckle_ipsec_sa *sa;
    uint64_t heard = 0, used = 0;

    MUCKLE_EACH_SA (sa, view) {
        load.dials |= is_dialling(sa) || sa->proof == MUCKLE_SA_HEARD;
        if (sa->state != MUCKLE_SA_ESTABLISHED || sa->proof == MUCKLE_SA_UNPROVEN ||
            (current_only && sa->proof != MUCKLE_SA_CURRENT))
            continue;
        load.children |= sa->children;
        load.child_sas += sa->child_sas;
        load.dialled |= sa->dialled;
        load.grows |= sa->grows;
        heard |= sa->children & ~sa->unheard & ~sa->unused;
        used |= sa->children & ~sa->unused;
    }
    load.unheard = used & ~heard;
    load.unused = load.children & ~used;
    return load;
}

uint64_t muckle_ipsec_missing(const struct muckle_ipsec_view *view, struct muckle_ipsec_load load)
{
    size_t count = view->connection.child_count;

    return (count < MUCKLE_IPSEC_CHILDREN_MAX ? (UINT64_C(1) << count) - 1 : ALL_CHILDREN) & ~load.children;
}

/* One that is still connecting may yet prove ours, or will fail, unless it may have taken a key that is void. */
static bool is_stray(const struct muckle_ipsec_view *view, const struct muckle_ipsec_sa *sa)
{
    if (sa->state == MUCKLE_SA_CONNECTING)
        return view->holds_key && !view->dating && sa->id <= view->last_bad;
    return sa->state != MUCKLE_SA_UNLISTED && sa->state != MUCKLE_SA_ENDED && sa->proof == MUCKLE_SA_UNPROVEN;
}

bool muckle_ipsec_has_strays(const struct muckle_ipsec_view *view)
{
    const struct muckle_ipsec_sa *sa;

    MUCKLE_EACH_SA (sa, view)
        if (is_stray(view, sa))
            return true;
    return view->crowded;
}

bool muckle_ipsec_end_strays(struct muckle_charon *charon)
{
    const struct muckle_ipsec_sa *sa;

    if (charon->view.crowded)
        muckle_charon_terminate(charon, NULL);
    MUCKLE_EACH_SA (sa, &charon->view)
        if (is_stray(&charon->view, sa))
            muckle_charon_terminate(charon, sa);
    return muckle_ipsec_has_strays(&charon->view);
}

/* charon can drop an answer that comes back very fast. It would ask again only after 4 s, so we do it sooner, once. */
static bool may_have_missed_answer(const struct muckle_ipsec_move *move)
{
    return move->pushes == 1 && move->child_sas > 0;
}

/* Authentication can take long, as when the other end waits for a CRL. But one that asks us to dial is idle. */
static uint64_t patience_for(const struct muckle_ipsec_move *move, const struct muckle_ipsec_sa *sa)
{
    if (!sa->answered)
        return may_have_missed_answer(move) ? TURN_MS : DIAL_PATIENCE_MS;
    return move->asked_to_dial ? DIAL_PATIENCE_MS : MUCKLE_CHARON_PATIENCE_MS;
}

/* Ends the SAs that are stuck, since charon would queue a new CHILD SA behind them. True if one needs more time. */
static bool clear_way(struct muckle_ipsec_move *move, struct muckle_charon *charon, uint64_t now)
{
    const struct muckle_ipsec_sa *sa;
    bool waits = false;

    MUCKLE_EACH_SA (sa, &charon->view) {
        bool dials = is_dialling(sa), old = sa->proof == MUCKLE_SA_OLD;
        if (dials ? now >= sa->since + patience_for(move, sa)
                  : old && (!sa->carries || ((sa->busy || sa->grows) && now >= move->grown_at + BUSY_PATIENCE_MS)))
            muckle_charon_terminate(charon, sa);
        else
            waits |= dials;
    }
    move->asked_to_dial &= !waits; /* the request has crossed our own SA */
    return waits;
}

/*
 * If both ends went ahead, every child would have two SAs. True also while that is not known. charon keeps a half-open
 * SA for 30 s after the other end has given it up, so one that a later SA has overtaken does not count.
 */
static bool is_peer_at_work(struct muckle_ipsec_move *move, struct muckle_charon *charon)
{
    bool is_known = charon->lists == MUCKLE_LIST_OTHERS;
    bool dials = charon->view.dialled_in != 0 && charon->view.dialled_in >= move->newest;

    move->under_way |= dials;
    if (is_known && !dials)
        return false;
    charon->to_list = MUCKLE_LIST_OTHERS;
    return true;
}

/* One end goes first: the one that dialled the old SA, or else the lower name. Both let an SA that grows finish. */
static void push(struct muckle_ipsec_move *move, struct muckle_charon *charon, uint64_t now)
{
    const struct muckle_ipsec_sa *old = muckle_ipsec_carrier(&charon->view, MUCKLE_SA_OLD);
    bool can_dial = charon->view.connection.can_dial;
    bool goes_first = old != NULL ? old->dialled : can_dial && muckle_output_leads(charon->output);
    uint64_t due = move->pushes > 0 ? move->pushed_at + (may_have_missed_answer(move) ? TURN_MS : PUSH_EVERY_MS)
                   : goes_first     ? move->began
                                    : move->grown_at + TURN_MS;

    if ((now < due && !move->asked_to_dial) || clear_way(move, charon, now) ||
        (old != NULL && (old->busy || old->grows)))
        return;
    if (!move->asked_to_dial && (!goes_first || move->pushes > 0) && is_peer_at_work(move, charon))
        return;
    if (old != NULL)
        muckle_charon_reauthenticate(charon, old);
    else if (can_dial)
        muckle_charon_initiate(charon, ALL_CHILDREN);
    charon->output->asks_peer_to_dial |= old == NULL && (!can_dial || move->pushes > 0);
    move->pushes++;
    move->pushed_at = now;
    move->asked_to_dial = false;
}

/* Where each child has an IKE SA of its own, as under charon's reuse_ikesa = no, each is reauthenticated. */
static void renew_others(struct muckle_charon *charon, struct muckle_ipsec_load current)
{
    struct muckle_ipsec_sa *sa;

    MUCKLE_EACH_SA (sa, &charon->view) {
        if (sa->proof != MUCKLE_SA_OLD || !sa->dialled || !sa->carries || sa->busy || sa->renewed ||
            sa->children == 0 || (sa->children & current.children) != 0)
            continue;
        sa->renewed = true;
        muckle_charon_reauthenticate(charon, sa);
    }
}

/*
 * True while any is left. An old SA stays for as long as its children are still moving, one round trip each. Each keeps
 * its own time, since stages may come faster than the overlap lasts.
 */
static bool end_replaced(const struct muckle_ipsec_move *move, struct muckle_charon *charon,
                         struct muckle_ipsec_load current, uint64_t now)
{
    struct muckle_ipsec_sa *sa;
    bool any = false;

    MUCKLE_EACH_SA (sa, &charon->view) {
        bool may_come = sa->state == MUCKLE_SA_CONNECTING && sa->id <= charon->view.last_old;
        if (sa->proof != MUCKLE_SA_OLD && !may_come)
            continue;
        any = true;
        bool has_moved = (sa->children & ~current.children) == 0 && sa->child_sas <= current.child_sas;
        if (sa->ends_at == 0 && (has_moved || (!current.grows && now >= move->grown_at + GROWTH_PATIENCE_MS)))
            sa->ends_at = now + OVERLAP_MS;
        if (may_come || (sa->ends_at != 0 && now >= sa->ends_at))
            muckle_charon_terminate(charon, sa);
    }
    return any;
}

static bool is_authenticating(const struct muckle_ipsec_view *view)
{
    const struct muckle_ipsec_sa *sa;

    MUCKLE_EACH_SA (sa, view)
        if (sa->state == MUCKLE_SA_CONNECTING && sa->answered)
            return true;
    return false;
}

bool muckle_ipsec_move(struct muckle_ipsec_move *move, struct muckle_charon *charon)
{
    struct muckle_ipsec_view *view = &charon->view;
    struct muckle_ipsec_load current = muckle_ipsec_load_of(view, true), all = muckle_ipsec_load_of(view, false);
    uint64_t now = muckle_output_now(charon->output);
    const struct muckle_ipsec_sa *sa;

    MUCKLE_EACH_SA (sa, view)
        if (sa->id > move->newest)
            move->newest = sa->id;
    if (all.child_sas != move->child_sas)
        move->grown_at = now;
    move->under_way = current.child_sas > 0 || is_authenticating(view) || all.grows;
    move->child_sas = all.child_sas;
    if (muckle_ipsec_end_strays(charon))
        return false;
    if (current.child_sas == 0) {
        if (!charon->stirred)
            push(move, charon, now);
        return false;
    }
    if (!current.grows && current.dialled)
        renew_others(charon, current);
    /* The end that answers cannot see whether more children are coming. */
    bool may_grow = muckle_ipsec_missing(view, current) != 0 && (!current.dialled || current.grows || current.dials);
    if (end_replaced(move, charon, current, now) || (may_grow && now < move->grown_at + OVERLAP_MS))
        return false;
    if (current.dialled && !current.grows && !current.dials && !charon->stirred)
        muckle_charon_initiate(charon, muckle_ipsec_missing(view, current));
    if (view->last_bad < view->last_old)
        view->last_bad = view->last_old;
    return true;
}

const char *muckle_ipsec_why_not_moved(const struct muckle_ipsec_view *view)
{
    const struct muckle_ipsec_sa *sa;

    if (muckle_ipsec_carrier(view, MUCKLE_SA_CURRENT) != NULL)
        return "the old IKE SA has not ended";
    MUCKLE_EACH_SA (sa, view)
        if (sa->proof == MUCKLE_SA_CURRENT)
            return "the IKE SA has no CHILD SA; see charon's log";
    if (is_authenticating(view))
        return "IKE authentication does not finish; see charon's log at both ends";
    return view->refused ? "IKE authentication fails; see charon's log, and check ipsec_connection at the peer"
                         : "no new IKE SA came up; see charon's log at both ends";
}

void muckle_ipsec_answer_dial_request(struct muckle_ipsec_move *move, struct muckle_charon *charon)
{
    struct muckle_ipsec_sa *sa;

    if (!charon->output->asked_to_dial)
        return;
    charon->output->asked_to_dial = false;
    charon->look_at = 0;
    move->asked_to_dial = true;
    /* A younger one has crossed the request. */
    MUCKLE_EACH_SA (sa, &charon->view)
        if (sa->proof == MUCKLE_SA_CURRENT && sa->since + TURN_MS < muckle_output_now(charon->output))
            sa->proof = MUCKLE_SA_OLD;
}

#include "keeper/outputs/ipsec/tunnel.h"

#define TURN_MS 1500 /* for the end whose turn it is, before the other one tries */
#define PUSH_EVERY_MS 3000
#define DIAL_PATIENCE_MS 5000 /* just over charon's first retransmission; its later ones are too far apart */
#define BUSY_PATIENCE_MS 6000 /* just over the time for which charon keeps a rekeyed CHILD SA */
#define OVERLAP_MS 2000       /* for charon to end the old SA by itself */
#define ALL_CHILDREN UINT64_MAX

const struct muckle_ipsec_sa *muckle_ipsec_carrier(const struct muckle_ipsec_view *view, enum muckle_ipsec_proof proof)
{
    const struct muckle_ipsec_sa *sa, *first = NULL;

    MUCKLE_EACH_SA (sa, view)
        if (sa->proof == proof && sa->carries && (first == NULL || strcmp(sa->spi, first->spi) < 0))
            first = sa;
    return first;
}

/* One that is still connecting may yet prove ours, or will fail, unless it may have taken the key before. */
static bool is_stray(const struct muckle_ipsec_view *view, const struct muckle_ipsec_sa *sa)
{
    if (sa->state == MUCKLE_SA_CONNECTING)
        return view->holds_key && sa->id <= view->fence;
    return sa->state != MUCKLE_SA_UNLISTED && sa->proof == MUCKLE_SA_UNPROVEN;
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

/* Ends the SAs that are stuck, since charon would queue a new CHILD SA behind them. True if one needs more time. */
static bool clear_way(const struct muckle_ipsec_move *move, struct muckle_charon *charon, uint64_t now)
{
    const struct muckle_ipsec_sa *sa;
    bool waits = false;

    MUCKLE_EACH_SA (sa, &charon->view) {
        bool dials = sa->state == MUCKLE_SA_CONNECTING && sa->dialled, old = sa->proof == MUCKLE_SA_OLD;
        if (dials ? now >= sa->since + DIAL_PATIENCE_MS
                  : old && (!sa->carries || (sa->busy && now >= move->began + BUSY_PATIENCE_MS)))
            muckle_charon_terminate(charon, sa);
        else
            waits |= dials;
    }
    return waits;
}

/* One end goes first: the one that dialled the old SA, or else the lower name. */
static void push(struct muckle_ipsec_move *move, struct muckle_charon *charon, uint64_t now)
{
    const struct muckle_ipsec_sa *old = muckle_ipsec_carrier(&charon->view, MUCKLE_SA_OLD);
    bool can_dial = charon->view.connection.can_dial;
    bool goes_first = old != NULL ? old->dialled : can_dial && muckle_output_leads(charon->output);
    uint64_t due = move->pushes > 0 ? move->pushed_at + PUSH_EVERY_MS : move->began + (goes_first ? 0 : TURN_MS);

    if ((now < due && !move->called) || clear_way(move, charon, now) || (old != NULL && old->busy))
        return;
    if (old != NULL)
        muckle_charon_reauthenticate(charon, old);
    else if (can_dial)
        muckle_charon_initiate(charon, ALL_CHILDREN);
    charon->output->calls_peer |= old == NULL && (!can_dial || move->pushes > 0);
    move->pushes++;
    move->pushed_at = now;
    move->called = false;
}

/* True while any is left. Each keeps its own time, since stages may come faster than the overlap lasts. */
static bool end_replaced(struct muckle_charon *charon, uint64_t now)
{
    struct muckle_ipsec_sa *sa;
    bool any = false;

    MUCKLE_EACH_SA (sa, &charon->view) {
        if (sa->proof != MUCKLE_SA_OLD)
            continue;
        any = true;
        if (sa->replaced_at == 0)
            sa->replaced_at = now;
        if (now >= sa->replaced_at + OVERLAP_MS)
            muckle_charon_terminate(charon, sa);
    }
    return any;
}

bool muckle_ipsec_move(struct muckle_ipsec_move *move, struct muckle_charon *charon)
{
    const struct muckle_ipsec_sa *current = muckle_ipsec_carrier(&charon->view, MUCKLE_SA_CURRENT);
    uint64_t now = muckle_output_now(charon->output);

    if (muckle_ipsec_end_strays(charon))
        return false;
    if (current == NULL) {
        if (!charon->stirred)
            push(move, charon, now);
        return false;
    }
    if (move->arrived_at == 0)
        move->arrived_at = now;
    bool waits = end_replaced(charon, now) || (current->grows && now < move->arrived_at + OVERLAP_MS);
    if (!waits && current->dialled && !current->grows)
        muckle_charon_initiate(charon, ALL_CHILDREN & ~current->children);
    return !waits;
}

const char *muckle_ipsec_why_not_moved(const struct muckle_ipsec_view *view)
{
    const struct muckle_ipsec_sa *sa;

    if (muckle_ipsec_carrier(view, MUCKLE_SA_CURRENT) != NULL)
        return "the old IKE SA has not ended";
    MUCKLE_EACH_SA (sa, view)
        if (sa->proof == MUCKLE_SA_CURRENT)
            return "the IKE SA has no CHILD SA; see charon's log";
    return view->refused ? "IKE authentication fails; see charon's log, and check ipsec_connection at the peer"
                         : "no new IKE SA came up; see charon's log at both ends";
}

void muckle_ipsec_answer_call(struct muckle_ipsec_move *move, struct muckle_charon *charon)
{
    struct muckle_ipsec_sa *sa;

    if (!charon->output->called)
        return;
    charon->output->called = false;
    charon->look_at = 0;
    move->called = true;
    /* A younger one has crossed the call. */
    MUCKLE_EACH_SA (sa, &charon->view)
        if (sa->proof == MUCKLE_SA_CURRENT && sa->since + TURN_MS < muckle_output_now(charon->output))
            sa->proof = MUCKLE_SA_OLD;
}

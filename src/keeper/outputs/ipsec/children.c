#include "keeper/outputs/ipsec/children.h"

#include "base/text.h"
#include "util/log.h"

/* The end that dialled goes first, and charon's own dpd_action or trap before that. Two at once would make two SAs. */
#define DIALLER_WAITS_MS 500
#define OTHER_WAITS_MS 5500
#define AGAIN_MS 7000
#define UNHEARD_MS 3000
#define UNHEARD_LASTS_MS 10000

#define MISSING "no CHILD SA for %s; see charon's log at both ends"
#define UNHEARD \
    "%s sends and gets nothing back; unless its traffic is one-way, check the firewalls and updown hooks at both ends"

struct names {
    char text[120];
};

static struct names names_of(const struct muckle_ipsec_connection *connection, uint64_t set)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&connection->children));
    struct names names = { "" }, one;

    for (; r.left > 0 && !r.failed; set >>= 1) {
        muckle_escape(one.text, sizeof one.text, muckle_read_sized(&r, 1));
        if (set & 1)
            muckle_list_add(names.text, sizeof names.text, one.text);
    }
    return names;
}

static void tell(const struct muckle_output *output)
{
    muckle_log("%s: IPsec: %s", output->peer->head.name, output->seen);
}

void muckle_ipsec_children_report(struct muckle_ipsec_children *children, struct muckle_charon *charon)
{
    const struct muckle_ipsec_connection *connection = &charon->view.connection;
    struct muckle_ipsec_load load = muckle_ipsec_load_of(&charon->view, false);
    struct muckle_output *output = charon->output;
    uint64_t now = muckle_output_now(output);
    uint64_t missing = load.child_sas > 0 ? muckle_ipsec_missing(&charon->view, load) : 0;

    if (missing != children->missing)
        children->start_at = now + (load.dialled ? DIALLER_WAITS_MS : OTHER_WAITS_MS);
    /* Each key brings new SAs, which say nothing until they have a packet. */
    if (load.unheard != 0)
        children->unheard_at = now;
    if (now < children->unheard_at + UNHEARD_LASTS_MS)
        load.unheard |= children->unheard & load.unused;
    if ((load.unheard & children->unheard) == 0)
        children->unheard_since = now;
    if (missing == 0 && load.child_sas > 0 && children->told_missing) {
        muckle_log("%s: IPsec: each child has its CHILD SA again", output->peer->head.name);
        children->told_missing = false;
    }
    children->missing = missing;
    children->unheard = load.unheard;

    if (missing != 0) {
        muckle_output_saw(output, MUCKLE_IMPAIRED, MISSING, names_of(connection, missing).text);
    } else if (now >= children->unheard_since + UNHEARD_MS) {
        muckle_output_saw(output, MUCKLE_AS_LEFT, UNHEARD, names_of(connection, load.unheard).text);
        if (!children->told_unheard)
            tell(output);
        children->told_unheard = true;
    } else {
        muckle_output_as_left(output);
    }
}

bool muckle_ipsec_children_due(const struct muckle_ipsec_children *children, const struct muckle_charon *charon)
{
    struct muckle_ipsec_load current = muckle_ipsec_load_of(&charon->view, true);

    return charon->output->reading == MUCKLE_IMPAIRED && current.child_sas > 0 && !current.grows && !current.dials &&
           muckle_output_now(charon->output) >= children->start_at;
}

void muckle_ipsec_children_start(struct muckle_ipsec_children *children, struct muckle_charon *charon)
{
    if (!children->told_missing)
        tell(charon->output);
    children->told_missing = true;
    children->start_at = muckle_output_now(charon->output) + AGAIN_MS;
    muckle_charon_initiate(charon, children->missing);
}

#include "keeper/outputs/ipsec/view.h"

#include <stdlib.h>

#include "base/text.h"

#define SENDS_WITHIN_S 10
#define SPIS_MAX ((size_t)4 << 20) /* bytes */

static struct muckle_bytes value_of(struct muckle_bytes section, const char *name)
{
    return muckle_vici_get(section, MUCKLE_VICI_VALUE, name);
}

static struct muckle_bytes section_of(struct muckle_bytes section, const char *name)
{
    return muckle_vici_get(section, MUCKLE_VICI_SECTION, name);
}

static bool holds(struct muckle_bytes text, char c)
{
    return text.len > 0 && memchr(text.data, c, text.len) != NULL;
}

static void copy_name(char out[MUCKLE_IPSEC_TEXT_MAX + 1], struct muckle_bytes name)
{
    memset(out, 0, MUCKLE_IPSEC_TEXT_MAX + 1);
    if (name.len <= MUCKLE_IPSEC_TEXT_MAX && !holds(name, '\0') && !holds(name, '*') && !muckle_vici_is(name, "%any"))
        muckle_copy(out, name);
}

/* IKE compares host names and most others without regard to case. */
static void copy_identity(char out[MUCKLE_IPSEC_TEXT_MAX + 1], struct muckle_bytes identity)
{
    copy_name(out, identity);
    muckle_lower(out, muckle_text(out));
}

static bool names_a_host(struct muckle_bytes addresses)
{
    static const char *const anywhere[] = { "%any", "%any4", "%any6", "0.0.0.0", "::" };
    struct muckle_vici_element address;

    while (muckle_vici_take(&addresses, &address)) {
        bool is_host = !holds(address.content, '/');
        for (size_t i = 0; i < MUCKLE_COUNT(anywhere); i++)
            is_host &= !muckle_vici_is(address.content, anywhere[i]);
        if (is_host)
            return true;
    }
    return false;
}

void muckle_ipsec_forget_connection(struct muckle_ipsec_view *view)
{
    muckle_buffer_free(&view->connection.children);
    muckle_buffer_free(&view->connection.flows);
    view->connection = (struct muckle_ipsec_connection){ 0 };
}

void muckle_ipsec_view_free(struct muckle_ipsec_view *view)
{
    muckle_ipsec_forget_connection(view);
    muckle_buffer_free(&view->spis);
    muckle_buffer_free(&view->others);
    muckle_buffer_free(&view->passes);
}

static bool takes_sa(const struct muckle_vici_element *child)
{
    return child->kind == MUCKLE_VICI_SECTION && !muckle_vici_says(child->content, "mode", "PASS") &&
           !muckle_vici_says(child->content, "mode", "DROP");
}

/* Keeps those of the child's flows that overlap the connection's. */
static void hear_foreign(struct muckle_buffer *kept, const struct muckle_ipsec_view *view, struct muckle_bytes child)
{
    const struct muckle_flow *theirs, *ours;
    MUCKLE_BUFFER flows = { 0 };

    muckle_flows_put(&flows, child);
    MUCKLE_EACH_FLOW (theirs, &flows) {
        bool overlaps = false;
        MUCKLE_EACH_FLOW (ours, &view->connection.flows)
            overlaps |= muckle_flows_overlap(theirs, ours);
        if (overlaps && kept->len < MUCKLE_FLOWS_MAX * sizeof *theirs)
            muckle_put(kept, muckle_bytes_at(theirs, sizeof *theirs));
    }
}

static void hear_other(struct muckle_ipsec_view *view, const struct muckle_vici_element *other)
{
    struct muckle_bytes children = section_of(other->content, "children");
    const char *ppk = view->connection.names.ppk;
    struct muckle_vici_element child;

    if (*ppk != '\0' && muckle_same_name(value_of(other->content, "ppk_id"), ppk))
        muckle_escape(view->rival, sizeof view->rival, other->name);
    while (muckle_vici_take(&children, &child))
        if (takes_sa(&child))
            hear_foreign(&view->others, view, child.content);
}

static void hear_policies(struct muckle_ipsec_view *view, struct muckle_bytes message)
{
    struct muckle_vici_element one;

    while (muckle_vici_take(&message, &one))
        if (one.kind == MUCKLE_VICI_SECTION && muckle_vici_says(one.content, "mode", "PASS"))
            hear_foreign(&view->passes, view, one.content);
}

static void hear_connection(struct muckle_ipsec_view *view, struct muckle_bytes section)
{
    struct muckle_ipsec_connection *c = &view->connection;
    struct muckle_bytes children = section_of(section, "children");
    struct muckle_bytes addresses = muckle_vici_get(section, MUCKLE_VICI_LIST, "remote_addrs");
    struct muckle_vici_element child, address;

    muckle_ipsec_forget_connection(view);
    c->loaded = true;
    c->requires_ppk = muckle_vici_says(section, "ppk_required", "yes");
    c->allows_ikev1 = !muckle_vici_says(section, "version", "IKEv2");
    c->allows_ikev2 = !muckle_vici_says(section, "version", "IKEv1");
    c->can_dial = names_a_host(addresses);
    if (view->gateway.family == 0 && c->can_dial && muckle_vici_take(&addresses, &address))
        view->gateway = muckle_selector_parse(address.content);
    copy_identity(c->names.local, value_of(section_of(section, "local-1"), "id"));
    copy_identity(c->names.remote, value_of(section_of(section, "remote-1"), "id"));
    copy_name(c->names.ppk, value_of(section, "ppk_id"));
    while (muckle_vici_take(&children, &child)) {
        struct muckle_bytes action = value_of(child.content, "close_action");
        if (!takes_sa(&child))
            continue;
        c->restarts |= action.len > 0 && memmem(action.data, action.len, "start", strlen("start")) != NULL;
        if (++c->child_count <= MUCKLE_IPSEC_CHILDREN_MAX)
            muckle_put_sized(&c->children, child.name, 1);
        muckle_flows_put(&c->flows, child.content);
    }
}

static void hear_connections(struct muckle_ipsec_view *view, const char *connection, struct muckle_bytes message)
{
    struct muckle_vici_element one;

    while (muckle_vici_take(&message, &one)) {
        if (one.kind == MUCKLE_VICI_SECTION && muckle_vici_is(one.name, connection))
            hear_connection(view, one.content);
        else if (one.kind == MUCKLE_VICI_SECTION)
            hear_other(view, &one);
    }
}

static uint32_t number_of(struct muckle_bytes digits)
{
    uint64_t number = 0;

    for (size_t i = 0; i < digits.len; i++)
        if (digits.data[i] < '0' || digits.data[i] > '9' || (number = 10 * number + digits.data[i] - '0') > UINT32_MAX)
            return 0;
    return (uint32_t)number;
}

/* Adds it if it is new. NULL if there is no room. */
static struct muckle_ipsec_sa *sa_of(struct muckle_ipsec_view *view, struct muckle_bytes section, uint64_t now)
{
    struct muckle_ipsec_sa *sa, fresh = { .id = number_of(value_of(section, "uniqueid")), .since = now };

    fresh.dialled = muckle_vici_says(section, "initiator", "yes");
    muckle_escape(fresh.spi, sizeof fresh.spi, value_of(section, "initiator-spi"));
    MUCKLE_EACH_SA (sa, view)
        if (sa->id == fresh.id && strcmp(sa->spi, fresh.spi) == 0)
            break;
    if (sa == view->sas + MUCKLE_IPSEC_SAS_MAX) {
        view->crowded = true;
        return NULL;
    }
    if (sa == view->sas + view->sa_count)
        view->sas[view->sa_count++] = fresh;
    sa->mentioned = true;
    return sa;
}

static uint64_t bit_of(const struct muckle_ipsec_connection *connection, struct muckle_bytes child)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&connection->children));

    for (uint64_t bit = 1; r.left > 0 && !r.failed; bit <<= 1) {
        struct muckle_bytes name = muckle_read_sized(&r, 1);
        if (name.len == child.len && name.len > 0 && memcmp(name.data, child.data, name.len) == 0)
            return bit;
    }
    return 0;
}

/* charon gives the seconds since the last packet each way, if there was one. */
static bool is_unheard(struct muckle_bytes child)
{
    struct muckle_bytes out = value_of(child, "use-out"), in = value_of(child, "use-in");

    return out.len > 0 && number_of(out) <= SENDS_WITHIN_S && (in.len == 0 || number_of(in) > number_of(out) + 1);
}

static void put_spi(struct muckle_buffer *spis, struct muckle_bytes hex)
{
    char text[sizeof "ffffffff"] = "";

    if (hex.len < sizeof text)
        muckle_copy(text, hex);
    muckle_put_int(spis, (uint32_t)strtoul(text, NULL, 16), 4);
    spis->failed |= spis->len > SPIS_MAX;
}

/* Of any connection, or of none: an SA that another end begins has none until it is authenticated. */
static void hear_any_sa(struct muckle_ipsec_view *view, struct muckle_bytes message)
{
    struct muckle_vici_element sa, child;

    while (muckle_vici_take(&message, &sa)) {
        if (sa.kind != MUCKLE_VICI_SECTION)
            continue;
        struct muckle_bytes children = section_of(sa.content, "child-sas");
        if (muckle_vici_says(sa.content, "state", "CONNECTING") && !muckle_vici_says(sa.content, "initiator", "yes")) {
            struct muckle_selector from = muckle_selector_parse(value_of(sa.content, "remote-host"));
            uint32_t id = number_of(value_of(sa.content, "uniqueid"));
            if (from.family != 0 && memcmp(&from, &view->gateway, sizeof from) == 0 && id > view->dialled_in)
                view->dialled_in = id;
        }
        while (muckle_vici_take(&children, &child)) {
            put_spi(&view->spis, value_of(child.content, "spi-in"));
            put_spi(&view->spis, value_of(child.content, "spi-out"));
        }
    }
}

static void hear_listed(struct muckle_ipsec_view *view, struct muckle_ipsec_sa *sa, struct muckle_bytes section)
{
    struct muckle_bytes children = section_of(section, "child-sas");
    struct muckle_vici_element child;
    bool rekeying = muckle_vici_says(section, "state", "REKEYING");

    if (rekeying || muckle_vici_says(section, "state", "ESTABLISHED"))
        sa->state = MUCKLE_SA_ESTABLISHED;
    else if (muckle_vici_says(section, "state", "CONNECTING") || muckle_vici_says(section, "state", "CREATED"))
        sa->state = MUCKLE_SA_CONNECTING;
    else
        sa->state = MUCKLE_SA_ENDING;
    sa->busy = rekeying;
    sa->grows = muckle_vici_lists(section, "tasks-queued", "CHILD_CREATE") ||
                muckle_vici_lists(section, "tasks-active", "CHILD_CREATE");
    sa->answered =
        value_of(section, "responder-spi").len > 0 && !muckle_vici_says(section, "responder-spi", "0000000000000000");
    sa->carries = false;
    sa->children = sa->unheard = sa->unused = sa->child_sas = 0;
    if (sa->state == MUCKLE_SA_ESTABLISHED)
        view->gateway = muckle_selector_parse(value_of(section, "remote-host"));
    while (muckle_vici_take(&children, &child)) {
        bool installed = muckle_vici_says(child.content, "state", "INSTALLED");
        sa->busy |= !installed && !muckle_vici_says(child.content, "state", "REKEYED");
        if (installed || muckle_vici_says(child.content, "state", "REKEYING")) {
            uint64_t bit = bit_of(&view->connection, value_of(child.content, "name"));
            sa->carries = sa->state == MUCKLE_SA_ESTABLISHED;
            sa->children |= bit;
            sa->unheard |= is_unheard(child.content) ? bit : 0;
            sa->unused |= value_of(child.content, "use-out").len + value_of(child.content, "use-in").len == 0 ? bit : 0;
            sa->child_sas++;
        }
    }
}

/* charon raises this event at the end of IKE_AUTH, where a PPK is used, and never for a rekey. */
static void hear_up(const struct muckle_ipsec_view *view, struct muckle_ipsec_sa *sa, struct muckle_bytes section)
{
    struct muckle_ipsec_names names;

    copy_identity(names.local, value_of(section, "local-id"));
    copy_identity(names.remote, value_of(section, "remote-id"));
    if (view->holds_key && view->keyed && sa->id > view->last_bad && muckle_vici_says(section, "ppk", "yes") &&
        strcmp(names.local, view->names.local) == 0 && strcmp(names.remote, view->names.remote) == 0)
        sa->proof = MUCKLE_SA_HEARD;
    sa->may_be_older = view->dating || sa->id <= view->last_old;
}

/* A rekey passes the old SA's secret on, whatever PPK is loaded. */
static void hear_rekey(struct muckle_ipsec_view *view, struct muckle_bytes section, uint64_t now)
{
    const struct muckle_ipsec_sa *old = sa_of(view, section_of(section, "old"), now);
    struct muckle_ipsec_sa *heir = sa_of(view, section_of(section, "new"), now);

    if (old != NULL && heir != NULL) {
        heir->proof = old->proof;
        heir->may_be_older = old->may_be_older;
        heir->dialled = old->dialled;
    }
}

static void hear_down(struct muckle_ipsec_view *view, struct muckle_bytes section)
{
    struct muckle_ipsec_sa *sa;

    view->refused |= muckle_vici_says(section, "state", "CONNECTING");
    view->breaks_first |= muckle_vici_lists(section, "tasks-active", "IKE_REAUTH");
    MUCKLE_EACH_SA (sa, view)
        if (sa->id == number_of(value_of(section, "uniqueid")))
            sa->state = MUCKLE_SA_ENDED;
}

void muckle_ipsec_hear(struct muckle_ipsec_view *view, const char *connection, const struct muckle_vici_packet *event,
                       uint64_t now)
{
    struct muckle_bytes section = section_of(event->message, connection);
    bool updown = muckle_vici_is(event->name, "ike-updown");
    struct muckle_ipsec_sa *sa;

    if (muckle_vici_is(event->name, "list-sa"))
        hear_any_sa(view, event->message);
    if (muckle_vici_is(event->name, "list-conn")) {
        hear_connections(view, connection, event->message);
    } else if (muckle_vici_is(event->name, "list-policy")) {
        hear_policies(view, event->message);
    } else if (section.len == 0) {
        return;
    } else if (muckle_vici_is(event->name, "ike-rekey")) {
        hear_rekey(view, section, now);
    } else if (updown && !muckle_vici_says(event->message, "up", "yes")) {
        hear_down(view, section);
    } else if (updown && (sa = sa_of(view, section, now)) != NULL) {
        hear_up(view, sa, section);
    } else if (muckle_vici_is(event->name, "list-sa") && (sa = sa_of(view, section, now)) != NULL) {
        hear_listed(view, sa, section);
    }
}

static void turn(struct muckle_ipsec_view *view, enum muckle_ipsec_proof from, enum muckle_ipsec_proof to)
{
    struct muckle_ipsec_sa *sa;

    MUCKLE_EACH_SA (sa, view)
        if (sa->proof == from)
            sa->proof = to;
}

void muckle_ipsec_loading(struct muckle_ipsec_view *view, const struct muckle_ipsec_names *names, bool same)
{
    bool renames = names == NULL || memcmp(names, &view->names, sizeof *names) != 0;
    struct muckle_ipsec_sa *sa;

    /* Where one key of ours follows another with no gap, an SA that is on its way has one of the two. */
    if (renames || !view->holds_key || !view->keyed) {
        muckle_ipsec_answered(view, false);
        view->last_bad = UINT32_MAX;
    }
    MUCKLE_EACH_SA (sa, view)
        sa->may_be_older = true;
    if (!same || names == NULL)
        turn(view, MUCKLE_SA_CURRENT, MUCKLE_SA_OLD);
    /* An SA reauthenticates under the names that it began with, so it cannot follow a change of them. */
    if (renames)
        turn(view, MUCKLE_SA_OLD, MUCKLE_SA_UNPROVEN);
    if (names != NULL)
        view->names = *names;
    view->keyed = names != NULL;
    view->holds_key = view->dating = true;
    view->last_old = 0;
}

void muckle_ipsec_listing(struct muckle_ipsec_view *view)
{
    struct muckle_ipsec_sa *sa;

    view->crowded = false;
    view->dialled_in = 0;
    muckle_buffer_free(&view->spis);
    MUCKLE_EACH_SA (sa, view)
        sa->mentioned = false;
}

void muckle_ipsec_listed(struct muckle_ipsec_view *view, bool complete)
{
    struct muckle_ipsec_sa *sa, *kept = view->sas;

    view->doubtful = false;
    MUCKLE_EACH_SA (sa, view) {
        bool may_be_busy = !sa->mentioned && !complete && sa->state != MUCKLE_SA_ENDED;
        if (sa->mentioned && view->dating && sa->id > view->last_old)
            view->last_old = sa->id;
        view->doubtful |= may_be_busy;
        if (sa->mentioned || may_be_busy)
            *kept++ = *sa;
    }
    view->sa_count = (size_t)(kept - view->sas);
    if (!complete || !view->dating)
        return;
    if (view->crowded)
        muckle_ipsec_answered(view, false);
    if (view->last_bad == UINT32_MAX)
        view->last_bad = view->last_old;
    view->dating = false;
}

void muckle_ipsec_asking(struct muckle_ipsec_view *view)
{
    turn(view, MUCKLE_SA_HEARD, MUCKLE_SA_ASKED);
}

/* Only we put the key back. So if it is there now, it was there for each SA that came up since we did. */
void muckle_ipsec_answered(struct muckle_ipsec_view *view, bool key_is_there)
{
    struct muckle_ipsec_sa *sa;

    view->holds_key &= key_is_there && (!view->keyed || strcmp(view->connection.names.ppk, view->names.ppk) == 0);
    MUCKLE_EACH_SA (sa, view)
        if (sa->proof == MUCKLE_SA_ASKED)
            sa->proof = !view->holds_key ? MUCKLE_SA_UNPROVEN : sa->may_be_older ? MUCKLE_SA_OLD : MUCKLE_SA_CURRENT;
    if (!view->holds_key)
        turn(view, MUCKLE_SA_HEARD, MUCKLE_SA_UNPROVEN);
}

#define UNFIT(...) muckle_fail(err, MUCKLE_ERR_CONFIG, __VA_ARGS__)

muckle_result muckle_ipsec_judge(const struct muckle_ipsec_view *view, const char *connection, muckle_error *err)
{
    const struct muckle_ipsec_connection *c = &view->connection;
    const struct muckle_flow *flow;

    if (!c->loaded)
        return UNFIT("charon has no connection '%s'; run 'swanctl --load-all', or correct ipsec_connection",
                     connection);
    if (!c->allows_ikev2)
        return UNFIT("the connection '%s' uses IKEv1, which has no PPK; set version = 2 in swanctl.conf", connection);
    if (!c->requires_ppk)
        return UNFIT("the connection '%s' does not require the PPK; set %sppk_required = yes in swanctl.conf, and run "
                     "'swanctl --load-conns'",
                     connection, *c->names.ppk == '\0' ? "a ppk_id and " : "");
    if (*c->names.ppk == '\0')
        return UNFIT("the connection '%s' needs a ppk_id with no wildcard; set the same one at both ends", connection);
    if (*view->rival != '\0')
        return UNFIT("the connections '%s' and '%s' have the same ppk_id; give each its own", connection, view->rival);
    if (*c->names.local == '\0' || *c->names.remote == '\0')
        return UNFIT("the connection '%s' does not name one %s identity; set its id in swanctl.conf, with no wildcard",
                     connection, *c->names.local == '\0' ? "local" : "remote");
    if (c->restarts)
        return UNFIT(
            "the connection '%s' has close_action = start, which would add an SA with each new key; remove it, "
            "since the daemon restarts the tunnel itself",
            connection);
    if (c->child_count == 0 || c->child_count > MUCKLE_IPSEC_CHILDREN_MAX)
        return UNFIT("the connection '%s' has %zu children; give it 1 to %d", connection, c->child_count,
                     MUCKLE_IPSEC_CHILDREN_MAX);
    if (c->flows.len > MUCKLE_FLOWS_MAX * sizeof(struct muckle_flow))
        return UNFIT("the connection '%s' has over %d pairs of a local and a remote selector; join some of them",
                     connection, MUCKLE_FLOWS_MAX);
    MUCKLE_EACH_FLOW (flow, &c->flows)
        if (view->needs_closed_flows && muckle_flow_is_open(flow))
            return UNFIT("the connection '%s' has a dynamic or /0 selector, whose fence would cut off other traffic; "
                         "name the subnets in local_ts and remote_ts, or set ipsec_interface to the tunnel's "
                         "interface, or set fence = no",
                         connection);
    return muckle_explain(err, c->flows.failed ? MUCKLE_ERR_MEMORY : muckle_buffer_result(&c->children));
}

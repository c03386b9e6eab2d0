/* Says what the fence of a connection covers, and what it leaves alone within that. */
#include <netinet/in.h>

#include "base/text.h"
#include "keeper/fence/guards.h"
#include "keeper/outputs/ipsec/conf.h"
#include "keeper/outputs/ipsec/fence.h"

const char *const muckle_flow_kind_names[] = {
    [MUCKLE_FLOW_OWN] = "own",
    [MUCKLE_FLOW_PASS] = "pass",
    [MUCKLE_FLOW_TUNNEL] = "tunnel",
    [MUCKLE_FLOW_OTHER] = "other",
};

static void put_flow(struct muckle_buffer *area, enum muckle_flow_kind kind, const struct muckle_flow *flow)
{
    char word[2 * sizeof(struct muckle_selector_text) + 16];

    snprintf(word, sizeof word, " %s=%s,%s", muckle_flow_kind_names[kind], muckle_selector_text(&flow->local).text,
             muckle_selector_text(&flow->remote).text);
    muckle_put(area, muckle_text(word));
}

static void put_if_within(struct muckle_buffer *area, enum muckle_flow_kind kind, const struct muckle_flow *flow,
                          const struct muckle_buffer *ours)
{
    const struct muckle_flow *one;

    MUCKLE_EACH_FLOW (one, ours) {
        if (muckle_flows_overlap(one, flow) &&
            (kind != MUCKLE_FLOW_OTHER || muckle_flow_narrowness(flow) > muckle_flow_narrowness(one))) {
            put_flow(area, kind, flow);
            return;
        }
    }
}

/* It matters where the tunnel's selectors take in the gateways' own addresses. */
static void put_link(struct muckle_buffer *area, const struct muckle_addresses *addresses, bool listens,
                     const struct muckle_buffer *ours)
{
    for (const struct muckle_address *a = addresses->items; a != NULL && a < addresses->items + addresses->count; a++) {
        struct muckle_selector any = muckle_selector_parse(MUCKLE_NO_BYTES);
        struct muckle_selector port = listens ? any : muckle_selector_parse(muckle_text(a->host));
        any.protocol = port.protocol = IPPROTO_TCP;
        port.first_port = port.last_port = a->port;
        put_if_within(area, MUCKLE_FLOW_OWN, &(struct muckle_flow){ listens ? port : any, listens ? any : port }, ours);
    }
}

static void put_area(struct muckle_buffer *area, const struct muckle_output *output,
                     const struct muckle_ipsec_view *view)
{
    const char *interface = output->peer->ipsec_interface;
    const struct muckle_buffer *ours = &view->connection.flows;
    const struct muckle_flow *flow;

    if (interface != NULL && ours->len > 0) {
        muckle_put(area, muckle_text(" interface="));
        muckle_put(area, muckle_text(interface));
    }
    MUCKLE_EACH_FLOW (flow, ours)
        if (interface != NULL || !muckle_flow_is_open(flow))
            put_flow(area, MUCKLE_FLOW_TUNNEL, flow);
    if (area->len > 0 && interface == NULL) {
        put_link(area, &output->node->listen, true, ours);
        put_link(area, &output->peer->addresses, false, ours);
        MUCKLE_EACH_FLOW (flow, &view->passes)
            if (flow->local.family != AF_UNSPEC && flow->remote.family != AF_UNSPEC)
                put_if_within(area, MUCKLE_FLOW_PASS, flow, ours);
    }
    if (area->len > 0 && (interface == NULL || strcmp(interface, MUCKLE_LIBIPSEC_INTERFACE) == 0))
        MUCKLE_EACH_FLOW (flow, &view->others)
            put_if_within(area, MUCKLE_FLOW_OTHER, flow, ours);
}

/* For a range, it is the longest prefix that has all of it. */
static void put_prefix(struct muckle_buffer *prefixes, const struct muckle_selector *selector)
{
    struct muckle_prefix first = { .family = selector->family, .bits = selector->family == AF_INET ? 32 : 128 };
    struct muckle_prefix last = first;

    memcpy(first.address, selector->first, sizeof first.address);
    memcpy(last.address, selector->last, sizeof last.address);
    while (first.bits > 0 && !muckle_prefix_contains(&first, &last))
        first = muckle_prefix_cut(&first, first.bits - 1U);
    muckle_put(prefixes, muckle_bytes_at(&first, sizeof first));
}

/* Without an interface, the rules hold whichever route a packet takes. */
static void put_guards(struct muckle_buffer *area, const struct muckle_output *output, const struct muckle_buffer *ours,
                       struct muckle_tunnel_routes *routes)
{
    MUCKLE_BUFFER far = { 0 };
    const struct muckle_flow *flow;

    if (output->post == NULL || output->peer->ipsec_interface == NULL || area->len == 0)
        return;
    MUCKLE_EACH_FLOW (flow, ours) {
        if (flow->remote.family == AF_UNSPEC)
            muckle_prefixes_put_all(&far);
        else
            put_prefix(&far, &flow->remote);
    }
    muckle_guards_put_for(area, output, &far, routes, output->peer->ipsec_interface);
}

void muckle_ipsec_claim(struct muckle_output *output, const struct muckle_ipsec_view *view,
                        struct muckle_tunnel_routes *routes)
{
    const struct muckle_buffer *ours = &view->connection.flows;
    MUCKLE_BUFFER area = { 0 };

    put_area(&area, output, view);
    put_guards(&area, output, ours, routes);
    muckle_put_int(&area, 0, 1);
    if (area.failed || ours->failed)
        muckle_fence_refuse(output, "cannot read the connection's selectors: too many, or out of memory");
    else if (area.len > 1 || ours->len == 0)
        muckle_fence_claim(output, &muckle_ipsec_shape, area.len > 1 ? (const char *)area.data : NULL, 0);
}

/* Takes one off a list with commas. */
static struct muckle_selector next_selector(const char **list)
{
    *list += strspn(*list, ", \t");
    struct muckle_bytes text = muckle_bytes_at(*list, strcspn(*list, ", \t"));
    *list += text.len;
    return muckle_selector_parse(text);
}

static const char *setting_of(const struct muckle_swan_conf *conf, struct muckle_bytes child, const char *name)
{
    char whole[512];

    snprintf(whole, sizeof whole, "%.*s.%s", (int)child.len, (const char *)child.data, name);
    const char *value = muckle_swan_conf_get(conf, whole);
    return value != NULL ? value : "dynamic";
}

static void foresee_child(struct muckle_ipsec_view *view, const struct muckle_swan_conf *conf,
                          struct muckle_bytes child)
{
    struct muckle_buffer *flows =
        muckle_same_text(setting_of(conf, child, "mode"), "pass") ? &view->passes : &view->connection.flows;

    for (const char *locals = setting_of(conf, child, "local_ts"); *locals != '\0' && !flows->failed;) {
        struct muckle_flow flow = { .local = next_selector(&locals) };
        for (const char *remotes = setting_of(conf, child, "remote_ts"); *remotes != '\0';) {
            flow.remote = next_selector(&remotes);
            muckle_flow_put(flows, &flow);
        }
    }
}

void muckle_ipsec_foresee(struct muckle_output *output)
{
    struct muckle_ipsec_view view = { 0 };
    MUCKLE_SWAN_CONF conf = { 0 };
    MUCKLE_BUFFER area = { 0 };
    muckle_error err;
    char start[200];

    size_t len = (size_t)snprintf(start, sizeof start, "connections.%s.children.", output->peer->ipsec_connection);
    if (muckle_fence_area(output) != NULL || muckle_swan_conf_read(&conf, MUCKLE_SWANCTL_CONF, -1, &err) != MUCKLE_OK)
        return;
    for (size_t i = 0; i < conf.count; i++) {
        const char *name = conf.lines[i].name, *dot = strrchr(name, '.');
        if (strncmp(name, start, len) == 0 && strcmp(dot, ".remote_ts") == 0)
            foresee_child(&view, &conf, muckle_bytes_at(name, (size_t)(dot - name)));
    }
    put_area(&area, output, &view);
    muckle_put_int(&area, 0, 1);
    if (!area.failed && area.len > 1)
        muckle_fence_guess(output, &muckle_ipsec_shape, (const char *)area.data);
    muckle_ipsec_view_free(&view);
}

/*
 * Turns areas into rules. They are in the order in which the kernel tries charon's policies: those that pass, and then
 * the narrowest first. Each post has a set for its lease, which holds the two families or nothing.
 */
#include <net/if.h>
#include <netinet/in.h>
#include <stdlib.h>

#include "base/text.h"
#include "keeper/fence/guards.h"
#include "keeper/outputs/ipsec/fence.h"

struct rule {
    struct muckle_flow flow; /* both selectors have a family */
    enum muckle_flow_kind kind;
    unsigned post;
    char interface[IF_NAMESIZE];
};

static const struct way {
    const char *chain, *interface, *near, *far, *near_port, *far_port, *in_sa;
} ways[] = {
    { "inward", "iif", "daddr", "saddr", "dport", "sport", "meta ipsec exists" },
    { "outward", "oif", "saddr", "daddr", "sport", "dport", "rt ipsec exists" },
};

static const struct family {
    int number, version;
    const char *header;
} families[] = { { AF_INET, 4, "ip" }, { AF_INET6, 6, "ip6" } };

/* A dynamic selector stands for every address of the other's family, or of both. */
static void add_rule(struct muckle_buffer *rules, const struct rule *read)
{
    for (size_t f = 0; f < MUCKLE_COUNT(families); f++) {
        struct rule rule = *read;
        if (muckle_selector_settle(&rule.flow.local, families[f].number) &&
            muckle_selector_settle(&rule.flow.remote, families[f].number))
            muckle_put(rules, muckle_bytes_at(&rule, sizeof rule));
    }
}

static bool read_selector(struct muckle_selector *selector, struct muckle_bytes text)
{
    *selector = muckle_selector_parse(text);
    return muckle_vici_is(text, muckle_selector_text(selector).text);
}

static bool read_area(struct muckle_buffer *rules, const struct muckle_fence_post *post)
{
    struct rule rule = { .post = post->number };
    const char *at = post->area;

    while (!muckle_only_guards(at)) {
        if (*at != ' ')
            return false;
        struct muckle_bytes name = muckle_bytes_at(at + 1, strcspn(at + 1, "= "));
        if (*(at += 1 + name.len) != '=')
            return false;
        struct muckle_bytes first = muckle_bytes_at(at + 1, strcspn(at + 1, ", "));
        at += 1 + first.len;
        if (muckle_vici_is(name, "interface") && rule.interface[0] == '\0' && muckle_is_name(first, IF_NAMESIZE - 1)) {
            muckle_copy(rule.interface, first);
            continue;
        }
        for (rule.kind = 0; rule.kind < MUCKLE_FLOW_KINDS && !muckle_vici_is(name, muckle_flow_kind_names[rule.kind]);)
            rule.kind++;
        if (rule.kind == MUCKLE_FLOW_KINDS || *at != ',')
            return false;
        struct muckle_bytes second = muckle_bytes_at(at + 1, strcspn(at + 1, " "));
        at += 1 + second.len;
        if (!read_selector(&rule.flow.local, first) || !read_selector(&rule.flow.remote, second))
            return false;
        add_rule(rules, &rule);
    }
    return true;
}

/* An interface that a tunnel has to itself leads into no other, whatever the selectors say. */
static unsigned rank_of(const struct rule *rule)
{
    if (rule->interface[0] != '\0' && strcmp(rule->interface, MUCKLE_LIBIPSEC_INTERFACE) != 0)
        return 0;
    return rule->kind < MUCKLE_FLOW_TUNNEL ? 1 : 2;
}

static int compare_rules(const void *first, const void *second)
{
    const struct rule *a = first, *b = second;
    int order = (int)rank_of(a) - (int)rank_of(b);

    if (order == 0)
        order = (int)muckle_flow_narrowness(&b->flow) - (int)muckle_flow_narrowness(&a->flow);
    if (order == 0)
        order = memcmp(&a->flow, &b->flow, sizeof a->flow);
    if (order == 0)
        order = (int)a->kind - (int)b->kind;
    return order != 0 ? order : strcmp(a->interface, b->interface);
}

static void put_range(FILE *out, const struct muckle_selector *s)
{
    for (const uint8_t *a = s->first; a != NULL; a = a == s->first ? s->last : NULL) {
        fputs(a == s->first ? "" : "-", out);
        if (s->family == AF_INET)
            fprintf(out, "%u.%u.%u.%u", a[0], a[1], a[2], a[3]);
        /* nftables does not read every short form of an IPv6 address. */
        for (size_t i = 0; s->family == AF_INET6 && i < 16; i += 2)
            fprintf(out, "%s%02x%02x", i > 0 ? ":" : "", a[i], a[i + 1]);
        if (memcmp(s->first, s->last, sizeof s->last) == 0)
            break;
    }
}

static bool has_ports(const struct muckle_selector *s)
{
    return s->first_port != 0 || s->last_port != UINT16_MAX;
}

static void put_selector(FILE *out, const struct muckle_selector *s, const char *address, const char *port)
{
    fprintf(out, "%s %s ", families[s->family == AF_INET6].header, address);
    put_range(out, s);
    if (has_ports(s))
        fprintf(out, " th %s >= %u th %s <= %u", port, s->first_port, port, s->last_port);
    fputc(' ', out);
}

static void put_match(FILE *out, const struct way *way, const struct rule *rule)
{
    const struct muckle_selector *local = &rule->flow.local, *remote = &rule->flow.remote;
    unsigned protocol = local->protocol != 0 ? local->protocol : remote->protocol;

    if (rule->interface[0] != '\0')
        fprintf(out, "%sname \"%s\" ", way->interface, rule->interface);
    if (protocol != 0)
        fprintf(out, "meta l4proto %u ", protocol);
    else if (has_ports(local) || has_ports(remote))
        fputs("meta l4proto { 6, 17, 132 } ", out);
    put_selector(out, remote, way->far, way->far_port);
    put_selector(out, local, way->near, way->near_port);
}

/* Posts that have the very same flow, as two ways to one site do, each get their chance before the drop. */
static void put_rule(FILE *out, const struct way *way, const struct rule *rule, const struct rule *next)
{
    put_match(out, way, rule);
    if (rule->kind == MUCKLE_FLOW_OWN)
        fprintf(out, "fib %s type local ", way->near);
    if (rule->kind == MUCKLE_FLOW_TUNNEL)
        fprintf(out, "meta nfproto @lease%u ", rule->post);
    if (rank_of(rule) < 2)
        fputs("accept\n", out);
    else
        fprintf(out, "jump %s_in_sa\n", way->chain);
    if (rule->kind != MUCKLE_FLOW_TUNNEL || (next != NULL && compare_rules(rule, next) == 0))
        return;
    put_match(out, way, rule);
    fputs("counter drop\n", out);
}

/* This host's IKE and ESP pass, and what it takes to find a neighbour. */
static void put_way(FILE *out, const struct way *way, const struct rule *rules, size_t count)
{
    fprintf(out, "chain %s_in_sa {\n%s accept\n", way->chain, way->in_sa);
    fprintf(out, "meta %skind { \"xfrm\", \"vti\", \"vti6\" } accept\n", way->interface);
    fprintf(out, "%sname \"" MUCKLE_LIBIPSEC_INTERFACE "\" accept\n}\n", way->interface);

    fprintf(out, "chain %s_outside {\n", way->chain);
    fprintf(out, "meta %skind { \"xfrm\", \"vti\", \"vti6\" } return\n%s return\n", way->interface, way->in_sa);
    fprintf(out, "%sname \"" MUCKLE_LIBIPSEC_INTERFACE "\" return\n", way->interface);
    fprintf(out, "meta l4proto { 50, 51 } fib %s type local accept\n", way->near);
    fprintf(out, "udp %s { 500, 4500 } fib %s type local accept\n", way->near_port, way->near);
    fputs("icmpv6 type { 135, 136 } ip6 hoplimit 255 accept\n}\n", out);

    fprintf(out, "chain %s_flows {\nmeta %stype loopback accept\njump %s_outside\n", way->chain, way->interface,
            way->chain);
    for (size_t i = 0; i < count; i++)
        put_rule(out, way, &rules[i], i + 1 < count ? &rules[i + 1] : NULL);
    fprintf(out, "}\nchain %s {\n", way->chain);
    for (size_t f = 0; f < MUCKLE_COUNT(families); f++)
        fprintf(out, "%s %s @far%d goto %s_flows\n", families[f].header, way->far, families[f].version, way->chain);
    fputs("}\n", out);
}

/* With it, the traffic of no tunnel costs one look-up. */
static void put_far_set(FILE *out, const struct family *family, const struct rule *rules, size_t count)
{
    bool any = false;

    fprintf(out, "set far%d { type ipv%d_addr; flags interval; auto-merge; ", family->version, family->version);
    for (const struct rule *rule = rules; rule < rules + count; rule++) {
        if (rule->kind != MUCKLE_FLOW_TUNNEL || rule->flow.remote.family != family->number)
            continue;
        fputs(any ? ",\n" : "elements = {\n", out);
        put_range(out, &rule->flow.remote);
        any = true;
    }
    fputs(any ? " }; }\n" : "}\n", out);
}

static bool build(FILE *out, const struct muckle_list *posts)
{
    MUCKLE_BUFFER read = { 0 };

    MUCKLE_EACH (item, posts) {
        if (!read_area(&read, MUCKLE_FENCE_POST(item)))
            return false;
        fprintf(out, "set lease%u { type nf_proto; flags timeout; }\n", MUCKLE_FENCE_POST(item)->number);
    }
    if (read.failed || read.len == 0)
        return false;
    struct rule *rules = (void *)read.data;
    size_t count = read.len / sizeof *rules;
    qsort(rules, count, sizeof *rules, compare_rules);
    for (size_t f = 0; f < MUCKLE_COUNT(families); f++)
        put_far_set(out, &families[f], rules, count);
    for (size_t w = 0; w < MUCKLE_COUNT(ways); w++)
        put_way(out, &ways[w], rules, count);
    /* Source NAT can take a packet out of the selectors, as masquerading does while there is no policy, or put it in.
     */
    fputs("chain prerouting { type filter hook prerouting priority -350; goto inward; }\n"
          "chain before_nat { type filter hook postrouting priority 90; goto outward; }\n"
          "chain postrouting { type filter hook postrouting priority 450; goto outward; }\n",
          out);
    return true;
}

static void lease(struct muckle_fence_elements *out, const struct muckle_fence_post *post)
{
    char set[32];

    snprintf(set, sizeof set, "lease%u", post->number);
    muckle_fence_element(out, set, "ipv4");
    muckle_fence_element(out, set, "ipv6");
}

const struct muckle_fence_shape muckle_ipsec_shape = { "ipsec", "inet", build, lease };

#include "keeper/outputs/ipsec/selector.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>

#include "keeper/outputs/ipsec/vici_message.h"

static size_t length_of(int family)
{
    return family == AF_INET ? 4 : 16;
}

struct muckle_selector muckle_selector_of_prefix(int family, const void *address, unsigned bits)
{
    struct muckle_selector s = { .family = (uint8_t)family, .last_port = UINT16_MAX };

    for (size_t i = 0; i < length_of(family); i++) {
        uint8_t host = bits >= 8 * (i + 1) ? 0 : bits <= 8 * i ? 0xff : (uint8_t)(0xff >> (bits % 8));
        s.first[i] = ((const uint8_t *)address)[i] & (uint8_t)~host;
        s.last[i] = s.first[i] | host;
    }
    return s;
}

/* Cuts `text` at the mark, and gives what follows it; NULL if there is no mark. */
static char *split(char *text, const char *mark)
{
    char *at = text != NULL ? strstr(text, mark) : NULL;

    if (at == NULL)
        return NULL;
    *at = '\0';
    return at + strlen(mark);
}

/* -1 unless the text is a number up to `max`. */
static long number_in(const char *text, long max)
{
    char *end;
    long number = strtol(text, &end, 10);

    return end != text && *end == '\0' && number >= 0 && number <= max ? number : -1;
}

/* charon prints the names of /etc/protocols and /etc/services. What we cannot read takes every protocol or port. */
static void narrow(struct muckle_selector *s, const char *protocol, char *ports)
{
    long number = number_in(protocol, UINT8_MAX);
    const struct protoent *named = number < 0 ? getprotobyname(protocol) : NULL;

    number = named != NULL ? named->p_proto : number;
    s->protocol = number > 0 && number <= UINT8_MAX ? (uint8_t)number : 0;
    if (ports == NULL || s->protocol == IPPROTO_ICMP || s->protocol == IPPROTO_ICMPV6)
        return;
    const struct servent *service = ports[strspn(ports, "0123456789-")] != '\0' ? getservbyname(ports, NULL) : NULL;
    const char *until = split(ports, "-");
    long first = service != NULL ? ntohs((uint16_t)service->s_port) : number_in(ports, UINT16_MAX);
    long last = service != NULL || until == NULL ? first : number_in(until, UINT16_MAX);
    if (first >= 0 && last >= first) {
        s->first_port = (uint16_t)first;
        s->last_port = (uint16_t)last;
    }
}

struct muckle_selector muckle_selector_parse(struct muckle_bytes bytes)
{
    struct muckle_selector s = { .last_port = UINT16_MAX };
    char text[200] = "";
    uint8_t address[16];

    if (bytes.len < sizeof text)
        muckle_copy(text, bytes);
    split(text, "]");
    char *protocol = split(text, "["), *ports = split(protocol, "/");
    const char *last = split(text, ".."), *prefix = split(text, "/");
    int family = strchr(text, ':') != NULL ? AF_INET6 : AF_INET;
    long bits = prefix != NULL ? number_in(prefix, 128) : 128;
    if (bits >= 0 && inet_pton(family, text, address) == 1) {
        struct muckle_selector read = muckle_selector_of_prefix(family, address, (unsigned)bits);
        if (last == NULL ||
            (inet_pton(family, last, read.last) == 1 && memcmp(read.first, read.last, sizeof read.last) <= 0))
            s = read;
    }
    if (protocol != NULL)
        narrow(&s, protocol, ports);
    return s;
}

struct muckle_selector_text muckle_selector_text(const struct muckle_selector *s)
{
    char first[INET6_ADDRSTRLEN] = "dynamic", last[INET6_ADDRSTRLEN] = "";
    struct muckle_selector_text out;

    if (s->family != AF_UNSPEC) {
        inet_ntop(s->family, s->first, first, sizeof first);
        inet_ntop(s->family, s->last, last, sizeof last);
    }
    snprintf(out.text, sizeof out.text, "%s%s%s[%u/%u-%u]", first, *last != '\0' ? ".." : "", last, s->protocol,
             s->first_port, s->last_port);
    return out;
}

bool muckle_selector_settle(struct muckle_selector *selector, int family)
{
    if (selector->family == AF_UNSPEC) {
        selector->family = (uint8_t)family;
        memset(selector->last, 0xff, length_of(family));
    }
    return selector->family == family;
}

bool muckle_selector_covers(const struct muckle_selector *outer, const struct muckle_selector *inner)
{
    return outer->family == AF_UNSPEC ||
           (outer->family == inner->family && memcmp(outer->first, inner->first, sizeof outer->first) <= 0 &&
            memcmp(inner->last, outer->last, sizeof outer->last) <= 0);
}

bool muckle_selector_is_open(const struct muckle_selector *selector)
{
    struct muckle_selector all = muckle_selector_of_prefix(selector->family, selector->first, 0);

    return muckle_selector_covers(selector, &all);
}

static bool fit(unsigned a, unsigned b)
{
    return a == 0 || b == 0 || a == b;
}

bool muckle_flow_is_open(const struct muckle_flow *flow)
{
    return flow->local.family == AF_UNSPEC || muckle_selector_is_open(&flow->remote);
}

static bool overlap(const struct muckle_selector *a, const struct muckle_selector *b)
{
    return fit(a->protocol, b->protocol) && a->first_port <= b->last_port && b->first_port <= a->last_port &&
           (a->family == AF_UNSPEC || b->family == AF_UNSPEC ||
            (a->family == b->family && memcmp(a->first, b->last, sizeof a->last) <= 0 &&
             memcmp(b->first, a->last, sizeof a->last) <= 0));
}

bool muckle_flows_overlap(const struct muckle_flow *a, const struct muckle_flow *b)
{
    return overlap(&a->local, &b->local) && overlap(&a->remote, &b->remote);
}

/* The bits of its prefix count most, and then whether it names ports and a protocol. */
static unsigned narrowness(const struct muckle_selector *s)
{
    unsigned bits = 0;

    while (s->family != AF_UNSPEC && bits < 8 * length_of(s->family) &&
           ((s->first[bits / 8] ^ s->last[bits / 8]) & (0x80 >> (bits % 8))) == 0)
        bits++;
    return 8 * bits + (s->first_port != 0 || s->last_port != UINT16_MAX ? 2U : 0U) + (s->protocol != 0);
}

unsigned muckle_flow_narrowness(const struct muckle_flow *flow)
{
    return narrowness(&flow->local) + narrowness(&flow->remote);
}

void muckle_flow_put(struct muckle_buffer *flows, const struct muckle_flow *flow)
{
    if (fit(flow->local.family, flow->remote.family) && fit(flow->local.protocol, flow->remote.protocol))
        muckle_put(flows, muckle_bytes_at(flow, sizeof *flow));
    flows->failed |= flows->len > MUCKLE_FLOWS_MAX * sizeof *flow;
}

void muckle_flows_put(struct muckle_buffer *flows, struct muckle_bytes child)
{
    struct muckle_bytes locals = muckle_vici_get(child, MUCKLE_VICI_LIST, "local-ts");
    struct muckle_vici_element local, remote;

    while (!flows->failed && muckle_vici_take(&locals, &local)) {
        struct muckle_bytes remotes = muckle_vici_get(child, MUCKLE_VICI_LIST, "remote-ts");
        struct muckle_flow flow = { .local = muckle_selector_parse(local.content) };
        while (!flows->failed && muckle_vici_take(&remotes, &remote)) {
            flow.remote = muckle_selector_parse(remote.content);
            muckle_flow_put(flows, &flow);
        }
    }
}

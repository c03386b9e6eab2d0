#include "keeper/outputs/ipsec/selector.h"

#include <arpa/inet.h>
#include <netdb.h>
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
    const struct protoent *named = getprotobyname(protocol);
    long number = named != NULL ? named->p_proto : number_in(protocol, UINT8_MAX);

    s->protocol = number > 0 && number <= UINT8_MAX ? (uint8_t)number : 0;
    if (ports == NULL || s->protocol == IPPROTO_ICMP || s->protocol == IPPROTO_ICMPV6)
        return;
    const struct servent *service = getservbyname(ports, NULL);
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
    const struct muckle_selector unknown = { .last_port = UINT16_MAX };
    char text[200] = "";
    uint8_t address[16];

    if (bytes.len < sizeof text)
        muckle_copy(text, bytes);
    split(text, "]");
    char *protocol = split(text, "["), *ports = split(protocol, "/");
    const char *last = split(text, ".."), *prefix = split(text, "/");
    int family = strchr(text, ':') != NULL ? AF_INET6 : AF_INET;
    long bits = prefix != NULL ? number_in(prefix, 128) : 128;
    if (bits < 0 || inet_pton(family, text, address) != 1)
        return unknown;

    struct muckle_selector s = muckle_selector_of_prefix(family, address, (unsigned)bits);
    if (last != NULL && (inet_pton(family, last, s.last) != 1 || memcmp(s.first, s.last, sizeof s.last) > 0))
        return unknown;
    if (protocol != NULL)
        narrow(&s, protocol, ports);
    return s;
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

void muckle_flows_put(struct muckle_buffer *flows, struct muckle_bytes child)
{
    struct muckle_bytes locals = muckle_vici_get(child, MUCKLE_VICI_LIST, "local-ts");
    struct muckle_vici_element local, remote;

    while (!flows->failed && muckle_vici_take(&locals, &local)) {
        struct muckle_bytes remotes = muckle_vici_get(child, MUCKLE_VICI_LIST, "remote-ts");
        struct muckle_flow flow = { .local = muckle_selector_parse(local.content) };
        while (!flows->failed && muckle_vici_take(&remotes, &remote)) {
            flow.remote = muckle_selector_parse(remote.content);
            if (fit(flow.local.family, flow.remote.family) && fit(flow.local.protocol, flow.remote.protocol))
                muckle_put(flows, muckle_bytes_at(&flow, sizeof flow));
            flows->failed |= flows->len > MUCKLE_FLOWS_MAX * sizeof flow;
        }
    }
}

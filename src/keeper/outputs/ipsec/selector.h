/* Traffic selectors, as charon prints them: "10.1.0.0/16", "10.0.0.1..10.0.0.9", "dynamic[gre]", "::1/128[tcp/http]".
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_SELECTOR_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_SELECTOR_H

#include "crypto/buffer.h"

/* It has no padding, so memcmp() compares it. An IPv4 address is followed by zeros. */
struct muckle_selector {
    uint8_t first[16], last[16];
    uint16_t first_port, last_port;
    uint8_t family;   /* AF_UNSPEC for "dynamic", and for text that we cannot read */
    uint8_t protocol; /* 0 for any */
};

/* The traffic of a child, for one of its local selectors and one of its remote ones. */
struct muckle_flow {
    struct muckle_selector local, remote;
};

#define MUCKLE_FLOWS_MAX 4096
/* Of a buffer that holds nothing else. */
#define MUCKLE_EACH_FLOW(flow, buffer)          \
    for ((flow) = (const void *)(buffer)->data; \
         (flow) != NULL && (const uint8_t *)(flow) < (buffer)->data + (buffer)->len; (flow)++)

struct muckle_selector muckle_selector_parse(struct muckle_bytes text);
/* With numbers and no names. Use it within one expression. */
struct muckle_selector_text {
    char text[128];
};
struct muckle_selector_text muckle_selector_text(const struct muckle_selector *selector);
/* Makes one that is dynamic take every address of the family. False for one of the other family. */
bool muckle_selector_settle(struct muckle_selector *selector, int family);
/* `address` has the length of its family. */
struct muckle_selector muckle_selector_of_prefix(int family, const void *address, unsigned bits);
/* Whether it is dynamic, or takes every address. */
bool muckle_selector_is_open(const struct muckle_selector *selector);
/* By the addresses alone. One that is dynamic covers every other. */
bool muckle_selector_covers(const struct muckle_selector *outer, const struct muckle_selector *inner);

/* Whether its addresses do not tell it from other traffic. Every local address with some remote ones still does. */
bool muckle_flow_is_open(const struct muckle_flow *flow);
bool muckle_flows_overlap(const struct muckle_flow *a, const struct muckle_flow *b);
/* Of two policies that take a packet, charon gives the narrower one the higher priority. */
unsigned muckle_flow_narrowness(const struct muckle_flow *flow);
/* Appends the flow, unless no packet could fit both of its selectors. */
void muckle_flow_put(struct muckle_buffer *flows, const struct muckle_flow *flow);
/* Appends the flows of a child, from its section of `list-conns` or `list-policies`. More than MUCKLE_FLOWS_MAX fail
 * the buffer. */
void muckle_flows_put(struct muckle_buffer *flows, struct muckle_bytes child);

#endif

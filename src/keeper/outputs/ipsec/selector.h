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
/* `address` has the length of its family. */
struct muckle_selector muckle_selector_of_prefix(int family, const void *address, unsigned bits);
/* Whether it is dynamic, or takes every address. */
bool muckle_selector_is_open(const struct muckle_selector *selector);
/* By the addresses alone. One that is dynamic covers every other. */
bool muckle_selector_covers(const struct muckle_selector *outer, const struct muckle_selector *inner);
/* Appends the flows of a child, from its section of `list-conns`. More than MUCKLE_FLOWS_MAX fail the buffer. */
void muckle_flows_put(struct muckle_buffer *flows, struct muckle_bytes child);

#endif

/* IP prefixes, such as 10.9.0.0/24. */
#ifndef MUCKLE_UTIL_PREFIX_H
#define MUCKLE_UTIL_PREFIX_H

#include <netinet/in.h>

#include "base/bytes.h"

/* The bits behind the first `bits` are zeros. */
struct muckle_prefix {
    uint16_t family;
    uint8_t bits, address[16];
};

struct muckle_prefix_text {
    char text[INET6_ADDRSTRLEN + sizeof "/128"];
};

/* A bare address stands for itself alone. */
bool muckle_prefix_parse(struct muckle_prefix *prefix, struct muckle_bytes text);
struct muckle_prefix_text muckle_prefix_text(const struct muckle_prefix *prefix);
/* For qsort(). A prefix comes just before those that it contains. */
int muckle_prefix_compare(const void *a, const void *b);
bool muckle_prefix_contains(const struct muckle_prefix *outer, const struct muckle_prefix *inner);
/* Of a prefix that has more than one address. */
struct muckle_prefix muckle_prefix_half(const struct muckle_prefix *prefix, bool upper);
/* The first `bits` of the address. */
struct muckle_prefix muckle_prefix_cut(const struct muckle_prefix *prefix, unsigned bits);

#endif

/* "Did you mean": start with { .typed = text }, offer each right name, then read `best`. */
#ifndef MUCKLE_UTIL_NEAREST_H
#define MUCKLE_UTIL_NEAREST_H

#include <stddef.h>

struct muckle_nearest {
    const char *typed;
    const char *best; /* NULL until a name was offered */
    size_t distance;
};

void muckle_nearest_offer(struct muckle_nearest *nearest, const char *name);

#endif

/* The values that settings and options take. Each error quotes the text, and shows a right one. */
#ifndef MUCKLE_UTIL_VALUE_H
#define MUCKLE_UTIL_VALUE_H

#include <stddef.h>
#include <stdint.h>

#include "base/error.h"

#define MUCKLE_SECOND UINT64_C(1000)
#define MUCKLE_MINUTE (60 * MUCKLE_SECOND)
#define MUCKLE_HOUR (60 * MUCKLE_MINUTE)
#define MUCKLE_DAY (24 * MUCKLE_HOUR)

enum muckle_quantity {
    MUCKLE_NUMBER,   /* 42 */
    MUCKLE_DURATION, /* in milliseconds: 90, 90s, 2m, 0.5s, 250ms, 1h30m, 7d */
    MUCKLE_SIZE,     /* in bytes: 4096, 64K, 1 GiB, 5MB */
    MUCKLE_RATE,     /* in bits a second: 2000, 2k, 2 kbit/s */
    MUCKLE_MARK,     /* a firewall mark, as WireGuard writes it: 51820, 0xca6c, or off for 0 */
};

/* A `max` of 0 sets no upper limit. */
MUCKLE_MUST_USE muckle_result muckle_parse_quantity(uint64_t *value, enum muckle_quantity kind, const char *text,
                                                    uint64_t min, uint64_t max, muckle_error *err);

/* In the largest unit that is exact, so that it parses to the same value. Use it within one expression. */
struct muckle_quantity_text {
    char text[40];
};
struct muckle_quantity_text muckle_quantity_text(enum muckle_quantity kind, uint64_t value);

/* yes, true, on or 1; no, false, off or 0. */
MUCKLE_MUST_USE muckle_result muckle_parse_bool(bool *value, const char *text, muckle_error *err);
/* The index of the text among `choices`, which end with NULL. Ignores letter case. */
MUCKLE_MUST_USE muckle_result muckle_parse_choice(int *index, const char *const *choices, const char *text,
                                                  muckle_error *err);

#endif

#include "util/nearest.h"

#include <ctype.h>

#include "base/bytes.h"

#define COMPARED_MAX 64

static bool same(char a, char b)
{
    return tolower((unsigned char)a) == tolower((unsigned char)b);
}

/* Counts insertions, deletions, changes and swaps of neighbours. */
static size_t edit_distance(const char *a, const char *b)
{
    size_t a_len = strnlen(a, COMPARED_MAX), b_len = strnlen(b, COMPARED_MAX);
    uint8_t d[COMPARED_MAX + 1][COMPARED_MAX + 1];

    for (size_t i = 0; i <= a_len; i++) {
        for (size_t j = 0; j <= b_len; j++) {
            size_t cost = i + j;
            if (i > 0 && j > 0)
                cost = muckle_min(muckle_min(d[i - 1][j], d[i][j - 1]) + 1,
                                  d[i - 1][j - 1] + (size_t)!same(a[i - 1], b[j - 1]));
            if (i > 1 && j > 1 && same(a[i - 1], b[j - 2]) && same(a[i - 2], b[j - 1]))
                cost = muckle_min(cost, d[i - 2][j - 2] + 1U);
            d[i][j] = (uint8_t)cost;
        }
    }
    return d[a_len][b_len];
}

void muckle_nearest_offer(struct muckle_nearest *nearest, const char *name)
{
    size_t distance = 100 * edit_distance(nearest->typed, name);

    /* A part of a name, as "cert" for "certificate", ranks just behind one slip; a name with more to it, behind two. */
    if (strnlen(nearest->typed, 3) == 3 && strcasestr(name, nearest->typed) != NULL)
        distance = muckle_min(distance, 100 + distance / 100);
    else if (strcasestr(nearest->typed, name) != NULL)
        distance = muckle_min(distance, 200 + distance / 100);
    if (nearest->best == NULL || distance < nearest->distance) {
        nearest->best = name;
        nearest->distance = distance;
    }
}

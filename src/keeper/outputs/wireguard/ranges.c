#include "keeper/outputs/wireguard/ranges.h"

#include <stdlib.h>

struct range {
    struct muckle_prefix prefix;
    const struct muckle_wg_entry *owner;
};

/* wg-quick's file may give one prefix to several peers. The last of them gets it. */
static void drop_repeats(struct muckle_buffer *sorted)
{
    struct range *all = (void *)sorted->data, *kept = all;

    for (size_t i = 1; i < sorted->len / sizeof *all; i++) {
        if (muckle_prefix_compare(&kept->prefix, &all[i].prefix) != 0)
            *++kept = all[i];
        else if (all[i].owner > kept->owner)
            *kept = all[i];
    }
    sorted->len = (size_t)(kept + 1 - all) * sizeof *all;
}

static void sort(struct muckle_wg_ranges *ranges)
{
    const struct muckle_wg_entry *entries = (const void *)ranges->device->entries.data;

    for (size_t i = 0; i < ranges->device->entries.len / sizeof *entries; i++) {
        const struct muckle_prefix *prefixes = muckle_wg_prefixes(ranges->device, &entries[i]);
        for (size_t k = 0; k < entries[i].prefix_count; k++)
            muckle_put(&ranges->sorted,
                       muckle_bytes_at(&(struct range){ prefixes[k], &entries[i] }, sizeof(struct range)));
    }
    if (ranges->sorted.len == 0)
        return;
    qsort(ranges->sorted.data, ranges->sorted.len / sizeof(struct range), sizeof(struct range), muckle_prefix_compare);
    drop_repeats(&ranges->sorted);
}

/* The first range within the prefix that is another peer's; NULL if there is none. */
static const struct range *first_hole(const struct muckle_wg_ranges *ranges, const struct muckle_prefix *prefix,
                                      const struct muckle_wg_entry *owner)
{
    const struct range *all = (const void *)ranges->sorted.data;
    size_t count = ranges->sorted.len / sizeof *all, low = 0;

    for (size_t high = count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (muckle_prefix_compare(&all[middle].prefix, prefix) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    for (; low < count && muckle_prefix_contains(prefix, &all[low].prefix); low++)
        if (all[low].owner != owner)
            return &all[low];
    return NULL;
}

void muckle_wg_carve(struct muckle_buffer *out, struct muckle_wg_ranges *ranges, const struct muckle_prefix *prefix,
                     const struct muckle_wg_entry *owner)
{
    struct muckle_prefix waiting[129]; /* one half for each length, and both of the longest */
    size_t count = 0;

    if (ranges->sorted.len == 0)
        sort(ranges);
    out->failed |= ranges->sorted.failed;
    for (waiting[count++] = *prefix; count > 0;) {
        struct muckle_prefix piece = waiting[--count];
        const struct range *hole = first_hole(ranges, &piece, owner);
        if (hole == NULL) {
            muckle_put(out, muckle_bytes_at(&piece, sizeof piece));
        } else if (hole->prefix.bits > piece.bits) {
            waiting[count++] = muckle_prefix_half(&piece, true);
            waiting[count++] = muckle_prefix_half(&piece, false);
        }
    }
}

void muckle_wg_ranges_free(struct muckle_wg_ranges *ranges)
{
    muckle_buffer_free(&ranges->sorted);
}

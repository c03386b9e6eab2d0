#include "keeper/outputs/wireguard/area.h"

#include <net/if.h>

#include "crypto/library.h"
#include "keeper/fence/tunnel.h"

static void put_listed(struct muckle_buffer *out, struct muckle_wg_ranges *ranges, const struct muckle_wg_entry *entry)
{
    for (size_t i = 0; entry != NULL && i < entry->prefix_count; i++)
        muckle_wg_carve(out, ranges, &muckle_wg_prefixes(ranges->device, entry)[i], entry);
}

/* A peer that is missing may come back at any time, so it keeps the addresses that no other peer has taken. */
static void put_former(struct muckle_buffer *out, const struct muckle_output *output, struct muckle_wg_ranges *ranges,
                       const struct muckle_wg_entry *entry)
{
    const char *area = muckle_fence_area(output), *rest = area != NULL ? area + strcspn(area, " ") : "";

    for (struct muckle_prefix prefix; muckle_tunnel_next(&rest, &prefix);)
        muckle_wg_carve(out, ranges, &prefix, entry);
}

void muckle_wg_area_seen(struct muckle_output *output, struct muckle_wg_ranges *ranges,
                         const struct muckle_wg_entry *entry, const struct muckle_tunnel_routes *routes)
{
    const struct muckle_wg_device *device = ranges->device;
    MUCKLE_BUFFER prefixes = { 0 };

    /* With no key of its own, the interface is still being set up. */
    if (output->post == NULL || (entry == NULL && muckle_all_zero(MUCKLE_ARRAY(device->public_key))))
        return;
    if (device->index == 0) {
        muckle_fence_refuse(
            output,
            "cannot fence an interface in another network namespace; run the daemon there, or " MUCKLE_FENCE_REMEDY);
        return;
    }
    put_listed(&prefixes, ranges, entry);
    if (entry == NULL)
        put_former(&prefixes, output, ranges, NULL);
    muckle_tunnel_claim(output, output->peer->wireguard_interface, device->index, &prefixes, routes);
}

void muckle_wg_area_unseen(struct muckle_output *output)
{
    char area[IF_NAMESIZE + sizeof MUCKLE_TUNNEL_ALL];

    muckle_fence_refuse(output, NULL);
    snprintf(area, sizeof area, "%s" MUCKLE_TUNNEL_ALL, output->peer->wireguard_interface);
    muckle_fence_guess(output, &muckle_tunnel_shape, area);
}

void muckle_wg_area_foreseen(struct muckle_output *output, struct muckle_wg_ranges *ranges,
                             const struct muckle_wg_entry *entry)
{
    MUCKLE_BUFFER prefixes = { 0 };

    put_listed(&prefixes, ranges, entry);
    put_former(&prefixes, output, ranges, entry);
    muckle_tunnel_claim(output, output->peer->wireguard_interface, 0, &prefixes, &(struct muckle_tunnel_routes){ 0 });
}

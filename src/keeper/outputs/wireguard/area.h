/* What the fence covers of a WireGuard peer. */
#ifndef MUCKLE_KEEPER_OUTPUTS_WIREGUARD_AREA_H
#define MUCKLE_KEEPER_OUTPUTS_WIREGUARD_AREA_H

#include "keeper/fence/routes.h"
#include "keeper/outputs/output.h"
#include "keeper/outputs/wireguard/ranges.h"

/* After each look, with a NULL `entry` if that has not found the peer. */
void muckle_wg_area_seen(struct muckle_output *output, struct muckle_wg_ranges *ranges,
                         const struct muckle_wg_entry *entry, const struct muckle_tunnel_routes *routes);
/* While there is no interface to look at. */
void muckle_wg_area_unseen(struct muckle_output *output);
/* Adds what wg-quick's file gives the peer to what was last seen. */
void muckle_wg_area_foreseen(struct muckle_output *output, struct muckle_wg_ranges *ranges,
                             const struct muckle_wg_entry *entry);

#endif

/* wg-quick's file for an interface. Both calls may block, and as a rule only root can read the file. */
#ifndef MUCKLE_KEEPER_OUTPUTS_WIREGUARD_QUICK_H
#define MUCKLE_KEEPER_OUTPUTS_WIREGUARD_QUICK_H

#include "keeper/outputs/wireguard/device.h"

/* Fills an empty device with the peers' public keys and allowed IPs. False if there is no file that we can read. */
bool muckle_wg_quick_read(struct muckle_wg_device *device, const char *interface);
/* Fails if the file has SaveConfig on. */
MUCKLE_MUST_USE muckle_result muckle_wg_quick_check(const char *interface, muckle_error *err);

#endif

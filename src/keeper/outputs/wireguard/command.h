/* The operator's wg_command, for an interface that the daemon cannot reach itself. */
#ifndef MUCKLE_KEEPER_OUTPUTS_WIREGUARD_COMMAND_H
#define MUCKLE_KEEPER_OUTPUTS_WIREGUARD_COMMAND_H

#include "io/child.h"
#include "keeper/outputs/wireguard/interface.h"

/* One run. It starts as { 0 }, and is so again when it has ended. */
struct muckle_wg_run {
    struct muckle_pass pass;
    struct muckle_child *child;
};

bool muckle_wg_has_command(const struct muckle_node_settings *node);

/* Call each until it gives true. The first sets the output's key, and fails through the output's `err`. */
bool muckle_wg_command_set(struct muckle_wg_run *run, struct muckle_wg_peer *peer);
bool muckle_wg_command_public_key(struct muckle_wg_run *run, struct muckle_wg_peer *peer,
                                  uint8_t key[MUCKLE_WG_KEY_LEN], muckle_error *err);

bool muckle_wg_run_is_on(const struct muckle_wg_run *run);
void muckle_wg_run_end(struct muckle_wg_run *run);

#endif

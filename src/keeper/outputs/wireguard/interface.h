/*
 * The peers of one interface are served together, in rounds: one request reads the interface, and one more makes all
 * the changes that they then want. WireGuard can only list all its peers at once, so this is what keeps a hub cheap.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_WIREGUARD_INTERFACE_H
#define MUCKLE_KEEPER_OUTPUTS_WIREGUARD_INTERFACE_H

#include "keeper/outputs/group.h"
#include "keeper/outputs/wireguard/device.h"

#define MUCKLE_WG_COMMANDS_MAX 16 /* runs of wg_command at once that install, and as many that withdraw */

/* What the latest round has read. */
struct muckle_wg_look {
    uint64_t at; /* on the loop's clock */
    time_t began;
    muckle_error err;
    bool absent;
    uint8_t public_key[MUCKLE_WG_KEY_LEN];
};

struct muckle_wg_peer {
    struct muckle_output output;
    struct muckle_member member;
    uint8_t public_key[MUCKLE_WG_KEY_LEN];
    bool watched; /* it wants a round every MUCKLE_READ_EVERY_MS */
    bool listed;  /* in the latest look */

    /* Each round calls this, with NULL if it has not found the peer. To have a change made, fill it in and give true.
     */
    bool (*looked)(struct muckle_wg_peer *peer, const struct muckle_wg_entry *entry, struct muckle_wg_change *change);
    /* Then this, unless the change only greets, or the peer has taken `changing` out of its list. */
    void (*changed)(struct muckle_wg_peer *peer, const muckle_error *err);
    struct muckle_list changing;
};

bool muckle_wg_join(struct muckle_wg_peer *peer);
/* Asks for a round. An `urgent` one comes sooner on a hub, and goes on without the list of peers if that is late. */
void muckle_wg_ask(struct muckle_wg_peer *peer, bool urgent);
/* Blocks: fences what wg-quick's file gives the peer. */
void muckle_wg_foresee(struct muckle_wg_peer *peer);
const struct muckle_wg_look *muckle_wg_look(const struct muckle_wg_peer *peer);
/* Whether the latest look is as new as the pace of the rounds allows. */
bool muckle_wg_is_fresh(const struct muckle_wg_peer *peer);

#endif

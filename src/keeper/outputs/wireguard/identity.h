/* The tunnel's two public keys: reading our own, checking both against the settings, and binding to them. */
#ifndef MUCKLE_KEEPER_OUTPUTS_WIREGUARD_IDENTITY_H
#define MUCKLE_KEEPER_OUTPUTS_WIREGUARD_IDENTITY_H

#include "keeper/outputs/wireguard/command.h"

#define MUCKLE_WG_NO_PEER "%s has no peer %s; add it there, or correct wireguard_peer_key"

/* It starts as { 0 }. */
struct muckle_wg_identity {
    enum {
        MUCKLE_WG_UNASKED,
        MUCKLE_WG_ASKED,
        MUCKLE_WG_ANSWERED
    } question;                   /* for a look of its own */
    struct muckle_wg_run showing; /* of wg_command */
};

bool muckle_wg_decode_key(uint8_t key[MUCKLE_WG_KEY_LEN], const char *text);

/* Call it at each round. */
void muckle_wg_identity_looked(struct muckle_wg_identity *identity, struct muckle_wg_peer *wg);
/* The output's `bind` and `inspect`. */
bool muckle_wg_identity_bind(struct muckle_wg_identity *identity, struct muckle_wg_peer *wg,
                             struct muckle_buffer *context, muckle_error *err);
bool muckle_wg_identity_inspect(struct muckle_wg_identity *identity, struct muckle_wg_peer *wg);

#endif

/* Adding and removing peers: a drop-in and a card for each, in the node's `peer_dir`. */
#ifndef MUCKLE_SITE_PEERS_H
#define MUCKLE_SITE_PEERS_H

#include <stdio.h>

#include "config/settings.h"

struct muckle_peer_order {
    const struct muckle_card *card;
    const char *key_file;          /* may be NULL */
    struct muckle_texts addresses; /* in place of the card's */
    bool no_qkd, replace;
};

enum muckle_peer_change {
    MUCKLE_PEER_NEW,
    MUCKLE_PEER_KNOWN,     /* it has this card already */
    MUCKLE_PEER_NEXT_CARD, /* which stands beside the present one */
    MUCKLE_PEER_REPLACED,
};

/* Keeps other writers out of the configuration until `*lock` is closed. */
MUCKLE_MUST_USE muckle_result muckle_peers_lock(int *lock, const char *config, muckle_error *err);
/* The one card in the file that is not this node's own, verified. It lives in the settings' arena. */
MUCKLE_MUST_USE muckle_result muckle_peer_card_take(const struct muckle_card **card, struct muckle_settings *s,
                                                    const char *path, muckle_error *err);
/* What adding would do, or why it cannot be done. */
MUCKLE_MUST_USE muckle_result muckle_peer_plan(enum muckle_peer_change *change, const struct muckle_settings *s,
                                               const struct muckle_peer_order *order, muckle_error *err);
/* Both change nothing unless the configuration loads afterwards. */
MUCKLE_MUST_USE muckle_result muckle_peer_add(const struct muckle_settings *s, const struct muckle_peer_order *order,
                                              FILE *report, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_peer_remove(const char *config, const char *name, FILE *report, muckle_error *err);

#endif

/* Adding peers: a drop-in and a card for each, in the node's `peer_dir`. */
#ifndef MUCKLE_SITE_PEERS_H
#define MUCKLE_SITE_PEERS_H

#include "config/settings.h"

enum muckle_peer_change {
    MUCKLE_PEER_NEW,
    MUCKLE_PEER_KNOWN,     /* it has this card already */
    MUCKLE_PEER_NEXT_CARD, /* which stands beside the present one */
    MUCKLE_PEER_REPLACED,
};

struct muckle_peer_entry {
    const struct muckle_card *card;
    const char *path;                  /* that it came from */
    enum muckle_peer_change change;    /* muckle_peers_plan() sets these two */
    const struct muckle_card *present; /* that a next card follows */
};

/* The options hold for every card. */
struct muckle_peer_order {
    struct muckle_arena arena;
    struct muckle_peer_entry *entries; /* sorted by name, and one for each */
    size_t count;
    const char *key_file;          /* may be NULL */
    const char *macsec;            /* NULL for the default, and empty for none */
    const char *ipsec;             /* may be NULL. Only a new peer gets it here; see site/ipsec.h */
    struct muckle_texts addresses; /* in place of the card's */
    struct muckle_texts networks;  /* by name; none leaves the choice to the cards */
    const char *via;               /* may be NULL */
    bool no_qkd, replace;
};

/* From each file, the one card that is not in the node's own name, verified. "-" is standard input. */
MUCKLE_MUST_USE muckle_result muckle_peer_cards_take(struct muckle_peer_order *order, const char *own_name,
                                                     struct muckle_texts paths, muckle_error *err);
/* Says what adding would do, or why it cannot be done. Gives the settings as they would be, and changes no file. */
MUCKLE_MUST_USE muckle_result muckle_peers_plan(struct muckle_settings **after, struct muckle_settings *s,
                                                struct muckle_peer_order *order, muckle_error *err);
/* Carries out all of a plan or none of it. The site's lock must have been held since `s` was read. */
MUCKLE_MUST_USE muckle_result muckle_peers_add(const struct muckle_settings *s, const struct muckle_peer_order *order,
                                               muckle_error *err);

#endif

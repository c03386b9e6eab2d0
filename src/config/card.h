/*
 * A card: what a node tells its peers of itself, as text that survives mail. docs/protocol-card.md has the format.
 * It comes from a stranger, so every field is checked for its shape here, and none is ever a path or a setting.
 */
#ifndef MUCKLE_CONFIG_CARD_H
#define MUCKLE_CONFIG_CARD_H

#include <muckle/muckle.h>

#include "crypto/buffer.h"
#include "util/ini.h"

#define MUCKLE_PEER_ADDRESSES_MAX 8
#define MUCKLE_WIREGUARD_KEY_LEN 32
#define MUCKLE_CARD_FILE_MAX ((size_t)1 << 20) /* bytes, with any mail around it */
#define MUCKLE_CARDS_MAX 2                     /* different ones in one file */
#define MUCKLE_CARD_NETWORKS_MAX 8
#define MUCKLE_FINGERPRINT_LEN 24 /* bytes */

/* Groups of four hex digits, with '-' between them. */
struct muckle_fingerprint {
    char text[MUCKLE_FINGERPRINT_LEN / 2 * 5];
};

struct muckle_card_network {
    const char *name, *sae_id;
};

struct muckle_card {
    const char *name; /* in lower case */
    struct muckle_addresses addresses;
    const char *sae_id, *wireguard_key;   /* either may be NULL */
    struct muckle_card_network *networks; /* in place of `sae_id`, for a node with several KMEs; sorted by name */
    size_t network_count;
    struct muckle_bytes root, certificate; /* DER, not yet parsed */
    struct muckle_fingerprint fingerprint;
};

/* In the order of the text. */
struct muckle_cards {
    struct muckle_card *items;
    size_t count;
};

/* Appends the card's text, and sets its fingerprint. Refuses what a reader would. */
MUCKLE_MUST_USE muckle_result muckle_card_write(struct muckle_buffer *out, struct muckle_card *card, muckle_error *err);
/* Whether the text holds the start of a card, whole or not. */
bool muckle_is_card(struct muckle_bytes text);
/* Gives at least one card, which lives in the arena. */
MUCKLE_MUST_USE muckle_result muckle_cards_parse(struct muckle_cards *cards, struct muckle_arena *arena,
                                                 struct muckle_bytes text, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_cards_read(struct muckle_cards *cards, struct muckle_arena *arena,
                                                const char *path, muckle_error *err);
/* Into the arena. False without memory. */
bool muckle_card_copy(struct muckle_card *to, struct muckle_arena *arena, const struct muckle_card *card);
/* That the certificate is valid now, in the card's name and under the card's root. */
MUCKLE_MUST_USE muckle_result muckle_card_verify(const struct muckle_card *card, int64_t now, muckle_error *err);

static inline bool muckle_card_has_qkd(const struct muckle_card *card)
{
    return card->sae_id != NULL || card->network_count > 0;
}
/* NULL if the card does not name it. */
const struct muckle_card_network *muckle_card_network(const struct muckle_card *card, const char *name);
/* Its SAE ID in the network of that name, or else the only one that it has; otherwise NULL. */
const char *muckle_card_sae_id(const struct muckle_card *card, const char *network);
void muckle_card_sort_networks(struct muckle_card *card);

bool muckle_same_fingerprint(const struct muckle_fingerprint *a, const struct muckle_fingerprint *b);
/* The first 8 bytes, as a big-endian number: enough to tell apart the cards of one node. */
uint64_t muckle_card_tag(const struct muckle_fingerprint *fingerprint);
/* `typed` may have any letter case, and spaces, colons or nothing between its groups. */
bool muckle_fingerprint_matches(const struct muckle_fingerprint *fingerprint, const char *typed);
/* Exactly as `wg` prints one. */
bool muckle_is_wireguard_key(const char *text);

#endif

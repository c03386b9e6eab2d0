/* A node's own keys with their card, and replacing them. */
#ifndef MUCKLE_SITE_OWN_CARD_H
#define MUCKLE_SITE_OWN_CARD_H

#include <limits.h>

#include "config/own_keys.h"

#define MUCKLE_CARD_DAYS 7305 /* 20 years */
#define MUCKLE_DEFAULT_PORT "7400"

/* The contents of three files. Starts as { 0 }. */
struct muckle_own_card {
    struct muckle_buffer key, certificate, card;
    struct muckle_fingerprint fingerprint;
};
#define MUCKLE_OWN_CARD MUCKLE_DEFER(muckle_own_card_free) struct muckle_own_card
void muckle_own_card_free(struct muckle_own_card *own);

/* New keys under a new root, whose key is wiped. `fields` has all but the certificates, and the
 * fingerprint of the card that this one follows, if any. */
MUCKLE_MUST_USE muckle_result muckle_own_card_make(struct muckle_own_card *own, struct muckle_card fields,
                                                   muckle_error *err);
/* Whether the node made `card` while it used `earlier`. */
bool muckle_card_follows(const struct muckle_card *card, const struct muckle_card *earlier);
/* From options, in which a host may stand without its port. */
MUCKLE_MUST_USE muckle_result muckle_card_addresses(struct muckle_addresses *addresses, struct muckle_arena *arena,
                                                    struct muckle_texts typed, muckle_error *err);

/* Writes next keys and their card, to `path`. What `changes` leaves empty stays as on the present card. */
MUCKLE_MUST_USE muckle_result muckle_own_card_prepare(char path[PATH_MAX], struct muckle_fingerprint *fingerprint,
                                                      struct muckle_settings *s, const struct muckle_card *changes,
                                                      muckle_error *err);
bool muckle_own_card_is_prepared(const struct muckle_settings *s);
/*
 * Puts those in place of the present ones, which become the former keys. Keys that are former already stand in the way,
 * unless the operator `insists`. Read the settings again afterwards.
 */
MUCKLE_MUST_USE muckle_result muckle_own_card_switch(struct muckle_settings *s, bool insists, muckle_error *err);
/* The peers that still need the former keys. The list lives in the settings' arena. */
MUCKLE_MUST_USE muckle_result muckle_own_card_awaited(struct muckle_texts *peers, struct muckle_settings *s,
                                                      muckle_error *err);
/* Ends a switch that was cut short, and erases the former keys if no peer needs them, or the operator `insists`. */
MUCKLE_MUST_USE muckle_result muckle_own_card_tidy(struct muckle_settings *s, bool insists, muckle_error *err);

#endif

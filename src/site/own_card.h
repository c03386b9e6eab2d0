/* A node's own keys with their card, and replacing them. */
#ifndef MUCKLE_SITE_OWN_CARD_H
#define MUCKLE_SITE_OWN_CARD_H

#include <limits.h>

#include "config/settings.h"

#define MUCKLE_CARD_DAYS 7305 /* 20 years */
#define MUCKLE_DEFAULT_PORT "7400"

/* The contents of three files. Starts as { 0 }. */
struct muckle_own_card {
    struct muckle_buffer key, certificate, card;
    struct muckle_fingerprint fingerprint;
};
#define MUCKLE_OWN_CARD MUCKLE_DEFER(muckle_own_card_free) struct muckle_own_card
void muckle_own_card_free(struct muckle_own_card *own);

/* New keys under a new root, whose key is wiped. `fields` has all but the certificates. */
MUCKLE_MUST_USE muckle_result muckle_own_card_make(struct muckle_own_card *own, struct muckle_card fields,
                                                   muckle_error *err);
/* From options, in which a host may stand without its port. */
MUCKLE_MUST_USE muckle_result muckle_card_addresses(struct muckle_addresses *addresses, struct muckle_arena *arena,
                                                    struct muckle_texts typed, muckle_error *err);
/* The card that `card` under [node] names; it lives in the settings' arena. */
MUCKLE_MUST_USE muckle_result muckle_own_card_read(const struct muckle_card **card, struct muckle_settings *s,
                                                   muckle_error *err);

/* Writes next keys and their card, to `path`. What `changes` leaves empty stays as on the present card. */
MUCKLE_MUST_USE muckle_result muckle_own_card_prepare(char path[PATH_MAX], struct muckle_fingerprint *fingerprint,
                                                      struct muckle_settings *s, const struct muckle_card *changes,
                                                      muckle_error *err);
/* Puts those in place of the present ones. The node loads at every step, and a second call ends what was cut short. */
MUCKLE_MUST_USE muckle_result muckle_own_card_switch(struct muckle_settings *s, muckle_error *err);

#endif

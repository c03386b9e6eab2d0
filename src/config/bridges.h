/* The settings of a path over bridges: `via` at its two ends, and a [bridge] section at each node between them. */
#ifndef MUCKLE_CONFIG_BRIDGES_H
#define MUCKLE_CONFIG_BRIDGES_H

#include <stdio.h>

#include "util/ini.h"

#define MUCKLE_BRIDGE_SECTIONS_MAX 16384
#define MUCKLE_BRIDGE_RATE_MAX 1000000

struct muckle_settings;
struct muckle_peer_settings;

/* One pair of sites that this node joins. */
struct muckle_bridge_settings {
    struct muckle_ini_head head;
    struct muckle_texts allow; /* as written: SITE, or SITE@PEER */
    uint64_t keys_per_second;  /* for each of the two */
    struct muckle_bridge_end {
        const char *site, *peer; /* the peer is the site itself, or the next bridge towards it */
    } ends[2];                   /* in the order of the sites' names */
};

extern const struct muckle_ini_setting muckle_bridge_table[2];
extern const struct muckle_bridge_settings muckle_bridge_defaults;
#define MUCKLE_BRIDGE_SECTION                                        \
    "bridge", MUCKLE_INI_MAYBE_NAMED, 0, MUCKLE_BRIDGE_SECTIONS_MAX, \
        MUCKLE_INI_RECORD(struct muckle_bridge_settings, muckle_bridge_table), .defaults = &muckle_bridge_defaults

/* Reads the two items of an `allow` into the arena, in lower case and in order. */
MUCKLE_MUST_USE muckle_result muckle_bridge_ends_parse(struct muckle_bridge_end ends[2], struct muckle_arena *arena,
                                                       struct muckle_texts allow, muckle_error *err);
/* After the peers. A name with no [peer] section is let through, so that removing a peer cannot stop the node. */
MUCKLE_MUST_USE muckle_result muckle_bridges_complete(struct muckle_settings *s, muckle_error *err);
/* These two find such names. */
MUCKLE_MUST_USE muckle_result muckle_via_check(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                               muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_bridge_check(const struct muckle_settings *s,
                                                  const struct muckle_bridge_settings *bridge, muckle_error *err);
/* One line, for `check` and `bridge list`. */
void muckle_bridge_print(FILE *out, const struct muckle_bridge_settings *bridge);
/* For two names in lower case, in either order, in logarithmic time. NULL if no section joins them. */
const struct muckle_bridge_settings *muckle_settings_bridge(const struct muckle_settings *s, const char *site,
                                                            const char *other);

#endif

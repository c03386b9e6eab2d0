/* Stages, in words. */
#ifndef MUCKLE_ENGINE_CHANNEL_REPORT_H
#define MUCKLE_ENGINE_CHANNEL_REPORT_H

#include "config/settings.h"

struct muckle_key_source {
    unsigned bit;
    const char *name; /* in logs, status and metrics */
};
#define MUCKLE_KEY_SOURCE_COUNT 6
extern const struct muckle_key_source muckle_key_sources[MUCKLE_KEY_SOURCE_COUNT];
/* "qkd" if any of the peer's networks gives that, and else the kind that the operator has named. Takes NULL. */
const char *muckle_peer_kind(const struct muckle_peer_settings *peer);
/* The same for those networks alone whose keys went into the stage. Takes NULL for either. */
const char *muckle_stage_kind(const muckle_stage *stage, const struct muckle_peer_settings *peer);
/* The name in a row of that table, with `kind` in place of "qkd". */
const char *muckle_key_source_name(size_t row, const char *kind);

/* One line for the log. Use it within one expression. */
struct muckle_stage_text {
    char text[640];
};
struct muckle_stage_text muckle_stage_text(const muckle_stage *stage, const struct muckle_peer_settings *peer);

#endif

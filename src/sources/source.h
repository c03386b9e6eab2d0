/* The protocols by which a KME gives us keys. ETSI GS QKD 014 is in lib/qkd/, since the library speaks it too. */
#ifndef MUCKLE_SOURCES_SOURCE_H
#define MUCKLE_SOURCES_SOURCE_H

#include "qkd/protocol.h"

enum muckle_source {
    MUCKLE_SOURCE_ETSI014,
    MUCKLE_SOURCE_SKIP
};

/* Both by muckle_source. The names are those of `protocol`, and end with NULL. */
extern const char *const muckle_source_names[];
extern const struct muckle_qkd_protocol *const muckle_sources[];

extern const struct muckle_qkd_protocol muckle_skip;
/* The `algorithm` in the capabilities of our key service. SKIP promises 16 bytes for it. */
#define MUCKLE_SKIP_OURS "Muckle#"
#define MUCKLE_SKIP_OURS_DERIVED "Muckle# derived"
#define MUCKLE_SKIP_OURS_WITHOUT_QKD "Muckle# (no QKD)"
/* What follows "the KME" if it is such a one. */
#define MUCKLE_WITHOUT_QKD_TEXT                                                                                    \
    "is a Muckle# key service whose keys have no QKD in them; set qkd = required there, or name what they are in " \
    "'kind' under [kme] here"

/* A key for a stage, from any source. */
struct muckle_source_key {
    muckle_qkd_id id;
    uint8_t bytes[MUCKLE_QKD_KEY_LEN];
};
void muckle_source_key_wipe(struct muckle_source_key *key);
/* A draw if the key's ID is empty, and else a fetch. */
struct muckle_qkd_query muckle_source_key_query(struct muckle_source_key *key, const char *peer);

#endif

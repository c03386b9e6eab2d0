/* An output written down as JSON, with all that it takes to withdraw its key and no configuration. It holds no key. */
#ifndef MUCKLE_KEEPER_OUTPUTS_ENTRY_H
#define MUCKLE_KEEPER_OUTPUTS_ENTRY_H

#include <jansson.h>

#include "keeper/outputs/sweep.h"

/* NULL without memory, or if a path or command is not UTF-8. */
json_t *muckle_entry_new(const struct muckle_output_kind *kind, const struct muckle_node_settings *node,
                         const struct muckle_peer_settings *peer);
/* Equal for two entries of one output. Takes NULL, and gives NULL without memory; free() it. */
char *muckle_entry_identity(const json_t *entry);

/* Settings with every default, to make entries into outputs again. */
MUCKLE_MUST_USE muckle_result muckle_entry_blank(struct muckle_settings **blank, muckle_error *err);
/* False if the entry is damaged. Both it and `blank` must outlast the sweep. */
bool muckle_entry_sweep(struct muckle_sweep *sweep, const json_t *entry, struct muckle_settings *blank);

#endif

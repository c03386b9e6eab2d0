/* JSON that may hold keys, for the client and the simulator. */
#ifndef MUCKLE_QKD_JSON_H
#define MUCKLE_QKD_JSON_H

#include <jansson.h>

#include "base/bytes.h"

/* Makes Jansson wipe what it frees, unless the program has given it an allocator of its own. */
void muckle_qkd_json_init(void);
/* NULL unless `text` is one object, with no member named twice and nothing but white space after it. */
json_t *muckle_qkd_json_object(struct muckle_bytes text);
/* Wipes every string and releases the value. For MUCKLE_DEFER. */
void muckle_qkd_json_release(json_t **value);
/* No bytes unless `value` is a string. */
struct muckle_bytes muckle_qkd_json_text(const json_t *value);

#endif

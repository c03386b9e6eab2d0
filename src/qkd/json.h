/* JSON and base64 that may hold keys, for the client and the simulator. */
#ifndef MUCKLE_QKD_JSON_H
#define MUCKLE_QKD_JSON_H

#include <jansson.h>

#include "base/bytes.h"

#define MUCKLE_QKD_BASE64_LEN(bytes) (((bytes) + 2) / 3 * 4)

/* Makes Jansson wipe what it frees, unless the program has given it an allocator of its own. */
void muckle_qkd_json_init(void);
/* NULL unless `text` is one object, with no member named twice and nothing but white space after it. */
json_t *muckle_qkd_json_object(struct muckle_bytes text);
/* Wipes every string and releases the value. For MUCKLE_DEFER. */
void muckle_qkd_json_release(json_t **value);
/* No bytes unless `value` is a string. */
struct muckle_bytes muckle_qkd_json_text(const json_t *value);

/* Padded standard base64; no branch or index depends on a digit. The first writes a NUL too. */
void muckle_qkd_base64_encode(char *out, struct muckle_bytes bytes);
/* False unless `text` holds exactly `len` bytes. */
bool muckle_qkd_base64_decode(uint8_t *out, size_t len, struct muckle_bytes text);

#endif

/* Text that comes from elsewhere, and the shapes that names and IDs must have. */
#ifndef MUCKLE_BASE_TEXT_H
#define MUCKLE_BASE_TEXT_H

#include "base/bytes.h"

#define MUCKLE_UUID_LEN 16

/* Copies printable UTF-8 and writes every other byte as \xNN. Always ends the string, cutting it short if need be. */
void muckle_escape(char *out, size_t size, struct muckle_bytes text);
/* Writes 2 * len digits and a NUL. Takes the same time for any bytes. */
void muckle_hex(char *out, struct muckle_bytes bytes);
/* Adds to a list for people, with ", " between items. */
void muckle_list_add(char *list, size_t size, const char *item);

/* Either may be NULL, which equals only NULL. */
bool muckle_same_text(const char *a, const char *b);

/* Letters, digits, '.', '-' and '_', first a letter or digit: safe as a file name and in any log. */
bool muckle_is_name(struct muckle_bytes name, size_t max_len);
/* Writes len + 1 characters. Folds ASCII alone, whatever the locale. */
void muckle_lower(char *out, struct muckle_bytes text);
bool muckle_same_name(struct muckle_bytes a, const char *b);
/* Whether it can be the ID of a QKD key. */
bool muckle_is_key_id(struct muckle_bytes id);
/* Copies `text` and its NUL to `*room`, moves that on, and gives the copy. */
char *muckle_pack_text(char **room, const char *text);
/* Checks the 8-4-4-4-12 hex shape, in either letter case, and gives the value unless `uuid` is NULL. */
bool muckle_parse_uuid(uint8_t uuid[MUCKLE_UUID_LEN], struct muckle_bytes text);

#endif

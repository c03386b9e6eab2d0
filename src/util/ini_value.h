/* The right-hand side of an INI line: quotes, comments, lists and types. */
#ifndef MUCKLE_UTIL_INI_VALUE_H
#define MUCKLE_UTIL_INI_VALUE_H

#include "util/ini.h"

/* These three work in place. A no-break space, as pasted from a web page, counts as white space. */
char *muckle_ini_trim(char *text);
char *muckle_ini_drop_comment(char *text);
char *muckle_ini_unquote(char *text);

/* Parses `text`, which has no comment and gets cut up, into the setting's member of `record`. */
MUCKLE_MUST_USE muckle_result muckle_ini_store(struct muckle_ini *ini, const struct muckle_ini_setting *setting,
                                               void *record, char *text, muckle_error *err);
/* Back to the section's `defaults`, which it must have. */
void muckle_ini_unset(const struct muckle_ini_setting *setting, struct muckle_ini_head *record);

#endif

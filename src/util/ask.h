/* Questions to the person at the terminal. Passphrases have passphrase.h. */
#ifndef MUCKLE_UTIL_ASK_H
#define MUCKLE_UTIL_ASK_H

#include "base/error.h"
#include "util/arena.h"

#define MUCKLE_ANSWER_MAX 4095 /* bytes */

bool muckle_can_ask(void);
/* One line, trimmed. An empty one gives `fallback`, which may be NULL. The end of input is a failure. */
MUCKLE_MUST_USE muckle_result muckle_ask_line(const char **answer, struct muckle_arena *arena, const char *question,
                                              const char *fallback, muckle_error *err);

#endif

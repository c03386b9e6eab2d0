/*
 * Takes from the engine all that it does not need, since it parses what strangers send. docs/security.md says what is
 * left to hostile code in it.
 */
#ifndef MUCKLE_ENGINE_CONFINE_H
#define MUCKLE_ENGINE_CONFINE_H

#include "config/settings.h"

/* Parts of the confinement that this system or these settings do not allow, as bits. */
enum muckle_lack {
    MUCKLE_LACKS_LANDLOCK,
    MUCKLE_LACKS_SECCOMP,
    MUCKLE_LACKS_LOCKED_MEMORY,
    MUCKLE_LACKS_SEPARATE_STATE_DIR,
    MUCKLE_LACK_COUNT
};

extern const struct muckle_lack_text {
    const char *name, *meaning;
} muckle_lack_texts[MUCKLE_LACK_COUNT];

/* Before the process looks up any name. */
MUCKLE_MUST_USE muckle_result muckle_confine_prepare(muckle_error *err);
/* For good. Call it before there is a second thread or an event loop, with the state folder open as `state_fd`. */
MUCKLE_MUST_USE muckle_result muckle_confine(const struct muckle_settings *settings, int state_fd, unsigned *lacks,
                                             muckle_error *err);

#endif

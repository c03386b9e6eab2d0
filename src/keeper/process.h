/* The keeper as a process, from the daemon's start until every key is withdrawn. */
#ifndef MUCKLE_KEEPER_PROCESS_H
#define MUCKLE_KEEPER_PROCESS_H

#include "config/settings.h"
#include "io/messages.h"

/* Takes over the settings and the sockets. Returns when the engine has closed its ends, and the keys are gone. */
MUCKLE_MUST_USE muckle_result muckle_keeper_run(struct muckle_settings *settings, struct muckle_ends engine,
                                                muckle_error *err);

#endif

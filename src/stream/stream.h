/* listen and connect: one connection, joined to standard input and output. Both return when it has ended. */
#ifndef MUCKLE_STREAM_STREAM_H
#define MUCKLE_STREAM_STREAM_H

#include <muckle/muckle.h>

#include "util/address.h"

struct muckle_settings;

struct muckle_stream_options {
    const char *config_path;
    struct muckle_address address; /* if set, in place of the configuration's */
    bool quiet;
    void (*card_noted)(const struct muckle_settings *settings); /* an old card or key may be out of use; may be NULL */

    const char *peer; /* for connect alone */
    muckle_resume resume;
};

MUCKLE_MUST_USE muckle_result muckle_stream_listen(const struct muckle_stream_options *options, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_stream_connect(const struct muckle_stream_options *options, muckle_error *err);

#endif

#include <errno.h>
#include <unistd.h>

#include "cli/cli.h"
#include "config/psk_file.h"
#include "util/file.h"
#include "util/log.h"

static muckle_result make_psk(const char *path, muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };

    MUCKLE_TRY(muckle_psk_generate(&content, err));
    if (strcmp(path, "-") == 0) {
        if (!muckle_write_all(STDOUT_FILENO, muckle_buffer_bytes(&content)))
            return muckle_fail(err, MUCKLE_ERR_IO, "cannot write to standard output: %s", strerror(errno));
        return MUCKLE_OK;
    }
    MUCKLE_TRY(muckle_file_write(path, muckle_buffer_bytes(&content), MUCKLE_WRITE_NEW, err));
    muckle_log("wrote %s; copy it privately to the peer, and set psk_file to it at both ends", path);
    return MUCKLE_OK;
}

static int run(const struct muckle_command_line *cmdline)
{
    const char *path = NULL;
    const struct muckle_option options[] = {
        { NULL, "FILE", "the new file, or - for standard output", .required = true, .text = &path },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(make_psk(path, &err), &err);
}

const struct muckle_command muckle_psk_command = {
    .name = "psk",
    .run = run,
    .summary = "make a pre-shared key for mode psk",
    .details = "The key has 256 random bits and serves one pair of nodes. The file gets mode 0600, and is never "
               "overwritten.",
};

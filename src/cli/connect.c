#include "cli/cli.h"
#include "site/change.h"
#include "stream/stream.h"

static int run(const struct muckle_command_line *cmdline)
{
    struct muckle_stream_options stream = { .card_noted = muckle_site_tidy };
    const char *address = NULL;
    bool resume = false, resume_qkd = false;
    muckle_error err;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&stream.config_path),
        { "address", "HOST:PORT", "connect to this address, in place of the one in the configuration",
          .text = &address },
        { "resume", NULL, "resume the last full key exchange, if it is within resumption_age; this uses no QKD key",
          .flag = &resume },
        { "resume-qkd", NULL, "like --resume, but with a new QKD key", .flag = &resume_qkd },
        { "quiet", NULL, "report only failures and warnings", .letter = 'q', .flag = &stream.quiet },
        { NULL, "PEER", "a peer's name in the configuration", .required = true, .text = &stream.peer },
    };

    MUCKLE_PARSE(cmdline, options);
    if (address != NULL && muckle_parse_address(&stream.address, address, NULL, &err) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "--address: %s", err.text);
    if (resume && resume_qkd)
        return muckle_usage_error(cmdline, "give --resume or --resume-qkd, not both");
    if (resume || resume_qkd)
        stream.resume = resume ? MUCKLE_RESUME_WITHOUT_QKD : MUCKLE_RESUME_WITH_QKD;
    return muckle_finish(muckle_stream_connect(&stream, &err), &err);
}

const struct muckle_command muckle_connect_command = {
    .name = "connect",
    .run = run,
    .summary = "connect to a peer, and pipe data to and from it",
    .details = "The peer runs 'muckle listen'. Standard input goes to it, and what it sends goes to standard output. "
               "The command ends when both directions are closed. It succeeds only if the peer has written all our "
               "data to its output. It fails if the connection breaks before that.",
};

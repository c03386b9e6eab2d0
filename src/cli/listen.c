#include "cli/cli.h"
#include "site/change.h"
#include "stream/stream.h"

static int run(const struct muckle_command_line *cmdline)
{
    struct muckle_stream_options stream = { .card_noted = muckle_site_tidy };
    const char *address = NULL;
    muckle_error err;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&stream.config_path),
        { "address", "HOST:PORT", "listen on this address, in place of the one in the configuration",
          .text = &address },
        { "quiet", NULL, "report only failures and warnings", .letter = 'q', .flag = &stream.quiet },
    };

    MUCKLE_PARSE(cmdline, options);
    if (address != NULL && muckle_parse_address(&stream.address, address, "0.0.0.0", &err) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "--address: %s", err.text);
    return muckle_finish(muckle_stream_listen(&stream, &err), &err);
}

const struct muckle_command muckle_listen_command = {
    .name = "listen",
    .run = run,
    .summary = "wait for a peer, and pipe data to and from it",
    .details =
        "Standard input goes to the peer, and what the peer sends goes to standard output. After a failed handshake it "
        "reports the cause and keeps waiting. It serves only the first connection that succeeds. It ends when both "
        "directions are closed, and fails if the connection breaks before that. To receive only, add < /dev/null.",
};

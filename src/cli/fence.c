/* muckle fence: builds the fence while no daemon runs, and lifts it. */
#include "site/fence.h"

#include "cli/cli.h"

#define CONFIG_OPTION(target)                                                                              \
    {                                                                                                      \
        "config", "FILE", "the configuration file (default " MUCKLE_INSTALLED_CONFIG ")", .letter = 'c',   \
                                                                                          .text = (target) \
    }

static int run_close(const struct muckle_command_line *cmdline)
{
    const char *config = MUCKLE_INSTALLED_CONFIG;
    const struct muckle_option options[] = { CONFIG_OPTION(&config) };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(muckle_fence_close(config, &err), &err);
}

static int run_release(const struct muckle_command_line *cmdline)
{
    const char *config = MUCKLE_INSTALLED_CONFIG, *peer = NULL;
    bool all = false;
    const struct muckle_option options[] = {
        CONFIG_OPTION(&config),
        { NULL, "PEER", "a peer that is removed, or whose tunnel is no longer in the settings", .text = &peer },
        { "all", NULL, "open the tunnels of all peers; stop the daemon first", .flag = &all },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (all == (peer != NULL))
        return muckle_usage_error(cmdline, "give either a peer's name or --all");
    return muckle_finish_command(cmdline, muckle_fence_lift(config, peer, &err), &err);
}

static const struct muckle_command close_command = {
    .name = "close",
    .run = run_close,
    .summary = "block the tunnels' traffic until the daemon has installed their keys",
    .details = "muckle-fence.service runs it before the network is up. It blocks the tunnels that the daemon has "
               "fenced before, and the addresses that wg-quick's files list for the configured peers. It does nothing "
               "while the daemon runs.",
};

static const struct muckle_command release_command = {
    .name = "release",
    .run = run_release,
    .summary = "let a tunnel carry traffic without a key from Muckle",
    .details = "When the daemon withdrew its key, it gave WireGuard a random pre-shared key. So a WireGuard tunnel "
               "works again only after you set the same pre-shared key at both ends, or remove it at both.",
};

static int run(const struct muckle_command_line *cmdline)
{
    static const struct muckle_command *const commands[] = { &close_command, &release_command };

    return muckle_dispatch(cmdline, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_fence_command = {
    .name = "fence",
    .run = run,
    .summary = "close or open the firewall rules that block a tunnel with no key",
};

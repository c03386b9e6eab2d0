/* muckle bridge: the pairs of sites that this node joins. */
#include <inttypes.h>

#include "cli/cli.h"
#include "config/removal.h"
#include "config/settings_files.h"
#include "site/batch.h"
#include "site/change.h"
#include "site/draft.h"
#include "site/running.h"
#include "util/log.h"
#include "util/path.h"

#define SITE_HELP "a peer, or SITE@PEER for a site behind another bridge"

struct order {
    const char *config, *sites[2];
    uint64_t rate; /* 0 for the default */
    struct muckle_bridge_end ends[2];
    struct muckle_settings *settings;
    const struct muckle_bridge_settings *present;
    int lock;
};

static void order_free(struct order *order)
{
    muckle_settings_free(&order->settings);
    muckle_close(&order->lock);
}

static muckle_result begin(struct order *order, muckle_error *err)
{
    MUCKLE_TRY(muckle_site_lock(&order->lock, order->config, err));
    MUCKLE_TRY(muckle_site_read(&order->settings, order->config, err));
    MUCKLE_TRY(muckle_bridge_ends_parse(order->ends, &order->settings->ini.arena,
                                        (struct muckle_texts){ order->sites, MUCKLE_COUNT(order->sites) }, err));
    order->present = muckle_settings_bridge(order->settings, order->ends[0].site, order->ends[1].site);
    return MUCKLE_OK;
}

/* Refuses what the daemon would. */
static muckle_result judge(const struct order *order, struct muckle_ini_file added, muckle_error *err)
{
    struct muckle_settings *s = order->settings;
    struct muckle_ini_file *files = muckle_arena_alloc(&s->ini.arena, (s->ini.file_count + 1) * sizeof *files);
    MUCKLE_SETTINGS *after = NULL;
    const struct muckle_peer_settings *peer;

    if (files == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < MUCKLE_COUNT(order->ends); i++)
        MUCKLE_TRY(muckle_settings_need_peer(s, order->ends[i].peer, &peer, err));
    memcpy(files, s->ini.files, s->ini.file_count * sizeof *files);
    files[s->ini.file_count] = added;
    return muckle_settings_assemble(&after, files, s->ini.file_count + 1,
                                    &(struct muckle_card_source){ .known = s, .view = MUCKLE_CARDS_KNOWN }, err);
}

/* No peer's name has a '+', so the file is no peer's. One of that name keeps what it has. */
static muckle_result write_section(const struct order *order, muckle_error *err)
{
    const char *peer_dir = order->settings->node->peer_dir;
    char name[2 * MUCKLE_NAME_MAX + 2], path[PATH_MAX], section[8 * MUCKLE_NAME_MAX], rate[64] = "";
    MUCKLE_BUFFER text = { 0 };
    MUCKLE_BATCH batch = { 0 };

    snprintf(name, sizeof name, "%s+%s", order->ends[0].site, order->ends[1].site);
    if (order->rate != 0)
        snprintf(rate, sizeof rate, "keys_per_second = %" PRIu64 "\n", order->rate);
    snprintf(section, sizeof section, "\n[bridge %s]\nallow = %s, %s\n%s", name, order->sites[0], order->sites[1],
             rate);
    MUCKLE_TRY(muckle_path(path, err, "%s/%s" MUCKLE_DROP_IN_ENDING, peer_dir, name));
    MUCKLE_TRY(judge(order, (struct muckle_ini_file){ .path = path, .content = muckle_text(section) }, err));
    if (muckle_path_exists(path))
        MUCKLE_TRY(muckle_file_read(&text, "configuration", path, MUCKLE_INI_FILE_MAX, MUCKLE_READ_TEXT, err));
    else
        muckle_put(&text, muckle_text("# Written by 'muckle bridge add'.\nversion = 1\n"));
    muckle_put(&text, muckle_text(section));
    MUCKLE_TRY(muckle_batch_begin(&batch, peer_dir, 1, err));
    MUCKLE_TRY(muckle_batch_add(&batch, name, MUCKLE_DROP_IN_ENDING, &text, err));
    MUCKLE_TRY(muckle_batch_commit(&batch, err));
    printf("wrote %s\n", path);
    return MUCKLE_OK;
}

static muckle_result add(struct order *order, muckle_error *err)
{
    bool runs;

    MUCKLE_TRY(begin(order, err));
    const struct muckle_bridge_settings *present = order->present;
    if (present == NULL)
        MUCKLE_TRY(muckle_about("nothing was added", write_section(order, err), err));
    else if (strcmp(present->ends[0].peer, order->ends[0].peer) != 0 ||
             strcmp(present->ends[1].peer, order->ends[1].peer) != 0 ||
             (order->rate != 0 && order->rate != present->keys_per_second))
        return muckle_ini_fail(
            &order->settings->ini, &present->head, NULL, err,
            "these two sites are joined already, with other settings; run 'muckle bridge remove' first");
    printf("this node joins %s and %s, and sees the QKD keys that it gives them\n", order->ends[0].site,
           order->ends[1].site);
    return muckle_reload_if_running(order->config, &runs, err);
}

static muckle_result remove_pair(struct order *order, muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 };
    bool runs;

    MUCKLE_TRY(begin(order, err));
    if (order->present == NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "this node does not join '%s' and '%s'; see 'muckle bridge list'",
                           order->ends[0].site, order->ends[1].site);
    struct muckle_removal_edit edit = { .head = &order->present->head, .step = MUCKLE_REMOVE_GRANTS };
    const struct muckle_ini_file *file = muckle_ini_file_at(&order->settings->ini, edit.head->line);
    MUCKLE_TRY(muckle_removal_text(&text, &(struct muckle_removal){ order->settings, .edits = &edit, .count = 1 }, file,
                                   edit.step, err));
    MUCKLE_TRY(muckle_rewrite(file->path, &text, err));
    printf("%s: the section for %s and %s is disabled\n", file->path, order->ends[0].site, order->ends[1].site);
    return muckle_reload_if_running(order->config, &runs, err);
}

static int run_add(const struct muckle_command_line *cmdline)
{
    MUCKLE_DEFER(order_free) struct order order = { .lock = -1 };
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&order.config),
        { NULL, "SITE", SITE_HELP, .required = true, .text = &order.sites[0] },
        { NULL, "OTHER", "the second site, in the same form", .required = true, .text = &order.sites[1] },
        { "keys-per-second", "N", "the most keys that each site may ask for in a second (default 100)",
          .number = &order.rate, .min = 1, .max = MUCKLE_BRIDGE_RATE_MAX },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish_command(cmdline, add(&order, &err), &err);
}

static int run_remove(const struct muckle_command_line *cmdline)
{
    MUCKLE_DEFER(order_free) struct order order = { .lock = -1 };
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&order.config),
        { NULL, "SITE", "one site's name", .required = true, .text = &order.sites[0] },
        { NULL, "OTHER", "the other's", .required = true, .text = &order.sites[1] },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish_command(cmdline, remove_pair(&order, &err), &err);
}

static muckle_result list(const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;

    MUCKLE_TRY(muckle_settings_read(&s, config, err));
    if (s->bridge_count == 0)
        muckle_log("this node joins no sites; add two with 'muckle bridge add SITE OTHER'");
    for (size_t i = 0; i < s->bridge_count; i++)
        muckle_bridge_print(stdout, s->bridges_by_pair[i]);
    return MUCKLE_OK;
}

static int run_list(const struct muckle_command_line *cmdline)
{
    return muckle_run_on_config(cmdline, list);
}

static const struct muckle_command add_command = {
    .name = "add",
    .run = run_add,
    .summary = "let two sites get the same QKD keys through this node",
    .details = "Both sites must be peers of this node, and this node needs a KME in each site's QKD network. The two "
               "sites then add each other with 'muckle peer add --via'. A running daemon is reloaded.",
};

static const struct muckle_command list_command = {
    .name = "list",
    .run = run_list,
    .summary = "list the pairs of sites",
};

static const struct muckle_command remove_command = {
    .name = "remove",
    .run = run_remove,
    .summary = "stop joining two sites",
    .details = "Their [bridge] section is turned into a comment, and a running daemon is reloaded.",
};

static int run(const struct muckle_command_line *cmdline)
{
    static const struct muckle_command *const commands[] = { &add_command, &list_command, &remove_command };

    return muckle_dispatch(cmdline, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_bridge_command = {
    .name = "bridge",
    .run = run,
    .summary = "join sites that are in different QKD networks",
};

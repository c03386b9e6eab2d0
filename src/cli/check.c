#include <time.h>

#include "base/text.h"
#include "cli/cli.h"
#include "config/checkup.h"
#include "config/load.h"

/* All that a node does at its start, short of opening a port or a state file. */
static muckle_result load_everything(const struct muckle_settings *settings, muckle_error *err)
{
    muckle_config *config;

    MUCKLE_TRY(muckle_load_config(&config, settings, err));
    muckle_config_free(config);
    for (size_t i = 0; i < settings->kme_count; i++) {
        muckle_qkd *qkd;
        MUCKLE_TRY(muckle_load_qkd(&qkd, settings, &settings->kmes[i], err));
        muckle_qkd_free(qkd);
    }
    return MUCKLE_OK;
}

static void report_node(const struct muckle_settings *settings)
{
    const struct muckle_node_settings *node = settings->node;
    char text[1024];

    printf("node %s: %s", node->name, node->listen.count > 0 ? "listens on" : "does not listen");
    for (size_t i = 0; i < node->listen.count; i++)
        printf("%s %s", i > 0 ? "," : "", muckle_address_text(&node->listen.items[i]).text);
    putchar('\n');
    for (size_t i = 0; i < settings->kme_count; i++) {
        const struct muckle_kme_settings *kme = &settings->kmes[i];
        muckle_escape(text, sizeof text, muckle_text(kme->url));
        printf("kme%s%s: %s", kme->head.name[0] != '\0' ? " " : "", kme->head.name, text);
        muckle_escape(text, sizeof text, muckle_text(kme->sae_id));
        printf(" as SAE %s; not called\n", text);
    }
}

static muckle_result check(struct muckle_checkup c, const char *path, bool strict, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;

    MUCKLE_TRY(muckle_settings_read(&settings, path, err));
    MUCKLE_TRY(load_everything(settings, err));
    c.settings = settings;
    report_node(settings);
    MUCKLE_TRY(muckle_checkup_certificates(&c, err));
    MUCKLE_TRY(muckle_checkup_links(&c, err));
    if (c.warnings == 0)
        printf("ok\n");
    else if (!strict)
        printf("ok, with %u warning%s\n", c.warnings, c.warnings == 1 ? "" : "s");
    else
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s has warnings, which --strict counts as errors", path);
    return MUCKLE_OK;
}

static int run(const struct muckle_call *call)
{
    struct muckle_checkup c = { .now = time(NULL), .report = stdout };
    const char *path = NULL;
    uint64_t warn_days = 30;
    bool strict = false;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&path),
        { "warn-days", "N", "warn of certificates and CRLs that expire within N days (default 30)",
          .number = &warn_days, .max = 36500 },
        { "strict", NULL, "fail on a warning too", .flag = &strict },
        { "own-root", "FILE", "the root of this node's own chain, if it is not in 'trust'", .text = &c.own_root },
    };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    c.horizon = c.now + (int64_t)(warn_days * MUCKLE_DAY / MUCKLE_SECOND);
    return muckle_finish(check(c, path, strict, &err), &err);
}

const struct muckle_command muckle_check_command = {
    .name = "check",
    .run = run,
    .summary = "check a node's configuration and the files that it names",
    .details = "It loads what the node would load, verifies the node's own chain, and looks for folders that cannot be "
               "written and programs that cannot be run. It changes nothing and calls nobody, so it is safe beside a "
               "running daemon. To probe the KME, use 'muckle qkd status -c FILE PEER'.",
};

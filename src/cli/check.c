#include <time.h>

#include "cli/cli.h"
#include "config/load.h"
#include "config/load_key_service.h"
#include "site/checkup.h"
#include "site/fence.h"
#include "site/host.h"

struct order {
    const char *path, *peer;
    bool strict, spends_key, only_loads;
};

static void report_node(const struct muckle_node_settings *node)
{
    printf("node %s: %s", node->name, node->listen.count > 0 ? "listens on" : "does not listen");
    for (size_t i = 0; i < node->listen.count; i++)
        printf("%s %s", i > 0 ? "," : "", muckle_address_text(&node->listen.items[i]).text);
    putchar('\n');
}

static muckle_result check_peer(struct muckle_checkup *c, const struct muckle_peer_settings *peer, muckle_error *err)
{
    printf("peer %s: %s; mode %s; QKD %s; rekey %s, max_key_age %s; keys to: %s\n", peer->head.name,
           muckle_addresses_label(peer).text, peer->mode, muckle_qkd_label(c->settings, peer).text,
           muckle_quantity_text(MUCKLE_DURATION, peer->rekey).text,
           muckle_quantity_text(MUCKLE_DURATION, peer->max_key_age).text, muckle_outputs_label(peer).text);
    return muckle_checkup_peer(c, peer, err);
}

static muckle_result conclude(const struct muckle_checkup *c, const struct order *order, muckle_error *err)
{
    if (c->faults > 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "found %u fault%s", c->faults, c->faults == 1 ? "" : "s");
    if (c->warnings == 0)
        printf("ok\n");
    else if (!order->strict)
        printf("ok, with %u warning%s\n", c->warnings, c->warnings == 1 ? "" : "s");
    else
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s has warnings, which --strict counts as errors", order->path);
    return MUCKLE_OK;
}

static muckle_result check(struct muckle_checkup c, const struct order *order, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    const struct muckle_peer_settings *only = NULL;

    MUCKLE_TRY(muckle_settings_read(&settings, order->path, err));
    if (order->peer != NULL)
        MUCKLE_TRY(muckle_settings_need_peer(settings, order->peer, &only, err));
    MUCKLE_TRY(muckle_load_all(settings, err));
    c.settings = settings;
    report_node(settings->node);
    for (size_t i = 0; i < settings->kme_count; i++)
        MUCKLE_TRY(muckle_checkup_kme(&c, &settings->kmes[i], err));
    MUCKLE_TRY(muckle_checkup_certificates(&c, err));
    for (size_t i = 0; i < settings->peer_count; i++)
        if (only == NULL || only == &settings->peers[i])
            MUCKLE_TRY(check_peer(&c, &settings->peers[i], err));
    muckle_checkup_fence(&c);
    MUCKLE_TRY(muckle_wg_refuse_saving(settings, err));
    MUCKLE_TRY(muckle_checkup_links(&c, err));
    MUCKLE_TRY(muckle_checkup_key_service(&c, err));
    MUCKLE_TRY(muckle_checkup_service_user(&c, err));
    if (c.live)
        muckle_checkup_live(&c, only, order->spends_key);
    return conclude(&c, order, err);
}

/* Fails only on files that the daemon would refuse too, so that an upgrade can go by it. */
static muckle_result load(const char *path, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    MUCKLE_DEFER(muckle_tls_release) struct muckle_tls *tls = NULL;

    MUCKLE_TRY(muckle_settings_read(&settings, path, err));
    MUCKLE_TRY(muckle_load_all(settings, err));
    MUCKLE_TRY(muckle_load_key_service(&tls, settings, err));
    printf("ok\n");
    return MUCKLE_OK;
}

static int run(const struct muckle_command_line *cmdline)
{
    struct muckle_checkup c = { .now = time(NULL), .report = stdout };
    struct order order = { 0 };
    uint64_t warn_days = 30;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&order.path),
        { NULL, "PEER", "check only this peer (default: all)", .text = &order.peer },
        { "live", NULL, "also try the KME, the outputs, the routes and the peers", .flag = &c.live },
        { "spend-key", NULL, "with --live, try a whole key exchange; this uses one QKD key for each address of a peer",
          .flag = &order.spends_key },
        { "warn-days", "N", "warn of certificates and CRLs that expire within N days (default 30)",
          .number = &warn_days, .max = 36500 },
        { "strict", NULL, "fail on a warning too", .flag = &order.strict },
        { "own-root", "FILE", "the root CA of this node's own certificate, if it is not in 'trust'",
          .text = &c.own_root },
        { "load-only", NULL, "only load the files, as the daemon does when it starts", .flag = &order.only_loads },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (order.spends_key && !c.live)
        return muckle_usage_error(cmdline, "--spend-key needs --live too");
    if (order.only_loads && (c.live || order.strict || order.peer != NULL || c.own_root != NULL))
        return muckle_usage_error(cmdline, "--load-only takes no other argument than --config");
    if (order.only_loads)
        return muckle_finish(load(order.path, &err), &err);
    c.horizon = c.now + (int64_t)(warn_days * MUCKLE_DAY / MUCKLE_SECOND);
    return muckle_finish(check(c, &order, &err), &err);
}

const struct muckle_command muckle_check_command = {
    .name = "check",
    .run = run,
    .summary = "check a node's configuration, and with --live its KMEs and peers",
    .details = "It loads the node's files, verifies the node's own certificate, and checks its folders, outputs and "
               "routes. Without --live it connects to no other machine. With --live it asks each KME for its status, "
               "and starts a handshake with each peer but does not finish it, so the peer logs a failure. It changes "
               "nothing, and uses no QKD key without --spend-key. You can run it while the daemon runs.",
};

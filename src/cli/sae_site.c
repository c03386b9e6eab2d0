#include "cli/sae_site.h"

#include <arpa/inet.h>
#include <stdio.h>

#include "base/text.h"
#include "engine/control.h"
#include "site/saes.h"
#include "util/log.h"

#define ID_OPERAND(target)                                             \
    {                                                                  \
        NULL, "ID", "the SAE's ID", .required = true, .text = (target) \
    }

int muckle_check_hosts(const struct muckle_command_line *cmdline, const struct muckle_words *hosts)
{
    struct in6_addr address;

    for (size_t i = 0; i < hosts->count; i++)
        if (inet_pton(AF_INET6, hosts->items[i], &address) != 1 &&
            !muckle_is_name(muckle_text(hosts->items[i]), MUCKLE_HOST_MAX))
            return muckle_usage_error(cmdline, "'%.80s' is not a host; give a name or an address, with no port",
                                      hosts->items[i]);
    return MUCKLE_EXIT_OK;
}

static int run_add(const struct muckle_command_line *cmdline)
{
    struct muckle_sae_order order = { 0 };
    struct muckle_words allow = { 0 }, hosts = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&order.config),
        ID_OPERAND(&order.id),
        { "allow", "FAR_ID@PEER",
          "an SAE that it may share keys with, and the peer at which that SAE is; may be repeated", .required = true,
          .words = &allow },
        { "psk", NULL, "a TLS pre-shared key in place of a certificate, as for SKIP", .flag = &order.psk },
        { "classical-tls", NULL,
          "accept classical TLS (no ML-KEM and no PSK) from this SAE even from outside the local subnet. Such TLS is "
          "not quantum-safe",
          .flag = &order.classical_tls },
        { "days", "N", "how long its certificate lasts (default 3653)", .number = &order.days, .min = 1, .max = 36500 },
        { "listen", "ADDRESS", "for the first SAE only: where the key service listens (default 0.0.0.0:8443)",
          .text = &order.listen },
        { "host", "HOST",
          "for the first SAE only: a name or address at which SAEs connect to this node (default: all that it listens "
          "on); may be repeated",
          .words = &hosts },
        { "rsa", NULL, "for the first SAE only: RSA keys in place of ECDSA P-256, for equipment that needs them",
          .flag = &order.rsa },
    };
    struct muckle_address address;
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (muckle_check_hosts(cmdline, &hosts) != MUCKLE_EXIT_OK)
        return MUCKLE_EXIT_USAGE;
    if (muckle_check_served_id(order.id, &err) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "%s", err.text);
    if (order.listen != NULL && muckle_parse_address(&address, order.listen, "127.0.0.1", &err) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "--listen: %s", err.text);
    if (order.psk && order.days != 0)
        return muckle_usage_error(cmdline, "a PSK does not expire; give --days or --psk");
    order.allow = (struct muckle_texts){ allow.items, allow.count };
    order.hosts = (struct muckle_texts){ hosts.items, hosts.count };
    return muckle_finish_command(cmdline, muckle_sae_add(&order, &err), &err);
}

static muckle_result list(const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;

    MUCKLE_TRY(muckle_settings_read(&s, config, err));
    if (s->sae_count == 0)
        muckle_log("there is no SAE yet; add one with 'muckle sae add ID --allow FAR_ID@PEER'");
    for (const struct muckle_sae_settings *sae = s->saes; sae != NULL && sae < s->saes + s->sae_count; sae++) {
        if (sae->peer == NULL)
            muckle_describe_sae(stdout, s, sae);
        else
            printf("%s: at %s\n", sae->head.name, sae->peer_name);
    }
    return MUCKLE_OK;
}

static int run_list(const struct muckle_command_line *cmdline)
{
    return muckle_run_on_config(cmdline, list);
}

static int run_on_sae(const struct muckle_command_line *cmdline,
                      muckle_result (*act)(const char *config, const char *id, muckle_error *err))
{
    const char *config = NULL, *id = NULL;
    const struct muckle_option options[] = { MUCKLE_CONFIG_OPTION(&config), ID_OPERAND(&id) };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (muckle_check_served_id(id, &err) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "%s", err.text);
    return muckle_finish(act(config, id, &err), &err);
}

static int run_remove(const struct muckle_command_line *cmdline)
{
    return run_on_sae(cmdline, muckle_sae_remove);
}

static muckle_result purge(const char *config, const char *id, muckle_error *err)
{
    char request[sizeof "purge \n" + MUCKLE_SERVED_ID_MAX];
    json_t *answer;

    snprintf(request, sizeof request, "purge %s\n", id);
    MUCKLE_TRY(muckle_control_ask_node(&answer, config, request, err));
    printf("wiped %lld keys here; the peers wipe theirs as soon as they are reached\n",
           json_integer_value(json_object_get(answer, "wiped")));
    json_decref(answer);
    return MUCKLE_OK;
}

static int run_purge(const struct muckle_command_line *cmdline)
{
    return run_on_sae(cmdline, purge);
}

const struct muckle_command muckle_sae_add_command = {
    .name = "add",
    .run = run_add,
    .summary = "let a router get keys from this node, and reload a running daemon",
    .details =
        "It makes the router's credentials in the folder 'sae' next to the configuration, adds its sections to the "
        "configuration, and prints what to enter in the router. The first time, it also sets up the key service and "
        "its CA. If the SAE exists already, it only extends its 'allow' list. If a step fails, nothing is changed.",
};

const struct muckle_command muckle_sae_list_command = {
    .name = "list",
    .run = run_list,
    .summary = "list the SAEs, and who may share keys with whom",
};

const struct muckle_command muckle_sae_remove_command = {
    .name = "remove",
    .run = run_remove,
    .summary = "remove an SAE, which revokes its certificates",
    .details = "It turns the SAE's section into a comment, and also the section of each SAE that could share keys only "
               "with this one. It deletes the credentials that 'muckle sae add' made. A running daemon reloads, and "
               "wipes the SAE's waiting keys.",
};

const struct muckle_command muckle_sae_purge_command = {
    .name = "purge",
    .run = run_purge,
    .summary = "wipe the waiting keys of an SAE",
    .details =
        "The running daemon wipes the keys that wait for this SAE and those that it drew, here and at the peers. Use "
        "it when a router has lost its key IDs, so that nobody will fetch those keys and they block new ones.",
};

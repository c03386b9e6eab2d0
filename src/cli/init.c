#include <strings.h>
#include <sys/stat.h>

#include "cli/cli.h"
#include "site/init.h"
#include "site/own_card.h"
#include "util/ask.h"
#include "util/file.h"

struct form {
    struct muckle_init_order order;
    struct muckle_words addresses, urls;
    bool no_qkd;
    struct muckle_arena arena; /* for answers */
};

static const char *missing(const struct form *form)
{
    if (form->order.name == NULL)
        return "--name NAME is missing";
    if (form->no_qkd)
        return NULL;
    if (form->urls.count == 0)
        return "--kme URL is missing; to go without QKD, give --no-qkd";
    if (form->order.kme_ca == NULL)
        return "--kme-ca FILE is missing";
    return form->order.sae_cert == NULL ? "--sae-cert FILE is missing" : NULL;
}

static const char *contradiction(const struct form *form)
{
    const struct muckle_init_order *order = &form->order;

    if (form->no_qkd &&
        (form->urls.count > 0 || order->kme_ca != NULL || order->kme_name != NULL || order->sae_cert != NULL ||
         order->sae_key != NULL || order->sae_id != NULL || order->sae_passphrase_file != NULL))
        return "--no-qkd does not go with the options for a KME and an SAE; drop one or the other";
    return order->wireguard_key != NULL && order->wireguard == NULL ? "--wireguard-key needs --wireguard too" : NULL;
}

static muckle_result ask(struct form *form, const char **answer, const char *question, bool needed, muckle_error *err)
{
    if (*answer != NULL)
        return MUCKLE_OK;
    do
        MUCKLE_TRY(muckle_ask_line(answer, &form->arena, question, NULL, err));
    while (needed && *answer == NULL);
    return MUCKLE_OK;
}

static muckle_result ask_for_kme(struct form *form, muckle_error *err)
{
    struct muckle_init_order *order = &form->order;

    if (form->urls.count == 0) {
        MUCKLE_TRY(ask(form, form->urls.items, "The KME's URL, or 'none' to go without QKD", true, err));
        form->no_qkd = strcasecmp(form->urls.items[0], "none") == 0;
        form->urls.count = !form->no_qkd;
    }
    if (form->no_qkd)
        return MUCKLE_OK;
    MUCKLE_TRY(ask(form, &order->kme_ca, "The file with the KME's CA", true, err));
    MUCKLE_TRY(ask(form, &order->sae_cert, "The file with this SAE's certificate", true, err));
    return ask(form, &order->sae_key, "The file with its private key (empty if it is in that file)", false, err);
}

static muckle_result ask_for_all(struct form *form, muckle_error *err)
{
    struct muckle_init_order *order = &form->order;

    MUCKLE_TRY(ask(form, &order->name, "A name for this node, such as alice", true, err));
    MUCKLE_TRY(
        ask(form, form->addresses.items, "HOST:PORT at which peers call it (empty if it calls them)", false, err));
    form->addresses.count += form->addresses.count == 0 && form->addresses.items[0] != NULL;
    if (!form->no_qkd)
        MUCKLE_TRY(ask_for_kme(form, err));
    if (order->macsec != NULL)
        return MUCKLE_OK;
    return ask(form, &order->wireguard, "The WireGuard interface to key (empty for none)", false, err);
}

static bool is_pem_without_key(const char *path)
{
    MUCKLE_BUFFER file = { 0 };
    struct stat info;

    return stat(path, &info) == 0 && S_ISREG(info.st_mode) &&
           muckle_file_read(&file, "file", path, MUCKLE_CARD_FILE_MAX, MUCKLE_READ_PEM, NULL) == MUCKLE_OK &&
           strstr((const char *)file.data, "-----BEGIN") != NULL &&
           strstr((const char *)file.data, "PRIVATE KEY") == NULL;
}

static muckle_result init(struct form *form, muckle_error *err)
{
    if (missing(form) != NULL && contradiction(form) == NULL && muckle_can_ask()) {
        MUCKLE_TRY(muckle_init_check_place(form->order.config, err));
        MUCKLE_TRY(ask_for_all(form, err));
    }
    const char *wrong = contradiction(form) != NULL ? contradiction(form) : missing(form);
    if (wrong != NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "%s", wrong);
    if (form->order.sae_cert != NULL && muckle_can_ask() && is_pem_without_key(form->order.sae_cert))
        MUCKLE_TRY(ask(form, &form->order.sae_key, "The file with this SAE's private key", true, err));
    form->order.addresses = (struct muckle_texts){ form->addresses.items, form->addresses.count };
    form->order.urls = (struct muckle_texts){ form->urls.items, form->urls.count };
    return muckle_init(&form->order, stdout, err);
}

static int run(const struct muckle_command_line *cmdline)
{
    struct form form = { .order.config = MUCKLE_INSTALLED_CONFIG };
    struct muckle_init_order *order = &form.order;
    const struct muckle_option options[] = {
        { "config", "FILE", "the file to write (default " MUCKLE_INSTALLED_CONFIG ")", .letter = 'c',
          .text = &order->config },
        { "name", "NAME", "this node's name", .text = &order->name },
        { "address", "HOST:PORT",
          "where peers call this node; up to 8 times. The port defaults to " MUCKLE_DEFAULT_PORT
          ". Leave it out behind NAT",
          .words = &form.addresses },
        { "listen", "ADDRESS", "where to listen, if not on that port of every address", .text = &order->listen },
        { "kme", "URL", "the key manager, up to /api/v1/; up to 8 times, for failover", .words = &form.urls },
        { "kme-ca", "FILE", "the CA of its certificate", .text = &order->kme_ca },
        { "kme-name", "NAME", "the name in its certificate, if not the URL's host", .text = &order->kme_name },
        { "sae-cert", "FILE", "this node's TLS certificate for it: PEM, DER or PKCS#12", .text = &order->sae_cert },
        { "sae-key", "FILE", "its private key, unless that file holds it", .text = &order->sae_key },
        { "sae-passphrase-file", "FILE", "holds the passphrase of that key", .text = &order->sae_passphrase_file },
        { "sae-id", "ID", "this node's SAE ID (default: the name in that certificate)", .text = &order->sae_id },
        { "no-qkd", NULL, "go without a key manager", .flag = &form.no_qkd },
        { "wireguard", "INTERFACE", "the interface whose pre-shared keys the daemon sets", .text = &order->wireguard },
        { "wireguard-key", "KEY", "its public key, if it is not up yet", .text = &order->wireguard_key },
        { "macsec", "INTERFACE", "the MACsec interface that the daemon keys for the first peer",
          .text = &order->macsec },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    muckle_result result = init(&form, &err);
    muckle_arena_free(&form.arena);
    return muckle_finish_command(cmdline, result, &err);
}

const struct muckle_command muckle_init_command = {
    .name = "init",
    .run = run,
    .summary = "make a new node: its configuration, keys and card",
    .details = "It writes the keys, NAME.card and copies of the KME's files beside the configuration. For the default "
               "file it also sets the owners for the systemd service, and with --wireguard writes the unit's drop-in. "
               "It overwrites nothing, and leaves nothing behind if it fails. On a terminal it asks for what is "
               "missing. Send the card to your peers, who run 'muckle peer add'.",
};

#include <strings.h>
#include <sys/stat.h>

#include "cli/cli.h"
#include "site/init.h"
#include "site/own_card.h"
#include "sources/source.h"
#include "util/ask.h"
#include "util/file.h"

/* The options that each --network has of its own. */
static const struct {
    const char *name;
    size_t offset;
} kme_options[] = {
    { "kme-protocol", offsetof(struct muckle_init_kme, protocol) },
    { "kme-ca", offsetof(struct muckle_init_kme, ca) },
    { "kme-name", offsetof(struct muckle_init_kme, server_name) },
    { "sae-cert", offsetof(struct muckle_init_kme, sae_cert) },
    { "sae-key", offsetof(struct muckle_init_kme, sae_key) },
    { "sae-passphrase-file", offsetof(struct muckle_init_kme, sae_passphrase_file) },
    { "sae-id", offsetof(struct muckle_init_kme, sae_id) },
};

struct form {
    struct muckle_init_order order;
    struct muckle_words addresses, networks, urls, kme_values[MUCKLE_COUNT(kme_options)];
    bool no_qkd;
    struct muckle_arena arena; /* for answers */
};

static struct muckle_words *values_of(struct form *form, const char *option)
{
    size_t at = 0;

    while (strcmp(kme_options[at].name, option) != 0)
        at++;
    return &form->kme_values[at];
}

/* The word of the command line that a value is part of. */
static int word_of(const struct muckle_command_line *cmdline, const char *value)
{
    int at = 0;

    while (at < cmdline->argc && strchr(cmdline->argv[at], '\0') != strchr(value, '\0'))
        at++;
    return at;
}

/* That of the last --network before the value, or else the first. */
static struct muckle_init_kme *kme_of(struct form *form, const struct muckle_command_line *cmdline, const char *value)
{
    size_t at = 0;

    while (at + 1 < form->networks.count && word_of(cmdline, form->networks.items[at + 1]) < word_of(cmdline, value))
        at++;
    form->order.kme_count += form->order.kme_count == 0;
    return &form->order.kmes[at];
}

static muckle_result sort_by_network(struct form *form, const struct muckle_command_line *cmdline, muckle_error *err)
{
    if ((form->order.kme_count = form->networks.count) > MUCKLE_INIT_KMES_MAX)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "a card has at most %d networks", MUCKLE_INIT_KMES_MAX);
    for (size_t i = 0; i < form->networks.count; i++)
        form->order.kmes[i].network = form->networks.items[i];
    for (size_t i = 0; i < form->urls.count; i++) {
        struct muckle_texts *urls = &kme_of(form, cmdline, form->urls.items[i])->urls;
        if (urls->count++ == 0)
            urls->items = &form->urls.items[i];
    }
    for (size_t option = 0; option < MUCKLE_COUNT(kme_options); option++) {
        const struct muckle_words *values = &form->kme_values[option];
        for (size_t i = 0; i < values->count; i++) {
            const char **member =
                (void *)((char *)kme_of(form, cmdline, values->items[i]) + kme_options[option].offset);
            if (*member != NULL)
                return muckle_fail(
                    err, MUCKLE_ERR_USAGE,
                    "--%s is given twice; for several KMEs, start the options of each with --network NAME",
                    kme_options[option].name);
            *member = values->items[i];
        }
    }
    return MUCKLE_OK;
}

static muckle_result check_complete(const struct form *form, muckle_error *err)
{
    const struct muckle_init_order *order = &form->order;

    if (order->name == NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--name NAME is missing");
    if (!form->no_qkd && order->kme_count <= 1 && order->kmes->urls.count == 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--kme URL is missing; to use no QKD, give --no-qkd");
    for (const struct muckle_init_kme *kme = order->kmes; kme < order->kmes + order->kme_count; kme++) {
        const char *option = kme->urls.count == 0    ? "--kme URL"
                             : kme->ca == NULL       ? "--kme-ca FILE"
                             : kme->sae_cert == NULL ? "--sae-cert FILE"
                                                     : NULL;
        if (option != NULL)
            return muckle_fail(err, MUCKLE_ERR_USAGE, "%s is missing%s%.80s", option,
                               order->kme_count > 1 ? " after --network " : "",
                               order->kme_count > 1 ? kme->network : "");
    }
    return MUCKLE_OK;
}

static muckle_result check_consistent(const struct form *form, muckle_error *err)
{
    const struct muckle_init_order *order = &form->order;
    int source;

    if (form->no_qkd && order->kme_count > 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           "--no-qkd does not go with the options for a KME and an SAE; remove either it or them");
    if (order->wireguard_key != NULL && order->wireguard == NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--wireguard-key needs --wireguard too");
    for (const struct muckle_init_kme *kme = order->kmes; kme < order->kmes + order->kme_count; kme++)
        if (kme->protocol != NULL && muckle_parse_choice(&source, muckle_source_names, kme->protocol, err) != MUCKLE_OK)
            return muckle_fail_in(err, MUCKLE_ERR_USAGE, "--kme-protocol");
    return MUCKLE_OK;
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
    struct muckle_init_kme *kme = form->order.kmes;

    if (kme->urls.count == 0) {
        MUCKLE_TRY(ask(form, form->urls.items, "The URL of the key manager (KME), or 'none' to use no QKD", true, err));
        if ((form->no_qkd = strcasecmp(form->urls.items[0], "none") == 0))
            return MUCKLE_OK;
        kme->urls = (struct muckle_texts){ form->urls.items, 1 };
        form->order.kme_count = 1;
    }
    MUCKLE_TRY(ask(form, &kme->ca, "The file with the KME's CA", true, err));
    MUCKLE_TRY(ask(form, &kme->sae_cert, "The file with this node's client certificate for the KME (SAE certificate)",
                   true, err));
    return ask(form, &kme->sae_key, "The file with its private key (empty if it is in that file)", false, err);
}

static muckle_result ask_for_all(struct form *form, muckle_error *err)
{
    struct muckle_init_order *order = &form->order;

    MUCKLE_TRY(ask(form, &order->name, "A name for this node, such as alice", true, err));
    MUCKLE_TRY(
        ask(form, form->addresses.items, "HOST:PORT at which peers connect to it (empty behind NAT)", false, err));
    form->addresses.count += form->addresses.count == 0 && form->addresses.items[0] != NULL;
    if (!form->no_qkd && order->kme_count <= 1)
        MUCKLE_TRY(ask_for_kme(form, err));
    if (order->macsec != NULL)
        return MUCKLE_OK;
    return ask(form, &order->wireguard, "The WireGuard interface that gets the keys (empty for none)", false, err);
}

/* It comes last and needs no answer, so a script that types only the other answers works too. */
static muckle_result ask_for_kme_name(struct form *form, muckle_error *err)
{
    muckle_result result = ask(form, &form->order.kmes->server_name,
                               "The name in the KME's certificate (empty if it is the URL's host)", false, err);

    return feof(stdin) ? MUCKLE_OK : result;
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

static muckle_result init(struct form *form, const struct muckle_command_line *cmdline, muckle_error *err)
{
    struct muckle_init_kme *kme = form->order.kmes;

    MUCKLE_TRY(sort_by_network(form, cmdline, err));
    MUCKLE_TRY(check_consistent(form, err));
    bool asks = check_complete(form, NULL) != MUCKLE_OK && muckle_can_ask();
    if (asks) {
        MUCKLE_TRY(muckle_init_check_place(form->order.config, err));
        MUCKLE_TRY(ask_for_all(form, err));
        MUCKLE_TRY(check_consistent(form, err));
    }
    MUCKLE_TRY(check_complete(form, err));
    if (form->order.kme_count == 1 && muckle_can_ask() && is_pem_without_key(kme->sae_cert))
        MUCKLE_TRY(ask(form, &kme->sae_key, "The file with that certificate's private key", true, err));
    if (asks && form->order.kme_count == 1)
        MUCKLE_TRY(ask_for_kme_name(form, err));
    form->order.addresses = (struct muckle_texts){ form->addresses.items, form->addresses.count };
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
          "the address at which peers connect to this node; up to 8 times. The port defaults to " MUCKLE_DEFAULT_PORT
          ". Leave it out behind NAT",
          .words = &form.addresses },
        { "listen", "ADDRESS", "where to listen (default: the port of --address, on every address of this machine)",
          .text = &order->listen },
        { "network", "NAME",
          "the name of a QKD network, for a node that is in several. The --kme and --sae options that follow it belong "
          "to that network. Use the same names as the peers",
          .words = &form.networks },
        { "kme", "URL",
          "the URL of the key manager (KME), such as https://kme.example:443, without /api/v1/. Give it up to 8 times, "
          "for failover",
          .words = &form.urls },
        { "kme-protocol", "NAME", "the KME's protocol: etsi014 (default) or skip",
          .words = values_of(&form, "kme-protocol") },
        { "kme-ca", "FILE", "the CA that issued the KME's certificate", .words = values_of(&form, "kme-ca") },
        { "kme-name", "NAME", "the name in the KME's certificate, if not the URL's host",
          .words = values_of(&form, "kme-name") },
        { "sae-cert", "FILE", "this node's TLS client certificate for the KME: PEM, DER or PKCS#12",
          .words = values_of(&form, "sae-cert") },
        { "sae-key", "FILE", "the private key of --sae-cert, if it is in a separate file",
          .words = values_of(&form, "sae-key") },
        { "sae-passphrase-file", "FILE", "a file with the passphrase of that private key",
          .words = values_of(&form, "sae-passphrase-file") },
        { "sae-id", "ID", "this node's SAE ID (default: the common name in --sae-cert)",
          .words = values_of(&form, "sae-id") },
        { "no-qkd", NULL, "use no QKD, and no key manager", .flag = &form.no_qkd },
        { "wireguard", "INTERFACE", "the interface whose pre-shared keys the daemon sets", .text = &order->wireguard },
        { "wireguard-key", "KEY", "that interface's public key, if the interface is not up yet",
          .text = &order->wireguard_key },
        { "macsec", "INTERFACE", "the MACsec interface that gets the keys of the first peer", .text = &order->macsec },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    muckle_result result = init(&form, cmdline, &err);
    muckle_arena_free(&form.arena);
    return muckle_finish_command(cmdline, result, &err);
}

const struct muckle_command muckle_init_command = {
    .name = "init",
    .run = run,
    .summary = "make a new node: its configuration, keys and card",
    .details =
        "It writes the keys, NAME.card and copies of the KME's files beside the configuration. If the configuration is "
        "the default file, it also lets the systemd service read these files, and with --wireguard it writes a drop-in "
        "file that lets the service set WireGuard's keys. It overwrites nothing, and leaves nothing behind if it "
        "fails. On a terminal it asks for what is missing. The card is a public file with this node's name, addresses "
        "and certificate. Send it to your peers, who run 'muckle peer add'.",
};

/* muckle qkd: asks a key manager for its status or a key, for diagnosis. */
#include <inttypes.h>
#include <stdio.h>
#include <strings.h>

#include "base/text.h"
#include "cli/cli.h"
#include "config/load.h"
#include "qkd/client.h"

struct probe {
    const char *file, *peer, *peer_sae, *key_id, *kme_name, *protocol;
    struct muckle_kme_settings kme; /* from the options */
    struct muckle_words urls, ca, pin;
    bool use_get, show_key;
};

static const struct muckle_command status_command, get_command;

static void print_text(const char *name, const char *text)
{
    if (text[0] != '\0')
        printf("%s: %s\n", name, text);
}

static void print_count(const char *name, int64_t count)
{
    if (count != -1)
        printf("%s: %" PRId64 "\n", name, count);
}

static muckle_result show_status(muckle_qkd *qkd, const char *peer_sae, muckle_error *err)
{
    struct muckle_qkd_report report;
    struct muckle_qkd_query query = { .call = MUCKLE_QKD_STATUS, .peer = peer_sae, .report = &report };
    const muckle_qkd_status *status = &report.status;

    MUCKLE_TRY(muckle_qkd_run_query(qkd, &query, err));
    print_text("source_KME_ID", status->source_kme_id);
    print_text("target_KME_ID", status->target_kme_id);
    print_text("master_SAE_ID", status->master_sae_id);
    print_text("slave_SAE_ID", status->slave_sae_id);
    print_count("key_size", status->key_size);
    print_count("stored_key_count", status->stored_key_count);
    print_count("max_key_count", status->max_key_count);
    print_count("max_key_per_request", status->max_key_per_request);
    print_count("max_key_size", status->max_key_size);
    print_count("min_key_size", status->min_key_size);
    print_count("max_SAE_ID_count", status->max_sae_id_count);
    print_text("obstacle", report.obstacle);
    return MUCKLE_OK;
}

static muckle_result show_key(muckle_qkd *qkd, const struct probe *probe, muckle_error *err)
{
    MUCKLE_DEFER(muckle_source_key_wipe) struct muckle_source_key key = { 0 };
    const struct muckle_qkd_protocol *protocol = muckle_sources[probe->kme.protocol];
    char hex[2 * MUCKLE_QKD_KEY_LEN + 1] = "";

    if (probe->key_id != NULL && !protocol->is_id(muckle_text(probe->key_id)))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--key-id takes %s", protocol->id_form);
    snprintf(key.id, sizeof key.id, "%s", probe->key_id != NULL ? probe->key_id : "");
    struct muckle_qkd_query query = muckle_source_key_query(&key, probe->peer_sae);
    MUCKLE_TRY(muckle_qkd_run_query(qkd, &query, err));
    if (probe->show_key)
        muckle_hex(hex, MUCKLE_ARRAY(key.bytes));
    printf("%s%s%s\n", key.id, probe->show_key ? " " : "", hex);
    muckle_wipe(hex, sizeof hex);
    return MUCKLE_OK;
}

static muckle_result ask(const struct muckle_command_line *cmdline, const struct probe *probe,
                         const struct muckle_settings *settings, muckle_error *err)
{
    muckle_qkd *qkd;

    MUCKLE_TRY(muckle_load_qkd(&qkd, settings, &probe->kme, err));
    muckle_result result =
        cmdline->command == &status_command ? show_status(qkd, probe->peer_sae, err) : show_key(qkd, probe, err);
    muckle_qkd_free(qkd);
    return result;
}

static muckle_result ask_by_options(const struct muckle_command_line *cmdline, struct probe *probe, muckle_error *err)
{
    probe->kme.urls = (struct muckle_texts){ probe->urls.items, probe->urls.count };
    probe->kme.url = probe->urls.items[0];
    probe->kme.ca = (struct muckle_texts){ probe->ca.items, probe->ca.count };
    probe->kme.pin = (struct muckle_texts){ probe->pin.items, probe->pin.count };
    probe->kme.method = probe->use_get ? MUCKLE_KME_GET : MUCKLE_KME_POST;
    probe->kme.connections = 1;
    if (probe->kme.timeout == 0)
        probe->kme.timeout = MUCKLE_QKD_TIMEOUT_DEFAULT_MS;
    return ask(cmdline, probe, &(struct muckle_settings){ .ini.path = "" }, err);
}

static muckle_result ask_by_file(const struct muckle_command_line *cmdline, struct probe probe, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    const struct muckle_peer_settings *peer;
    uint64_t timeout = probe.kme.timeout;

    MUCKLE_TRY(muckle_settings_read(&settings, probe.file, err));
    MUCKLE_TRY(muckle_settings_need_peer(settings, probe.peer, &peer, err));
    if (peer->network_count == 0)
        return muckle_ini_fail(&settings->ini, &peer->head, "qkd", err,
                               "peer '%s' has qkd = off, and so no key manager; name another peer", peer->head.name);
    int index = probe.kme_name != NULL ? muckle_peer_network(peer, probe.kme_name) : peer->network_count == 1 ? 0 : -1;
    if (index < 0) {
        char names[MUCKLE_NETWORKS_MAX * (MUCKLE_NAME_MAX + 2)] = "";
        for (size_t i = 0; i < peer->network_count; i++)
            muckle_list_add(names, sizeof names, peer->networks[i].kme->head.name);
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           names[0] != '\0' ? "give --kme with one of the KMEs of '%s': %s"
                                            : "the KME of '%s' has no name; remove --kme%s",
                           peer->head.name, names);
    }
    probe.peer_sae = peer->networks[index].sae_id;
    probe.kme = *peer->networks[index].kme;
    if (timeout != 0)
        probe.kme.timeout = timeout;
    return ask(cmdline, &probe, settings, err);
}

/* What is wrong with this mix of options, or NULL. */
static const char *wrong_mix(const struct probe *probe)
{
    const struct muckle_kme_settings *kme = &probe->kme;
    bool for_key = kme->key != NULL || kme->passphrase_file != NULL;
    bool direct = probe->urls.count > 0 || probe->peer_sae != NULL || probe->ca.count > 0 || probe->pin.count > 0 ||
                  kme->server_name != NULL || kme->certificate != NULL || for_key || probe->use_get ||
                  kme->insecure_http || probe->protocol != NULL;

    if (probe->key_id != NULL && !muckle_is_name(muckle_text(probe->key_id), MUCKLE_QKD_ID_MAX))
        return "--key-id takes a UUID, or hex digits in SKIP";
    if (probe->file != NULL && direct)
        return "with -c, the file says how to reach the key manager; remove -c, or the other options for the key "
               "manager";
    if (probe->file != NULL)
        return probe->peer == NULL ? "PEER is missing" : NULL;
    if (probe->urls.count == 0 || probe->peer_sae == NULL || probe->peer != NULL || probe->kme_name != NULL)
        return "give either --url URL --peer-sae ID, or -c FILE PEER";
    return for_key && kme->certificate == NULL ? "--cert FILE is missing" : NULL;
}

static int run_probe(const struct muckle_command_line *cmdline)
{
    struct probe probe = { 0 };
    struct muckle_kme_settings *kme = &probe.kme;
    const struct muckle_option options[] = {
        { "config", "FILE", "take the key manager and SAE ID of PEER from this file", .letter = 'c',
          .text = &probe.file },
        { NULL, "PEER", "a peer in that file", .text = &probe.peer },
        { "kme", "NAME", "one of that peer's KMEs, if it has several", .text = &probe.kme_name },
        { "protocol", "NAME", "etsi014 (the default) or skip", .text = &probe.protocol },
        { "url", "URL", "the key manager's URL, without /api/v1/ and what follows; repeat it for failover",
          .words = &probe.urls },
        { "peer-sae", "ID", "the SAE ID of the other end, or its system ID in SKIP", .text = &probe.peer_sae },
        { "ca", "FILE", "the CA that issued the key manager's certificate", .words = &probe.ca },
        { "pin", "PIN", "trust only this key manager: a file with its certificate or public key, or sha256//BASE64",
          .words = &probe.pin },
        { "server-name", "NAME", "the name in the key manager's certificate, if not the URL's host",
          .text = &kme->server_name },
        { "cert", "FILE", "our TLS certificate: PEM, DER or PKCS#12", .text = &kme->certificate },
        { "key", "FILE", "the private key of --cert, if it is in a separate file", .text = &kme->key },
        { "passphrase-file", "FILE", "a file with the passphrase of that private key", .text = &kme->passphrase_file },
        { "timeout", "SECONDS", "the time limit in seconds, with all retries (default 5)", .number = &kme->timeout,
          .quantity = MUCKLE_DURATION, .min = 1, .max = MUCKLE_HOUR },
        { "insecure-http", NULL, "allow an http:// URL, only on loopback", .flag = &kme->insecure_http },
        /* The last three are for 'get' alone. */
        { "use-get", NULL, "ask by GET, not POST", .flag = &probe.use_get },
        { "key-id", "ID", "fetch the key that the other end drew, not a new one", .text = &probe.key_id },
        { "show-key", NULL, "print the key in hex, after its ID", .flag = &probe.show_key },
    };
    muckle_error err;
    int status;

    if (!muckle_parse_options(cmdline, options, MUCKLE_COUNT(options) - (cmdline->command == &get_command ? 0 : 3),
                              &status))
        return status;
    const char *wrong = wrong_mix(&probe);
    if (wrong != NULL)
        return muckle_usage_error(cmdline, "%s", wrong);
    while (probe.protocol != NULL && strcasecmp(probe.protocol, muckle_source_names[kme->protocol]) != 0)
        if (muckle_source_names[++kme->protocol] == NULL)
            return muckle_usage_error(cmdline, "--protocol takes etsi014 or skip");
    muckle_result result =
        probe.file != NULL ? ask_by_file(cmdline, probe, &err) : ask_by_options(cmdline, &probe, &err);
    return result == MUCKLE_ERR_USAGE ? muckle_usage_error(cmdline, "%s", err.text) : muckle_finish(result, &err);
}

static const struct muckle_command status_command = {
    .name = "status",
    .run = run_probe,
    .summary = "show the key manager's stock of keys for a peer",
    .details = "Give either --url and --peer-sae, or -c FILE PEER. This uses up no key.",
};

static const struct muckle_command get_command = {
    .name = "get",
    .run = run_probe,
    .summary = "draw a new key, or fetch one by its ID",
    .details = "Give either --url and --peer-sae, or -c FILE PEER. Prints the key's ID. The key manager gives each key "
               "only once, so this command uses one key.",
};

static int run(const struct muckle_command_line *cmdline)
{
    static const struct muckle_command *const commands[] = { &status_command, &get_command };

    return muckle_dispatch(cmdline, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_qkd_command = {
    .name = "qkd",
    .run = run,
    .summary = "test a key manager over ETSI GS QKD 014 or SKIP",
};

/* muckle check --live: asks the KMEs for their status, probes the peers, and hears a running daemon. */
#include "site/checkup.h"

#include <inttypes.h>

#include "base/text.h"
#include "config/load.h"
#include "qkd/client.h"
#include "site/probe.h"
#include "site/running.h"

/* A client for each URL, so that failover hides none that is wrong. */
struct kme_clients {
    muckle_qkd *at[MUCKLE_QKD_URLS_MAX];
    bool opened;
};

struct live {
    struct muckle_checkup *c;
    struct kme_clients kmes[MUCKLE_NODE_KMES_MAX];
    json_t *status;                          /* of the daemon, if it runs */
    const struct muckle_peer_settings *only; /* NULL for all peers */
    bool spends_key;
};

/* Of several ways to one place, one that fails is a warning while another works. */
static void report_ways(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                        const muckle_error *failures, size_t count, bool one_works)
{
    for (size_t i = 0; i < count; i++) {
        if (one_works)
            muckle_checkup_warn(c, head, setting, "%s", failures[i].text);
        else
            muckle_checkup_fault(c, head, setting, "%s", failures[i].text);
    }
}

static void open_clients(struct live *live, struct kme_clients *clients, const struct muckle_kme_settings *kme)
{
    struct muckle_kme_settings one = *kme;
    muckle_error err;

    clients->opened = true;
    one.urls.count = 0;
    for (size_t i = 0; i < kme->urls.count; i++) {
        one.url = kme->urls.items[i];
        if (muckle_load_qkd(&clients->at[i], live->c->settings, &one, &err) != MUCKLE_OK)
            muckle_checkup_fault(live->c, NULL, NULL, "%s", err.text);
    }
}

/* KMEs fill the status in loosely, and some swap the two IDs. */
static void judge_status(struct muckle_checkup *c, const struct muckle_peer_settings *peer,
                         const struct muckle_network_settings *network, const struct muckle_qkd_report *report)
{
    const muckle_qkd_status *status = &report->status;
    const struct muckle_kme_settings *kme = network->kme;
    bool swapped =
        strcmp(status->master_sae_id, network->sae_id) == 0 && strcmp(status->slave_sae_id, network->sae_id) != 0;
    const char *own = swapped ? status->slave_sae_id : status->master_sae_id;
    const char *far = swapped ? status->master_sae_id : status->slave_sae_id;

    if (own[0] != '\0' && strcmp(own, kme->sae_id) != 0)
        muckle_checkup_fault(
            c, &kme->head, "sae_id",
            "the KME knows this node as SAE '%s', and not as '%s'; set that 'sae_id' here, and at each "
            "peer for this node",
            own, kme->sae_id);
    if (far[0] != '\0' && strcmp(far, network->sae_id) != 0)
        muckle_checkup_fault(c, &peer->head, "sae_id", "asked for SAE '%s', the KME answers for '%s'; check 'sae_id'",
                             network->sae_id, far);
    if (report->maker == MUCKLE_QKD_OURS_WITHOUT_QKD && strcmp(kme->kind, MUCKLE_KIND_QKD) == 0)
        muckle_checkup_fault(c, &kme->head, "url", "the KME " MUCKLE_WITHOUT_QKD_TEXT);
    if (report->obstacle[0] != '\0')
        muckle_checkup_warn(c, &peer->head, NULL, "the KME has no key in stock for SAE '%s': %s", network->sae_id,
                            report->obstacle);
    else if (status->stored_key_count == 0)
        muckle_checkup_warn(c, &peer->head, NULL, "the KME has no key in stock for SAE '%s'; check the QKD link",
                            network->sae_id);
    fprintf(c->report, "live: the KME%s%s answers for %s", peer->network_count > 1 ? " " : "",
            peer->network_count > 1 ? kme->head.name : "", peer->head.name);
    if (status->stored_key_count >= 0)
        fprintf(c->report, ", with %" PRId64 " keys in stock", status->stored_key_count);
    fputc('\n', c->report);
}

/* Gives a client that works for this peer, or NULL. */
static muckle_qkd *try_kme(struct live *live, const struct muckle_peer_settings *peer,
                           const struct muckle_network_settings *network)
{
    const struct muckle_kme_settings *kme = network->kme;
    struct kme_clients *clients = &live->kmes[kme - live->c->settings->kmes];
    muckle_error failures[MUCKLE_QKD_URLS_MAX];
    size_t failed = 0;
    muckle_qkd *working = NULL;

    if (!clients->opened)
        open_clients(live, clients, kme);
    for (size_t i = 0; i < kme->urls.count; i++) {
        struct muckle_qkd_report report;
        struct muckle_qkd_query query = { .call = MUCKLE_QKD_STATUS, .peer = network->sae_id, .report = &report };
        if (clients->at[i] == NULL)
            continue;
        muckle_result result = muckle_qkd_run_query(clients->at[i], &query, &failures[failed]);
        if (result == MUCKLE_OK && working == NULL) {
            judge_status(live->c, peer, network, &report);
            working = clients->at[i];
        } else if (result == MUCKLE_ERR_IO || result == MUCKLE_ERR_TIMEOUT || result == MUCKLE_ERR_UNTRUSTED) {
            /* Every other peer would wait for the same. */
            muckle_qkd_free(clients->at[i]);
            clients->at[i] = NULL;
            failed++;
        } else if (result != MUCKLE_OK) {
            muckle_error_prefix(&failures[failed++], "for peer '%s', whose sae_id is '%s'", peer->head.name,
                                network->sae_id);
        }
    }
    report_ways(live->c, &kme->head, "url", failures, failed, working != NULL);
    return working;
}

static void try_addresses(struct live *live, const struct muckle_peer_settings *peer, muckle_qkd *const *qkd)
{
    muckle_error failures[MUCKLE_PEER_ADDRESSES_MAX];
    size_t failed = 0;

    for (size_t i = 0; i < peer->addresses.count; i++) {
        const struct muckle_address *address = &peer->addresses.items[i];
        const char *found;
        muckle_result result = muckle_probe(&found, live->c->settings, peer, address, qkd, &failures[failed]);
        if (result == MUCKLE_OK)
            fprintf(live->c->report, "live: %s answers at %s: %s\n", peer->head.name, muckle_address_text(address).text,
                    found);
        else
            muckle_error_prefix(&failures[failed++], "peer '%s' at %s", peer->head.name,
                                muckle_address_text(address).text);
    }
    report_ways(live->c, &peer->head, "address", failures, failed, failed < peer->addresses.count);
}

/* Only the daemon has a link with the bridge. A link stays up for a while after its path has broken. */
static void hear_of_path(struct live *live, const struct muckle_peer_settings *peer, const json_t *entry)
{
    const json_t *network = json_array_get(json_object_get(entry, "networks"), 0);
    const char *reason = json_string_value(json_object_get(network, "reason"));

    if (reason == NULL)
        fprintf(live->c->report, "live: the daemon gets its keys for %s through the bridge %s\n", peer->head.name,
                peer->via_name);
    else
        muckle_checkup_fault(live->c, &peer->head, "via", "the path to '%s' does not work: %s", peer->head.name,
                             reason);
}

static void hear_daemon(struct live *live, const struct muckle_peer_settings *peer)
{
    const json_t *peers = json_object_get(live->status, "peers");

    for (size_t i = 0; i < json_array_size(peers); i++) {
        const json_t *entry = json_array_get(peers, i);
        const char *reason = json_string_value(json_object_get(entry, "reason"));
        if (!muckle_same_text(json_string_value(json_object_get(entry, "name")), peer->head.name))
            continue;
        if (reason == NULL)
            fprintf(live->c->report, "live: the daemon's link to %s is up\n", peer->head.name);
        else
            muckle_checkup_fault(live->c, &peer->head, NULL, "the daemon's link to '%s' is down: %s", peer->head.name,
                                 reason);
        if (reason == NULL && peer->via_name != NULL)
            hear_of_path(live, peer, entry);
        return;
    }
    muckle_checkup_fault(live->c, &peer->head, NULL, "the running daemon does not know '%s'; run 'muckle reload'",
                         peer->head.name);
}

static void try_peer(struct live *live, const struct muckle_peer_settings *peer)
{
    muckle_qkd *clients[MUCKLE_NETWORKS_MAX] = { NULL };
    bool has_keys = peer->qkd != MUCKLE_OFF && peer->via_name == NULL;
    size_t working = 0;

    for (size_t i = 0; has_keys && i < peer->network_count; i++)
        working += (clients[i] = try_kme(live, peer, &peer->networks[i])) != NULL;
    if (peer->via != NULL && live->only != NULL)
        try_kme(live, peer->via, peer->networks);
    try_addresses(live, peer, live->spends_key && has_keys && working == peer->network_count ? clients : NULL);
    if (live->status != NULL)
        hear_daemon(live, peer);
    else if (peer->addresses.count == 0)
        fprintf(live->c->report, "live: %s connects to us, so it was not tried\n", peer->head.name);
}

void muckle_checkup_live(struct muckle_checkup *c, const struct muckle_peer_settings *peer, bool spends_key)
{
    const struct muckle_settings *s = c->settings;
    struct live live = { .c = c, .only = peer, .spends_key = spends_key };
    muckle_error err;

    if (muckle_ask_if_running(&live.status, s->ini.path, "status\n", &err) != MUCKLE_OK)
        muckle_checkup_fault(c, NULL, NULL, "%s", err.text);
    else if (live.status == NULL)
        fprintf(c->report, "live: the daemon is not running\n");
    for (size_t i = 0; i < s->peer_count; i++)
        if (peer == NULL || peer == &s->peers[i])
            try_peer(&live, &s->peers[i]);
    for (size_t i = 0; i < s->kme_count; i++) {
        if (!live.kmes[i].opened && peer == NULL)
            muckle_checkup_warn(c, &s->kmes[i].head, NULL, "this KME was not tried, since no peer uses it");
        for (size_t k = 0; k < MUCKLE_QKD_URLS_MAX; k++)
            muckle_qkd_free(live.kmes[i].at[k]);
    }
    json_decref(live.status);
}

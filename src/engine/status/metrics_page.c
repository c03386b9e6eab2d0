/* The status, in Prometheus's text format. */
#include "engine/status/metrics.h"

#include <stdlib.h>
#include <string.h>

#include "engine/daemon.h"
#include "engine/status/status.h"

#define DEPTH_MAX 4

/* `path` leads through the status. Each array on the way gives a sample for each item, with the labels below. */
static const struct family {
    const char *name, *path[DEPTH_MAX], *help;
    const char *one; /* for a text: the one that counts as 1, where the others are 0 */
} families[] = {
    /* clang-format off */
    { "healthy", { "healthy" },
      .help = "Whether peers, ports, QKD links and the key service are all healthy." },
    { "reload_failed", { "reload_failed" }, .help = "Whether the last reload was refused." },
    { "peer_up", { "peers", "state" }, .one = "up",
      .help = "Whether the link is up, and the outputs of both ends hold its latest key." },
    { "peer_stages_total", { "peers", "stages" }, .help = "Rekeys that succeeded at both ends." },
    { "peer_failures_total", { "peers", "failures" }, .help = "Failed rekeys, failed connections and lost links." },
    { "peer_lapses_total", { "peers", "lapses" }, .help = "Times that something else changed an output." },
    { "peer_duplicate", { "peers", "duplicate" }, .help = "Whether two machines run as this peer." },
    { "peer_key_age_seconds", { "peers", "key_age" }, .help = "The age of the installed key." },
    { "peer_max_key_age_seconds", { "peers", "max_key_age" }, .help = "The age at which the key is withdrawn." },
    { "peer_key_source", { "peers", "sources" }, .help = "The sources that went into the installed key." },
    { "peer_certificate_expiry_timestamp_seconds", { "peers", "certificate_expires" },
      .help = "When the peer's chain expires." },
    { "peer_kme_stock_keys", { "peers", "kme_stock" }, .help = "The keys that the key manager last said it had." },
    { "peer_kme_up", { "peers", "networks", "state" }, .one = "up",
      .help = "Whether this key manager last gave what was asked of it for the peer." },
    { "kme_reachable", { "kmes", "reachable" }, .help = "Whether the key manager answered its last request." },
    { "kme_shortage", { "kmes", "shortage" }, .help = "Whether it makes fewer keys than are used." },
    { "kme_peers_without_keys", { "kmes", "peers_without_keys" }, .help = "Peers for which it fails." },
    { "kme_drawn_total", { "kmes", "drawn" }, .help = "New keys that it gave." },
    { "kme_fetched_total", { "kmes", "fetched" }, .help = "Keys that it gave by their IDs." },
    { "kme_failures_total", { "kmes", "failures" }, .help = "Requests to it that failed." },
    { "kme_late_stages_total", { "kmes", "late_stages" }, .help = "Stages that found its stock empty." },
    { "output_keyed", { "peers", "outputs", "holds" }, .one = "key", .help = "Whether the output holds our key." },
    { "output_fence_open", { "peers", "outputs", "fence" }, .one = "open",
      .help = "Whether the kernel holds a lease on the tunnel." },
    { "output_fence_off", { "peers", "outputs", "fence" }, .one = "off", .help = "Whether it has fence = no." },
    { "output_verified", { "peers", "outputs", "verified" }, .help = "Whether the output can be read back." },
    { "output_key_age_seconds", { "peers", "outputs", "key_age" }, .help = "The age of the key that it holds." },
    { "expiry_timestamp_seconds", { "expiries", "expires" }, .help = "When something that the node relies on expires." },
    { "forwarded_open", { "forwarded", "open" }, .help = "Forwarded connections that are open." },
    { "forwarded_total", { "forwarded", "total" }, .help = "Forwarded connections." },
    { "forwarded_failures_total", { "forwarded", "failures" }, .help = "Forwarded connections that were refused or cut." },
    { "strangers_open", { "strangers", "open" }, .help = "Connections that are not yet authenticated." },
    { "stranger_failures_total", { "strangers", "failures" }, .help = "Incoming handshakes that failed." },
    { "stranger_kme_requests_total", { "strangers", "kme_requests" },
      .help = "Requests to the KME for handshakes that were not yet authenticated." },
    { "key_service_connections", { "key_service", "connections" }, .help = "Connections to the key service, authenticated or not." },
    { "key_service_turned_away_total", { "key_service", "turned_away" }, .help = "Clients that were refused because they are not a known SAE." },
    { "key_service_waiting_keys", { "key_service", "waiting" }, .help = "Keys that wait to be fetched." },
    { "key_service_expired_total", { "key_service", "expired" },
      .help = "Keys that were wiped because nobody fetched them within key_lifetime." },
    { "key_service_abandoned_total", { "key_service", "abandoned" }, .help = "Requests for new keys whose client left before the reply." },
    { "key_service_lost_replies_total", { "key_service", "lost_replies" },
      .help = "Replies with keys that are known not to have arrived." },
    { "key_service_wasted_qkd_keys_total", { "key_service", "wasted_qkd_keys" },
      .help = "QKD keys that were drawn for a request that then failed." },
    { "sae_drawn_total", { "key_service", "saes", "drawn" }, .help = "New keys that the SAE got." },
    { "sae_fetched_total", { "key_service", "saes", "fetched" }, .help = "Keys that it got by their IDs." },
    { "sae_refused_total", { "key_service", "saes", "refused" }, .help = "Its requests that were refused." },
    { "sae_waiting_keys", { "key_service", "saes", "waiting" }, .help = "Keys that wait for it by name." },
    { "sae_tls_classical", { "key_service", "saes", "tls" }, .one = "classical",
      .help = "Whether its latest connection had neither ML-KEM nor a PSK." },
    { "far_sae_ready", { "key_service", "far_saes", "ready" },
      .help = "Whether keys can be drawn for an SAE at a peer." },
    { "far_sae_keys_derived", { "key_service", "far_saes", "kind" }, .one = "derived",
      .help = "Whether they are derived from the stage alone, with no QKD key of their own." },
    { "far_sae_key_source", { "key_service", "far_saes", "sources" }, .help = "The sources that go into them." },
    { "far_sae_waiting_keys", { "key_service", "far_saes", "waiting" },
      .help = "Keys that it drew, and that wait here." },
    /* clang-format on */
};

/* With no `member`, the item is itself the label's text, and its sample is 1. */
static const struct {
    const char *array, *label, *member;
} labels[] = {
    { "peers", "peer", "name" },    { "sources", "source", NULL },    { "outputs", "output", "kind" },
    { "expiries", "what", "what" }, { "expiries", "where", "where" }, { "saes", "sae", "name" },
    { "far_saes", "sae", "name" },  { "far_saes", "peer", "peer" },   { "kmes", "kme", "name" },
    { "networks", "kme", "name" },
};

struct walk {
    FILE *out;
    const struct family *family;
    const json_t *items[DEPTH_MAX]; /* the item that we are in, at each step of the path that is an array */
};

static void print_text(FILE *out, const char *text)
{
    for (; text != NULL && *text != '\0'; text++) {
        if (strchr("\\\"\n", *text) != NULL)
            putc('\\', out);
        putc(*text == '\n' ? 'n' : *text, out);
    }
}

static void print_labels(const struct walk *walk)
{
    const char *before = "{";

    for (size_t depth = 0; depth < DEPTH_MAX; depth++) {
        const json_t *item = walk->items[depth];
        for (size_t i = 0; item != NULL && i < MUCKLE_COUNT(labels); i++) {
            if (strcmp(labels[i].array, walk->family->path[depth]) != 0)
                continue;
            fprintf(walk->out, "%s%s=\"", before, labels[i].label);
            print_text(walk->out,
                       json_string_value(labels[i].member != NULL ? json_object_get(item, labels[i].member) : item));
            before = "\",";
        }
    }
    if (before[0] != '{')
        fputs("\"}", walk->out);
}

static double number_of(const struct family *family, const json_t *value)
{
    if (json_is_string(value))
        return family->one == NULL || strcmp(json_string_value(value), family->one) == 0;
    return json_is_boolean(value) ? json_is_true(value) : json_number_value(value);
}

static void descend(struct walk *walk, const json_t *value, size_t depth)
{
    if (value == NULL || json_is_null(value))
        return;
    if (depth == DEPTH_MAX || walk->family->path[depth] == NULL) {
        fprintf(walk->out, "muckle_%s", walk->family->name);
        print_labels(walk);
        fprintf(walk->out, " %.15g\n", number_of(walk->family, value));
        return;
    }
    const json_t *inner = json_object_get(value, walk->family->path[depth]);
    if (!json_is_array(inner))
        descend(walk, inner, depth + 1);
    for (size_t i = 0; i < json_array_size(inner); i++)
        descend(walk, walk->items[depth] = json_array_get(inner, i), depth + 1);
}

/* A family's samples must stand together, but the peers come one at a time. */
struct part {
    FILE *out;
    char *text;
    size_t len;
};

/* Takes over `status`, which may be NULL. */
static bool add_samples(const struct part *parts, json_t *status)
{
    for (size_t i = 0; i < MUCKLE_COUNT(families); i++)
        descend(&(struct walk){ .out = parts[i].out, .family = &families[i] }, status, 0);
    json_decref(status);
    return status != NULL;
}

bool muckle_metrics_print(FILE *out, const struct muckle_daemon *daemon)
{
    const struct muckle_node *node = daemon->node;
    struct part parts[MUCKLE_COUNT(families)] = { 0 };
    bool good = true;

    for (size_t i = 0; i < MUCKLE_COUNT(families); i++)
        good &= (parts[i].out = open_memstream(&parts[i].text, &parts[i].len)) != NULL;
    good = good && add_samples(parts, muckle_status_of(daemon));
    for (size_t i = 0; good && i < node->setup->settings->peer_count; i++)
        good = add_samples(parts, json_pack("{s[o]}", "peers", muckle_status_of_peer(node->remotes[i])));
    for (size_t i = 0; i < MUCKLE_COUNT(families); i++) {
        const struct family *family = &families[i];
        good &= parts[i].out != NULL && !ferror(parts[i].out);
        good &= parts[i].out != NULL && fclose(parts[i].out) == 0;
        good = good &&
               fprintf(out, "# HELP muckle_%s %s\n# TYPE muckle_%s %s\n%s", family->name, family->help, family->name,
                       strstr(family->name, "_total") != NULL ? "counter" : "gauge", parts[i].text) > 0;
        free(parts[i].text);
    }
    return good;
}

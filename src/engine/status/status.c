#include "engine/status/status.h"

#include <limits.h>
#include <stdlib.h>

#include "base/text.h"
#include "engine/channel/broker.h"
#include "engine/channel/report.h"
#include "engine/confine.h"
#include "engine/control.h"
#include "engine/daemon.h"
#include "engine/status/kmes.h"
#include "engine/status/saes.h"

static json_t *seconds(uint64_t ms)
{
    return json_real((double)ms / 1000);
}

static json_t *sources_of(const struct muckle_key_facts *key, const char *kind)
{
    json_t *names = json_array();

    for (size_t i = 0; key != NULL && i < MUCKLE_KEY_SOURCE_COUNT; i++)
        if (key->sources & muckle_key_sources[i].bit)
            json_array_append_new(names, json_string(muckle_key_source_name(i, kind)));
    return names;
}

/* A path need not be UTF-8, and JSON must be. */
static json_t *text(const char *raw)
{
    char escaped[PATH_MAX];

    muckle_escape(escaped, sizeof escaped, muckle_text(raw));
    return json_string(escaped);
}

static json_t *output_status(const struct muckle_output_report *output, uint64_t now)
{
    /* clang-format off */
    return json_pack("{ss so ss sb ss? ss? so? sI}",
        "kind", output->name,
        "place", text(output->place),
        "holds", output->holds,
        "verified", output->verified,
        "note", output->note[0] != '\0' ? output->note : NULL,
        "fence", output->fence[0] != '\0' ? output->fence : NULL,
        "key_age", output->key_time != 0 ? seconds(now - output->key_time) : NULL,
        "lapses", (json_int_t)output->lapses);
    /* clang-format on */
}

static json_t *outputs_of(const struct muckle_report *report, uint64_t now)
{
    json_t *outputs = json_array();

    for (size_t i = 0; i < report->output_count; i++) {
        if (json_array_append_new(outputs, output_status(&report->outputs[i], now)) != 0) {
            json_decref(outputs);
            return NULL;
        }
    }
    return outputs;
}

static json_t *lacks_of(const struct muckle_daemon *daemon)
{
    json_t *lacks = json_array();

    for (size_t i = 0; i < MUCKLE_LACK_COUNT; i++)
        if (daemon->lacks >> i & 1)
            json_array_append_new(lacks, json_pack("{ss ss}", "what", muckle_lack_texts[i].name, "meaning",
                                                   muckle_lack_texts[i].meaning));
    return lacks;
}

json_t *muckle_status_of_peer(const struct muckle_remote *remote)
{
    const struct muckle_link *link = remote->keying;
    const struct muckle_stock *stock = muckle_least_stock(remote);
    struct muckle_report report;
    const char *role = link->channel == NULL ? NULL : link->channel->initiator ? "initiator" : "responder";
    uint64_t now = muckle_node_now(remote->node);
    char id[2 * MUCKLE_STAGE_ID_LEN + 1];
    muckle_error why;
    bool up = muckle_link_health(link, &why) == MUCKLE_OK;

    muckle_keyring_report(link->keyring, &report);
    const struct muckle_key_facts *key = report.held.time != 0 ? &report.held : NULL;
    if (key != NULL)
        muckle_hex(id, MUCKLE_ARRAY(key->id));
    /* clang-format off */
    return json_pack("{ss ss ss? ss? sI sI so? so ss? ss? ss? so so? so? so? so so sI so sI sb}",
        "name", remote->name,
        "state", up ? "up" : "down",
        "reason", up ? NULL : why.text,
        "role", role,
        "stages", (json_int_t)link->stages,
        "failures", (json_int_t)link->failures,
        "key_age", key != NULL ? seconds(now - key->time) : NULL,
        "max_key_age", seconds(remote->settings->max_key_age),
        "stage_id", key != NULL ? id : NULL,
        "mode", key != NULL ? key->mode : NULL,
        "kem", key != NULL ? key->kem : NULL,
        "sources", sources_of(key, link->kind),
        "certificate_expires", key != NULL && key->peer_not_after != 0 ? json_integer(key->peer_not_after) : NULL,
        "kme_stock", stock != NULL ? json_integer(stock->count) : NULL,
        "kme_stock_age", stock != NULL ? seconds(now - stock->heard_at) : NULL,
        "networks", muckle_networks_status(remote),
        "bridges", muckle_link_bridge_names(&link->bridge),
        "bridged_keys", (json_int_t)link->bridge.port.keys_sent,
        "outputs", outputs_of(&report, now),
        "lapses", (json_int_t)report.lapses,
        "duplicate", muckle_twin_check(&link->twin, remote->name, now, NULL) != MUCKLE_OK);
    /* clang-format on */
}

static muckle_result judge_health(const struct muckle_daemon *daemon, const json_t *key_service, muckle_error *why)
{
    const struct muckle_node *node = daemon->node;
    const char *awaited = muckle_node_awaits(node);

    if (awaited != NULL)
        return muckle_fail(why, MUCKLE_ERR_BUSY, "not listening yet: %s", awaited);
    if (muckle_keeper_client_is_silent(&daemon->keeper))
        return muckle_fail(why, MUCKLE_ERR_TIMEOUT, "the keeper does not answer");
    for (size_t i = 0; i < node->setup->settings->peer_count; i++) {
        muckle_result result = muckle_link_health(node->remotes[i]->keying, why);
        if (result != MUCKLE_OK)
            return muckle_fail_in(why, result, "peer %s is down", node->remotes[i]->name);
    }
    for (size_t i = 0; i < node->setup->settings->peer_count; i++)
        MUCKLE_TRY(muckle_check_shortage(node->remotes[i], why));
    return muckle_saes_health(key_service, why);
}

muckle_result muckle_status_health(const struct muckle_daemon *daemon, muckle_error *why)
{
    json_t *key_service = muckle_saes_status(daemon->keys.service);
    muckle_result result = judge_health(daemon, key_service, why);

    json_decref(key_service);
    return result;
}

json_t *muckle_status_of(const struct muckle_daemon *daemon)
{
    const struct muckle_node *node = daemon->node;
    const muckle_error *reload = &daemon->reload.failure;
    json_t *key_service = muckle_saes_status(daemon->keys.service);
    muckle_error why;
    bool healthy = judge_health(daemon, key_service, &why) == MUCKLE_OK;

    /* clang-format off */
    return json_pack("{si ss sb ss? ss? ss? sb so so so so so? s{sI sI sI} s{sI sI sI}}",
        "version", 1,
        "name", node->folder.own_name,
        "healthy", healthy,
        "reason", healthy ? NULL : why.text,
        "waiting_for", muckle_node_awaits(node),
        "reload_error", reload->code != MUCKLE_OK ? reload->text : NULL,
        "reload_failed", reload->code != MUCKLE_OK,
        "confinement_lacks", lacks_of(daemon),
        "peers", json_array(),
        "kmes", muckle_kmes_status(node),
        "expiries", muckle_expiries_status(&daemon->expiries, &daemon->keys.service->server.callers),
        "key_service", key_service,
        "forwarded",
            "open", (json_int_t)daemon->tunnels.open,
            "total", (json_int_t)daemon->tunnels.opened,
            "failures", (json_int_t)daemon->tunnels.failed,
        "strangers",
            "open", (json_int_t)muckle_listener_strangers(daemon->listener),
            "failures", (json_int_t)muckle_listener_failures(daemon->listener),
            "kme_requests", (json_int_t)muckle_broker_stranger_fetches(node->broker));
    /* clang-format on */
}

static bool print(FILE *out, const json_t *value)
{
    return json_dumpf(value, out, JSON_COMPACT | JSON_ENCODE_ANY | MUCKLE_JSON_FLAGS) == 0;
}

static bool print_peers(FILE *out, const struct muckle_node *node)
{
    bool good = fputc('[', out) != EOF;

    for (size_t i = 0; good && i < node->setup->settings->peer_count; i++) {
        json_t *peer = muckle_status_of_peer(node->remotes[i]);
        good = fputs(i > 0 ? "," : "", out) != EOF && print(out, peer);
        json_decref(peer);
    }
    return good && fputc(']', out) != EOF;
}

char *muckle_status_text(const struct muckle_daemon *daemon)
{
    json_t *status = muckle_status_of(daemon), *value;
    const char *name, *before = "{";
    char *all = NULL;
    size_t len = 0;
    FILE *out = status != NULL ? open_memstream(&all, &len) : NULL;
    bool good = out != NULL;

    json_object_foreach (status, name, value) {
        good = good && fprintf(out, "%s\"%s\":", before, name) > 0 &&
               (strcmp(name, "peers") == 0 ? print_peers(out, daemon->node) : print(out, value));
        before = ",";
    }
    good = good && fputc('}', out) != EOF;
    json_decref(status);
    if (out != NULL && fclose(out) == 0 && good)
        return all;
    free(all);
    return NULL;
}

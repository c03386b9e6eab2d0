#include <stdio.h>
#include <time.h>

#include "base/text.h"
#include "cli/cli.h"
#include "cli/sae_status.h"
#include "engine/control.h"
#include "pki/label.h"

static const char *text_of(const json_t *object, const char *member)
{
    const char *text = json_string_value(json_object_get(object, member));

    return text != NULL ? text : "";
}

static double number_of(const json_t *object, const char *member)
{
    return json_number_value(json_object_get(object, member));
}

static bool has(const json_t *object, const char *member)
{
    const json_t *value = json_object_get(object, member);

    return value != NULL && !json_is_null(value);
}

static void print_expiry(const json_t *object, const char *member)
{
    time_t expires = (time_t)json_integer_value(json_object_get(object, member));
    long long left = (long long)(expires - time(NULL));

    if (left < 0)
        printf("expired %s\n", muckle_date_label(expires).text);
    else
        printf("expires %s, in %lld days\n", muckle_date_label(expires).text, left / 86400);
}

static void print_key(const json_t *peer)
{
    const json_t *sources = json_object_get(peer, "sources");
    char list[128] = "";

    printf("  key          %.0f s old, valid for %.0f s in all; stage %s\n", number_of(peer, "key_age"),
           number_of(peer, "max_key_age"), text_of(peer, "stage_id"));
    for (size_t i = 0; i < json_array_size(sources); i++)
        if (json_is_string(json_array_get(sources, i)))
            muckle_list_add(list, sizeof list, json_string_value(json_array_get(sources, i)));
    printf("  sources      %s (mode %s, %s)\n", list, text_of(peer, "mode"), text_of(peer, "kem"));
    if (has(peer, "certificate_expires")) {
        printf("  certificate  ");
        print_expiry(peer, "certificate_expires");
    }
}

static void print_output(const json_t *output)
{
    static const char *const words[][2] = {
        { "key", "has the key" },
        { "withdrawn", "has no key" },
        { "other", "was changed from outside" },
        { "absent", "is not ready" },
    };
    const char *holds = "cannot be checked";

    for (size_t i = 0; i < MUCKLE_COUNT(words); i++)
        if (strcmp(text_of(output, "holds"), words[i][0]) == 0)
            holds = words[i][1];
    printf("  %-12s %s %s%s%s%s", text_of(output, "kind"), text_of(output, "place"), holds,
           json_is_true(json_object_get(output, "verified")) ? "" : ", unverified", has(output, "note") ? ": " : "",
           text_of(output, "note"));
    if (has(output, "fence"))
        printf("; fence %s", text_of(output, "fence"));
    if (number_of(output, "lapses") > 0)
        printf(" (lapses: %.0f)", number_of(output, "lapses"));
    putchar('\n');
}

/* A peer's only network takes a line if there is something to say of it. */
static void print_network(const json_t *network, bool is_alone)
{
    const char *name = text_of(network, "name"), *kind = text_of(network, "kind");
    bool is_qkd = strcmp(kind, MUCKLE_KIND_QKD) == 0;

    if (is_alone && is_qkd && !has(network, "reason"))
        return;
    printf("  network      %s%s%s", name, name[0] != '\0' ? " is " : "", text_of(network, "state"));
    if (!is_alone)
        printf(json_is_true(json_object_get(network, "mixed_in")) ? ", and in the latest stage"
                                                                  : ", and NOT in the latest stage");
    if (!is_qkd)
        printf(", and its keys are %s, not QKD", kind);
    printf("%s%s\n", has(network, "reason") ? ": " : "", text_of(network, "reason"));
}

static void print_bridges(const json_t *peer)
{
    const json_t *bridges = json_object_get(peer, "bridges");
    char list[256] = "";

    for (size_t i = 0; i < json_array_size(bridges); i++)
        if (json_is_string(json_array_get(bridges, i)))
            muckle_list_add(list, sizeof list, json_string_value(json_array_get(bridges, i)));
    if (list[0] != '\0')
        printf("  via          %s (a bridge sees the QKD keys, as a trusted node does)\n", list);
    if (number_of(peer, "bridged_keys") > 0)
        printf("  bridged      %.0f keys, at its request\n", number_of(peer, "bridged_keys"));
}

static void print_peer(const json_t *peer)
{
    const json_t *networks = json_object_get(peer, "networks");

    printf("\n%s: %s%s%s\n", text_of(peer, "name"), text_of(peer, "state"), has(peer, "reason") ? ": " : "",
           text_of(peer, "reason"));
    printf("  stages       %.0f succeeded, %.0f failed\n", number_of(peer, "stages"), number_of(peer, "failures"));
    if (has(peer, "key_age"))
        print_key(peer);
    else
        printf("  key          none\n");
    for (size_t i = 0; i < json_array_size(json_object_get(peer, "outputs")); i++)
        print_output(json_array_get(json_object_get(peer, "outputs"), i));
    for (size_t i = 0; i < json_array_size(networks); i++)
        print_network(json_array_get(networks, i), json_array_size(networks) == 1);
    print_bridges(peer);
    if (has(peer, "kme_stock"))
        printf("  KME stock    %.0f keys, %.0f s ago\n", number_of(peer, "kme_stock"),
               number_of(peer, "kme_stock_age"));
    else
        printf("  KME stock    unknown\n");
}

/* Why a peer is down stands beside that peer's name, further on. */
static void print_health(const char *reason, const json_t *peers)
{
    char head[MUCKLE_NAME_MAX + 32];

    for (size_t i = 0; i < json_array_size(peers); i++) {
        snprintf(head, sizeof head, "peer %s is down", text_of(json_array_get(peers, i), "name"));
        if (strncmp(reason, head, strlen(head)) == 0) {
            reason = head;
            break;
        }
    }
    printf("unhealthy: %s\n", reason);
}

static void print_status(const json_t *status)
{
    const json_t *peers = json_object_get(status, "peers");
    size_t up = 0;

    for (size_t i = 0; i < json_array_size(peers); i++)
        up += strcmp(text_of(json_array_get(peers, i), "state"), "up") == 0;
    printf("node %s: %zu of %zu peers up, %.0f forwarded connections\n", text_of(status, "name"), up,
           json_array_size(peers), number_of(json_object_get(status, "forwarded"), "open"));
    if (has(status, "reason"))
        print_health(text_of(status, "reason"), peers);
    if (has(status, "reload_error"))
        printf("the last reload failed: %s\n", text_of(status, "reload_error"));
    for (size_t i = 0; i < json_array_size(json_object_get(status, "confinement_lacks")); i++)
        printf("note: %s\n", text_of(json_array_get(json_object_get(status, "confinement_lacks"), i), "meaning"));
    for (size_t i = 0; i < json_array_size(json_object_get(status, "expiries")); i++) {
        const json_t *expiry = json_array_get(json_object_get(status, "expiries"), i);
        if (!json_is_true(json_object_get(expiry, "soon")))
            continue;
        printf("warning: %s %s ", text_of(expiry, "what"), text_of(expiry, "where"));
        print_expiry(expiry, "expires");
    }
    for (size_t i = 0; i < json_array_size(peers); i++)
        print_peer(json_array_get(peers, i));
    muckle_print_key_service(json_object_get(status, "key_service"));
}

static int run(const struct muckle_command_line *cmdline)
{
    const char *file = NULL;
    bool as_json = false;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&file),
        { "json", NULL, "print one JSON object", .flag = &as_json },
    };
    json_t *status = NULL;
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    muckle_result result = muckle_control_ask_node(&status, file, "status\n", &err);
    if (result != MUCKLE_OK)
        return muckle_finish(result, &err);
    if (!as_json)
        print_status(status);
    else if (json_dumpf(status, stdout, JSON_INDENT(2) | MUCKLE_JSON_FLAGS) == 0)
        putchar('\n');
    bool healthy = json_is_true(json_object_get(status, "healthy"));
    json_decref(status);
    return healthy ? MUCKLE_EXIT_OK : MUCKLE_EXIT_FAILED;
}

const struct muckle_command muckle_status_command = {
    .name = "status",
    .run = run,
    .summary = "show how the running daemon and its peers are doing",
    .details =
        "The exit status is 0 if the node is healthy. It is 1 if a peer is down, a port does not listen yet, QKD "
        "keys are short, a router cannot get keys, a router's certificate expires soon, or the daemon does not answer.",
};

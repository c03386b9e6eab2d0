#include "cli/sae_status.h"

#include <stdio.h>

#include "base/text.h"

static void print_own(json_t *sae)
{
    json_int_t drawn, fetched, waiting, refused;
    const char *name, *tls, *details;

    if (json_unpack(sae, "{ss sI sI sI sI}", "name", &name, "drawn", &drawn, "fetched", &fetched, "waiting", &waiting,
                    "refused", &refused) == 0)
        printf("  %-12s new keys: %lld; fetched by ID: %lld; waiting for it: %lld; requests refused: %lld\n", name,
               drawn, fetched, waiting, refused);
    if (json_unpack(sae, "{ss ss}", "tls", &tls, "tls_details", &details) == 0)
        printf("  %-12s its TLS is %s: %s\n", "", strcmp(tls, "psk") == 0 ? "keyed by a PSK" : tls, details);
}

static void print_far(json_t *sae)
{
    const json_t *sources = json_object_get(sae, "sources");
    const char *name, *peer, *reason = json_string_value(json_object_get(sae, "reason"));
    const char *kind = json_string_value(json_object_get(sae, "kind"));
    char list[128] = "";

    for (size_t i = 0; i < json_array_size(sources); i++)
        if (json_is_string(json_array_get(sources, i)))
            muckle_list_add(list, sizeof list, json_string_value(json_array_get(sources, i)));
    if (json_unpack(sae, "{ss ss}", "name", &name, "peer", &peer) != 0)
        return;
    if (reason != NULL)
        printf("  %-12s at %s; no keys: %s\n", name, peer, reason);
    else
        printf("  %-12s at %s; keys from %s; %s\n", name, peer, list,
               muckle_same_text(kind, "qkd") ? "a QKD key in each" : "derived from the stage alone");
}

void muckle_print_key_service(const json_t *service)
{
    const json_t *own = json_object_get(service, "saes"), *far = json_object_get(service, "far_saes");

    if (!json_is_object(service))
        return;
    printf("\nkey service: %lld connections, %lld keys waiting\n",
           json_integer_value(json_object_get(service, "connections")),
           json_integer_value(json_object_get(service, "waiting")));
    for (size_t i = 0; i < json_array_size(own); i++)
        print_own(json_array_get(own, i));
    for (size_t i = 0; i < json_array_size(far); i++)
        print_far(json_array_get(far, i));
}

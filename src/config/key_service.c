#include "config/key_service.h"

#include <stdlib.h>

#include "config/settings_rules.h"
#include "util/nearest.h"

#define SERVICE(member, kind) MUCKLE_INI(struct muckle_key_service_settings, member, kind)
#define SAE(member, kind) MUCKLE_INI(struct muckle_sae_settings, member, kind)
#define REFUSE(record, setting, ...) muckle_ini_fail(&s->ini, &(record)->head, (setting), err, __VA_ARGS__)
#define AT(record, setting, call) MUCKLE_TRY(muckle_ini_at(&s->ini, &(record)->head, (setting), (call), err))

#define WAITING_MAX 1000000

static const char *const psk_formats[] = { "hex", "text", NULL };

const struct muckle_ini_setting muckle_key_service_table[] = {
    { SERVICE(listen, ADDRESSES), .required = true, .max = 16, .default_host = "127.0.0.1" },
    { SERVICE(certificate, PATH) },
    { SERVICE(key, PATH) },
    { SERVICE(passphrase_file, PATH) },
    { SERVICE(client_ca, PATHS), .max = 64 },
    { SERVICE(crl, PATHS), .max = 64, .takes_none = true },
    { SERVICE(system_id, TEXT) },
    { SERVICE(timeout, DURATION), .min = 100, .max = 10 * MUCKLE_MINUTE },
    { SERVICE(key_lifetime, DURATION), .min = 100, .max = 7 * MUCKLE_DAY },
    { SERVICE(max_connections, NUMBER), .min = 1, .max = MUCKLE_SERVED_CONNECTIONS_MAX },
    { SERVICE(max_waiting, NUMBER), .min = 1, .max = WAITING_MAX },
    { SERVICE(max_waiting_per_peer, NUMBER), .min = 1, .max = WAITING_MAX },
};
const struct muckle_key_service_settings muckle_key_service_defaults = {
    .timeout = 4 * MUCKLE_SECOND, /* some routers give up after 5 s, and would miss the cause */
    .key_lifetime = MUCKLE_HOUR,
    .max_connections = 256,
    .max_waiting = 4096,
    .max_waiting_per_peer = 65536,
};

/* All rows but the first are for an SAE of this node. */
const struct muckle_ini_setting muckle_sae_table[] = {
    { "peer", offsetof(struct muckle_sae_settings, peer_name), .type = MUCKLE_INI_TEXT },
    { SAE(allow, TEXTS), .max = MUCKLE_SERVED_SAES_MAX },
    { SAE(certificate_name, TEXT), .max = MUCKLE_SAE_ID_MAX },
    { SAE(psk_file, PATH) },
    { SAE(psk_identity, TEXT), .max = MUCKLE_SAE_ID_MAX },
    { SAE(psk_format, CHOICE), .choices = psk_formats },
    { SAE(classical_tls, BOOL) },
};

static int compare_texts(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

const struct muckle_sae_settings *muckle_find_sae(const struct muckle_settings *s, const char *id)
{
    const struct muckle_sae_settings *sae = muckle_settings_sae(s, id);

    return sae != NULL && strcmp(sae->head.name, id) == 0 ? sae : NULL;
}

muckle_result muckle_need_sae(const struct muckle_settings *s, const char *id, const struct muckle_sae_settings **sae,
                              muckle_error *err)
{
    struct muckle_nearest nearest = { .typed = id };

    *sae = muckle_find_sae(s, id);
    if (*sae != NULL)
        return MUCKLE_OK;
    for (size_t i = 0; i < s->sae_count; i++)
        muckle_nearest_offer(&nearest, s->saes[i].head.name);
    if (nearest.best == NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "unknown SAE '%.120s'; see 'muckle sae list'", id);
    return muckle_fail(err, MUCKLE_ERR_CONFIG, "unknown SAE '%.120s'; did you mean '%s'?", id, nearest.best);
}

void muckle_describe_sae(FILE *out, const struct muckle_settings *s, const struct muckle_sae_settings *sae)
{
    bool by_certificate = s->key_service->client_ca.count > 0;

    fprintf(out, "%s: by %s%s%s%s; shares keys with", sae->head.name, by_certificate ? "certificate" : "",
            by_certificate && sae->psk_file != NULL ? " or " : "", sae->psk_file != NULL ? "PSK" : "",
            sae->classical_tls ? ", with classical TLS from anywhere" : "");
    for (size_t i = 0; i < sae->allow.count; i++)
        fprintf(out, "%s %s at %s", i > 0 ? "," : "", sae->allow.items[i],
                muckle_find_sae(s, sae->allow.items[i])->peer_name);
    fputc('\n', out);
}

bool muckle_sae_allows(const struct muckle_sae_settings *sae, const char *far_id)
{
    return sae->allow.count > 0 &&
           bsearch(&far_id, sae->allow.items, sae->allow.count, sizeof far_id, compare_texts) != NULL;
}

/* So an ID needs no escaping in a log line, in JSON or in a metric's label. */
muckle_result muckle_check_served_id(const char *id, muckle_error *err)
{
    size_t len = 0;

    while (id[len] >= ' ' && id[len] <= '~' && strchr("\"\\,]", id[len]) == NULL)
        len++;
    if (len > 0 && len <= MUCKLE_SERVED_ID_MAX && id[len] == '\0')
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_CONFIG,
                       "'%.120s' cannot be an ID; use 1 to %d printable ASCII characters, but none of \" \\ , ]", id,
                       MUCKLE_SERVED_ID_MAX);
}

/* A router reads each ID of /capabilities as a pattern, and would take this one to stand for other systems too. */
static muckle_result check_system_id(const char *id, muckle_error *err)
{
    MUCKLE_TRY(muckle_check_served_id(id, err));
    if (strpbrk(id, "*?[") != NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "'%s' cannot be a system ID, since SKIP routers read * ? and [ as a pattern; leave them out",
                           id);
    return MUCKLE_OK;
}

static muckle_result complete_service(struct muckle_settings *s, struct muckle_key_service_settings *service,
                                      muckle_error *err)
{
    if (service->system_id == NULL)
        service->system_id = s->node->name;
    AT(service, "system_id", check_system_id(service->system_id, err));
    if (service->certificate == NULL && (service->key != NULL || service->passphrase_file != NULL))
        return REFUSE(service, "key", "there is a key or passphrase, but no 'certificate' to go with it");
    if (service->certificate == NULL && service->client_ca.count > 0)
        return REFUSE(service, "client_ca", "SAEs with certificates need the server to have one; set 'certificate'");
    if (service->crl.count > 0 && service->client_ca.count == 0)
        return REFUSE(service, "crl", "there is a CRL, but no CA to check it with; set 'client_ca'");
    return MUCKLE_OK;
}

static muckle_result complete_far_sae(struct muckle_settings *s, struct muckle_sae_settings *sae, muckle_error *err)
{
    for (size_t i = 1; i < MUCKLE_COUNT(muckle_sae_table); i++)
        if (muckle_ini_line(&sae->head, muckle_sae_table[i].name) != 0)
            return REFUSE(sae, muckle_sae_table[i].name,
                          "'%s' is for an SAE of this node, but 'peer' says that '%s' is at the peer %.80s; remove one "
                          "of the two",
                          muckle_sae_table[i].name, sae->head.name, sae->peer_name);
    MUCKLE_TRY(muckle_settings_named_peer(s, &sae->head, sae->peer_name, &sae->peer, err));
    sae->peer_name = sae->peer->head.name;
    return MUCKLE_OK;
}

static muckle_result check_allowed(struct muckle_settings *s, const struct muckle_sae_settings *sae, const char *id,
                                   muckle_error *err)
{
    const struct muckle_sae_settings *far = muckle_find_sae(s, id);
    struct muckle_nearest nearest = { .typed = id };

    if (far != NULL && far->peer_name != NULL)
        return MUCKLE_OK;
    if (far != NULL)
        return REFUSE(sae, "allow",
                      "'%s' has no 'peer', so it is an SAE of this node; 'allow' can name only SAEs that are at a peer",
                      id);
    for (size_t i = 0; i < s->sae_count; i++)
        if (s->saes[i].peer_name != NULL)
            muckle_nearest_offer(&nearest, s->saes[i].head.name);
    if (nearest.best == NULL)
        return REFUSE(sae, "allow", "unknown SAE '%.120s'; add a section [sae %.120s] with its 'peer'", id, id);
    return REFUSE(sae, "allow", "unknown SAE '%.120s'; did you mean '%s'? Otherwise add its [sae] section", id,
                  nearest.best);
}

static muckle_result complete_own_sae(struct muckle_settings *s, struct muckle_sae_settings *sae, muckle_error *err)
{
    if (sae->allow.count == 0)
        return REFUSE(sae, NULL,
                      "say where '%s' is: set 'peer' if it is at a peer, or 'allow' if it is an SAE of this node",
                      sae->head.name);
    if (sae->psk_file == NULL && (sae->psk_identity != NULL || muckle_ini_line(&sae->head, "psk_format") != 0))
        return REFUSE(sae, NULL, "there is a PSK's identity or format, but no 'psk_file' to go with it");
    if (s->key_service->client_ca.count == 0 && (sae->psk_file == NULL || sae->certificate_name != NULL))
        return REFUSE(sae, "certificate_name",
                      "nothing can check a certificate of '%s'; set 'client_ca' under [key_service], or give it a "
                      "'psk_file' alone",
                      sae->head.name);
    if (sae->certificate_name == NULL)
        sae->certificate_name = sae->head.name;
    if (sae->psk_identity == NULL)
        sae->psk_identity = sae->head.name;
    qsort(sae->allow.items, sae->allow.count, sizeof *sae->allow.items, compare_texts);
    for (size_t i = 0; i < sae->allow.count; i++)
        MUCKLE_TRY(check_allowed(s, sae, sae->allow.items[i], err));
    return MUCKLE_OK;
}

static int compare_systems(const void *a, const void *b)
{
    const struct muckle_peer_settings *const *first = a, *const *second = b;

    return strcmp((*first)->system_id, (*second)->system_id);
}

static muckle_result check_systems(struct muckle_settings *s, muckle_error *err)
{
    typedef const struct muckle_peer_settings *entry;
    entry *sorted = muckle_arena_alloc(&s->ini.arena, (s->peer_count + 1) * sizeof(entry));

    if (sorted == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < s->peer_count; i++) {
        struct muckle_peer_settings *peer = &s->peers[i];
        if (peer->system_id == NULL)
            peer->system_id = peer->head.name;
        AT(peer, "system_id", check_system_id(peer->system_id, err));
        sorted[i] = peer;
    }
    qsort(sorted, s->peer_count, sizeof(entry), compare_systems);
    for (size_t i = 1; i < s->peer_count; i++)
        if (compare_systems(&sorted[i - 1], &sorted[i]) == 0)
            return REFUSE(sorted[i], "system_id", "peer '%s' has the system ID '%s' too; give each its own",
                          sorted[i - 1]->head.name, sorted[i]->system_id);
    return MUCKLE_OK;
}

muckle_result muckle_key_service_complete(struct muckle_settings *s, muckle_error *err)
{
    if (s->key_service == NULL)
        return s->sae_count == 0 ? MUCKLE_OK : REFUSE(s->saes, NULL, "SAEs need a [key_service] section; add one");
    MUCKLE_TRY(complete_service(s, s->key_service, err));
    MUCKLE_TRY(check_systems(s, err));
    for (size_t i = 0; i < s->sae_count; i++) {
        struct muckle_sae_settings *sae = &s->saes[i];
        AT(sae, NULL, muckle_check_served_id(sae->head.name, err));
        MUCKLE_TRY(sae->peer_name != NULL ? complete_far_sae(s, sae, err) : complete_own_sae(s, sae, err));
    }
    return MUCKLE_OK;
}

/* The table of settings, with their limits and fixed defaults. */
#include "config/settings.h"

#include <stdlib.h>
#include <uv.h>

#include "config/own_keys.h"
#include "config/removal.h"
#include "config/settings_files.h"
#include "config/settings_rules.h"
#include "qkd/settings.h"
#include "util/file.h"
#include "util/nearest.h"

#define NODE(member, kind) MUCKLE_INI(struct muckle_node_settings, member, kind)
#define KME(member, kind) MUCKLE_INI(struct muckle_kme_settings, member, kind)
#define PEER(member, kind) MUCKLE_INI(struct muckle_peer_settings, member, kind)
#define FORWARD(member, kind) MUCKLE_INI(struct muckle_forward_settings, member, kind)
#define SERVICE(member, kind) MUCKLE_INI(struct muckle_service_settings, member, kind)

#define LOOPBACK "127.0.0.1"
#define SHORTEST 100 /* milliseconds */
#define FORWARDED_MAX 100000
#define WEEK (7 * MUCKLE_DAY)

const char *const muckle_policy_names[] = { "required", "preferred", "off", NULL };
static const char *const continuity_policies[] = { "required", "preferred", NULL };
static const char *const methods[] = { "post", "get", NULL };
static const char *const stages[] = { "full", "resume", "resume-qkd", NULL };
static const char *plain_wg[] = { "wg", NULL };

static const struct muckle_ini_setting node_table[] = {
    { NODE(name, TEXT), .required = true },
    { NODE(listen, ADDRESSES), .max = 16, .default_host = "0.0.0.0" },
    { NODE(certificate, PATH) },
    { NODE(key, PATH) },
    { NODE(signing_certificate, PATH) },
    { NODE(signing_key, PATH) },
    { NODE(key_passphrase_file, PATH) },
    { NODE(trust, PATHS), .max = 64 },
    { NODE(crl, PATHS), .max = 64, .takes_none = true },
    { NODE(card, PATH) },
    { NODE(peer_dir, PATH) },
    { NODE(state_dir, PATH) },
    { NODE(control_socket, PATH) },
    { NODE(metrics, ADDRESS), .default_host = LOOPBACK },
    { NODE(fwmark, MARK), .max = UINT32_MAX },
    { NODE(handshake_timeout, DURATION), .min = SHORTEST, .max = 10 * MUCKLE_MINUTE },
    { NODE(max_strangers, NUMBER), .min = 1, .max = 65536 },
    { NODE(max_strangers_per_address, NUMBER), .min = 1, .max = 65536 },
    { NODE(stranger_kme_requests, NUMBER), .min = 1, .max = 100000 },
    { NODE(max_forwarded, NUMBER), .min = 1, .max = FORWARDED_MAX },
    { NODE(wg_command, COMMAND) },
    { NODE(command_timeout, DURATION), .min = SHORTEST, .max = 10 * MUCKLE_MINUTE },
};
static const struct muckle_node_settings node_defaults = {
    .handshake_timeout = 10 * MUCKLE_SECOND,
    .max_strangers = 512,
    .max_strangers_per_address = 64,
    .stranger_kme_requests = 10,
    .max_forwarded = 4096,
    .command_timeout = 10 * MUCKLE_SECOND,
};

static const struct muckle_ini_setting kme_table[] = {
    { "url", offsetof(struct muckle_kme_settings, urls), MUCKLE_INI_TEXTS, .required = true },
    { KME(protocol, CHOICE), .choices = muckle_source_names },
    { KME(kind, TEXT) },
    { KME(sae_id, TEXT), .max = MUCKLE_SAE_ID_MAX },
    { KME(ca, PATHS), .max = 8 },
    { KME(pin, TEXTS), .max = 8 },
    { KME(server_name, TEXT), .max = MUCKLE_HOST_MAX },
    { KME(certificate, PATH) },
    { KME(key, PATH) },
    { KME(passphrase_file, PATH) },
    { KME(method, CHOICE), .choices = methods },
    { KME(timeout, DURATION), .min = SHORTEST, .max = 10 * MUCKLE_MINUTE },
    { KME(connections, NUMBER), .min = 1, .max = MUCKLE_QKD_CONNECTIONS_MAX },
    { KME(insecure_http, BOOL) },
};
static const struct muckle_kme_settings kme_defaults = {
    .timeout = MUCKLE_QKD_TIMEOUT_DEFAULT_MS,
    .connections = MUCKLE_QKD_CONNECTIONS_DEFAULT,
};

static const struct muckle_ini_setting peer_table[] = {
    { "address", offsetof(struct muckle_peer_settings, addresses), MUCKLE_INI_ADDRESSES,
      .max = MUCKLE_PEER_ADDRESSES_MAX, .own = true },
    { PEER(card, PATH), .own = true },
    { PEER(trust, PATHS), .max = 64 },
    { PEER(crl, PATHS), .max = 64, .takes_none = true },
    { PEER(mode, NAMES) },
    { PEER(kem, NAMES) },
    { PEER(classical_kem, NAMES) },
    { PEER(aead, NAMES) },
    { PEER(key_algorithms, NAMES) },
    { PEER(hybrid_only, BOOL) },
    { PEER(psk_file, PATH), .own = true },
    { PEER(known_certificates, PATHS), .max = 4 },
    { PEER(remember_certificates, BOOL) },
    { PEER(qkd, CHOICE), .choices = muckle_policy_names },
    { PEER(continuity, CHOICE), .choices = continuity_policies },
    { PEER(sae_id, TEXT), .max = MUCKLE_SAE_ID_MAX, .own = true },
    { PEER(sae_ids, TEXTS), .max = MUCKLE_NETWORKS_MAX, .own = true },
    { "kme", offsetof(struct muckle_peer_settings, kme_names), MUCKLE_INI_TEXTS, .max = MUCKLE_NETWORKS_MAX },
    { "via", offsetof(struct muckle_peer_settings, via_name), MUCKLE_INI_TEXT, .max = MUCKLE_NAME_MAX, .own = true },
    { PEER(rekey, DURATION), .min = MUCKLE_REKEY_MIN, .max = MUCKLE_REKEY_MAX },
    { PEER(rekey_volume, SIZE), .min = 64 << 10, .max = UINT64_C(1) << 50 },
    { PEER(max_key_age, DURATION), .min = SHORTEST, .max = WEEK },
    { PEER(resumption_age, DURATION), .max = WEEK },
    { PEER(max_forwarded, NUMBER), .min = 1, .max = FORWARDED_MAX },
    { PEER(system_id, TEXT), .own = true },
    { PEER(keys_per_stage, NUMBER), .min = 1, .max = UINT32_MAX, .takes_unlimited = true },
    { PEER(key_file, PATH), .own = true },
    { PEER(key_command, COMMAND) },
    { PEER(fence, BOOL) },
    { PEER(wireguard_interface, TEXT) },
    { PEER(wireguard_peer_key, TEXT), .own = true },
    { PEER(wireguard_own_key, TEXT) },
    { PEER(wireguard_end_session, BOOL) },
    { PEER(ipsec_connection, TEXT), .max = 64, .own = true },
    { PEER(ipsec_socket, PATH) },
    { PEER(ipsec_interface, TEXT), .own = true },
    { PEER(macsec_interface, TEXT) },
};
static const struct muckle_peer_settings peer_defaults = {
    .remember_certificates = true,
    .qkd = MUCKLE_REQUIRED,
    .continuity = MUCKLE_REQUIRED,
    .rekey = MUCKLE_REKEY_DEFAULT,
    .rekey_volume = UINT64_C(64) << 30,
    .max_forwarded = FORWARDED_MAX,
    .fence = true,
    .wireguard_end_session = true,
};

static const struct muckle_ini_setting forward_table[] = {
    { FORWARD(listen, ADDRESS), .required = true, .default_host = LOOPBACK },
    { "peer", offsetof(struct muckle_forward_settings, peer_name), MUCKLE_INI_TEXT, .required = true },
    { FORWARD(service, TEXT) },
    { FORWARD(stage, CHOICE), .choices = stages },
    { FORWARD(idle_timeout, DURATION), .min = SHORTEST, .max = 30 * MUCKLE_DAY },
};
static const struct muckle_forward_settings forward_defaults = {
    .stage = MUCKLE_RESUME_WITHOUT_QKD,
    .idle_timeout = MUCKLE_HOUR,
};

static const struct muckle_ini_setting service_table[] = {
    { SERVICE(address, ADDRESS), .required = true, .default_host = LOOPBACK },
    { SERVICE(allow, TEXTS), .required = true, .max = MUCKLE_NODE_PEERS_MAX },
    { SERVICE(idle_timeout, DURATION), .min = SHORTEST, .max = 30 * MUCKLE_DAY },
};
static const struct muckle_service_settings service_defaults = { .idle_timeout = MUCKLE_HOUR };

enum {
    NODES,
    KMES,
    PEERS,
    FORWARDS,
    SERVICES,
    KEY_SERVICES,
    SAES,
    BRIDGES
};
#define SECTION(kind) MUCKLE_INI_RECORD(struct muckle_##kind##_settings, kind##_table), .defaults = &kind##_defaults
static const struct muckle_ini_section sections[] = {
    [NODES] = { "node", MUCKLE_INI_UNNAMED, 1, 1, SECTION(node) },
    [KMES] = { "kme", MUCKLE_INI_MAYBE_NAMED, 0, MUCKLE_NODE_KMES_MAX, SECTION(kme) },
    [PEERS] = { "peer", MUCKLE_INI_NAMED, 0, MUCKLE_NODE_PEERS_MAX, SECTION(peer), .shares = true },
    [FORWARDS] = { "forward", MUCKLE_INI_NAMED, 0, 4096, SECTION(forward) },
    [SERVICES] = { "service", MUCKLE_INI_NAMED, 0, 4096, SECTION(service) },
    [KEY_SERVICES] = { MUCKLE_KEY_SERVICE_SECTION },
    [SAES] = { MUCKLE_SAE_SECTION },
    [BRIDGES] = { MUCKLE_BRIDGE_SECTION },
};

static muckle_result begin(struct muckle_settings **s, const char *path, struct muckle_bytes content, bool lenient,
                           muckle_error *err)
{
    *s = calloc(1, sizeof **s);
    if (*s == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    struct muckle_ini *ini = &(*s)->ini;
    ini->lenient = lenient;
    ini->sections = sections;
    ini->section_count = MUCKLE_COUNT(sections);
    MUCKLE_TRY(muckle_ini_add(ini, path, content, err));
    (*s)->node = ini->records[NODES].items;
    return (*s)->node != NULL ? muckle_settings_complete_paths(*s, err) : muckle_ini_finish(ini, err);
}

static muckle_result list_interfaces(struct muckle_settings *s, struct muckle_texts *list, size_t offset,
                                     muckle_error *err)
{
    const char **names = muckle_arena_alloc(&s->ini.arena, (s->peer_count + 1) * sizeof *names);
    size_t count = 0;

    if (names == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < s->peer_count; i++) {
        const char *name = *(const char **)((char *)&s->peers[i] + offset);
        if (name != NULL && (count == 0 || strcmp(names[count - 1], name) != 0))
            names[count++] = name;
    }
    *list = (struct muckle_texts){ names, count };
    return MUCKLE_OK;
}

static void name_records(struct muckle_settings *s)
{
    const struct muckle_ini_records *records = s->ini.records;

    s->kmes = records[KMES].items, s->kme_count = records[KMES].count;
    s->peers = records[PEERS].items, s->peer_count = records[PEERS].count;
    s->every_peer = (const void *)records[PEERS].every;
    s->forwards = records[FORWARDS].items, s->forward_count = records[FORWARDS].count;
    s->services = records[SERVICES].items, s->service_count = records[SERVICES].count;
    s->key_service = records[KEY_SERVICES].items;
    s->saes = records[SAES].items, s->sae_count = records[SAES].count;
    s->bridges = records[BRIDGES].items, s->bridge_count = records[BRIDGES].count;
}

/* On success it moves `*made` to `*settings`. With NULL for `cards`, it opens no file. */
static muckle_result finish(struct muckle_settings **settings, struct muckle_settings **made,
                            const struct muckle_card_source *cards, muckle_error *err)
{
    struct muckle_settings *s = *made;

    MUCKLE_TRY(muckle_ini_finish(&s->ini, err));
    name_records(s);
    if (s->node->wg_command.count == 0)
        s->node->wg_command = (struct muckle_texts){ plain_wg, 1 };
    if (cards != NULL) {
        MUCKLE_TRY(muckle_own_keys_find(s, err));
        s->stamp = muckle_credentials_stamp(s);
        s->crl_stamp = muckle_crls_stamp(s);
    }
    MUCKLE_TRY(muckle_settings_complete(s, cards, err));
    MUCKLE_TRY(muckle_bridges_complete(s, err));
    MUCKLE_TRY(muckle_key_service_complete(s, err));
    MUCKLE_TRY(muckle_settings_find_clashes(s, err));
    MUCKLE_TRY(
        list_interfaces(s, &s->wireguard_interfaces, offsetof(struct muckle_peer_settings, wireguard_interface), err));
    MUCKLE_TRY(list_interfaces(s, &s->macsec_interfaces, offsetof(struct muckle_peer_settings, macsec_interface), err));
    *settings = s;
    *made = NULL;
    return MUCKLE_OK;
}

muckle_result muckle_settings_parse(struct muckle_settings **settings, const char *path, struct muckle_bytes content,
                                    muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;

    *settings = NULL;
    MUCKLE_TRY(begin(&s, path, content, false, err));
    return finish(settings, &s, NULL, err);
}

static muckle_result read_files(struct muckle_settings **s, const char *path, bool lenient, muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };

    MUCKLE_TRY(muckle_file_read(&content, "configuration", path, MUCKLE_INI_FILE_MAX, 0, err));
    MUCKLE_TRY(begin(s, path, muckle_buffer_bytes(&content), lenient, err));
    MUCKLE_TRY(muckle_drop_ins_read(&(*s)->ini, (*s)->node, err));
    name_records(*s);
    return MUCKLE_OK;
}

muckle_result muckle_settings_survey(struct muckle_settings **settings, const char *path, muckle_error *err)
{
    *settings = NULL;
    return read_files(settings, path, true, err);
}

muckle_result muckle_settings_read(struct muckle_settings **settings, const char *path, muckle_error *err)
{
    static const struct muckle_card_source on_disk = { 0 };
    uint64_t began = uv_hrtime();
    MUCKLE_SETTINGS *s = NULL;
    struct muckle_texts leaving;
    struct muckle_removal removal;

    *settings = NULL;
    MUCKLE_TRY(read_files(&s, path, false, err));
    MUCKLE_TRY(muckle_folder_names(&leaving, &s->ini.arena, s->node->peer_dir, MUCKLE_REMOVING_ENDING, err));
    if (leaving.count == 0) {
        MUCKLE_TRY(finish(settings, &s, &on_disk, err));
    } else {
        MUCKLE_TRY(muckle_removal_plan(&removal, s, leaving, err));
        MUCKLE_TRY(muckle_removal_apply(&removal, err));
        MUCKLE_TRY(muckle_settings_assemble(settings, s->ini.files, s->ini.file_count, &on_disk, err));
    }
    (*settings)->read_at = began;
    return MUCKLE_OK;
}

muckle_result muckle_settings_assemble(struct muckle_settings **settings, const struct muckle_ini_file *files,
                                       size_t count, const struct muckle_card_source *cards, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;

    *settings = NULL;
    MUCKLE_TRY(begin(&s, files[0].path, files[0].content, false, err));
    for (size_t i = 1; i < count; i++)
        MUCKLE_TRY(muckle_ini_add(&s->ini, files[i].path, files[i].content, err));
    s->read_at = cards->known != NULL ? cards->known->read_at : 0;
    return finish(settings, &s, cards, err);
}

muckle_result muckle_settings_renew(struct muckle_settings **settings, const struct muckle_settings *current,
                                    muckle_error *err)
{
    return muckle_settings_assemble(settings, current->ini.files, current->ini.file_count,
                                    &(struct muckle_card_source){ .known = current }, err);
}

muckle_result muckle_settings_reread(struct muckle_settings **settings, const struct muckle_settings *current,
                                     enum muckle_reread what, muckle_error *err)
{
    if (what == MUCKLE_REREAD_ALL)
        return muckle_settings_read(settings, current->ini.path, err);
    if (what == MUCKLE_REREAD_CREDENTIALS)
        return muckle_settings_renew(settings, current, err);
    MUCKLE_TRY(muckle_settings_assemble(settings, current->ini.files, current->ini.file_count,
                                        &(struct muckle_card_source){ .known = current, .view = MUCKLE_CARDS_KNOWN },
                                        err));
    /* The other files are still to be taken up. */
    (*settings)->stamp = current->stamp;
    return MUCKLE_OK;
}

bool *muckle_settings_deleted_peers(const struct muckle_settings *current)
{
    MUCKLE_SETTINGS *s = NULL;
    muckle_error err;
    bool *deleted = read_files(&s, current->ini.path, false, &err) == MUCKLE_OK
                        ? calloc(current->peer_count + 1, sizeof *deleted)
                        : NULL;

    for (size_t i = 0; deleted != NULL && i < current->peer_count; i++)
        deleted[i] = true;
    for (size_t i = 0; deleted != NULL && i < s->peer_count; i++) {
        const struct muckle_peer_settings *peer = muckle_settings_peer(current, s->peers[i].head.name);
        if (peer != NULL)
            deleted[peer - current->peers] = false;
    }
    return deleted;
}

muckle_result muckle_settings_skim(struct muckle_settings **settings, const char *path, muckle_error *err)
{
    struct muckle_settings *s = *settings = calloc(1, sizeof *s);

    if (s == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    s->ini.lenient = true;
    MUCKLE_TRY(muckle_ini_read(&s->ini, path, sections, NODES + 1, err));
    s->node = s->ini.records[NODES].items;
    return muckle_settings_complete_paths(s, err);
}

void muckle_settings_free(struct muckle_settings **settings)
{
    if (*settings != NULL)
        muckle_ini_free(&(*settings)->ini);
    free(*settings);
    *settings = NULL;
}

const struct muckle_peer_settings *muckle_settings_peer(const struct muckle_settings *settings, const char *name)
{
    return muckle_ini_find(&settings->ini, PEERS, name);
}

const struct muckle_service_settings *muckle_settings_service(const struct muckle_settings *settings, const char *name)
{
    return muckle_ini_find(&settings->ini, SERVICES, name);
}

const struct muckle_kme_settings *muckle_settings_kme(const struct muckle_settings *settings, const char *name)
{
    return muckle_ini_find(&settings->ini, KMES, name);
}

const struct muckle_sae_settings *muckle_settings_sae(const struct muckle_settings *settings, const char *name)
{
    return muckle_ini_find(&settings->ini, SAES, name);
}

muckle_result muckle_settings_need_peer(const struct muckle_settings *settings, const char *name,
                                        const struct muckle_peer_settings **peer, muckle_error *err)
{
    struct muckle_nearest nearest = { .typed = name };

    *peer = muckle_settings_peer(settings, name);
    if (*peer != NULL)
        return MUCKLE_OK;
    for (size_t i = 0; i < settings->peer_count; i++)
        muckle_nearest_offer(&nearest, settings->peers[i].head.name);
    if (nearest.best == NULL)
        return muckle_fail(err, MUCKLE_ERR_UNKNOWN_PEER,
                           "unknown peer '%.80s'; add a [peer NAME] section to %s, or run 'muckle peer add'", name,
                           settings->ini.path);
    return muckle_fail(err, MUCKLE_ERR_UNKNOWN_PEER, "unknown peer '%.80s'; did you mean '%s'?", name, nearest.best);
}

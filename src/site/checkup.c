#include "site/checkup.h"

#include <errno.h>
#include <pwd.h>
#include <unistd.h>

#include "base/text.h"
#include "config/load.h"
#include "engine/channel/detour.h"
#include "keeper/outputs/output.h"
#include "qkd/url.h"
#include "site/host.h"

struct muckle_peer_label muckle_addresses_label(const struct muckle_peer_settings *peer)
{
    struct muckle_peer_label label = { "" };

    for (size_t i = 0; i < peer->addresses.count; i++)
        muckle_list_add(label.text, sizeof label.text, muckle_address_text(&peer->addresses.items[i]).text);
    return peer->addresses.count > 0 ? label : (struct muckle_peer_label){ "connects to us" };
}

struct muckle_peer_label muckle_qkd_label(const struct muckle_settings *s, const struct muckle_peer_settings *peer)
{
    char names[MUCKLE_NETWORKS_MAX * (MUCKLE_NAME_MAX + 2)] = "";
    struct muckle_peer_label label;

    for (size_t i = 0; s->kme_count > 1 && peer->qkd != MUCKLE_OFF && i < peer->network_count; i++)
        muckle_list_add(names, sizeof names, peer->networks[i].kme->head.name);
    snprintf(label.text, sizeof label.text, "%s%s%s", muckle_policy_names[peer->qkd],
             peer->via_name != NULL    ? ", via "
             : names[0] == '\0'        ? ""
             : peer->network_count > 1 ? ", from the networks "
                                       : ", from the network ",
             peer->via_name != NULL ? peer->via_name : names);
    return label;
}

struct muckle_peer_label muckle_outputs_label(const struct muckle_peer_settings *peer)
{
    struct muckle_peer_label label = { "" };
    char place[256], item[300];

    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        const struct muckle_output_kind *kind = muckle_output_kinds[i];
        if (muckle_output_place(kind, peer) == NULL)
            continue;
        muckle_escape(place, sizeof place, muckle_text(muckle_output_place(kind, peer)));
        snprintf(item, sizeof item, "%s %s", kind->name, place);
        muckle_list_add(label.text, sizeof label.text, item);
    }
    return label.text[0] != '\0' ? label : (struct muckle_peer_label){ "none" };
}

static void report(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting, const char *text)
{
    if (c->live)
        muckle_checkup_fault(c, head, setting, "%s", text);
    else
        muckle_checkup_warn(c, head, setting, "%s", text);
}

/* Looking a name up calls somebody, so that waits for --live. */
static void check_route(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                        const struct muckle_address *address)
{
    struct muckle_endpoints found = { 0 };
    muckle_error why;

    if ((!c->live && muckle_is_host_name(address)) || muckle_endpoints_of(&found, address, &why) != MUCKLE_OK)
        return;
    for (size_t i = 0; i < found.count; i++) {
        if (muckle_detour_found(c->settings, &found.items[i].any, &why)) {
            report(c, head, setting, why.text);
            return;
        }
    }
}

static void check_url(struct muckle_checkup *c, const struct muckle_kme_settings *kme, const char *text)
{
    char advice[MUCKLE_QKD_URL_MAX + 100], both[sizeof(struct muckle_qkd_url)];
    struct muckle_qkd_url url;
    struct muckle_address address;

    if (muckle_qkd_url_advice(text, advice, sizeof advice))
        muckle_checkup_warn(c, &kme->head, "url", "this URL %s", advice);
    if (muckle_qkd_url_parse(&url, text, NULL) != MUCKLE_OK)
        return;
    snprintf(both, sizeof both, url.host[0] != '[' && strchr(url.host, ':') != NULL ? "[%s]:%s" : "%s:%s", url.host,
             url.port);
    if (muckle_parse_address(&address, both, NULL, NULL) == MUCKLE_OK)
        check_route(c, &kme->head, "url", &address);
}

muckle_result muckle_checkup_kme(struct muckle_checkup *c, const struct muckle_kme_settings *kme, muckle_error *err)
{
    char text[1024];
    muckle_qkd *qkd;

    MUCKLE_TRY(muckle_load_qkd(&qkd, c->settings, kme, err));
    struct muckle_sae_name name = muckle_sae_name(qkd);
    muckle_qkd_free(qkd);
    fprintf(c->report, "kme%s%s:", kme->head.name[0] != '\0' ? " " : "", kme->head.name);
    for (size_t i = 0; i < kme->urls.count; i++) {
        muckle_escape(text, sizeof text, muckle_text(kme->urls.items[i]));
        fprintf(c->report, "%s %s", i > 0 ? "," : "", text);
    }
    muckle_escape(text, sizeof text, muckle_text(kme->sae_id));
    fprintf(c->report, " as SAE %s%s\n", text, c->live ? "" : "; not called");
    for (size_t i = 0; i < kme->urls.count; i++)
        check_url(c, kme, kme->urls.items[i]);
    /* One that is set may differ on purpose: not every KME takes the ID from the common name. */
    if (muckle_ini_line(&kme->head, "sae_id") == 0 && name.text[0] != '\0' && strcmp(name.text, kme->sae_id) != 0)
        muckle_checkup_warn(c, &kme->head, NULL,
                            "this node's SAE ID defaults to '%s', but its certificate for the KME names '%s'; set "
                            "'sae_id' here to the ID that the QKD operator gave it",
                            kme->sae_id, name.text);
    return MUCKLE_OK;
}

muckle_result muckle_checkup_peer(struct muckle_checkup *c, const struct muckle_peer_settings *peer, muckle_error *err)
{
    const struct muckle_node_settings *node = c->settings->node;
    muckle_error seen;
    char text[sizeof seen.text + 64];

    MUCKLE_TRY(muckle_via_check(c->settings, peer, err));
    for (size_t i = 0; i < muckle_output_kind_count; i++) {
        const struct muckle_output_kind *kind = muckle_output_kinds[i];
        if (muckle_output_place(kind, peer) == NULL)
            continue;
        if (kind->check != NULL)
            MUCKLE_TRY(
                muckle_ini_at(&c->settings->ini, &peer->head, kind->settings[0], kind->check(node, peer, err), err));
        if (muckle_output_inspect(kind, node, peer, &seen) == MUCKLE_OK)
            continue;
        snprintf(text, sizeof text, "%s: %s", kind->title, seen.text);
        report(c, &peer->head, kind->settings[0], text);
    }
    for (size_t i = 0; i < peer->addresses.count; i++)
        check_route(c, &peer->head, "address", &peer->addresses.items[i]);
    if (peer->addresses.count == 0 && node->listen.count == 0)
        muckle_checkup_warn(c, &peer->head, NULL,
                            "neither end can connect to the other; set 'address' here, or 'listen' under [node]");
    return MUCKLE_OK;
}

muckle_result muckle_checkup_service_user(struct muckle_checkup *c, muckle_error *err)
{
    bool applies = geteuid() == 0 && muckle_is_installed_config(c->settings->ini.path);
    const struct passwd *user = applies ? getpwnam(MUCKLE_SERVICE_USER) : NULL;
    MUCKLE_SETTINGS *settings = NULL;
    gid_t group = getegid();
    muckle_error why;

    if (user == NULL)
        return MUCKLE_OK;
    bool changed = setegid(user->pw_gid) == 0 && seteuid(user->pw_uid) == 0;
    if (changed && (muckle_settings_read(&settings, MUCKLE_INSTALLED_CONFIG, &why) != MUCKLE_OK ||
                    muckle_load_all(settings, &why) != MUCKLE_OK))
        muckle_checkup_warn(c, NULL, NULL, "the systemd service would fail: %s", why.text);
    if (seteuid(0) != 0 || setegid(group) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot become root again: %s", strerror(errno));
    return MUCKLE_OK;
}

#include "site/init.h"

#include <errno.h>
#include <grp.h>
#include <net/if.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/text.h"
#include "config/load.h"
#include "keeper/outputs/wireguard/quick.h"
#include "site/change.h"
#include "site/fence.h"
#include "site/host.h"
#include "site/init_kme.h"
#include "site/own_card.h"
#include "util/log.h"
#include "util/path.h"

#define PEER_DIR "peers"
/* The configuration is written first, under this ending, and gets its name last. It lists what else init made. */
#define UNFINISHED ".unfinished"
#define MADE "# Made with it:"

enum file_kind {
    KEY = MUCKLE_INIT_KMES_MAX * MUCKLE_INIT_KME_FILES, /* before it are those of the KMEs */
    CERTIFICATE,
    CARD,
    UNIT,
    CONFIG,
    FILE_KINDS
};

struct site {
    const struct muckle_init_order *order;
    struct muckle_arena arena;
    char name[MUCKLE_NAME_MAX + 1];
    struct muckle_buffer kme_sections;
    struct muckle_card_network networks[MUCKLE_INIT_KMES_MAX];
    struct muckle_card card;
    struct muckle_wg_identity wireguard;
    struct muckle_init_file files[FILE_KINDS];
    bool installed;
    gid_t group; /* that may read the secrets; -1 for none */
};

static void site_free(struct site *site)
{
    for (size_t i = 0; i < FILE_KINDS; i++)
        muckle_buffer_free(&site->files[i].content);
    muckle_buffer_free(&site->kme_sections);
    muckle_arena_free(&site->arena);
}

static muckle_result plan(struct site *site, enum file_kind kind, const char *stem, const char *ending,
                          const char *what, muckle_error *err)
{
    struct muckle_init_file *file = &site->files[kind];

    snprintf(file->name, sizeof file->name, "%s%s", stem, ending);
    file->what = what;
    file->secret = kind == KEY;
    return muckle_path_beside(file->path, site->order->config, file->name, err);
}

static muckle_result plan_kmes(struct site *site, muckle_error *err)
{
    size_t count = site->order->kme_count;

    for (size_t i = 0; i < count; i++)
        MUCKLE_TRY(muckle_init_plan_kme(site->files + i * MUCKLE_INIT_KME_FILES, &site->kme_sections,
                                        &site->networks[i], &site->arena, site->order, i, err));
    if (count == 1) {
        site->card.sae_id = site->networks->sae_id;
    } else if (count > 1) {
        site->card.networks = site->networks;
        site->card.network_count = count;
        muckle_card_sort_networks(&site->card);
    }
    return muckle_explain(err, muckle_buffer_result(&site->kme_sections));
}

static muckle_result plan_wireguard(struct site *site, muckle_error *err)
{
    const char *interface = site->order->wireguard;
    muckle_error cause;

    if (!muckle_is_name(muckle_text(interface), IF_NAMESIZE - 1))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--wireguard: '%.80s' is not the name of an interface, such as wg0",
                           interface);
    MUCKLE_TRY(muckle_wg_quick_check(interface, err));
    muckle_result read = muckle_wg_identify(&site->wireguard, interface, &cause);
    site->card.wireguard_key = site->order->wireguard_key;
    if (site->card.wireguard_key == NULL) {
        if (read != MUCKLE_OK)
            return muckle_fail(err, cause.code,
                               "cannot read the public key of %s: %s; bring the interface up first, or give "
                               "--wireguard-key KEY",
                               interface, cause.text);
        site->card.wireguard_key = site->wireguard.public_key;
        if (!muckle_is_wireguard_key(site->card.wireguard_key))
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s has no key yet; give it its PrivateKey first", interface);
    }
    if (!site->installed)
        return MUCKLE_OK;
    muckle_put_unit_drop_in(&site->files[UNIT].content, interface);
    return plan(site, UNIT, MUCKLE_UNIT_DROP_IN, "", "lets the service set WireGuard's keys", err);
}

static muckle_result plan_keys(struct site *site, muckle_error *err)
{
    MUCKLE_OWN_CARD own = { 0 };

    MUCKLE_TRY(muckle_own_card_make(&own, site->card, err));
    site->card.fingerprint = own.fingerprint;
    muckle_put(&site->files[KEY].content, muckle_buffer_bytes(&own.key));
    muckle_put(&site->files[CERTIFICATE].content, muckle_buffer_bytes(&own.certificate));
    muckle_put(&site->files[CARD].content, muckle_buffer_bytes(&own.card));
    MUCKLE_TRY(plan(site, KEY, site->name, ".key", "this node's private keys", err));
    MUCKLE_TRY(plan(site, CERTIFICATE, site->name, ".pem", "this node's certificate", err));
    return plan(site, CARD, site->name, ".card", "the card, for your peers", err);
}

/* On every address of the machine, as the one on the card may be a router's. [::] takes IPv4 too. */
static muckle_result put_listen(struct muckle_buffer *out, const struct site *site, muckle_error *err)
{
    const struct muckle_addresses *addresses = &site->card.addresses;

    if (site->order->listen != NULL)
        return muckle_put_setting(out, "listen", site->order->listen, err);
    for (size_t i = 0; i < addresses->count; i++) {
        bool first = true, six = false;
        char text[sizeof "[::]:65535"];
        for (size_t k = 0; k < addresses->count; k++) {
            bool same_port = addresses->items[k].port == addresses->items[i].port;
            first &= !same_port || k >= i;
            six |= same_port && strchr(addresses->items[k].host, ':') != NULL;
        }
        snprintf(text, sizeof text, "%s%u", six ? "[::]:" : "", addresses->items[i].port);
        if (first)
            MUCKLE_TRY(muckle_put_setting(out, "listen", text, err));
    }
    return MUCKLE_OK;
}

/* A line with no name is text that stands as it is, and one with no value is left out. */
struct line {
    const char *name, *value;
};

static muckle_result put_lines(struct muckle_buffer *out, const struct line *lines, size_t count, muckle_error *err)
{
    for (const struct line *line = lines; line < lines + count; line++) {
        if (line->name == NULL)
            muckle_put(out, muckle_text(line->value));
        else if (line->value != NULL && line->value[0] != '\0')
            MUCKLE_TRY(muckle_put_setting(out, line->name, line->value, err));
    }
    return MUCKLE_OK;
}

static muckle_result plan_config(struct site *site, muckle_error *err)
{
    const struct muckle_init_order *order = site->order;
    struct muckle_init_file *files = site->files;
    struct muckle_buffer *out = &files[CONFIG].content;
    const struct line node[] = {
        { NULL, "# Written by 'muckle init'. 'man muckle.conf' has every setting, and 'muckle check' tests them.\n" },
        { NULL, "version = 1\n\n[node]\n" },
        { "name", site->name },
        { "certificate", files[CERTIFICATE].name },
        { "key", files[KEY].name },
        { "card", files[CARD].name },
        { "peer_dir", PEER_DIR },
        { "state_dir", site->installed ? MUCKLE_SERVICE_STATE_DIR : "state" },
        /* wg-quick marks an interface that takes the default route, and sends packets with that mark past it. */
        { "fwmark", site->wireguard.fwmark[0] != '\0' ? site->wireguard.fwmark : NULL },
    }, peers[] = {
        { NULL, "\n# Defaults for all peers. 'muckle peer add' gives each a file in the folder " PEER_DIR ".\n" },
        { NULL, "[peer *]\n" },
        { "qkd", order->kme_count > 0 ? "required" : "off" },
        { "wireguard_interface", order->wireguard },
        { "macsec_interface", order->macsec },
    };

    MUCKLE_TRY(put_lines(out, node, MUCKLE_COUNT(node), err));
    MUCKLE_TRY(put_listen(out, site, err));
    muckle_put(out, muckle_buffer_bytes(&site->kme_sections));
    MUCKLE_TRY(put_lines(out, peers, MUCKLE_COUNT(peers), err));
    files[CONFIG].what = "the configuration";
    return muckle_path(files[CONFIG].path, err, "%s", order->config);
}

static muckle_result plan_all(struct site *site, muckle_error *err)
{
    const struct muckle_init_order *order = site->order;

    if (!muckle_is_name(muckle_text(order->name), MUCKLE_NAME_MAX))
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           "--name: '%.80s' cannot be a name; use up to %d letters, digits, '.', '-' and '_', and "
                           "start with a letter or digit",
                           order->name, MUCKLE_NAME_MAX);
    muckle_lower(site->name, muckle_text(order->name));
    site->card.name = site->name;
    MUCKLE_TRY(muckle_card_addresses(&site->card.addresses, &site->arena, order->addresses, err));
    MUCKLE_TRY(plan_kmes(site, err));
    if (order->wireguard != NULL)
        MUCKLE_TRY(plan_wireguard(site, err));
    if (order->macsec != NULL && !muckle_is_name(muckle_text(order->macsec), IF_NAMESIZE - 1))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--macsec: '%.80s' is not the name of an interface, such as macsec0",
                           order->macsec);
    MUCKLE_TRY(plan_keys(site, err));
    return plan_config(site, err);
}

static struct muckle_access access_for(const struct site *site, const struct muckle_init_file *file)
{
    if (file->secret && site->group != (gid_t)-1)
        return (struct muckle_access){ geteuid(), site->group, 0640 };
    return MUCKLE_OWN_ACCESS(file->secret ? 0600 : 0644);
}

static bool set_access(const char *path, struct muckle_access access)
{
    return chown(path, access.user, access.group) == 0 && chmod(path, access.mode) == 0;
}

/* The operator's files that were in place get their access too, unless the node does not load. A link's target may be
 * another service's, and stays as it is. */
static muckle_result adopt_and_load(const struct site *site, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;
    struct stat before[FILE_KINDS];
    bool changed[FILE_KINDS] = { false };
    muckle_result result =
        muckle_settings_parse(&settings, site->order->config, muckle_buffer_bytes(&site->files[CONFIG].content), err);

    for (size_t i = 0; i < FILE_KINDS && result == MUCKLE_OK; i++) {
        const struct muckle_init_file *file = &site->files[i];
        changed[i] = file->in_place && lstat(file->path, &before[i]) == 0 && S_ISREG(before[i].st_mode);
        if (changed[i] && !set_access(file->path, access_for(site, file)))
            result = muckle_fail(err, MUCKLE_ERR_IO, "cannot set the mode of %s: %s", file->path, strerror(errno));
    }
    if (result == MUCKLE_OK)
        result = muckle_load_all(settings, err);
    for (size_t i = 0; i < FILE_KINDS && result != MUCKLE_OK; i++)
        if (changed[i])
            set_access(site->files[i].path,
                       (struct muckle_access){ before[i].st_uid, before[i].st_gid, before[i].st_mode & 07777 });
    return result;
}

/* Removes what an init that was killed has made. */
static muckle_result clear_unfinished(const char *unfinished, muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 };
    char path[PATH_MAX], *rest;

    if (!muckle_path_exists(unfinished))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_file_read(&text, "configuration", unfinished, MUCKLE_INI_FILE_MAX, 0, err));
    char *made = strstr((char *)text.data, "\n" MADE);
    for (char *name = made != NULL ? strtok_r(made + 1 + strlen(MADE), " \n", &rest) : NULL; name != NULL;
         name = strtok_r(NULL, " \n", &rest)) {
        MUCKLE_TRY(muckle_path_beside(path, unfinished, name, err));
        if (strchr(name, '/') == NULL)
            MUCKLE_TRY(muckle_file_remove(path, err));
    }
    MUCKLE_TRY(muckle_path_beside(path, unfinished, PEER_DIR, err));
    rmdir(path);
    return muckle_file_remove(unfinished, err);
}

/* A file that is in the way is not listed, as it is not ours to remove. */
static void list_made(struct site *site)
{
    struct muckle_buffer *out = &site->files[CONFIG].content;

    muckle_put(out, muckle_text("\n" MADE));
    for (struct muckle_init_file *file = site->files; file < site->files + CONFIG; file++) {
        file->in_place = file->path[0] != '\0' && muckle_file_holds(file->path, muckle_buffer_bytes(&file->content));
        if (file->path[0] != '\0' && file != &site->files[UNIT] && !muckle_path_exists(file->path)) {
            muckle_put(out, muckle_text(" "));
            muckle_put(out, muckle_text(file->name));
        }
    }
    muckle_put(out, muckle_text("\n"));
}

static muckle_result write_all(struct muckle_draft *draft, int *lock, struct site *site, muckle_error *err)
{
    const char *config = site->order->config;
    char folder[PATH_MAX], unfinished[PATH_MAX];

    MUCKLE_TRY(muckle_path(unfinished, err, "%s" UNFINISHED, config));
    MUCKLE_TRY(muckle_path_beside(folder, config, "", err));
    MUCKLE_TRY(muckle_draft_folder(draft, folder, (struct muckle_access){ (uid_t)-1, site->group, 0750 }, err));
    MUCKLE_TRY(muckle_site_lock(lock, config, err));
    if (!muckle_path_exists(config))
        MUCKLE_TRY(clear_unfinished(unfinished, err));
    MUCKLE_TRY(muckle_init_check_place(config, err));
    list_made(site);
    MUCKLE_TRY(muckle_draft_file(draft, unfinished, &site->files[CONFIG].content, MUCKLE_OWN_ACCESS(0644), err));
    MUCKLE_TRY(muckle_path_beside(folder, config, PEER_DIR, err));
    MUCKLE_TRY(muckle_draft_folder(draft, folder, MUCKLE_OWN_ACCESS(0755), err));
    if (site->files[UNIT].path[0] != '\0')
        MUCKLE_TRY(muckle_draft_folder(draft, MUCKLE_UNIT_DROP_IN_DIR, MUCKLE_OWN_ACCESS(0755), err));
    for (struct muckle_init_file *file = site->files; file < site->files + CONFIG; file++)
        if (file->path[0] != '\0' && !file->in_place)
            MUCKLE_TRY(muckle_draft_file(draft, file->path, &file->content, access_for(site, file), err));
    MUCKLE_TRY(adopt_and_load(site, err));
    muckle_result result = muckle_file_move(unfinished, config, err);
    draft->kept = muckle_path_exists(config);
    return result;
}

static void tell(FILE *out, const struct site *site)
{
    const struct muckle_init_order *order = site->order;
    char option[PATH_MAX + 8] = "";

    for (const struct muckle_init_file *file = site->files + FILE_KINDS; file-- > site->files;)
        if (file->path[0] != '\0')
            fprintf(out, "%s %s: %s\n", file->in_place ? "kept" : "wrote", file->path, file->what);
    fflush(out);
    if (site->installed && site->group == (gid_t)-1)
        muckle_log("warning: there is no group '" MUCKLE_SERVICE_USER "', so the service cannot read the keys; run "
                   "the daemon as this user, or run systemd-sysusers and start over");
    if (site->files[UNIT].path[0] != '\0' && muckle_wg_socket_is_foreign(order->wireguard))
        muckle_log("warning: %s runs in user space, as root. To reach it the daemon's keeper gets CAP_DAC_OVERRIDE, "
                   "and so can read any file; docs/two-sites.md shows how to avoid that",
                   order->wireguard);
    if (order->kme_count == 0)
        fprintf(out, "\nThis node uses no QKD.");
    else if (order->kme_count == 1)
        fprintf(out, "\nThis node's SAE ID is '%s'.", site->card.sae_id);
    for (size_t i = 0; i < site->card.network_count; i++)
        fprintf(out, "\nIn the network %s, this node's SAE ID is '%s'.", site->networks[i].name,
                site->networks[i].sae_id);
    if (site->card.addresses.count == 0)
        fprintf(out, " Its card has no address, so it connects to its peers.");
    fprintf(out, "\nThe card's fingerprint is %s\n\n", site->card.fingerprint.text);
    fprintf(out,
            "Send %s to each peer, and tell them the fingerprint by another channel, such as by phone. When you have "
            "their card, run:\n\n",
            site->files[CARD].path);
    if (!site->installed)
        snprintf(option, sizeof option, " -c %s", muckle_shell_word(order->config).text);
    fprintf(out, "    muckle peer add%s PEER.card%s\n", option,
            order->wireguard == NULL && order->macsec == NULL ? " [--key-file PATH]" : "");
    fprintf(out, site->installed ? "    systemctl enable --now muckle%s\n" : "    muckle daemon%s\n", option);
    fprintf(out, "\nIf the link does not come up, 'muckle check --live%s' says why.\n", option);
}

muckle_result muckle_init_check_place(const char *config, muckle_error *err)
{
    char peers[PATH_MAX], unfinished[PATH_MAX];

    if (muckle_path_exists(config))
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "%s already exists, and init overwrites nothing; for new keys run 'muckle card new', or "
                           "for another node choose another folder with -c FILE",
                           config);
    MUCKLE_TRY(muckle_path_beside(peers, config, PEER_DIR, err));
    MUCKLE_TRY(muckle_path(unfinished, err, "%s" UNFINISHED, config));
    if (muckle_path_exists(peers) && !muckle_path_exists(unfinished))
        return muckle_fail(
            err, MUCKLE_ERR_IO,
            "%s already exists, and a new node must not inherit another's peers; remove it, or choose another folder",
            peers);
    if (muckle_is_installed_config(config) && geteuid() != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "only root can write %s; use sudo, or choose another place with -c FILE",
                           config);
    return MUCKLE_OK;
}

muckle_result muckle_init(const struct muckle_init_order *order, FILE *report, muckle_error *err)
{
    MUCKLE_DEFER(site_free)
    struct site site = { .order = order, .installed = muckle_is_installed_config(order->config) };
    const struct group *group = site.installed ? getgrnam(MUCKLE_SERVICE_USER) : NULL;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    MUCKLE_DRAFT draft = { 0 };

    site.group = group != NULL ? group->gr_gid : (gid_t)-1;
    MUCKLE_TRY(muckle_init_check_place(order->config, err));
    MUCKLE_TRY(plan_all(&site, err));
    if (order->wireguard != NULL)
        muckle_fence_announce(report, "each peer that you add");
    MUCKLE_TRY(write_all(&draft, &lock, &site, err));
    tell(report, &site);
    return MUCKLE_OK;
}

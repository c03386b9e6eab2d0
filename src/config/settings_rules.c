#include "config/settings_rules.h"

#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/un.h>

#include "base/text.h"
#include "config/peer_cards.h"
#include "util/path.h"

#define RESERVED_PREFIX "muckle-"
#define REFUSE(record, setting, ...) muckle_ini_fail(&s->ini, &(record)->head, (setting), err, __VA_ARGS__)

static muckle_result keep(struct muckle_settings *s, const char **to, const char *text, muckle_error *err)
{
    *to = muckle_arena_text(&s->ini.arena, muckle_text(text));
    return *to != NULL ? MUCKLE_OK : muckle_fail(err, MUCKLE_ERR_MEMORY, "out of memory");
}

/* Replaces the name by a copy in lower case. */
static muckle_result take_name(struct muckle_settings *s, const struct muckle_ini_head *head, const char *setting,
                               const char **name, size_t max_len, muckle_error *err)
{
    char lower[MUCKLE_NAME_MAX + 1];

    if (!muckle_is_name(muckle_text(*name), max_len))
        return muckle_ini_fail(&s->ini, head, setting, err,
                               "'%.80s' cannot be a name; use up to %zu letters, digits, '.', '-' and '_', and start "
                               "with a letter or digit",
                               *name, max_len);
    muckle_lower(lower, muckle_text(*name));
    return keep(s, name, lower, err);
}

static muckle_result take_service_name(struct muckle_settings *s, const struct muckle_ini_head *head,
                                       const char *setting, const char **name, muckle_error *err)
{
    MUCKLE_TRY(take_name(s, head, setting, name, MUCKLE_PURPOSE_MAX, err));
    if (strncmp(*name, RESERVED_PREFIX, strlen(RESERVED_PREFIX)) == 0)
        return muckle_ini_fail(&s->ini, head, setting, err,
                               "service names that start with '" RESERVED_PREFIX "' are reserved; choose another");
    return MUCKLE_OK;
}

muckle_result muckle_settings_complete_paths(struct muckle_settings *s, muckle_error *err)
{
    struct muckle_node_settings *node = s->node;
    char path[PATH_MAX];

    if (node->peer_dir == NULL) {
        MUCKLE_TRY(muckle_path(path, err, "%s.peers", s->ini.path));
        MUCKLE_TRY(keep(s, &node->peer_dir, path, err));
    }
    if (node->state_dir == NULL) {
        MUCKLE_TRY(muckle_path_beside(path, s->ini.path, "state", err));
        MUCKLE_TRY(keep(s, &node->state_dir, path, err));
    }
    if (node->control_socket == NULL) {
        MUCKLE_TRY(muckle_path(path, err, "%s/control.sock", node->state_dir));
        MUCKLE_TRY(keep(s, &node->control_socket, path, err));
    }
    return MUCKLE_OK;
}

static muckle_result complete_node(struct muckle_settings *s, struct muckle_node_settings *node, muckle_error *err)
{
    MUCKLE_TRY(take_name(s, &node->head, "name", &node->name, MUCKLE_NAME_MAX, err));
    if (node->key != NULL && node->certificate == NULL)
        return REFUSE(node, "key", "there is a key, but no 'certificate' to go with it");
    if (node->signing_key != NULL && node->signing_certificate == NULL)
        return REFUSE(node, "signing_key", "there is a signing key, but no 'signing_certificate' to go with it");
    bool trusts = node->trust.count > 0 || (s->every_peer != NULL && s->every_peer->trust.count > 0);
    for (size_t i = 0; i < s->peer_count; i++)
        trusts |= s->peers[i].trust.count > 0;
    if (node->crl.count > 0 && !trusts)
        return REFUSE(node, "crl", "there is a CRL, but no root to check it with; set 'trust'");
    return MUCKLE_OK;
}

/* A comma starts the next URL only if a scheme follows it, since a path may hold commas too. */
static muckle_result complete_urls(struct muckle_settings *s, struct muckle_kme_settings *kme, muckle_error *err)
{
    struct muckle_texts *urls = &kme->urls;
    char joined[PATH_MAX];
    size_t count = 1;

    for (size_t i = 1; i < urls->count; i++) {
        const char *before = urls->items[count - 1], *host = strstr(before, "://");
        if (strstr(urls->items[i], "://") != NULL || host == NULL || strchr(host + 3, '/') == NULL) {
            urls->items[count++] = urls->items[i];
        } else if (muckle_path(joined, NULL, "%s,%s", before, urls->items[i]) == MUCKLE_OK) {
            MUCKLE_TRY(keep(s, &urls->items[count - 1], joined, err));
        } else {
            return REFUSE(kme, "url", "the URL is too long");
        }
    }
    urls->count = count;
    kme->url = urls->items[0];
    return MUCKLE_OK;
}

static muckle_result complete_kme(struct muckle_settings *s, struct muckle_kme_settings *kme, muckle_error *err)
{
    if (kme->head.name[0] != '\0')
        MUCKLE_TRY(take_name(s, &kme->head, NULL, &kme->head.name, MUCKLE_NAME_MAX, err));
    if (kme->certificate == NULL && (kme->key != NULL || kme->passphrase_file != NULL))
        return REFUSE(kme, NULL, "there is a key or passphrase, but no 'certificate' to go with it");
    if (kme->sae_id == NULL)
        kme->sae_id = s->node->name;
    if (kme->kind == NULL)
        kme->kind = MUCKLE_KIND_QKD;
    MUCKLE_TRY(take_name(s, &kme->head, "kind", &kme->kind, MUCKLE_KIND_MAX, err));
    if (kme->protocol == MUCKLE_SOURCE_SKIP && kme->method != MUCKLE_KME_GET &&
        muckle_ini_line(&kme->head, "method") != 0)
        return REFUSE(kme, "method", "SKIP takes GET alone; remove this line");
    return complete_urls(s, kme, err);
}

static muckle_result add_network(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                 const struct muckle_kme_settings *kme, muckle_error *err)
{
    size_t at = peer->network_count++;

    for (size_t i = 0; i < at; i++) {
        const struct muckle_kme_settings *other = peer->networks[i].kme;
        if (other == kme)
            return REFUSE(peer, "kme", "[kme %s] is named twice; remove one", kme->head.name);
        if (strcmp(other->url, kme->url) == 0 && strcmp(other->sae_id, kme->sae_id) == 0)
            return REFUSE(peer, "kme",
                          "[kme %s] and [kme %s] are one KME, so mixing them gains nothing; correct a 'url'",
                          other->head.name, kme->head.name);
    }
    for (; at > 0 && strcmp(peer->networks[at - 1].kme->head.name, kme->head.name) > 0; at--)
        peer->networks[at] = peer->networks[at - 1];
    peer->networks[at] = (struct muckle_network_settings){ kme, peer->sae_id };
    s->kmes[kme - s->kmes].peer_count += peer->qkd != MUCKLE_OFF;
    return MUCKLE_OK;
}

static muckle_result add_default_network(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                         muckle_error *err)
{
    const struct muckle_kme_settings *kme = s->kme_count == 1 ? s->kmes : muckle_settings_kme(s, "");
    char names[400] = "";

    if (s->kme_count == 1 || kme != NULL)
        return add_network(s, peer, kme, err);
    if (peer->qkd == MUCKLE_OFF)
        return MUCKLE_OK;
    if (s->kme_count == 0)
        return REFUSE(peer, "qkd", "peer '%s' uses QKD, but there is no [kme] section; add one, or set qkd = off",
                      peer->head.name);
    for (size_t i = 0; i < s->kme_count; i++)
        muckle_list_add(names, sizeof names, s->kmes[i].head.name);
    return REFUSE(peer, NULL, "peer '%s' must name its KME; set 'kme' to one of: %s", peer->head.name, names);
}

/* The item is KME:ID. A KME's name has no colon, and an ID may have some. */
static muckle_result take_sae_id(struct muckle_settings *s, struct muckle_peer_settings *peer, const char *item,
                                 muckle_error *err)
{
    const char *colon = strchr(item, ':'), *id = colon != NULL ? colon + 1 + strspn(colon + 1, " \t") : "";
    char name[MUCKLE_NAME_MAX + 2];

    if (id[0] == '\0' || strlen(id) > MUCKLE_SAE_ID_MAX)
        return REFUSE(peer, "sae_ids", "write each as KME:ID, such as east:%s, with an ID of at most %d bytes",
                      peer->head.name, MUCKLE_SAE_ID_MAX);
    snprintf(name, sizeof name, "%.*s", (int)strcspn(item, ": \t"), item);
    int index = muckle_peer_network(peer, name);
    if (index < 0 || name[0] == '\0')
        return REFUSE(peer, "sae_ids", "'%s' is not among this peer's KMEs; add it to 'kme', or correct the name",
                      name);
    if (peer->networks[index].sae_id != peer->sae_id)
        return REFUSE(peer, "sae_ids", "there are two IDs for KME '%s'; remove one", name);
    peer->networks[index].sae_id = id;
    return MUCKLE_OK;
}

static muckle_result complete_networks(struct muckle_settings *s, struct muckle_peer_settings *peer, muckle_error *err)
{
    if (peer->kme_names.count == 0)
        MUCKLE_TRY(add_default_network(s, peer, err));
    for (size_t i = 0; i < peer->kme_names.count; i++) {
        const struct muckle_kme_settings *kme = muckle_settings_kme(s, peer->kme_names.items[i]);
        if (kme == NULL)
            return REFUSE(peer, "kme", "there is no section [kme %.80s]", peer->kme_names.items[i]);
        MUCKLE_TRY(add_network(s, peer, kme, err));
    }
    for (size_t i = 0; i < peer->sae_ids.count; i++)
        MUCKLE_TRY(take_sae_id(s, peer, peer->sae_ids.items[i], err));
    for (size_t i = 0; peer->cards.count > 0 && i < peer->network_count; i++) {
        struct muckle_network_settings *network = &peer->networks[i];
        const struct muckle_card_network *named = muckle_card_network(peer->cards.items, network->kme->head.name);
        if (named != NULL && network->sae_id == peer->sae_id && muckle_ini_line(&peer->head, "sae_id") == 0)
            network->sae_id = named->sae_id;
    }
    return MUCKLE_OK;
}

int muckle_peer_network(const struct muckle_peer_settings *peer, const char *kme_name)
{
    for (size_t i = 0; i < peer->network_count; i++)
        if (muckle_same_name(muckle_text(kme_name), peer->networks[i].kme->head.name))
            return (int)i;
    return -1;
}

/* By default a key outlives two missed stages, and a short interval still leaves time for a few retries. */
static muckle_result complete_ages(const struct muckle_settings *s, struct muckle_peer_settings *peer,
                                   muckle_error *err)
{
    const uint64_t grace = 30 * MUCKLE_SECOND;

    if (peer->max_key_age == 0)
        peer->max_key_age = peer->rekey + (2 * peer->rekey > grace ? 2 * peer->rekey : grace);
    if (peer->max_key_age <= peer->rekey)
        return REFUSE(peer, "max_key_age",
                      "every key would expire before the next; make max_key_age longer than "
                      "rekey, which is %s",
                      muckle_quantity_text(MUCKLE_DURATION, peer->rekey).text);
    if (muckle_ini_line(&peer->head, "resumption_age") == 0)
        peer->resumption_age = peer->max_key_age;
    return MUCKLE_OK;
}

/* The errors quote no key: it could be a private one, pasted by mistake. */
static muckle_result check_wireguard(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                     muckle_error *err)
{
    const char *const settings[] = { "wireguard_peer_key", "wireguard_own_key" };
    const char *keys[] = { peer->wireguard_peer_key, peer->wireguard_own_key };

    for (size_t i = 0; i < MUCKLE_COUNT(keys); i++) {
        if (keys[i] != NULL && peer->wireguard_interface == NULL && !muckle_ini_inherits(&peer->head, settings[i]))
            return REFUSE(peer, settings[i], "%s needs 'wireguard_interface' too", settings[i]);
        if (keys[i] != NULL && !muckle_is_wireguard_key(keys[i]))
            return REFUSE(peer, settings[i],
                          "%s is not a WireGuard public key: 44 characters of base64, as "
                          "'wg show' prints them",
                          settings[i]);
    }
    if (peer->wireguard_interface == NULL)
        return MUCKLE_OK;
    if (!muckle_is_name(muckle_text(peer->wireguard_interface), IF_NAMESIZE - 1))
        return REFUSE(peer, "wireguard_interface", "'%.80s' is not the name of an interface, such as wg0",
                      peer->wireguard_interface);
    if (keys[0] == NULL && muckle_ini_inherits(&peer->head, "wireguard_interface"))
        return REFUSE(peer, NULL,
                      "[peer *] gives this peer a WireGuard interface; set 'wireguard_peer_key' here, or leave it out "
                      "of WireGuard with the line: wireguard_interface =");
    if (keys[0] == NULL)
        return REFUSE(peer, "wireguard_interface", "set 'wireguard_peer_key' too: the peer's WireGuard public key");
    if (keys[1] != NULL && strcmp(keys[0], keys[1]) == 0)
        return REFUSE(peer, settings[0], "the two WireGuard keys are the same; this one must be the peer's");
    return MUCKLE_OK;
}

static muckle_result complete_ipsec(const struct muckle_settings *s, struct muckle_peer_settings *peer,
                                    muckle_error *err)
{
    const size_t longest = sizeof((struct sockaddr_un *)NULL)->sun_path - 1;

    if (peer->ipsec_interface != NULL && peer->ipsec_connection == NULL)
        return REFUSE(peer, "ipsec_interface", "ipsec_interface needs 'ipsec_connection' too");
    if (peer->ipsec_interface != NULL && !muckle_is_name(muckle_text(peer->ipsec_interface), IF_NAMESIZE - 1))
        return REFUSE(peer, "ipsec_interface", "'%.80s' is not the name of an interface, such as xfrm0",
                      peer->ipsec_interface);
    if (peer->ipsec_connection == NULL)
        return peer->ipsec_socket == NULL || muckle_ini_inherits(&peer->head, "ipsec_socket")
                   ? MUCKLE_OK
                   : REFUSE(peer, "ipsec_socket", "ipsec_socket needs 'ipsec_connection' too");
    for (const char *c = peer->ipsec_connection; *c != '\0'; c++)
        if (*c <= ' ' || *c > '~')
            return REFUSE(peer, "ipsec_connection",
                          "'%s' is not the name of a connection, as 'swanctl --list-conns' prints it",
                          peer->ipsec_connection);
    if (peer->ipsec_socket == NULL)
        peer->ipsec_socket = "/var/run/charon.vici";
    if (strlen(peer->ipsec_socket) > longest)
        return REFUSE(peer, "ipsec_socket", "the path of a socket has at most %zu bytes; choose a shorter one",
                      longest);
    return MUCKLE_OK;
}

static muckle_result complete_trust(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                    const struct muckle_card_source *cards, muckle_error *err)
{
    if (peer->card == NULL)
        return peer->crl.count == 0 || peer->trust.count + s->node->trust.count > 0
                   ? MUCKLE_OK
                   : REFUSE(peer, "crl", "there is a CRL, but no root to check it with; set 'trust'");
    /* A card names the one root for its peer. Only the peer's own section can add another. */
    if (muckle_ini_inherits(&peer->head, "trust"))
        peer->trust = (struct muckle_texts){ 0 };
    return cards != NULL ? muckle_ini_at(&s->ini, &peer->head, "card", muckle_peer_cards_read(s, peer, cards, err), err)
                         : MUCKLE_OK;
}

static muckle_result complete_peer(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                   const struct muckle_card_source *cards, muckle_error *err)
{
    MUCKLE_TRY(take_name(s, &peer->head, NULL, &peer->head.name, MUCKLE_NAME_MAX, err));
    if (strcmp(peer->head.name, s->node->name) == 0)
        return REFUSE(peer, NULL, "'%s' is this node's own name; a [peer] section describes the other end",
                      peer->head.name);
    MUCKLE_TRY(complete_trust(s, peer, cards, err));
    if (peer->sae_id == NULL)
        peer->sae_id = peer->head.name;
    if (peer->mode == NULL)
        peer->mode = "kem";
    /* Otherwise an operator could believe in a secret that no stage uses. */
    if (peer->psk_file != NULL && strcasestr(peer->mode, "psk") == NULL)
        return REFUSE(peer, "psk_file", "only mode psk uses this key; set mode = psk, or remove the line");
    if (peer->via_name == NULL)
        MUCKLE_TRY(complete_networks(s, peer, err));
    MUCKLE_TRY(complete_ages(s, peer, err));
    MUCKLE_TRY(complete_ipsec(s, peer, err));
    if (peer->macsec_interface != NULL && !muckle_is_name(muckle_text(peer->macsec_interface), IF_NAMESIZE - 1))
        return REFUSE(peer, "macsec_interface", "'%.80s' is not the name of an interface, such as macsec0",
                      peer->macsec_interface);
    return check_wireguard(s, peer, err);
}

muckle_result muckle_settings_named_peer(const struct muckle_settings *s, const struct muckle_ini_head *head,
                                         const char *name, const struct muckle_peer_settings **peer, muckle_error *err)
{
    muckle_error unknown;

    if (muckle_settings_need_peer(s, name, peer, &unknown) == MUCKLE_OK)
        return MUCKLE_OK;
    muckle_error_set(
        err, unknown.code,
        "%s (if you removed that peer on purpose, 'muckle peer remove' disables the settings that still name it)",
        unknown.text);
    return muckle_ini_at(&s->ini, head, "peer", unknown.code, err);
}

static muckle_result complete_forward(struct muckle_settings *s, struct muckle_forward_settings *forward,
                                      muckle_error *err)
{
    MUCKLE_TRY(take_name(s, &forward->head, NULL, &forward->head.name, MUCKLE_NAME_MAX, err));
    if (forward->service == NULL)
        forward->service = forward->head.name;
    MUCKLE_TRY(take_service_name(s, &forward->head, "service", &forward->service, err));
    MUCKLE_TRY(muckle_settings_named_peer(s, &forward->head, forward->peer_name, &forward->peer, err));
    const struct muckle_peer_settings *peer = forward->peer;
    forward->peer_name = peer->head.name;
    if (peer->addresses.count == 0)
        return REFUSE(forward, "peer", "a forward connects to its peer, so [peer %s] needs an 'address'",
                      peer->head.name);
    if (forward->stage != MUCKLE_RESUME_NO && peer->resumption_age <= peer->rekey)
        return REFUSE(forward, "stage",
                      "there would not always be a stage to resume from; in [peer %s] make "
                      "resumption_age longer than rekey, or set stage = full here",
                      peer->head.name);
    if (forward->stage == MUCKLE_RESUME_WITH_QKD && peer->qkd == MUCKLE_OFF)
        return REFUSE(forward, "stage", "resume-qkd draws QKD keys, but [peer %s] has qkd = off", peer->head.name);
    return MUCKLE_OK;
}

static int compare_texts(const void *a, const void *b)
{
    return strcasecmp(*(const char *const *)a, *(const char *const *)b);
}

/* A name with no [peer] section is let through, so that removing a peer takes one edit. `muckle check` warns of it. */
static muckle_result complete_service(struct muckle_settings *s, struct muckle_service_settings *service,
                                      muckle_error *err)
{
    struct muckle_texts *allow = &service->allow;

    MUCKLE_TRY(take_service_name(s, &service->head, NULL, &service->head.name, err));
    for (size_t i = 0; i < allow->count; i++)
        if (strcmp(allow->items[i], MUCKLE_EVERY_PEER) != 0)
            MUCKLE_TRY(take_name(s, &service->head, "allow", &allow->items[i], MUCKLE_NAME_MAX, err));
    qsort(allow->items, allow->count, sizeof *allow->items, compare_texts);
    return MUCKLE_OK;
}

/* The star sorts before any name. */
bool muckle_service_allows(const struct muckle_service_settings *service, const char *peer_name)
{
    const struct muckle_texts *allow = &service->allow;

    return strcmp(allow->items[0], MUCKLE_EVERY_PEER) == 0 ||
           bsearch(&peer_name, allow->items, allow->count, sizeof *allow->items, compare_texts) != NULL;
}

muckle_result muckle_settings_complete(struct muckle_settings *s, const struct muckle_card_source *cards,
                                       muckle_error *err)
{
    MUCKLE_TRY(complete_node(s, s->node, err));
    for (size_t i = 0; i < s->kme_count; i++)
        MUCKLE_TRY(complete_kme(s, &s->kmes[i], err));
    for (size_t i = 0; i < s->peer_count; i++)
        MUCKLE_TRY(complete_peer(s, &s->peers[i], cards, err));
    for (size_t i = 0; i < s->forward_count; i++)
        MUCKLE_TRY(complete_forward(s, &s->forwards[i], err));
    for (size_t i = 0; i < s->service_count; i++)
        MUCKLE_TRY(complete_service(s, &s->services[i], err));
    return MUCKLE_OK;
}

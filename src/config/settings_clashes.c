/* Each use of a file, port or WireGuard peer is a claim. Once sorted, claims that clash are neighbours. */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>

#include "config/settings_rules.h"
#include "util/path.h"

struct claim {
    const char *what;
    const char *setting;
    unsigned line;
    bool exclusive;
};

struct claims {
    struct muckle_arena arena;
    struct claim *items;
    size_t count;
    bool failed;
};

static void claim(struct claims *c, const struct muckle_ini_head *head, const char *setting, const char *kind,
                  const char *name, bool exclusive)
{
    char what[PATH_MAX + 32];

    snprintf(what, sizeof what, "%s %s", kind, name);
    struct claim *items = muckle_arena_extend(&c->arena, c->items, c->count, sizeof *items);
    const char *kept = muckle_arena_text(&c->arena, muckle_text(what));
    if (items == NULL || kept == NULL) {
        c->failed = true;
        return;
    }
    c->items = items;
    items[c->count++] = (struct claim){ kept, setting, muckle_ini_line(head, setting), exclusive };
}

static void claim_file(struct claims *c, const struct muckle_ini_head *head, const char *setting, const char *path,
                       bool exclusive)
{
    char real[PATH_MAX];

    claim(c, head, setting, "the file", realpath(path, real) != NULL ? real : path, exclusive);
}

static void claim_port(struct claims *c, const struct muckle_ini_head *head, const char *setting,
                       const struct muckle_address *address)
{
    struct in6_addr six;
    struct in_addr four;
    char port[sizeof "65535"];

    if (address->port == 0)
        return;
    claim(c, head, setting, "the address", muckle_address_text(address).text, true);
    /* A wildcard takes the port on every address of its family, and [::] on those of both. */
    snprintf(port, sizeof port, "%u", address->port);
    if (inet_pton(AF_INET, address->host, &four) == 1) {
        claim(c, head, setting, "the IPv4 port", port, four.s_addr == INADDR_ANY);
    } else if (inet_pton(AF_INET6, address->host, &six) == 1) {
        claim(c, head, setting, "the IPv6 port", port, IN6_IS_ADDR_UNSPECIFIED(&six));
        if (IN6_IS_ADDR_UNSPECIFIED(&six))
            claim(c, head, setting, "the IPv4 port", port, true);
    }
}

/* Every path is an input, but for a key file. */
static void claim_path(void *claims, const struct muckle_ini_head *head, const char *setting, const char *path)
{
    claim_file(claims, head, setting, path, strcmp(setting, "key_file") == 0);
}

static void claim_all(struct claims *c, const struct muckle_settings *s)
{
    for (size_t i = 0; i < s->ini.file_count; i++)
        claim_file(c, &s->node->head, "the configuration itself", s->ini.files[i].path, false);
    muckle_ini_each_path(&s->ini, claim_path, c);
    claim_port(c, &s->node->head, "metrics", &s->node->metrics);
    for (size_t i = 0; i < s->node->listen.count; i++)
        claim_port(c, &s->node->head, "listen", &s->node->listen.items[i]);
    for (size_t i = 0; i < s->forward_count; i++)
        claim_port(c, &s->forwards[i].head, "listen", &s->forwards[i].listen);
    for (size_t i = 0; s->key_service != NULL && i < s->key_service->listen.count; i++)
        claim_port(c, &s->key_service->head, "listen", &s->key_service->listen.items[i]);
    for (size_t i = 0; i < s->peer_count; i++) {
        const struct muckle_peer_settings *peer = &s->peers[i];
        if (peer->wireguard_interface != NULL) {
            char name[80];
            snprintf(name, sizeof name, "%s on %s", peer->wireguard_peer_key, peer->wireguard_interface);
            bool from_card = muckle_ini_line(&peer->head, "wireguard_peer_key") == 0;
            claim(c, &peer->head, from_card ? "card" : "wireguard_peer_key", "the WireGuard peer", name, true);
        }
        if (peer->ipsec_connection != NULL) {
            char name[200];
            snprintf(name, sizeof name, "%s at %s", peer->ipsec_connection, peer->ipsec_socket);
            claim(c, &peer->head, "ipsec_connection", "the IPsec connection", name, true);
        }
        if (peer->macsec_interface != NULL)
            claim(c, &peer->head, "macsec_interface", "the MACsec interface", peer->macsec_interface, true);
    }
}

static int compare_claims(const void *first, const void *second)
{
    const struct claim *a = first, *b = second;
    int order = strcmp(a->what, b->what);

    return order != 0 ? order : (a->line > b->line) - (a->line < b->line);
}

static muckle_result find_clash(struct claims *c, const struct muckle_ini *ini, muckle_error *err)
{
    if (c->failed || c->items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    qsort(c->items, c->count, sizeof *c->items, compare_claims);
    for (size_t i = 1; i < c->count; i++) {
        const struct claim *a = &c->items[i - 1], *b = &c->items[i];
        if (!(a->exclusive || b->exclusive) || strcmp(a->what, b->what) != 0)
            continue;
        if (a->line == 0)
            muckle_error_set(err, MUCKLE_ERR_CONFIG, "%s: %s is in use as %s; choose another", b->setting, b->what,
                             a->setting);
        else
            muckle_error_set(err, MUCKLE_ERR_CONFIG, "%s: %s is in use by '%s' on %s; give each its own", b->setting,
                             b->what, a->setting, muckle_ini_place(ini, a->line, b->line).text);
        muckle_ini_locate_line(ini, b->line, err);
        return MUCKLE_ERR_CONFIG;
    }
    return MUCKLE_OK;
}

muckle_result muckle_settings_find_clashes(const struct muckle_settings *s, muckle_error *err)
{
    struct claims claims = { 0 };

    claim_all(&claims, s);
    muckle_result result = find_clash(&claims, &s->ini, err);
    muckle_arena_free(&claims.arena);
    return result;
}

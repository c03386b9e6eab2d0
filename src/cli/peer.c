/* muckle peer: adds, lists and removes peers. */
#include "cli/peer.h"

#include <stdlib.h>
#include <strings.h>

#include "base/text.h"
#include "site/change.h"
#include "site/checkup.h"
#include "site/fence.h"
#include "site/host.h"
#include "site/ipsec.h"
#include "site/peers.h"
#include "site/remove.h"
#include "site/running.h"
#include "util/ask.h"
#include "util/log.h"
#include "util/path.h"

#define WHEN_DONE "\nWhen you have finished setting up this node, start the daemon:\n\n    "

struct adding {
    const char *config;
    struct muckle_texts cards, fingerprints;
    bool yes, announced;
    struct muckle_words addresses, networks;
    struct muckle_peer_order order;
    struct muckle_ipsec_edit edit;
    bool restarts; /* charon and the daemon must, to take up their new files */
};

static void adding_free(struct adding *a)
{
    free(a->cards.items);
    free(a->fingerprints.items);
    muckle_arena_free(&a->order.arena);
    muckle_buffer_free(&a->edit.text);
}

static muckle_result match(const struct muckle_card *card, struct muckle_texts typed, muckle_error *err)
{
    for (size_t i = 0; i < typed.count; i++)
        if (muckle_fingerprint_matches(&card->fingerprint, typed.items[i]))
            return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_UNTRUSTED,
                       "nothing was added: the card's fingerprint is not '%.80s'%s; if you typed all of it correctly, "
                       "this is not the card that '%s' sent",
                       typed.items[0], typed.count > 1 ? " or another that was given" : "", card->name);
}

static muckle_result ask(const struct muckle_card *card, struct muckle_arena *arena, muckle_error *err)
{
    const char *typed;
    char question[200];

    if (!muckle_can_ask())
        return muckle_fail(
            err, MUCKLE_ERR_USAGE,
            "nothing was added; ask '%s' for its fingerprint and give it as --fingerprint, or give --yes "
            "if nobody can have swapped the card on its way",
            card->name);
    snprintf(question, sizeof question,
             "Is that the fingerprint that %s told you? Type yes, or paste the fingerprint that you were told",
             card->name);
    MUCKLE_TRY(muckle_ask_line(&typed, arena, question, "no", err));
    if (strcasecmp(typed, "yes") == 0 || strcasecmp(typed, "y") == 0)
        return MUCKLE_OK;
    if (strcasecmp(typed, "no") == 0 || strcasecmp(typed, "n") == 0)
        return muckle_fail(err, MUCKLE_ERR_REFUSED, "nothing was added");
    return match(card, (struct muckle_texts){ &typed, 1 }, err);
}

/* What the operator must know of the tunnels before anything is added. */
static muckle_result look_at_tunnels(struct adding *a, const struct muckle_settings *after, muckle_error *err)
{
    bool wireguard = false, fenced = false;

    for (size_t i = 0; i < a->order.count; i++) {
        const struct muckle_peer_settings *peer = muckle_settings_peer(after, a->order.entries[i].card->name);
        if (a->order.entries[i].change != MUCKLE_PEER_NEW)
            continue;
        wireguard |= peer->wireguard_interface != NULL;
        fenced |= muckle_fence_covers(peer);
    }
    if (wireguard)
        MUCKLE_TRY(muckle_wg_refuse_saving(after, err));
    if (fenced && !a->announced && a->order.ipsec == NULL)
        muckle_fence_announce(stdout, a->order.count == 1 ? a->order.entries[0].card->name : "each of these peers");
    a->announced |= fenced;
    return MUCKLE_OK;
}

/* No lock is held while a person thinks. `trusted` gets the cards that need no question, since the node has them. */
static muckle_result ask_for_each(struct adding *a, bool *trusted, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    MUCKLE_SETTINGS *after = NULL;

    MUCKLE_TRY(muckle_settings_read(&s, a->config, err));
    MUCKLE_TRY(muckle_peers_plan(&after, s, &a->order, err));
    MUCKLE_TRY(look_at_tunnels(a, after, err));
    for (size_t i = 0; i < a->order.count; i++) {
        const struct muckle_peer_entry *entry = &a->order.entries[i];
        muckle_print_card(entry->card);
        if (entry->change == MUCKLE_PEER_NEXT_CARD || entry->change == MUCKLE_PEER_REPLACED)
            printf("%s is a peer already. Whoever holds this card's keys will take its place.\n", entry->card->name);
        if (!(trusted[i] = entry->change == MUCKLE_PEER_KNOWN))
            MUCKLE_TRY(ask(entry->card, &a->order.arena, err));
    }
    return MUCKLE_OK;
}

static muckle_result confirm(struct adding *a, bool *trusted, muckle_error *err)
{
    if (!a->yes && a->fingerprints.count == 0)
        return ask_for_each(a, trusted, err);
    for (size_t i = 0; i < a->order.count; i++) {
        muckle_print_card(a->order.entries[i].card);
        if (!a->yes)
            MUCKLE_TRY(match(a->order.entries[i].card, a->fingerprints, err));
    }
    return MUCKLE_OK;
}

static bool is_under(const char *path, const char *folder)
{
    return strncmp(path, folder, strlen(folder)) == 0 && path[strlen(folder)] == '/';
}

static void advise(const struct adding *a, const struct muckle_settings *s, const struct muckle_card *card)
{
    const struct muckle_peer_settings *peer = muckle_settings_peer(s, card->name);
    struct muckle_checkup c = { .settings = s, .report = stdout };
    muckle_error err;

    /* It asks WireGuard or strongSwan, which would take long for many. 'muckle check' does the same for all. */
    if (a->order.count == 1 && muckle_checkup_peer(&c, peer, &err) != MUCKLE_OK)
        muckle_log("warning: %s", err.text);
    if (peer->qkd == MUCKLE_OFF && muckle_card_has_qkd(card))
        muckle_log("warning: this link has no QKD, so '%s' must add our card with --no-qkd", card->name);
    if (card->wireguard_key == NULL && s->every_peer != NULL && s->every_peer->wireguard_interface != NULL)
        muckle_log("warning: the card has no WireGuard key, so no tunnel to '%s' gets a key", card->name);
    if (card->wireguard_key != NULL && peer->wireguard_interface == NULL)
        muckle_checkup_warn(&c, &peer->head, NULL,
                            "'%s' gives its keys to WireGuard; to do so here too, set 'wireguard_interface'",
                            card->name);
    if (peer->key_file != NULL && muckle_is_installed_config(a->config) &&
        !is_under(peer->key_file, MUCKLE_SERVICE_RUN_DIR) && !is_under(peer->key_file, MUCKLE_SERVICE_STATE_DIR))
        muckle_checkup_warn(&c, &peer->head, "key_file",
                            "the systemd service cannot write here; choose a file in " MUCKLE_SERVICE_RUN_DIR);
}

static void tell(const struct muckle_settings *s, const struct muckle_peer_entry *entry)
{
    static const char *const outcomes[] = {
        [MUCKLE_PEER_KNOWN] = "has this card already",
        [MUCKLE_PEER_NEXT_CARD] = "has two cards now; the old one is trusted until it has used the new one",
        [MUCKLE_PEER_REPLACED] = "now has only this card; the old one is not trusted any more",
    };
    const char *name = entry->card->name;
    const struct muckle_peer_settings *peer = muckle_settings_peer(s, name);

    if (entry->change != MUCKLE_PEER_NEW) {
        printf("%s %s\n", name, outcomes[entry->change]);
        return;
    }
    printf("added peer %s: wrote %s/%s.conf and its card\n", name, s->node->peer_dir, name);
    if (s->kme_count > 1 || peer->via != NULL)
        printf("%s: QKD %s\n", name, muckle_qkd_label(s, peer).text);
    for (size_t i = 0; peer->is_bridge && i < s->peer_count; i++)
        if (s->peers[i].via == peer)
            printf("%s is the bridge to %s, whose 'via' names it\n", name, s->peers[i].head.name);
    for (size_t i = 0; i < s->service_count; i++)
        if (muckle_service_allows(&s->services[i], name))
            printf("%s may use [service %s], whose 'allow' covers it\n", name, s->services[i].head.name);
}

static muckle_result take_cards(struct adding *a, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;

    MUCKLE_TRY(muckle_settings_skim(&s, a->config, err));
    return muckle_peer_cards_take(&a->order, s->node->name, a->cards, err);
}

/* Nothing here keys or closes the tunnel yet. */
static muckle_result prepare_ipsec(struct adding *a, struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                   muckle_error *err)
{
    MUCKLE_TRY(muckle_ipsec_edit_plan(&a->edit, s, peer, a->order.ipsec, err));
    return muckle_ipsec_open_charon(&a->restarts, s, a->edit.socket, err);
}

/* `after` gets the settings as they are then. */
static muckle_result name_connection(struct adding *a, struct muckle_settings **after, muckle_error *err)
{
    if (a->edit.path == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_rewrite(a->edit.path, &a->edit.text, err));
    printf("set ipsec_connection = %s in %s\n", a->order.ipsec, a->edit.path);
    muckle_settings_free(after);
    return muckle_settings_read(after, a->config, err);
}

/* `before` has the settings as the command found them. The steps to start the daemon come with the first peer. */
static muckle_result start(const struct adding *a, const struct muckle_settings *before, muckle_error *err)
{
    bool runs;

    if (a->restarts) {
        printf("\n"
               "Now restart strongSwan and Muckle. That interrupts every IPsec tunnel of this machine:\n\n"
               "    systemctl enable muckle\n"
               "    systemctl restart strongswan muckle\n");
        return MUCKLE_OK;
    }
    MUCKLE_TRY(muckle_reload_if_running(a->config, &runs, err));
    if (runs)
        return MUCKLE_OK;
    if (before->peer_count > 0)
        printf("the daemon is not running; it reads the files when it starts\n");
    else if (muckle_is_installed_config(a->config))
        printf(WHEN_DONE "systemctl enable --now muckle\n");
    else
        printf(WHEN_DONE "muckle daemon -c %s\n", muckle_shell_word(a->config).text);
    return MUCKLE_OK;
}

static void say_ipsec_closes(const struct adding *a)
{
    if (a->order.ipsec != NULL)
        printf("The IPsec tunnel is closed until both sites have the key. If you are logged in through it, you will be "
               "cut off.\n");
    fflush(stdout);
}

/* With --ipsec, a peer's name may stand for its card. */
static muckle_result add_ipsec_to(struct adding *a, const char *name, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    MUCKLE_SETTINGS *after = NULL;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    const struct muckle_peer_settings *peer;
    muckle_error seen;

    if (a->order.key_file != NULL || a->addresses.count > 0 || a->order.macsec != NULL || a->order.no_qkd ||
        a->order.replace || a->order.via != NULL || a->networks.count > 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           "there is no file '%s'; if that is a peer's name, give --ipsec and no other change", name);
    MUCKLE_TRY(muckle_site_lock(&lock, a->config, err));
    MUCKLE_TRY(muckle_site_read(&s, a->config, err));
    MUCKLE_TRY(muckle_about("no card file has that name", muckle_settings_need_peer(s, name, &peer, err), err));
    say_ipsec_closes(a);
    MUCKLE_TRY(muckle_about("nothing was changed", prepare_ipsec(a, s, peer, err), err));
    MUCKLE_TRY(name_connection(a, &after, err));
    if (after == NULL)
        printf("%s has this connection already\n", peer->head.name);
    struct muckle_checkup c = { .settings = after != NULL ? after : s, .report = stdout };
    MUCKLE_TRY(muckle_settings_need_peer(c.settings, name, &peer, err));
    if (muckle_checkup_peer(&c, peer, &seen) != MUCKLE_OK)
        muckle_log("warning: %s", seen.text);
    return start(a, s, err);
}

static muckle_result add(struct adding *a, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    MUCKLE_SETTINGS *after = NULL;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    bool *trusted = muckle_arena_alloc(&a->order.arena, a->cards.count * sizeof *trusted);

    if (trusted == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    const char *first = a->cards.items[0];
    bool may_name_peer = muckle_is_name(muckle_text(first), MUCKLE_NAME_MAX) && !muckle_path_exists(first);
    if (may_name_peer && a->order.ipsec != NULL)
        return add_ipsec_to(a, first, err);
    if (may_name_peer && a->order.macsec != NULL)
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "there is no card file '%s'; for a peer that is added already, set 'macsec_interface' in "
                           "its section, and reload",
                           first);
    MUCKLE_TRY(take_cards(a, err));
    say_ipsec_closes(a);
    MUCKLE_TRY(confirm(a, trusted, err));
    MUCKLE_TRY(muckle_site_lock(&lock, a->config, err));
    MUCKLE_TRY(muckle_site_read(&s, a->config, err));
    MUCKLE_TRY(muckle_peers_plan(&after, s, &a->order, err));
    for (size_t i = 0; i < a->order.count; i++)
        if (trusted[i] && a->order.entries[i].change != MUCKLE_PEER_KNOWN)
            return muckle_fail(err, MUCKLE_ERR_BUSY, "nothing was added: another command has changed '%s'; try again",
                               a->order.entries[i].card->name);
    MUCKLE_TRY(look_at_tunnels(a, after, err));
    if (a->order.ipsec != NULL) {
        const char *name = a->order.entries->card->name;
        struct muckle_settings *with_peer = muckle_settings_peer(s, name) != NULL ? s : after;
        MUCKLE_TRY(muckle_about("nothing was added",
                                prepare_ipsec(a, with_peer, muckle_settings_peer(with_peer, name), err), err));
    }
    MUCKLE_TRY(muckle_peers_add(s, &a->order, err));
    MUCKLE_TRY(name_connection(a, &after, err));
    for (size_t i = 0; i < a->order.count; i++) {
        tell(after, &a->order.entries[i]);
        advise(a, after, a->order.entries[i].card);
    }
    return start(a, s, err);
}

static int run_add(const struct muckle_command_line *cmdline)
{
    MUCKLE_DEFER(adding_free) struct adding a = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&a.config),
        { NULL, "CARD", "a peer's card, or a mail that holds it; - for standard input", .required = true,
          .list = &a.cards },
        { "fingerprint", "F", "the card's fingerprint, as the peer told it to you; once for each card",
          .list = &a.fingerprints },
        { "yes", NULL, "trust the cards without their fingerprints", .flag = &a.yes },
        { "key-file", "PATH", "the file to which the daemon writes each key for this peer", .text = &a.order.key_file },
        { "ipsec", "CONNECTION",
          "the strongSwan connection that gets the keys. For a peer that is added already, give its name as CARD",
          .text = &a.order.ipsec },
        { "macsec", "INTERFACE", "the MACsec interface that gets this peer's keys, or 'none'",
          .text = &a.order.macsec },
        { "address", "HOST:PORT", "connect to this address, in place of those on the card; up to 8 times",
          .words = &a.addresses },
        { "network", "NAME",
          "the QKD network that both sites are in, if either is in several; up to 4 times, to mix their keys (default: "
          "all that both name)",
          .words = &a.networks },
        { "via", "PEER", "get QKD keys through this bridge, for a peer in another network", .text = &a.order.via },
        { "no-qkd", NULL, "use no QKD with this peer", .flag = &a.order.no_qkd },
        { "replace", NULL, "stop trusting the peer's present card at once", .flag = &a.order.replace },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (a.yes && a.fingerprints.count > 0)
        return muckle_usage_error(cmdline, "give either --fingerprint or --yes");
    if (a.cards.count > 1 && (a.order.key_file != NULL || a.addresses.count > 0))
        return muckle_usage_error(cmdline, "--key-file and --address are for one peer; give one card with them");
    if (a.order.macsec != NULL && strcmp(a.order.macsec, "none") == 0)
        a.order.macsec = "";
    else if (a.order.macsec != NULL && a.cards.count > 1)
        return muckle_usage_error(cmdline, "a MACsec interface serves one peer; give one card with --macsec");
    if (a.order.ipsec != NULL && (a.cards.count > 1 || a.order.ipsec[0] == '\0'))
        return muckle_usage_error(cmdline,
                                  "--ipsec takes the name of a connection, which serves one peer; give one card");
    if ((a.order.via != NULL) + (a.networks.count > 0) + a.order.no_qkd > 1)
        return muckle_usage_error(cmdline, "--via, --network and --no-qkd do not go together; give one of them");
    a.order.networks = (struct muckle_texts){ a.networks.items, a.networks.count };
    a.order.addresses = (struct muckle_texts){ a.addresses.items, a.addresses.count };
    return muckle_finish_command(cmdline, add(&a, &err), &err);
}

static muckle_result list(const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;

    MUCKLE_TRY(muckle_settings_read(&s, config, err));
    muckle_site_tidy(s);
    if (s->peer_count == 0)
        muckle_log("there is no peer yet; add one with 'muckle peer add CARD'");
    for (size_t i = 0; i < s->peer_count; i++) {
        const struct muckle_peer_settings *peer = &s->peers[i];
        printf("%s: %s; QKD %s; keys to: %s", peer->head.name, muckle_addresses_label(peer).text,
               muckle_qkd_label(s, peer).text, muckle_outputs_label(peer).text);
        for (size_t k = 0; k < peer->cards.count; k++)
            printf("; %s %s", k == 0 ? "card" : "next card", peer->cards.items[k].fingerprint.text);
        putchar('\n');
    }
    return MUCKLE_OK;
}

static int run_list(const struct muckle_command_line *cmdline)
{
    return muckle_run_on_config(cmdline, list);
}

static muckle_result remove_peer(const char *config, const char *name, bool releases, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;

    MUCKLE_TRY(muckle_site_lock(&lock, config, err));
    muckle_result result = muckle_peer_remove(config, name, err);
    if (!muckle_fence_holds_removed(config, name))
        return result;
    /* A peer that was removed earlier is unknown by now. */
    if (releases && (result == MUCKLE_OK || result == MUCKLE_ERR_UNKNOWN_PEER))
        return muckle_fence_lift(config, name, err);
    if (result == MUCKLE_OK)
        printf("Its tunnel stays closed until you delete the tunnel. To open it without Muckle, run this again with "
               "--release.\n");
    return result;
}

static int run_remove(const struct muckle_command_line *cmdline)
{
    const char *config = NULL, *name = NULL;
    bool releases = false;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&config),
        { NULL, "PEER", "the peer's name", .required = true, .text = &name },
        { "release", NULL, "also lift the fence, so that its tunnel can be used without Muckle", .flag = &releases },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish_command(cmdline, remove_peer(config, name, releases, &err), &err);
}

static const struct muckle_command add_command = {
    .name = "add",
    .run = run_add,
    .summary = "add peers from their cards, and reload a running daemon",
    .details = "It shows the card, and on a terminal asks you to confirm the fingerprint. A card is trusted only for "
               "the peer that it names. If you add a new card of a known peer, the old card stays valid until the peer "
               "has used the new one. If you give several cards and one fails, none is added. For the systemd service, "
               "--ipsec also gives the daemon access to charon.",
};

static const struct muckle_command list_command = {
    .name = "list",
    .run = run_list,
    .summary = "list the peers, with the fingerprints of their cards",
    .details = "If it may write to the configuration's folder, it also finishes a change of keys: it deletes each old "
               "card that its peer has stopped using.",
};

static const struct muckle_command remove_command = {
    .name = "remove",
    .run = run_remove,
    .summary = "remove a peer, which revokes its card",
    .details = "It deletes the peer's section, card and state, and withdraws its keys. It takes the peer's name out of "
               "each 'allow' list, turns each section that needs the peer into a comment, and prints these changes. A "
               "running daemon disconnects the peer at once, even if the configuration has an error. The tunnel stays "
               "closed unless you give --release. If you add the peer again later, its operator must run 'muckle "
               "reset' with this node's name.",
};

static int run(const struct muckle_command_line *cmdline)
{
    static const struct muckle_command *const commands[] = { &add_command, &list_command, &remove_command };

    return muckle_dispatch(cmdline, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_peer_command = {
    .name = "peer",
    .run = run,
    .summary = "add, list and remove peers",
};

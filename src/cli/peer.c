/* muckle peer: adds, lists and removes peers. */
#include "cli/peer.h"

#include <strings.h>

#include "site/checkup.h"
#include "site/host.h"
#include "site/peers.h"
#include "site/running.h"
#include "util/ask.h"
#include "util/log.h"
#include "util/path.h"

struct adding {
    const char *config, *card, *fingerprint;
    bool yes;
    struct muckle_words addresses;
    struct muckle_peer_order order;
};

muckle_result muckle_tell_daemon(const char *config, bool *runs, muckle_error *err)
{
    json_t *answer = NULL;
    muckle_result result = muckle_ask_if_running(&answer, config, "reload\n", err);

    *runs = answer != NULL;
    json_decref(answer);
    if (result != MUCKLE_OK)
        return muckle_fail_in(err, result, "the files are changed, but the daemon has not taken that up");
    if (*runs)
        printf("the daemon has reloaded\n");
    return MUCKLE_OK;
}

static muckle_result confirm(const struct adding *a, struct muckle_arena *arena, muckle_error *err)
{
    const struct muckle_card *card = a->order.card;
    const char *typed = a->fingerprint;
    char question[200];

    if (a->yes)
        return MUCKLE_OK;
    if (typed == NULL && !muckle_can_ask())
        return muckle_fail(
            err, MUCKLE_ERR_USAGE,
            "nothing was added; ask '%s' for its fingerprint and give it as --fingerprint, or give --yes "
            "if nobody can have swapped the card on its way",
            card->name);
    if (typed == NULL) {
        snprintf(question, sizeof question, "Is that the fingerprint that %s told you? Answer yes, or paste theirs",
                 card->name);
        MUCKLE_TRY(muckle_ask_line(&typed, arena, question, "no", err));
        if (strcasecmp(typed, "yes") == 0 || strcasecmp(typed, "y") == 0)
            return MUCKLE_OK;
        if (strcasecmp(typed, "no") == 0 || strcasecmp(typed, "n") == 0)
            return muckle_fail(err, MUCKLE_ERR_REFUSED, "nothing was added");
    }
    if (muckle_fingerprint_matches(&card->fingerprint, typed))
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_UNTRUSTED,
                       "nothing was added: the card's fingerprint is not '%.80s'; if that is typed whole and right, "
                       "this is not the card that '%s' sent",
                       typed, card->name);
}

/* No lock is held while a person thinks. */
static muckle_result read_and_confirm(struct adding *a, struct muckle_settings **s, muckle_error *err)
{
    enum muckle_peer_change change;

    MUCKLE_TRY(muckle_settings_read(s, a->config, err));
    MUCKLE_TRY(muckle_peer_card_take(&a->order.card, *s, strcmp(a->card, "-") == 0 ? "/dev/stdin" : a->card, err));
    muckle_print_card(a->order.card);
    MUCKLE_TRY(muckle_peer_plan(&change, *s, &a->order, err));
    if (change == MUCKLE_PEER_NEXT_CARD || change == MUCKLE_PEER_REPLACED)
        printf("%s is a peer already. Whoever holds this card's keys will take its place.\n", a->order.card->name);
    return change == MUCKLE_PEER_KNOWN && a->fingerprint == NULL ? MUCKLE_OK : confirm(a, &(*s)->ini.arena, err);
}

static bool is_under(const char *path, const char *folder)
{
    return strncmp(path, folder, strlen(folder)) == 0 && path[strlen(folder)] == '/';
}

static muckle_result advise(const struct adding *a, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    const struct muckle_card *card = a->order.card;
    const struct muckle_peer_settings *peer;

    MUCKLE_TRY(muckle_settings_read(&s, a->config, err));
    MUCKLE_TRY(muckle_settings_need_peer(s, card->name, &peer, err));
    struct muckle_checkup c = { .settings = s, .report = stdout };
    if (muckle_checkup_peer(&c, peer, err) != MUCKLE_OK)
        muckle_log("warning: %s", err->text);
    if (peer->qkd == MUCKLE_OFF && card->sae_id != NULL)
        muckle_log("warning: this link has no QKD, so '%s' must add our card with --no-qkd", card->name);
    if (card->wireguard_key == NULL && s->every_peer != NULL && s->every_peer->wireguard_interface != NULL)
        muckle_log("warning: the card has no WireGuard key, so no tunnel to '%s' is keyed", card->name);
    if (card->wireguard_key != NULL && peer->wireguard_interface == NULL)
        muckle_checkup_warn(&c, &peer->head, NULL, "'%s' keys WireGuard; to do so here too, set 'wireguard_interface'",
                            card->name);
    if (peer->key_file != NULL && muckle_is_installed_config(a->config) &&
        !is_under(peer->key_file, MUCKLE_SERVICE_RUN_DIR) && !is_under(peer->key_file, MUCKLE_SERVICE_STATE_DIR))
        muckle_checkup_warn(&c, &peer->head, "key_file",
                            "the systemd service cannot write here; choose a file in " MUCKLE_SERVICE_RUN_DIR);
    return MUCKLE_OK;
}

static muckle_result add(struct adding *a, muckle_error *err)
{
    MUCKLE_SETTINGS *first = NULL;
    MUCKLE_SETTINGS *s = NULL;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    bool runs;

    MUCKLE_TRY(read_and_confirm(a, &first, err));
    MUCKLE_TRY(muckle_peers_lock(&lock, a->config, err));
    MUCKLE_TRY(muckle_settings_read(&s, a->config, err));
    MUCKLE_TRY(muckle_peer_add(s, &a->order, stdout, err));
    MUCKLE_TRY(advise(a, err));
    MUCKLE_TRY(muckle_tell_daemon(a->config, &runs, err));
    if (!runs && muckle_is_installed_config(a->config))
        printf("\nNow start the daemon:\n\n    systemctl enable --now muckle\n");
    else if (!runs)
        printf("\nNow start the daemon:\n\n    muckle daemon -c %s\n", muckle_shell_word(a->config).text);
    return MUCKLE_OK;
}

static int run_add(const struct muckle_call *call)
{
    struct adding a = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&a.config),
        { NULL, "CARD", "the peer's card, or a mail that holds it; - for standard input", .required = true,
          .text = &a.card },
        { "fingerprint", "F", "the card's fingerprint, as the peer told it to you", .text = &a.fingerprint },
        { "yes", NULL, "trust the card without its fingerprint", .flag = &a.yes },
        { "key-file", "PATH", "where the daemon keeps this peer's key", .text = &a.order.key_file },
        { "address", "HOST:PORT", "call the peer here, and not as its card says; up to 8 times",
          .words = &a.addresses },
        { "no-qkd", NULL, "key this link without QKD", .flag = &a.order.no_qkd },
        { "replace", NULL, "stop trusting the peer's present card at once", .flag = &a.order.replace },
    };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    if (a.yes && a.fingerprint != NULL)
        return muckle_wrong_call(call, "give either --fingerprint or --yes");
    a.order.addresses = (struct muckle_texts){ a.addresses.items, a.addresses.count };
    return muckle_finish_call(call, add(&a, &err), &err);
}

static muckle_result list(const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;

    MUCKLE_TRY(muckle_settings_read(&s, config, err));
    if (s->peer_count == 0)
        muckle_log("there is no peer yet; add one with 'muckle peer add CARD'");
    for (size_t i = 0; i < s->peer_count; i++) {
        const struct muckle_peer_settings *peer = &s->peers[i];
        printf("%s: %s; QKD %s; keys to: %s", peer->head.name, muckle_addresses_label(peer).text,
               muckle_policy_names[peer->qkd], muckle_outputs_label(peer).text);
        for (size_t k = 0; k < peer->cards.count; k++)
            printf("; %s %s", k == 0 ? "card" : "next card", peer->cards.items[k].fingerprint.text);
        putchar('\n');
    }
    return MUCKLE_OK;
}

static int run_list(const struct muckle_call *call)
{
    const char *config = NULL;
    const struct muckle_option options[] = { MUCKLE_CONFIG_OPTION(&config) };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish(list(config, &err), &err);
}

static muckle_result remove_peer(const char *config, const char *name, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;
    bool runs;

    MUCKLE_TRY(muckle_peers_lock(&lock, config, err));
    muckle_result removed = muckle_peer_remove(config, name, stdout, err);
    /* A call before this one may have removed the files, and failed to reload. */
    if (removed != MUCKLE_OK && removed != MUCKLE_ERR_UNKNOWN_PEER)
        return removed;
    muckle_result told = muckle_tell_daemon(config, &runs, removed == MUCKLE_OK ? err : &(muckle_error){ 0 });
    if (removed == MUCKLE_OK && told != MUCKLE_OK)
        muckle_log("the running daemon STILL TRUSTS '%s'; mend what follows and run 'muckle reload', or stop it", name);
    return removed != MUCKLE_OK ? removed : told;
}

static int run_remove(const struct muckle_call *call)
{
    const char *config = NULL, *name = NULL;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&config),
        { NULL, "PEER", "the peer's name", .required = true, .text = &name },
    };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish_call(call, remove_peer(config, name, &err), &err);
}

static const struct muckle_command add_command = {
    .name = "add",
    .run = run_add,
    .summary = "trust a peer's card, and reload a running daemon",
    .details =
        "It shows the card, and on a terminal asks you to confirm the fingerprint. The card's root is trusted for "
        "that peer alone. A second card of one peer stands beside the first until the peer has used it.",
};

static const struct muckle_command list_command = {
    .name = "list",
    .run = run_list,
    .summary = "list the peers, with the fingerprints of their cards",
};

static const struct muckle_command remove_command = {
    .name = "remove",
    .run = run_remove,
    .summary = "remove a peer, which revokes its card",
    .details = "It deletes the peer's drop-in and card. A running daemon reloads, and withdraws the peer's keys.",
};

static int run(const struct muckle_call *call)
{
    static const struct muckle_command *const commands[] = { &add_command, &list_command, &remove_command };

    return muckle_dispatch(call, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_peer_command = {
    .name = "peer",
    .run = run,
    .summary = "add, list and remove peers",
};

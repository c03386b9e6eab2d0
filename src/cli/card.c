/* muckle card: shows a card, and replaces this node's keys. */
#include <time.h>

#include "cli/peer.h"
#include "site/own_card.h"
#include "site/peers.h"
#include "util/file.h"

void muckle_print_card(const struct muckle_card *card)
{
    printf("card of %s\n", card->name);
    for (size_t i = 0; i < card->addresses.count; i++)
        printf("  address      %s\n", muckle_address_text(&card->addresses.items[i]).text);
    if (card->addresses.count == 0)
        printf("  address      none: it calls its peers\n");
    printf("  SAE ID       %s\n", card->sae_id != NULL ? card->sae_id : "none: it has no QKD");
    if (card->wireguard_key != NULL)
        printf("  WireGuard    %s\n", card->wireguard_key);
    printf("  fingerprint  %s\n", card->fingerprint.text);
}

static muckle_result show_file(const char *path, muckle_error *err)
{
    MUCKLE_DEFER(muckle_arena_free) struct muckle_arena arena = { 0 };
    struct muckle_cards cards;

    MUCKLE_TRY(muckle_cards_read(&cards, &arena, path, err));
    for (size_t i = 0; i < cards.count; i++) {
        MUCKLE_TRY(muckle_about(path, muckle_card_verify(&cards.items[i], time(NULL), err), err));
        muckle_print_card(&cards.items[i]);
    }
    return MUCKLE_OK;
}

static muckle_result show_own(const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    const struct muckle_card *card;

    MUCKLE_TRY(muckle_settings_read(&s, config, err));
    MUCKLE_TRY(muckle_own_card_read(&card, s, err));
    muckle_print_card(card);
    return MUCKLE_OK;
}

static int run_show(const struct muckle_call *call)
{
    const char *config = NULL, *path = NULL;
    const struct muckle_option options[] = {
        { "config", "FILE", "the configuration file (default " MUCKLE_INSTALLED_CONFIG ")", .letter = 'c',
          .text = &config },
        { NULL, "CARD", "a card (default: this node's own)", .text = &path },
    };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish(
        path != NULL ? show_file(path, &err) : show_own(config != NULL ? config : MUCKLE_INSTALLED_CONFIG, &err), &err);
}

static muckle_result prepare(const char *config, struct muckle_card changes, struct muckle_words *addresses,
                             muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    struct muckle_fingerprint fingerprint;
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_settings_read(&s, config, err));
    MUCKLE_TRY(muckle_card_addresses(&changes.addresses, &s->ini.arena,
                                     (struct muckle_texts){ addresses->items, addresses->count }, err));
    MUCKLE_TRY(muckle_own_card_prepare(path, &fingerprint, s, &changes, err));
    printf("wrote %s and its keys\nThe card's fingerprint is %s\n\n", path, fingerprint.text);
    printf("Send it to each peer. When all have run 'muckle peer add', run 'muckle card use' here.\n");
    return MUCKLE_OK;
}

static int run_new(const struct muckle_call *call)
{
    const char *config = NULL;
    struct muckle_words addresses = { 0 };
    struct muckle_card changes = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&config),
        { "address", "HOST:PORT", "a new address for the card; up to 8 times", .words = &addresses },
        { "wireguard-key", "KEY", "a new WireGuard public key for the card", .text = &changes.wireguard_key },
    };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish_call(call, prepare(config, changes, &addresses, &err), &err);
}

static muckle_result use(const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    bool runs;

    MUCKLE_TRY(muckle_peers_lock(&lock, config, err));
    MUCKLE_TRY(muckle_settings_read(&s, config, err));
    MUCKLE_TRY(muckle_own_card_switch(s, err));
    printf("%s is the new card now, and the old keys are erased\n", s->node->card);
    return muckle_tell_daemon(config, &runs, err);
}

static int run_use(const struct muckle_call *call)
{
    const char *config = NULL;
    const struct muckle_option options[] = { MUCKLE_CONFIG_OPTION(&config) };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish(use(config, &err), &err);
}

static const struct muckle_command show_command = {
    .name = "show",
    .run = run_show,
    .summary = "show what a card says, and its fingerprint",
};

static const struct muckle_command new_command = {
    .name = "new",
    .run = run_new,
    .summary = "make this node's next keys and their card",
    .details = "The node goes on with its present keys until 'muckle card use'.",
};

static const struct muckle_command use_command = {
    .name = "use",
    .run = run_use,
    .summary = "switch to the keys of 'card new', and erase the old ones",
    .details = "Run it once every peer has added the new card: one that has not will refuse this node.",
};

static int run(const struct muckle_call *call)
{
    static const struct muckle_command *const commands[] = { &show_command, &new_command, &use_command };

    return muckle_dispatch(call, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_card_command = {
    .name = "card",
    .run = run,
    .summary = "show a card, or replace this node's keys with no outage",
};

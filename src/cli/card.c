/* muckle card: shows a card, and replaces this node's keys. */
#include <time.h>
#include <uv.h>

#include "cli/peer.h"
#include "config/peer_cards.h"
#include "site/change.h"
#include "site/own_card.h"
#include "site/running.h"
#include "util/file.h"
#include "util/log.h"

#define LOOK_EVERY_MS 100
#define NAMES_SHOWN 20

void muckle_print_card(const struct muckle_card *card)
{
    printf("card of %s\n", card->name);
    for (size_t i = 0; i < card->addresses.count; i++)
        printf("  address      %s\n", muckle_address_text(&card->addresses.items[i]).text);
    if (card->addresses.count == 0)
        printf("  address      none: it connects to its peers\n");
    for (size_t i = 0; i < card->network_count; i++)
        printf("  network      %s, as SAE %s\n", card->networks[i].name, card->networks[i].sae_id);
    if (card->network_count == 0)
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

static int run_show(const struct muckle_command_line *cmdline)
{
    const char *config = NULL, *path = NULL;
    const struct muckle_option options[] = {
        { "config", "FILE", "the configuration file (default " MUCKLE_INSTALLED_CONFIG ")", .letter = 'c',
          .text = &config },
        { NULL, "CARD", "a card (default: this node's own)", .text = &path },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(
        path != NULL ? show_file(path, &err) : show_own(config != NULL ? config : MUCKLE_INSTALLED_CONFIG, &err), &err);
}

static muckle_result prepare(const char *config, struct muckle_card changes, struct muckle_words *addresses,
                             muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    struct muckle_fingerprint fingerprint;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_site_lock(&lock, config, err));
    MUCKLE_TRY(muckle_site_read(&s, config, err));
    MUCKLE_TRY(muckle_card_addresses(&changes.addresses, &s->ini.arena,
                                     (struct muckle_texts){ addresses->items, addresses->count }, err));
    MUCKLE_TRY(muckle_own_card_prepare(path, &fingerprint, s, &changes, err));
    printf("wrote %s and its keys\nThe card's fingerprint is %s\n\n", path, fingerprint.text);
    printf("Send it to each peer. When all have run 'muckle peer add', run 'muckle card use' here.\n");
    return MUCKLE_OK;
}

static int run_new(const struct muckle_command_line *cmdline)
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

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish_command(cmdline, prepare(config, changes, &addresses, &err), &err);
}

/* With no next card, the command goes on where the last one stopped. */
static muckle_result switch_keys(struct muckle_settings **s, const char *config, bool insists, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;

    MUCKLE_TRY(muckle_site_lock(&lock, config, err));
    MUCKLE_TRY(muckle_settings_read(s, config, err));
    bool under_way = (*s)->node->former.key != NULL;
    muckle_settings_free(s);
    MUCKLE_TRY(muckle_site_read(s, config, err));
    if (!under_way || muckle_own_card_is_prepared(*s)) {
        MUCKLE_TRY(muckle_own_card_switch(*s, insists, err));
        muckle_settings_free(s);
        MUCKLE_TRY(muckle_settings_read(s, config, err));
    }
    return muckle_own_card_tidy(*s, insists, err);
}

/* Has the daemon show the new card on its links, and waits for the peers on which it tries that. */
static muckle_result try_links(struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_card *card;
    struct muckle_fingerprint held;
    json_t *answer;
    size_t done = 0;

    MUCKLE_TRY(muckle_own_card_read(&card, s, err));
    MUCKLE_TRY(muckle_ask_if_running(&answer, s->ini.path, "show-card\n", err));
    const json_t *peers = json_object_get(answer, "peers");
    for (uint64_t waited = 0; done < json_array_size(peers) && waited < s->node->handshake_timeout;) {
        const char *peer = json_string_value(json_array_get(peers, done));
        if (peer == NULL || muckle_card_note_read(&held, s, peer, MUCKLE_CARD_HELD, NULL) != MUCKLE_OK ||
            muckle_same_fingerprint(&held, &card->fingerprint)) {
            done++;
        } else {
            uv_sleep(LOOK_EVERY_MS);
            waited += LOOK_EVERY_MS;
        }
    }
    json_decref(answer);
    return MUCKLE_OK;
}

static muckle_result erase_if_unused(struct muckle_settings **s, const char *config, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;
    json_t *answer = NULL;

    muckle_settings_free(s);
    MUCKLE_TRY(muckle_site_lock(&lock, config, err));
    MUCKLE_TRY(muckle_site_read(s, config, err));
    muckle_result result =
        (*s)->node->former.key == NULL ? muckle_ask_if_running(&answer, config, "reload\n", err) : MUCKLE_OK;
    json_decref(answer);
    return result;
}

static muckle_result use(const char *config, bool insists, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    struct muckle_texts awaited;
    bool runs;

    MUCKLE_TRY(switch_keys(&s, config, insists, err));
    printf("%s is the new card now\n", s->node->card);
    MUCKLE_TRY(muckle_reload_if_running(config, &runs, err));
    if (runs && s->node->former.key != NULL) {
        fflush(stdout);
        /* The daemon shows the card at each link's next stage anyway. */
        if (try_links(s, err) != MUCKLE_OK)
            muckle_log("warning: %s", err->text);
        MUCKLE_TRY(erase_if_unused(&s, config, err));
    }
    if (s->node->former.key == NULL) {
        printf("the old keys are erased\n");
        return MUCKLE_OK;
    }
    MUCKLE_TRY(muckle_own_card_awaited(&awaited, s, err));
    printf("The old keys stay in %s, for the peers that do not have the new card yet.\n"
           "Not yet accepted by:",
           s->node->former.key);
    for (size_t i = 0; i < muckle_min(awaited.count, NAMES_SHOWN); i++)
        printf(" %s", awaited.items[i]);
    if (awaited.count > NAMES_SHOWN)
        printf(" and %zu more", awaited.count - NAMES_SHOWN);
    printf("\n"
           "When they have added it, wait until they have connected, and run 'muckle card use' again. With --force, it "
           "erases the old keys at once.\n");
    return MUCKLE_OK;
}

static int run_use(const struct muckle_command_line *cmdline)
{
    const char *config = NULL;
    bool insists = false;
    const struct muckle_option options[] = {
        MUCKLE_CONFIG_OPTION(&config),
        { "force", NULL, "erase the old keys at once, though peers without the new card can then no longer connect",
          .flag = &insists },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(use(config, insists, &err), &err);
}

static const struct muckle_command show_command = {
    .name = "show",
    .run = run_show,
    .summary = "show what a card says, and its fingerprint",
};

static const struct muckle_command new_command = {
    .name = "new",
    .run = run_new,
    .summary = "make new keys for this node, and a card for them",
    .details = "The node keeps using its present keys until you run 'muckle card use'.",
};

static const struct muckle_command use_command = {
    .name = "use",
    .run = run_use,
    .summary = "switch to the keys of 'card new', and erase the old ones",
    .details = "If some peers have not accepted the new card yet, it lists them, and keeps the old keys for them. Run "
               "it again when they have added the card: it then erases the old keys.",
};

static int run(const struct muckle_command_line *cmdline)
{
    static const struct muckle_command *const commands[] = { &show_command, &new_command, &use_command };

    return muckle_dispatch(cmdline, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_card_command = {
    .name = "card",
    .run = run,
    .summary = "show a card, or replace this node's keys with no outage",
};

#include "engine/channel/setup.h"

#include <stdlib.h>

#include "config/changes.h"
#include "config/load.h"
#include "config/own_keys.h"
#include "engine/channel/detour.h"
#include "util/log.h"

static size_t client_count(const struct muckle_setup *setup)
{
    return MUCKLE_KME_LANES * setup->settings->kme_count;
}

/* The node does without former keys that have expired or are damaged. */
static void load_former(struct muckle_setup *setup)
{
    muckle_error err;

    if (setup->settings->node->former.key != NULL &&
        (muckle_own_card_read(&setup->card, setup->settings, &err) != MUCKLE_OK ||
         muckle_load_former_config(&setup->former_config, setup->settings, &err) != MUCKLE_OK))
        muckle_log("warning: the old keys cannot be loaded, so no peer can use them; erase them with 'muckle card use "
                   "--force': %s",
                   err.text);
}

static muckle_result load(struct muckle_setup *setup, muckle_error *err)
{
    MUCKLE_COPYING_TO(&setup->files);

    MUCKLE_TRY(muckle_load_config(&setup->config, setup->settings, err));
    load_former(setup);
    setup->clients = calloc(client_count(setup) + 1, sizeof *setup->clients);
    setup->service_memories = calloc(setup->settings->service_count + 1, sizeof *setup->service_memories);
    setup->kme_hosts = muckle_kme_hosts_new(setup->settings);
    if (setup->clients == NULL || setup->service_memories == NULL || setup->kme_hosts == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < client_count(setup); i++)
        MUCKLE_TRY(muckle_load_qkd(&setup->clients[i].qkd, setup->settings,
                                   &setup->settings->kmes[i / MUCKLE_KME_LANES], err));
    return MUCKLE_OK;
}

/* Takes the settings over. */
static muckle_result make(struct muckle_setup **setup, struct muckle_settings *settings,
                          const struct muckle_file_copies *source, muckle_error *err)
{
    if ((*setup = calloc(1, sizeof **setup)) == NULL) {
        muckle_settings_free(&settings);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    (*setup)->settings = settings;
    (*setup)->files.source = source;
    muckle_result result = load(*setup, err);
    if (result != MUCKLE_OK) {
        muckle_setup_free(*setup);
        *setup = NULL;
    }
    return result;
}

muckle_result muckle_setup_load(struct muckle_setup **setup, const char *path, muckle_error *err)
{
    struct muckle_settings *settings;

    *setup = NULL;
    MUCKLE_TRY(muckle_settings_read(&settings, path, err));
    return make(setup, settings, NULL, err);
}

muckle_result muckle_setup_renew(struct muckle_setup **setup, const struct muckle_settings *current, muckle_error *err)
{
    struct muckle_settings *settings;

    *setup = NULL;
    MUCKLE_TRY(muckle_settings_renew(&settings, current, err));
    return make(setup, settings, NULL, err);
}

static bool differ(const struct muckle_setup *before, const struct muckle_ini_head *was,
                   const struct muckle_setup *after, const struct muckle_ini_head *is)
{
    return !muckle_section_is_unchanged((struct muckle_reading){ was, &before->files },
                                        (struct muckle_reading){ is, &after->files });
}

muckle_result muckle_setup_reread(struct muckle_setup **setup, const struct muckle_setup *current,
                                  enum muckle_reread what, muckle_error *err)
{
    struct muckle_settings *settings;

    *setup = NULL;
    MUCKLE_TRY(muckle_settings_reread(&settings, current->settings, what, err));
    MUCKLE_TRY(make(setup, settings, what == MUCKLE_REREAD_CRLS ? &current->files : NULL, err));
    (*setup)->node_changed = differ(current, &current->settings->node->head, *setup, &settings->node->head);
    return MUCKLE_OK;
}

static bool same_cards(const struct muckle_cards *a, const struct muckle_cards *b)
{
    bool same = a->count == b->count;

    for (size_t i = 0; same && i < a->count; i++)
        same = memcmp(&a->items[i].fingerprint, &b->items[i].fingerprint, sizeof a->items[i].fingerprint) == 0;
    return same;
}

bool muckle_setup_changes_peer(const struct muckle_setup *before, const struct muckle_setup *after, const char *name)
{
    const struct muckle_peer_settings *was = muckle_settings_peer(before->settings, name),
                                      *is = muckle_settings_peer(after->settings, name);
    bool changed = was == NULL || was->network_count != is->network_count || !same_cards(&was->cards, &is->cards) ||
                   before->settings->node->handshake_timeout != after->settings->node->handshake_timeout ||
                   differ(before, &was->head, after, &is->head);

    for (size_t i = 0; !changed && i < is->network_count; i++)
        changed = differ(before, &was->networks[i].kme->head, after, &is->networks[i].kme->head);
    return changed;
}

muckle_result muckle_setup_attach(struct muckle_setup *setup, uv_loop_t *loop, muckle_error *err)
{
    for (size_t i = 0; i < client_count(setup); i++)
        MUCKLE_TRY(muckle_kme_client_attach(&setup->clients[i], loop, err));
    return MUCKLE_OK;
}

void muckle_setup_free(struct muckle_setup *setup)
{
    if (setup == NULL)
        return;
    muckle_list_remove(&setup->link);
    for (size_t i = 0; setup->clients != NULL && i < client_count(setup); i++)
        muckle_kme_client_close(&setup->clients[i]);
    free(setup->clients);
    free(setup->service_memories);
    muckle_kme_hosts_free(setup->kme_hosts);
    muckle_config_free(setup->config);
    muckle_config_free(setup->former_config);
    muckle_file_copies_free(&setup->files);
    muckle_settings_free(&setup->settings);
    free(setup);
}

struct muckle_kme_client *muckle_setup_client(const struct muckle_setup *setup, const struct muckle_kme_settings *kme,
                                              enum muckle_kme_lane lane)
{
    return &setup->clients[MUCKLE_KME_LANES * (kme - setup->settings->kmes) + lane];
}

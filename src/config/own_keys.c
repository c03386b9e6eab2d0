#include "config/own_keys.h"

#include "config/load.h"
#include "util/path.h"

/* Leaves `*found` as it is if there is no such file. */
static muckle_result find(const char **found, struct muckle_settings *s, const char *file, const char *ending,
                          muckle_error *err)
{
    char path[PATH_MAX];

    if (muckle_path(path, NULL, "%s%s", file, ending) != MUCKLE_OK || !muckle_path_exists(path))
        return MUCKLE_OK;
    *found = muckle_arena_text(&s->ini.arena, muckle_text(path));
    return muckle_explain(err, *found != NULL ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

muckle_result muckle_own_keys_find(struct muckle_settings *s, muckle_error *err)
{
    struct muckle_node_settings *node = s->node;

    if (node->card == NULL || node->key == NULL || node->certificate == NULL)
        return MUCKLE_OK;
    node->written = (struct muckle_own_files){ node->certificate, node->key, node->card };
    MUCKLE_TRY(find(&node->former.key, s, node->key, MUCKLE_FORMER_ENDING, err));
    if (node->former.key == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(find(&node->former.certificate, s, node->certificate, MUCKLE_FORMER_ENDING, err));
    MUCKLE_TRY(find(&node->certificate, s, node->certificate, MUCKLE_NEXT_ENDING, err));
    if (node->certificate == node->written.certificate)
        return MUCKLE_OK;
    MUCKLE_TRY(find(&node->key, s, node->key, MUCKLE_NEXT_ENDING, err));
    return find(&node->card, s, node->card, MUCKLE_NEXT_ENDING, err);
}

muckle_result muckle_load_former_config(muckle_config **config, const struct muckle_settings *s, muckle_error *err)
{
    struct muckle_node_settings node = *s->node;
    struct muckle_settings former = *s;

    node.certificate = node.former.certificate;
    node.key = node.former.key;
    former.node = &node;
    return muckle_load_config(config, &former, err);
}

muckle_result muckle_own_card_read(const struct muckle_card **card, struct muckle_settings *s, muckle_error *err)
{
    struct muckle_cards cards;

    if (s->node->card == NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "%s names no 'card' under [node]. A node with a certificate from a CA has no card, and "
                           "makes new keys with 'muckle pki keygen'",
                           s->ini.path);
    MUCKLE_TRY(muckle_cards_read(&cards, &s->ini.arena, s->node->card, err));
    *card = cards.items;
    if (strcmp(cards.items->name, s->node->name) != 0)
        return muckle_ini_fail(&s->ini, &s->node->head, "card", err, "this is the card of '%s', and not this node's",
                               cards.items->name);
    return MUCKLE_OK;
}

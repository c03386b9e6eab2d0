#include "site/networks.h"

#include "base/text.h"
#include "site/draft.h"

struct list {
    char text[MUCKLE_CARD_NETWORKS_MAX * (MUCKLE_NAME_MAX + 2)];
};

static struct list own_networks(const struct muckle_settings *s)
{
    struct list list = { "" };

    for (size_t i = 0; i < s->kme_count; i++)
        muckle_list_add(list.text, sizeof list.text, s->kmes[i].head.name);
    return list;
}

/* With settings, only those that this node is in too. */
static struct list card_networks(const struct muckle_card *card, const struct muckle_settings *s)
{
    struct list list = { "" };

    for (size_t i = 0; i < card->network_count; i++)
        if (s == NULL || muckle_settings_kme(s, card->networks[i].name) != NULL)
            muckle_list_add(list.text, sizeof list.text, card->networks[i].name);
    return list;
}

static muckle_result check_on_card(const struct muckle_card *card, const char *name, muckle_error *err)
{
    if (card->network_count > 0 && muckle_card_network(card, name) == NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--network: '%s' is in no network '%.80s'; its card has: %s",
                           card->name, name, card_networks(card, NULL).text);
    return MUCKLE_OK;
}

static muckle_result put_chosen(struct muckle_buffer *out, const struct muckle_settings *s, struct muckle_texts names,
                                const struct muckle_card *card, muckle_error *err)
{
    struct list list = { "" };

    for (size_t i = 0; i < names.count; i++) {
        if (muckle_settings_kme(s, names.items[i]) == NULL)
            return muckle_fail(err, MUCKLE_ERR_USAGE, "--network: this node is in no network '%.80s'; it has: %s",
                               names.items[i], s->kmes->head.name[0] != '\0' ? own_networks(s).text : "one, unnamed");
        MUCKLE_TRY(check_on_card(card, names.items[i], err));
        muckle_list_add(list.text, sizeof list.text, names.items[i]);
    }
    return muckle_put_setting(out, "kme", list.text, err);
}

/* A node with one KME need not have a name for its network, so the option names one of the card's. */
static muckle_result put_for_one_kme(struct muckle_buffer *out, const struct muckle_settings *s,
                                     struct muckle_texts names, const struct muckle_card *card, muckle_error *err)
{
    if (names.count == 1 && card->network_count > 0 && muckle_settings_kme(s, names.items[0]) == NULL) {
        MUCKLE_TRY(check_on_card(card, names.items[0], err));
        return muckle_put_setting(out, "sae_id", muckle_card_sae_id(card, names.items[0]), err);
    }
    if (names.count > 0)
        return put_chosen(out, s, names, card, err);
    if (muckle_card_sae_id(card, s->kmes->head.name) == NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           "'%s' is in several QKD networks; give --network with the one that this node is in: %s",
                           card->name, card_networks(card, NULL).text);
    return MUCKLE_OK;
}

muckle_result muckle_networks_put(struct muckle_buffer *out, const struct muckle_settings *s,
                                  const struct muckle_peer_order *order, const struct muckle_card *card,
                                  muckle_error *err)
{
    const struct muckle_peer_settings *via;
    struct list common = card_networks(card, s);

    if (order->via != NULL) {
        MUCKLE_TRY(muckle_about("--via", muckle_settings_need_peer(s, order->via, &via, err), err));
        return muckle_put_setting(out, "via", via->head.name, err);
    }
    if (s->kme_count == 1)
        return put_for_one_kme(out, s, order->networks, card, err);
    if (order->networks.count > 0)
        return put_chosen(out, s, order->networks, card, err);
    if (s->every_peer != NULL && muckle_ini_line(&s->every_peer->head, "kme") != 0)
        return MUCKLE_OK;
    if (common.text[0] != '\0')
        return muckle_put_setting(out, "kme", common.text, err);
    if (muckle_settings_kme(s, "") != NULL)
        return MUCKLE_OK;
    if (card->network_count > 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           "this node's QKD networks (%s) and those of '%s' (%s) have no name in common; give --via "
                           "with a bridge, or run 'muckle init' again for one node, with the other's network names",
                           own_networks(s).text, card->name, card_networks(card, NULL).text);
    return muckle_fail(err, MUCKLE_ERR_USAGE,
                       "this node is in several QKD networks; give --network with the one that '%s' is in: %s",
                       card->name, own_networks(s).text);
}

bool muckle_networks_agree(const struct muckle_peer_settings *peer, const struct muckle_peer_order *order)
{
    size_t found = 0;

    if (order->via != NULL)
        return peer->via_name != NULL && muckle_same_name(muckle_text(order->via), peer->via_name);
    for (size_t i = 0; peer->via_name == NULL && i < order->networks.count; i++) {
        const struct muckle_card_network *named = muckle_card_network(peer->cards.items, order->networks.items[i]);
        for (const struct muckle_network_settings *n = peer->networks; n < peer->networks + peer->network_count; n++)
            found += muckle_same_name(muckle_text(order->networks.items[i]), n->kme->head.name) ||
                     (peer->network_count == 1 && n->kme->head.name[0] == '\0' && named != NULL &&
                      strcmp(named->sae_id, n->sae_id) == 0);
    }
    return order->networks.count == 0 || (found == order->networks.count && found == peer->network_count);
}

bool muckle_networks_same_ids(const struct muckle_peer_settings *peer, const struct muckle_card *a,
                              const struct muckle_card *b)
{
    for (size_t i = 0; peer->via_name == NULL && i < peer->network_count; i++) {
        const char *name = peer->networks[i].kme->head.name;
        if (!muckle_same_text(muckle_card_sae_id(a, name), muckle_card_sae_id(b, name)))
            return false;
    }
    return true;
}

static bool has_id(const struct muckle_peer_settings *peer, const struct muckle_network_settings *network)
{
    for (size_t i = 0; peer->qkd != MUCKLE_OFF && peer->via_name == NULL && i < peer->network_count; i++)
        if (peer->networks[i].kme == network->kme && strcmp(peer->networks[i].sae_id, network->sae_id) == 0)
            return true;
    return false;
}

muckle_result muckle_networks_check_ids(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                        muckle_error *err)
{
    for (size_t i = 0; peer->qkd != MUCKLE_OFF && peer->via_name == NULL && i < peer->network_count; i++) {
        const struct muckle_network_settings *network = &peer->networks[i];
        if (strcmp(network->sae_id, network->kme->sae_id) == 0)
            return muckle_fail(err, MUCKLE_ERR_CONFIG,
                               "'%s' has this node's own SAE ID, '%s'; each site needs its own from the QKD operator",
                               peer->head.name, network->sae_id);
        for (const struct muckle_peer_settings *other = s->peers; other < s->peers + s->peer_count; other++)
            if (other != peer && has_id(other, network))
                return muckle_fail(err, MUCKLE_ERR_CONFIG,
                                   "'%s' claims the SAE ID of peer '%s', and so its QKD keys; each site needs its own",
                                   peer->head.name, other->head.name);
    }
    return MUCKLE_OK;
}

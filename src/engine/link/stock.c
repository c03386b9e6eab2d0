#include "engine/link/stock.h"

static void on_status(void *owner, const muckle_qkd_status *status, const muckle_error *err)
{
    struct muckle_stock *stock = owner;

    (void)err;
    stock->known = status != NULL;
    stock->keys = status != NULL ? status->stored_key_count : 0;
    stock->client->stock_asks--;
    stock->setup->users--;
    stock->setup = NULL;
}

void muckle_stock_refresh(struct muckle_stock *stock, const struct muckle_remote *remote)
{
    const struct muckle_peer_settings *peer = remote->settings;
    struct muckle_setup *setup = remote->node->setup;
    uint64_t now = muckle_node_now(remote->node);

    if (peer == NULL || peer->qkd == MUCKLE_OFF) {
        stock->known = false;
        return;
    }
    /* When a hub loses all its links, their questions must not hold up the fetches of keys. */
    struct muckle_kme_client *client = muckle_setup_client(setup, peer->kme, false);
    if (stock->setup != NULL || client->stock_asks >= MUCKLE_HUB_PEERS ||
        (stock->asked_at != 0 && now - stock->asked_at < MUCKLE_STOCK_EVERY_MS))
        return;
    stock->asked_at = now;
    if (muckle_qkd_request_status(client->qkd, peer->sae_id, on_status, stock, NULL, NULL) != MUCKLE_OK)
        return;
    stock->setup = setup;
    stock->client = client;
    client->stock_asks++;
    setup->users++;
}

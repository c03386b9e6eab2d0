/* What pads.c, pad_draw.c and pad_fetch.c share. */
#ifndef MUCKLE_ENGINE_CHANNEL_PAD_PARTS_H
#define MUCKLE_ENGINE_CHANNEL_PAD_PARTS_H

#include "engine/channel/kme_call.h"
#include "engine/channel/pads.h"
#include "engine/channel/qkd_network.h"

#define MUCKLE_PAD_BATCH_MAX (MUCKLE_PADS_MAX + 1) /* keys in one request */
#define MUCKLE_LEARNT_MS 60000                     /* a refusal may have had another cause, so its lesson ends */

/* A limit that a KME has shown by refusing more. */
struct muckle_learnt {
    size_t most;
    uint64_t until;
};

/* One network's part of the store. */
struct muckle_pad_reservoir {
    struct muckle_list link;
    struct muckle_pad_store *store;
    struct muckle_network_state *network;
    struct muckle_list keys; /* drawn and not yet in a pad, oldest first */
    struct muckle_pad_request *request;
    struct muckle_learnt draw_batch, fetch_batch;
    uint64_t plain_until; /* it gives keys of 256 bits alone */
    uint64_t retry_at;
    int64_t credit; /* keys of 256 bits that we may draw before we ask for the stock again */
    bool in_parts;  /* that was less than the order lacked */
};

struct muckle_pad_store {
    struct muckle_remote *remote;
    struct muckle_alarm *alarm;
    struct muckle_list reservoirs, draws, fetches;
};

/* pads.c */
struct muckle_pad_reservoir *muckle_pad_reservoir(struct muckle_pad_store *store, size_t index, muckle_error *err);
void muckle_pads_answer(struct muckle_pads_ask *ask, const muckle_error *err);
size_t muckle_pad_len(const struct muckle_pads_ask *ask, size_t index);
void muckle_pad_mix(uint8_t *pad, const uint8_t *key, size_t len);
const char *muckle_pad_network_name(const struct muckle_peer_settings *peer, size_t index);
size_t muckle_pad_batch(const struct muckle_network_state *network, const struct muckle_learnt *batch, size_t wanted);
/* Whether the refusal could be of the number or the size of the keys. */
bool muckle_pad_may_be_too_much(const struct muckle_qkd_query *query);

/* A key that fills a pad by itself has this length. */
static inline size_t muckle_pad_key_len(size_t pad_len)
{
    return pad_len > MUCKLE_QKD_KEY_LEN_MIN ? pad_len : MUCKLE_QKD_KEY_LEN_MIN;
}

/* pad_draw.c */
void muckle_pad_draws_run(struct muckle_pad_store *store);
void muckle_pad_reservoir_free(struct muckle_pad_reservoir *reservoir);

/* pad_fetch.c */
muckle_result muckle_pad_fetch_plan(struct muckle_pads_ask *ask, struct muckle_bytes names, muckle_error *err);
void muckle_pad_fetches_run(struct muckle_pad_store *store);
/* Takes NULL. */
void muckle_pad_fetch_free(struct muckle_pad_fetch *fetch);

#endif

/*
 * Pads for the key service. A pad is the xor of QKD key from each of a peer's networks. Batches, key sizes, the link's
 * reserve and the wait for a slow link are handled here. Keys that were drawn for an order that did not complete serve
 * the next.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_PADS_H
#define MUCKLE_ENGINE_CHANNEL_PADS_H

#include "engine/channel/node.h"
#include "qkd/protocol.h"

#define MUCKLE_PADS_MAX 128    /* of one ask, without its mask */
#define MUCKLE_PAD_LEN_MAX 512 /* bytes */
#define MUCKLE_MASK_LEN MUCKLE_QKD_KEY_LEN
#define MUCKLE_PAD_NAME_MAX \
    (MUCKLE_NETWORKS_MAX * (3 + MUCKLE_NAME_MAX + MUCKLE_PAD_LEN_MAX / MUCKLE_QKD_KEY_LEN * (1 + MUCKLE_QKD_ID_MAX)))

/*
 * Starts as { 0 } but for ask.alarm. After a yes it has `count` pads of `len` bytes, and then one more of
 * MUCKLE_MASK_LEN bytes: the mask A.
 *
 * A pad's name has, for each network in the order of their names: the KME's name<1>, which is empty if the peer has
 * one network; the bytes of each key, u16; and key ID<1> for as many keys as fill the pad. Those are joined in order,
 * and cut to the pad's length.
 */
struct muckle_pads_ask {
    struct muckle_ask ask;
    struct muckle_buffer pads;  /* count * len + MUCKLE_MASK_LEN bytes */
    struct muckle_buffer names; /* name<2> for each of the count + 1 */
    uint64_t fed_at;            /* of a draw: when a key last came while it was the first; 0 if none has */

    struct muckle_remote *remote;
    size_t count, len;
    struct muckle_pad_fetch *fetch;
};

/*
 * All or none, in the order of the calls. It waits for as long as a network is empty, so the caller sets the deadline.
 * Any other failure is answered at once.
 */
void muckle_pads_draw(struct muckle_remote *remote, size_t count, size_t len, struct muckle_pads_ask *ask);
/* All or none. It copies `names`, which the peer's draw gave; MUCKLE_ERR_MALFORMED if they are faulty. */
void muckle_pads_fetch(struct muckle_remote *remote, size_t count, size_t len, struct muckle_bytes names,
                       struct muckle_pads_ask *ask);
/* Like muckle_ask_clear(), and wipes the pads. */
void muckle_pads_clear(struct muckle_pads_ask *ask);

/* Appends the key IDs in one name, which a draw or fetch has accepted: "ID+ID", or "east:ID,west:ID". No NUL. */
void muckle_pad_name_text(struct muckle_buffer *text, struct muckle_bytes name, size_t len);

/* What the peer's KMEs last said. Each call also asks them anew, once a second at most. It is for people: try a draw
 * whatever it says. */
struct muckle_pads_outlook {
    int64_t keys;          /* of 256 bits that pads could take now, from the poorest network; -1 if none says */
    muckle_error obstacle; /* why a draw would fail or wait now; its code is MUCKLE_OK if nothing is in the way */
    bool failing;          /* the obstacle is a KME that does not answer, and not one that is empty */
};
struct muckle_pads_outlook muckle_pads_outlook(struct muckle_remote *remote);

/* For the networks. */
void muckle_pads_wake(struct muckle_remote *remote);
struct muckle_pad_store;
void muckle_pad_store_free(struct muckle_pad_store *store);

#endif

#include "protocol/kept.h"

#include "crypto/library.h"
#include "protocol/conn.h"

void muckle_kept_stage_take(struct muckle_kept_stage *kept, const muckle_conn *conn)
{
    memcpy(kept->own_name, conn->config->name, sizeof kept->own_name);
    memcpy(kept->peer_name, conn->peer_name, sizeof kept->peer_name);
    muckle_standing_copy(&kept->standing, &conn->standing);
    muckle_chain_copy(&kept->own_chain, &conn->own_chain);
    kept->sources = conn->stage.sources;
}

void muckle_kept_stage_clear(struct muckle_kept_stage *kept)
{
    muckle_chain_free(&kept->standing.chain);
    muckle_chain_free(&kept->own_chain);
    *kept = (struct muckle_kept_stage){ 0 };
}

bool muckle_kept_stage_is_like(const struct muckle_kept_stage *kept, const muckle_conn *conn)
{
    const struct muckle_standing *a = &kept->standing, *b = &conn->standing;

    return a->mode == b->mode && a->sources == b->sources && a->afresh == b->afresh &&
           memcmp(&a->networks, &b->networks, sizeof a->networks) == 0 && kept->sources == conn->stage.sources &&
           muckle_chain_equal(&a->chain, &b->chain) && muckle_chain_equal(&kept->own_chain, &conn->own_chain) &&
           muckle_equal(muckle_hash_bytes(&a->psk_id), muckle_hash_bytes(&b->psk_id));
}

muckle_result muckle_kept_stage_check(const struct muckle_kept_stage *kept, muckle_config *config, int64_t now,
                                      muckle_error *err)
{
    const muckle_peer *peer = NULL;

    if (kept->standing.mode == 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "no stage has been accepted");
    MUCKLE_TRY(muckle_config_follows(config, kept->own_name, err));
    MUCKLE_TRY(muckle_config_find(config, muckle_text(kept->peer_name), &peer, err));
    return muckle_peer_still_accepts(peer, &kept->standing, kept->sources, now, err);
}

bool muckle_kept_stage_revokes_us(const struct muckle_kept_stage *kept, muckle_config *config, int64_t now)
{
    MUCKLE_IDENTITY *own = NULL;

    return kept->own_chain.count > 0 &&
           muckle_trust_verify(config->trust, &kept->own_chain, NULL, now, &own, NULL) == MUCKLE_ERR_REVOKED;
}

const struct muckle_hash *muckle_conn_peer_leaf(const muckle_conn *conn)
{
    return conn->standing.chain.count > 0 ? &conn->standing.chain.certs[0]->digest : NULL;
}

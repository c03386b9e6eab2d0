#include "protocol/kept.h"

#include "protocol/conn.h"

void muckle_kept_stage_take(struct muckle_kept_stage *kept, const muckle_conn *conn)
{
    memcpy(kept->own_name, conn->config->name, sizeof kept->own_name);
    memcpy(kept->peer_name, conn->peer_name, sizeof kept->peer_name);
    muckle_standing_copy(&kept->standing, &conn->standing);
    kept->sources = conn->stage.sources;
}

void muckle_kept_stage_clear(struct muckle_kept_stage *kept)
{
    muckle_chain_free(&kept->standing.chain);
    *kept = (struct muckle_kept_stage){ 0 };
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

const struct muckle_hash *muckle_conn_peer_leaf(const muckle_conn *conn)
{
    return conn->standing.chain.count > 0 ? &conn->standing.chain.certs[0]->digest : NULL;
}

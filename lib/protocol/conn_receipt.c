/* The receipt, by which an initiator says that it has stored a stage. The responder can then drop the empty state. */
#include "protocol/conn.h"

muckle_result muckle_receipt_begin(muckle_conn *conn)
{
    struct muckle_handshake *hs = conn->handshake;

    if (!hs->continuity.answered)
        return MUCKLE_OK;
    if (conn->role == MUCKLE_INITIATOR)
        return muckle_conn_put_record(conn, MUCKLE_RECORD_RECEIPT, MUCKLE_NO_BYTES);
    conn->receipt.SecState = hs->schedule.SecState;
    if (hs->continuity.open || hs->continuity.reseeds || muckle_continuity_afresh(&hs->continuity))
        MUCKLE_TRY(muckle_seed(&hs->schedule.prf, &conn->receipt.seed, &hs->schedule.SecState));
    return MUCKLE_OK;
}

bool muckle_receipt_arrive(muckle_conn *conn)
{
    /* That of a later stage comes under the new keys. */
    if (conn->receipt.SecState.len == 0 || conn->receipt.need != MUCKLE_NEED_NOTHING ||
        muckle_direction_ready(&conn->next_receiving))
        return false;
    conn->receipt.need = MUCKLE_NEED_STATE;
    return true;
}

muckle_result muckle_receipt_set_state(muckle_conn *conn, muckle_state *state)
{
    MUCKLE_TRY(muckle_state_check_names(state, conn->peer, &conn->cause));
    muckle_state_take_receipt(state, &conn->receipt.SecState, &conn->receipt.seed);
    conn->receipt.need = MUCKLE_NEED_SAVE;
    return MUCKLE_OK;
}

/* Under any other policy a thief could as well start afresh, so little depends on it. */
bool muckle_receipt_holds_up(const muckle_conn *conn)
{
    return conn->receipt.need != MUCKLE_NEED_NOTHING && conn->peer->continuity == MUCKLE_REQUIRED;
}

void muckle_receipt_end(muckle_conn *conn)
{
    muckle_wipe(&conn->receipt, sizeof conn->receipt);
}

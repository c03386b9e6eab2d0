/* IF and RF: the MACs that confirm the keys. */
#include "crypto/library.h"
#include "protocol/handshake.h"

static muckle_result finished_write(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    MUCKLE_WIPED struct muckle_key mac = { 0 };

    MUCKLE_TRY(muckle_schedule_finished(&hs->schedule, hs->role, &mac));
    muckle_put(body, muckle_key_bytes(&mac));
    return MUCKLE_OK;
}

static muckle_result finished_read(struct muckle_handshake *hs, struct muckle_reader *body)
{
    MUCKLE_WIPED struct muckle_key right = { 0 };
    struct muckle_bytes mac = muckle_read(body, MUCKLE_HASH_LEN);

    MUCKLE_TRY(muckle_handshake_check_read(hs, body));
    MUCKLE_TRY(muckle_schedule_finished(&hs->schedule, hs->mode->steps[hs->at].sender, &right));
    if (muckle_equal(mac, muckle_key_bytes(&right)))
        return MUCKLE_OK;
    return muckle_fail(hs->err, MUCKLE_ERR_AUTH, "authentication failed: the MAC in m%zu is wrong, so '%s' lacks %s",
                       hs->at + 1, hs->peer->name,
                       hs->mode == &muckle_mode_kem ? "the private key of its certificate" : "a secret of this stage");
}

const struct muckle_content muckle_finished = { "MAC", MUCKLE_MESSAGE_MAX, finished_write, finished_read };

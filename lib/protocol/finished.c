/* IF and RF: the MACs that confirm the keys. */
#include "crypto/library.h"
#include "protocol/handshake.h"

/* In every mode, the initiator's MAC and the responder's last end the stage. */
static bool has_note(const struct muckle_handshake *hs)
{
    return hs->continuity.binds && hs->at + 2 >= hs->mode->count;
}

static muckle_result finished_write(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    MUCKLE_WIPED struct muckle_key mac = { 0 };
    MUCKLE_BUFFER note = { 0 }, field = { 0 };

    if (has_note(hs)) {
        MUCKLE_TRY(muckle_notes_write(hs, &note));
        MUCKLE_TRY(muckle_buffer_result(&note));
        muckle_put_sized(&field, muckle_buffer_bytes(&note), 2);
        MUCKLE_TRY(muckle_buffer_result(&field));
    }
    MUCKLE_TRY(muckle_schedule_finished(&hs->schedule, hs->role, muckle_buffer_bytes(&field), &mac));
    muckle_put(body, muckle_buffer_bytes(&field));
    muckle_put(body, muckle_key_bytes(&mac));
    return MUCKLE_OK;
}

static muckle_result finished_read(struct muckle_handshake *hs, struct muckle_reader *body)
{
    MUCKLE_WIPED struct muckle_key right = { 0 };
    struct muckle_bytes field = muckle_bytes_at(body->next, body->left);
    struct muckle_reader note = muckle_reader_of(has_note(hs) ? muckle_read_sized(body, 2) : MUCKLE_NO_BYTES);

    field.len -= body->left;
    struct muckle_bytes mac = muckle_read(body, MUCKLE_HASH_LEN);
    MUCKLE_TRY(muckle_handshake_check_read(hs, body));
    MUCKLE_TRY(muckle_schedule_finished(&hs->schedule, hs->mode->steps[hs->at].sender, field, &right));
    if (muckle_equal(mac, muckle_key_bytes(&right)))
        return has_note(hs) ? muckle_notes_read(hs, &note) : MUCKLE_OK;
    return muckle_fail(hs->err, MUCKLE_ERR_AUTH, "authentication failed: the MAC in m%zu is wrong, so '%s' lacks %s",
                       hs->at + 1, hs->peer->name,
                       hs->mode == &muckle_mode_kem ? "the private key of its certificate" : "a secret of this stage");
}

const struct muckle_content muckle_finished = { "MAC", MUCKLE_MESSAGE_MAX, finished_write, finished_read };

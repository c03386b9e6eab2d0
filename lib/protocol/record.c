#include "protocol/record.h"

#include "crypto/library.h"

muckle_result muckle_direction_start(struct muckle_direction *d, struct muckle_prf *prf, unsigned aead,
                                     const struct muckle_key *secret)
{
    d->aead = aead;
    d->secret = *secret;
    return muckle_traffic_start(&d->traffic, prf, aead, secret);
}

void muckle_direction_free(struct muckle_direction *d)
{
    muckle_traffic_free(&d->traffic);
    muckle_wipe(d, sizeof *d);
}

/* Both ends count records, so the ratchet takes no message. */
static muckle_result ratchet_if_due(struct muckle_direction *d)
{
    if (d->traffic.counter < MUCKLE_RECORDS_PER_KEY)
        return MUCKLE_OK;

    MUCKLE_PRF prf = { 0 };
    MUCKLE_WIPED struct muckle_key next = { 0 };
    MUCKLE_TRY(muckle_f(&prf, &next, muckle_key_bytes(&d->secret), "ratchet", MUCKLE_NO_BYTES));
    muckle_result result = muckle_direction_start(d, &prf, d->aead, &next);
    muckle_wipe_symmetric_stack();
    return result;
}

muckle_result muckle_record_write(struct muckle_direction *d, enum muckle_record_kind kind, struct muckle_bytes payload,
                                  struct muckle_buffer *out)
{
    uint8_t header[MUCKLE_HEADER_LEN], trailer[] = { (uint8_t)kind };
    size_t start = out->len;

    MUCKLE_TRY(ratchet_if_due(d));
    muckle_header_write(header, MUCKLE_FRAME_RECORD, payload.len + MUCKLE_RECORD_OVERHEAD);
    muckle_put(out, MUCKLE_ARRAY(header));
    muckle_result result = muckle_seal(&d->traffic, MUCKLE_ARRAY(header), payload, MUCKLE_ARRAY(trailer), out);
    if (result != MUCKLE_OK)
        out->len = start;
    return result;
}

static muckle_result check_header(const uint8_t header[MUCKLE_HEADER_LEN], size_t *frame_len, muckle_error *err)
{
    size_t len = muckle_header_body_len(header);

    if (header[0] != MUCKLE_FRAME_RECORD || len < MUCKLE_RECORD_OVERHEAD)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                           "expected a record, but other bytes came: the stream was changed");
    if (len > MUCKLE_RECORD_MAX + MUCKLE_RECORD_OVERHEAD)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the peer announced a record of %zu bytes; the limit is %d", len,
                           MUCKLE_RECORD_MAX + MUCKLE_RECORD_OVERHEAD);
    *frame_len = MUCKLE_HEADER_LEN + len;
    return MUCKLE_OK;
}

/* A frame that is whole in the input is used where it lies. */
static muckle_result take_frame(struct muckle_reader *input, struct muckle_buffer *partial, struct muckle_bytes *frame,
                                muckle_error *err)
{
    size_t len = 0;

    if (partial->len == 0 && input->left >= MUCKLE_HEADER_LEN) {
        MUCKLE_TRY(check_header(input->next, &len, err));
        if (len <= input->left) {
            *frame = muckle_read(input, len);
            return MUCKLE_OK;
        }
    }
    if (muckle_gather(partial, MUCKLE_HEADER_LEN, input)) {
        MUCKLE_TRY(check_header(partial->data, &len, err));
        if (muckle_gather(partial, len, input))
            *frame = muckle_buffer_bytes(partial);
    }
    return muckle_buffer_result(partial);
}

muckle_result muckle_record_read(struct muckle_direction *d, struct muckle_reader *input, struct muckle_buffer *partial,
                                 unsigned *kind, struct muckle_buffer *out, muckle_error *err)
{
    struct muckle_bytes frame = { 0 };

    MUCKLE_TRY(take_frame(input, partial, &frame, err));
    if (frame.len == 0)
        return MUCKLE_OK;
    MUCKLE_TRY(ratchet_if_due(d));
    muckle_result result =
        muckle_open(&d->traffic, muckle_bytes_at(frame.data, MUCKLE_HEADER_LEN),
                    muckle_bytes_at(frame.data + MUCKLE_HEADER_LEN, frame.len - MUCKLE_HEADER_LEN), out);
    if (result == MUCKLE_ERR_AUTH)
        return muckle_fail(err, result, "authentication failed: a record was changed, dropped or repeated on the way");
    MUCKLE_TRY(result);
    muckle_buffer_drop(partial, partial->len);
    *kind = out->data[--out->len];
    /* 0 is no kind, and must not pass for a record that is still to come. */
    if (*kind == 0)
        *kind = UINT8_MAX;
    return MUCKLE_OK;
}

/*
 * A state as bytes to store, in the notation of docs/protocol.md. This is format 3. Every later format keeps the first
 * two fields and the checksum.
 *
 *     "MUCKLEST", format u16 = 3
 *     own name<1>, peer name<1>
 *     outbound<1>, newer<1>, older<1>
 *     former<1>, binds u8       1 if the peer's last stage had the extension for binding
 *     K<1>, key_time u64, count u64
 *     count u8, and that many tokens from the peer, newest first
 *     used key IDs<2>           their fingerprints, oldest first
 *     chain                     the peer's from the last stage: count u8, and DER<3> for each
 *     tickets, newest first     stage ID[16], RMS<1>, mode u8, sources u8, networks[16], afresh u8, time u64,
 *                               F(PSK, "psk id", "")[48] (zeros without a PSK), and a chain, or 0xff for the same as
 *                               the one before, which for the first ticket is the chain above
 *     H(all of the above)[48]
 *
 * Format 2 lacks `networks`, and is what we write while that is all zeros in every ticket. Format 1 also lacks the
 * three lines from `former` on, and is read with all of them empty.
 *
 * A ticket describes one full stage, and is kept only where resumption is on.
 *
 *     sources     bits 1 (classical KEM), 2 (post-quantum KEM), 4 (QKD), 8 (a SecState that was not empty), 16 (PSK)
 *     networks    if the peer had several: H(name)[0:4], with its lowest bit set, for each whose key went in; then
 *                 zeros
 *     afresh      1 if the stage started afresh, and only `continuity = preferred` made this end agree
 *     time        seconds since 1970
 *
 * In the fingerprint of a key ID, the name is the network's, or empty if the peer has one network.
 *
 *     a UUID, and one network    its 16 bytes
 *     any other UUID             H(name<1> || 0x01 || its 16 bytes)[0:16]
 *     not a UUID                 H(name<1> || 0x00 || the text)[0:16]
 *
 * A state holds at most 1,024 tickets, dropping the oldest, and is at most 1 MiB. A resumed stage is saved only if it
 * used a QKD key, for that key's ID.
 */
#include "protocol/state.h"

#include "crypto/library.h"
#include "protocol/config.h"

#define FORMAT_VERSION 3
#define FORMAT_WITHOUT_MIXING 2
#define SAME_CHAIN 0xff
/* More than a ticket with the longest chain and the checksum take. */
#define TICKET_ROOM (MUCKLE_CHAIN_MAX * (MUCKLE_CERT_MAX + 3) + 512)

static const uint8_t magic[] = { 'M', 'U', 'C', 'K', 'L', 'E', 'S', 'T' };

/* Most tickets have the chain of the one before, which is then not repeated. */
static void write_chain(struct muckle_buffer *b, const struct muckle_chain *chain, const struct muckle_chain *before)
{
    if (before != NULL && muckle_chain_equal(chain, before)) {
        muckle_put_int(b, SAME_CHAIN, 1);
        return;
    }
    muckle_put_int(b, chain->count, 1);
    for (size_t i = 0; i < chain->count; i++)
        muckle_put_sized(b, muckle_cert_der(chain->certs[i]), 3);
}

static muckle_result read_chain(struct muckle_reader *r, struct muckle_chain *chain, const struct muckle_chain *before)
{
    uint64_t count = muckle_read_int(r, 1);

    if (before != NULL && count == SAME_CHAIN) {
        muckle_chain_copy(chain, before);
        return MUCKLE_OK;
    }
    for (; count > 0; count--)
        MUCKLE_TRY(muckle_chain_add_der(chain, muckle_read_sized(r, 3)));
    return MUCKLE_OK;
}

static void read_secret(struct muckle_reader *r, struct muckle_key *key, size_t len)
{
    struct muckle_bytes secret = muckle_read_sized(r, 1);

    if (secret.len != 0 && secret.len != len) {
        r->failed = true;
        return;
    }
    muckle_copy(key->bytes, secret);
    key->len = secret.len;
}

static void write_ticket(struct muckle_buffer *b, const struct muckle_ticket *ticket, const struct muckle_chain *before,
                         unsigned version)
{
    const struct muckle_standing *standing = &ticket->standing;

    muckle_put(b, MUCKLE_ARRAY(ticket->id));
    muckle_put_sized(b, muckle_key_bytes(&ticket->RMS), 1);
    muckle_put_int(b, standing->mode, 1);
    muckle_put_int(b, standing->sources, 1);
    for (size_t i = 0; i < MUCKLE_COUNT(standing->networks.tags) && version > FORMAT_WITHOUT_MIXING; i++)
        muckle_put_int(b, standing->networks.tags[i], 4);
    muckle_put_int(b, standing->afresh, 1);
    muckle_put_int(b, (uint64_t)standing->time, 8);
    muckle_put(b, muckle_hash_bytes(&standing->psk_id));
    write_chain(b, &standing->chain, before);
}

static muckle_result read_ticket(struct muckle_reader *r, struct muckle_ticket *ticket,
                                 const struct muckle_chain *before, unsigned version)
{
    struct muckle_standing *standing = &ticket->standing;

    muckle_copy(ticket->id, muckle_read(r, sizeof ticket->id));
    read_secret(r, &ticket->RMS, MUCKLE_HASH_LEN);
    standing->mode = (unsigned)muckle_read_int(r, 1);
    standing->sources = (unsigned)muckle_read_int(r, 1);
    for (size_t i = 0; i < MUCKLE_COUNT(standing->networks.tags) && version > FORMAT_WITHOUT_MIXING; i++)
        standing->networks.tags[i] = (uint32_t)muckle_read_int(r, 4);
    standing->afresh = muckle_read_int(r, 1) != 0;
    standing->time = (int64_t)muckle_read_int(r, 8);
    muckle_copy(standing->psk_id.bytes, muckle_read(r, MUCKLE_HASH_LEN));
    MUCKLE_TRY(read_chain(r, &standing->chain, before));

    bool sound = !r->failed && ticket->RMS.len > 0 && muckle_choice_name(MUCKLE_TOPIC_MODE, standing->mode) != NULL &&
                 (standing->mode == MUCKLE_MODE_PSK) == (standing->chain.count == 0);
    return sound ? MUCKLE_OK : MUCKLE_ERR_STATE;
}

/* What format 2 adds to format 1, in which all of it is empty. */
static void write_format_2(struct muckle_buffer *b, const muckle_state *state)
{
    const struct muckle_tokens *tokens = &state->tokens;

    muckle_put_sized(b, muckle_key_bytes(&state->chains.former), 1);
    muckle_put_int(b, state->chains.peer_binds, 1);
    muckle_put_sized(b, muckle_key_bytes(&tokens->key), 1);
    muckle_put_int(b, tokens->key_time, 8);
    muckle_put_int(b, tokens->count, 8);
    muckle_put_int(b, tokens->held_count, 1);
    for (size_t i = 0; i < tokens->held_count; i++)
        muckle_token_write(&tokens->held[i], b);
}

static void read_format_2(struct muckle_reader *r, muckle_state *state)
{
    struct muckle_tokens *tokens = &state->tokens;

    read_secret(r, &state->chains.former, MUCKLE_HASH_LEN);
    state->chains.peer_binds = muckle_read_int(r, 1) != 0;
    read_secret(r, &tokens->key, MUCKLE_TOKEN_KEY_LEN);
    tokens->key_time = muckle_read_int(r, 8);
    tokens->count = muckle_read_int(r, 8);
    uint64_t held = muckle_read_int(r, 1);
    r->failed |= held > MUCKLE_TOKENS_HELD;
    while (tokens->held_count < held && !r->failed)
        muckle_token_read(&tokens->held[tokens->held_count++], r);
}

/* The oldest format that can hold it, so that a site which mixes no networks can go back to its last release. */
static unsigned format_for(const muckle_state *state)
{
    for (const struct muckle_ticket *ticket = state->tickets; ticket != NULL; ticket = ticket->older)
        if (ticket->standing.networks.tags[0] != 0)
            return FORMAT_VERSION;
    return FORMAT_WITHOUT_MIXING;
}

static void write_body(struct muckle_buffer *b, muckle_state *state)
{
    MUCKLE_LOCKED(state->lock);
    const struct muckle_chain *before = &state->remembered;
    unsigned version = format_for(state);

    muckle_put_int(b, version, 2);
    muckle_put_sized(b, muckle_text(state->own_name), 1);
    muckle_put_sized(b, muckle_text(state->peer_name), 1);
    muckle_put_sized(b, muckle_key_bytes(&state->chains.outbound), 1);
    for (size_t i = 0; i < MUCKLE_INBOUND_STATES; i++)
        muckle_put_sized(b, muckle_key_bytes(&state->chains.inbound[i]), 1);
    write_format_2(b, state);
    muckle_put_sized(b, muckle_buffer_bytes(&state->used_ids), 2);
    write_chain(b, &state->remembered, NULL);
    for (const struct muckle_ticket *ticket = state->tickets; ticket != NULL; ticket = ticket->older) {
        if (b->len > MUCKLE_STATE_MAX - TICKET_ROOM || ticket->retired_at != 0)
            break;
        write_ticket(b, ticket, before, version);
        before = &ticket->standing.chain;
    }
}

static muckle_result read_body(struct muckle_reader *r, muckle_state *state, unsigned version)
{
    const struct muckle_chain *before = &state->remembered;

    read_secret(r, &state->chains.outbound, MUCKLE_HASH_LEN);
    for (size_t i = 0; i < MUCKLE_INBOUND_STATES; i++)
        read_secret(r, &state->chains.inbound[i], MUCKLE_HASH_LEN);
    if (version >= 2)
        read_format_2(r, state);
    muckle_put(&state->used_ids, muckle_read_sized(r, 2));
    MUCKLE_TRY(muckle_buffer_result(&state->used_ids));
    if (state->used_ids.len % MUCKLE_UUID_LEN != 0)
        return MUCKLE_ERR_STATE;
    MUCKLE_TRY(read_chain(r, &state->remembered, NULL));
    for (struct muckle_ticket **link = &state->tickets; r->left > 0; link = &(*link)->older) {
        if ((*link = muckle_alloc(sizeof **link)) == NULL)
            return MUCKLE_ERR_MEMORY;
        MUCKLE_TRY(read_ticket(r, *link, before, version));
        before = &(*link)->standing.chain;
    }
    return r->failed ? MUCKLE_ERR_STATE : MUCKLE_OK;
}

muckle_result muckle_state_export(muckle_state *state, uint8_t **stored, size_t *len, muckle_error *err)
{
    MUCKLE_BUFFER b = { 0 };
    struct muckle_hash checksum;

    *stored = NULL;
    *len = 0;
    muckle_put(&b, MUCKLE_ARRAY(magic));
    write_body(&b, state);
    MUCKLE_TRY(muckle_explain(err, muckle_digest(&checksum, muckle_buffer_bytes(&b))));
    muckle_put(&b, muckle_hash_bytes(&checksum));
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&b)));

    *stored = b.data;
    *len = b.len;
    b = (struct muckle_buffer){ 0 };
    return MUCKLE_OK;
}

void muckle_secret_free(uint8_t *stored, size_t len)
{
    muckle_release(stored, len);
}

/* Every version ends in this checksum, so that damage to the version is not taken for a later release. */
static muckle_result check_whole(struct muckle_bytes stored, struct muckle_reader *r, muckle_error *err)
{
    struct muckle_hash checksum;

    if (stored.len < sizeof magic + MUCKLE_HASH_LEN || stored.len > MUCKLE_STATE_MAX ||
        memcmp(stored.data, magic, sizeof magic) != 0)
        return muckle_fail(err, MUCKLE_ERR_STATE, "the state is damaged: it has the wrong size or the wrong start");
    struct muckle_bytes covered = muckle_bytes_at(stored.data, stored.len - MUCKLE_HASH_LEN);
    MUCKLE_TRY(muckle_explain(err, muckle_digest(&checksum, covered)));
    if (!muckle_equal(muckle_hash_bytes(&checksum), muckle_bytes_at(stored.data + covered.len, MUCKLE_HASH_LEN)))
        return muckle_fail(err, MUCKLE_ERR_STATE, "the state is damaged: its checksum is wrong");
    *r = muckle_reader_of(covered);
    muckle_read(r, sizeof magic);
    return MUCKLE_OK;
}

static muckle_result import(muckle_state *state, struct muckle_bytes stored, muckle_error *err)
{
    struct muckle_reader r;

    MUCKLE_TRY(check_whole(stored, &r, err));
    unsigned version = (unsigned)muckle_read_int(&r, 2);
    if (version > FORMAT_VERSION)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "the state has format %u, from a later release; upgrade", version);

    struct muckle_bytes own = muckle_read_sized(&r, 1), peer = muckle_read_sized(&r, 1);
    muckle_result result = version > 0 ? read_body(&r, state, version) : MUCKLE_ERR_STATE;
    if (result == MUCKLE_ERR_MEMORY || result == MUCKLE_ERR_INTERNAL)
        return muckle_explain(err, result);
    if (result != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_STATE, "the state is damaged: it does not follow its format");
    if (!muckle_same_name(own, state->own_name) || !muckle_same_name(peer, state->peer_name))
        return muckle_fail(err, MUCKLE_ERR_STATE,
                           "the state belongs to node '%.*s' with peer '%.*s', not to node '%s' with peer '%s'",
                           (int)own.len, (const char *)own.data, (int)peer.len, (const char *)peer.data,
                           state->own_name, state->peer_name);
    return MUCKLE_OK;
}

muckle_result muckle_state_new(muckle_state **state, const char *own_name, const char *peer_name, const void *stored,
                               size_t len, muckle_error *err)
{
    *state = NULL;
    MUCKLE_TRY(muckle_name_check(own_name, err));
    MUCKLE_TRY(muckle_name_check(peer_name, err));

    muckle_state *made = muckle_alloc(sizeof *made);
    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    atomic_init(&made->holders, 1);
    muckle_lower(made->own_name, muckle_text(own_name));
    muckle_lower(made->peer_name, muckle_text(peer_name));
    made->lock = CRYPTO_THREAD_lock_new();

    muckle_result result = made->lock == NULL ? muckle_explain(err, MUCKLE_ERR_MEMORY) : MUCKLE_OK;
    if (result == MUCKLE_OK && stored != NULL)
        result = import(made, muckle_bytes_at(stored, len), err);
    if (result == MUCKLE_OK)
        *state = made;
    else
        muckle_state_free(made);
    return result;
}

/* The certificate message, in which a digest stands for each certificate that the peer has named. */
#include "protocol/handshake.h"

enum {
    ENTRY_DER = 0,
    ENTRY_DIGEST = 1
};

static struct muckle_cert *find_known(const struct muckle_handshake *hs, struct muckle_bytes digest)
{
    struct muckle_cert *cert = muckle_chain_find(&hs->remembered, digest);

    return cert != NULL ? cert : muckle_chain_find(&hs->configured, digest);
}

void muckle_known_write(const struct muckle_handshake *hs, struct muckle_buffer *body)
{
    struct muckle_bytes digests[MUCKLE_KNOWN_MAX];
    size_t count = 0;

    for (size_t i = 0; i < hs->remembered.count; i++)
        digests[count++] = muckle_hash_bytes(&hs->remembered.certs[i]->digest);
    for (size_t i = 0; i < hs->configured.count; i++) {
        struct muckle_bytes digest = muckle_hash_bytes(&hs->configured.certs[i]->digest);
        if (muckle_chain_find(&hs->remembered, digest) == NULL)
            digests[count++] = digest;
    }
    muckle_put_int(body, count, 1);
    for (size_t i = 0; i < count; i++)
        muckle_put(body, digests[i]);
}

void muckle_known_read(struct muckle_handshake *hs, struct muckle_reader *body)
{
    size_t count = (size_t)muckle_read_int(body, 1);

    body->failed |= count > MUCKLE_KNOWN_MAX;
    muckle_put(&hs->peer_knows, muckle_read(body, count * MUCKLE_HASH_LEN));
}

static bool peer_knows(const struct muckle_handshake *hs, const struct muckle_cert *cert)
{
    for (size_t at = 0; at < hs->peer_knows.len; at += MUCKLE_HASH_LEN)
        if (memcmp(hs->peer_knows.data + at, cert->digest.bytes, MUCKLE_HASH_LEN) == 0)
            return true;
    return false;
}

static muckle_result certificate_write(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    /* A responder's caller may have changed the configuration once m1 named the peer, to show it other keys. */
    struct muckle_identity *latest = hs->config->identities[hs->standing.mode];

    if (latest != NULL && latest != hs->own) {
        muckle_identity_free(&hs->own);
        hs->own = muckle_identity_hold(latest);
    }
    const struct muckle_chain *chain = &hs->own->chain;

    /* The initiator has named its own in m1. */
    if (hs->role == MUCKLE_RESPONDER)
        muckle_known_write(hs, body);
    muckle_put_int(body, chain->count, 1);
    for (size_t i = 0; i < chain->count; i++) {
        const struct muckle_cert *cert = chain->certs[i];
        if (peer_knows(hs, cert)) {
            muckle_put_int(body, ENTRY_DIGEST, 1);
            muckle_put(body, muckle_hash_bytes(&cert->digest));
        } else {
            muckle_put_int(body, ENTRY_DER, 1);
            muckle_put_sized(body, muckle_cert_der(cert), 2);
        }
    }
    return MUCKLE_OK;
}

static muckle_result entry_read(struct muckle_handshake *hs, struct muckle_reader *r)
{
    uint64_t kind = muckle_read_int(r, 1);
    struct muckle_bytes entry = kind == ENTRY_DER ? muckle_read_sized(r, 2) : muckle_read(r, MUCKLE_HASH_LEN);
    struct muckle_cert *known = kind == ENTRY_DIGEST ? find_known(hs, entry) : NULL;

    if (known != NULL)
        return muckle_chain_add(&hs->standing.chain, known);
    r->failed |= kind != ENTRY_DER || entry.len == 0 || entry.len > MUCKLE_CERT_MAX;
    return r->failed ? MUCKLE_OK : muckle_chain_add_der(&hs->standing.chain, entry);
}

static muckle_result certificate_read(struct muckle_handshake *hs, struct muckle_reader *r)
{
    if (hs->role == MUCKLE_INITIATOR)
        muckle_known_read(hs, r);
    uint64_t count = muckle_read_int(r, 1);
    r->failed |= count == 0 || count > MUCKLE_CHAIN_MAX;
    for (; count > 0 && !r->failed; count--)
        MUCKLE_TRY(entry_read(hs, r));
    MUCKLE_TRY(muckle_handshake_check_read(hs, r));
    MUCKLE_TRY(muckle_buffer_result(&hs->peer_knows));

    MUCKLE_TRY(muckle_peer_verify(hs->peer, &hs->standing, hs->now, &hs->other, hs->err));
    /* Shares the cache's copy, so that the state keeps no second one. */
    muckle_chain_copy(&hs->standing.chain, &hs->other->chain);
    return MUCKLE_OK;
}

const struct muckle_content muckle_certificate = { "certificate", MUCKLE_CERTIFICATE_MESSAGE_MAX, certificate_write,
                                                   certificate_read };

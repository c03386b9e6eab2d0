#include "protocol/schedule.h"

void muckle_schedule_free(struct muckle_schedule *s)
{
    muckle_prf_free(&s->prf);
    muckle_transcript_free(&s->transcript);
    muckle_wipe(s, sizeof *s);
}

/* F, with a hash or with a key as its input. */
static muckle_result f_hash(struct muckle_schedule *s, struct muckle_key *out, const struct muckle_key *k,
                            const char *label, const struct muckle_hash *x)
{
    return muckle_f(&s->prf, out, muckle_key_bytes(k), label, muckle_hash_bytes(x));
}

static muckle_result f_key(struct muckle_schedule *s, struct muckle_key *out, const struct muckle_key *k,
                           const char *label, const struct muckle_key *x)
{
    return muckle_f(&s->prf, out, muckle_key_bytes(k), label, muckle_key_bytes(x));
}

/* Every source keys one link of the chain, so one sound source keeps k3 secret. */
muckle_result muckle_schedule_chain(struct muckle_schedule *s)
{
    struct muckle_hash H0, H1;

    MUCKLE_TRY(muckle_digest(&H0, MUCKLE_NO_BYTES));
    MUCKLE_TRY(muckle_transcript_hash(&s->transcript, &H1));

    MUCKLE_TRY(f_hash(s, &s->k_c, &s->ss_c, "derive k c", &H1));
    MUCKLE_TRY(f_hash(s, &s->k_pq, &s->ss_pq, "derive k pq", &H1));

    MUCKLE_TRY(f_hash(s, &s->k0, &s->k_pq, "first ck", &H1));
    MUCKLE_TRY(f_key(s, &s->k1, &s->k_c, "second ck", &s->k0));
    MUCKLE_TRY(f_key(s, &s->k2, &s->k_q, "third ck", &s->k1));
    for (size_t i = 0; i < MUCKLE_COUNT(s->further_k_q); i++)
        if (s->further_k_q[i].len > 0)
            MUCKLE_TRY(f_key(s, &s->k2, &s->further_k_q[i], "third ck", &s->k2));
    MUCKLE_TRY(f_key(s, &s->k3, &s->old_SecState, "fourth ck", &s->k2));

    MUCKLE_TRY(f_hash(s, &s->IHTS, &s->k3, "i hs traffic", &H1));
    MUCKLE_TRY(f_hash(s, &s->RHTS, &s->k3, "r hs traffic", &H1));
    return f_hash(s, &s->dHS, &s->k3, "hs derived", &H0);
}

muckle_result muckle_schedule_first_ak(struct muckle_schedule *s)
{
    struct muckle_hash H0, H2;

    MUCKLE_TRY(muckle_digest(&H0, MUCKLE_NO_BYTES));
    MUCKLE_TRY(muckle_transcript_hash(&s->transcript, &H2));

    MUCKLE_TRY(f_key(s, &s->AHS, &s->dHS, "first ak", &s->ss_I));
    MUCKLE_TRY(f_hash(s, &s->IAHTS, &s->AHS, "i ahs traffic", &H2));
    MUCKLE_TRY(f_hash(s, &s->RAHTS, &s->AHS, "r ahs traffic", &H2));
    return f_hash(s, &s->dAHS, &s->AHS, "ahs derived", &H0);
}

static muckle_result finished_keys(struct muckle_schedule *s)
{
    struct muckle_hash H3;

    MUCKLE_TRY(muckle_transcript_hash(&s->transcript, &H3));
    MUCKLE_TRY(f_hash(s, &s->fk_I, &s->MS, "derive i fk", &H3));
    return f_hash(s, &s->fk_R, &s->MS, "derive r fk", &H3);
}

muckle_result muckle_schedule_second_ak(struct muckle_schedule *s)
{
    MUCKLE_TRY(f_key(s, &s->MS, &s->dAHS, "second ak", &s->ss_R));
    return finished_keys(s);
}

muckle_result muckle_schedule_chain_to_master(struct muckle_schedule *s)
{
    MUCKLE_TRY(muckle_schedule_chain(s));
    MUCKLE_TRY(f_key(s, &s->MS, &s->dHS, "master", &s->bound_PSK));
    return finished_keys(s);
}

muckle_result muckle_schedule_finished(struct muckle_schedule *s, enum muckle_role sender, struct muckle_bytes note,
                                       struct muckle_key *mac)
{
    const struct muckle_key *fk = sender == MUCKLE_INITIATOR ? &s->fk_I : &s->fk_R;
    struct muckle_hash so_far;
    MUCKLE_BUFFER covered = { 0 };

    MUCKLE_TRY(muckle_transcript_hash(&s->transcript, &so_far));
    muckle_put(&covered, muckle_hash_bytes(&so_far));
    muckle_put(&covered, note);
    MUCKLE_TRY(muckle_buffer_result(&covered));
    return muckle_mac(&s->prf, mac, muckle_key_bytes(fk), muckle_buffer_bytes(&covered));
}

muckle_result muckle_schedule_initiator_traffic(struct muckle_schedule *s)
{
    struct muckle_hash H4;

    MUCKLE_TRY(muckle_transcript_hash(&s->transcript, &H4));
    return f_hash(s, &s->IATS, &s->MS, "i app traffic", &H4);
}

muckle_result muckle_schedule_outputs(struct muckle_schedule *s)
{
    struct muckle_hash H5;

    MUCKLE_TRY(muckle_transcript_hash(&s->transcript, &H5));
    /* From MS, as in the paper's proof. Its figure has dAHS, which leaves out the initiator's long-term key. */
    MUCKLE_TRY(f_hash(s, &s->RATS, &s->MS, "r app traffic", &H5));
    MUCKLE_TRY(f_hash(s, &s->SecState, &s->MS, "secstate", &H5));
    MUCKLE_TRY(f_hash(s, &s->EMS, &s->MS, "exporter", &H5));
    return f_hash(s, &s->RMS, &s->MS, "resumption", &H5);
}

muckle_result muckle_schedule_bind_psk(struct muckle_schedule *s, struct muckle_bytes psk, const char *initiator,
                                       const char *responder)
{
    MUCKLE_BUFFER names = { 0 };

    muckle_put_sized(&names, muckle_text(initiator), 1);
    muckle_put_sized(&names, muckle_text(responder), 1);
    MUCKLE_TRY(muckle_buffer_result(&names));
    return muckle_f(&s->prf, &s->bound_PSK, psk, "psk", muckle_buffer_bytes(&names));
}

muckle_result muckle_export(const struct muckle_key *EMS, struct muckle_bytes label, struct muckle_bytes context,
                            uint8_t *key, size_t len)
{
    MUCKLE_PRF prf = { 0 };
    MUCKLE_BUFFER request = { 0 };
    MUCKLE_WIPED struct muckle_key E = { 0 }, block = { 0 };

    muckle_put_sized(&request, label, 1);
    muckle_put_sized(&request, context, 2);
    muckle_put_int(&request, len, 2);
    MUCKLE_TRY(muckle_buffer_result(&request));
    MUCKLE_TRY(muckle_f(&prf, &E, muckle_key_bytes(EMS), "export", muckle_buffer_bytes(&request)));

    uint8_t counter[1] = { 1 };
    for (size_t at = 0; at < len; at += MUCKLE_HASH_LEN, counter[0]++) {
        MUCKLE_TRY(muckle_f(&prf, &block, muckle_key_bytes(&E), "expand", MUCKLE_ARRAY(counter)));
        memcpy(key + at, block.bytes, muckle_min(len - at, MUCKLE_HASH_LEN));
    }
    return MUCKLE_OK;
}

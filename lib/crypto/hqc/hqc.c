/* HQC's three operations. */
#include "crypto/hqc/hqc.h"

#include <string.h>

#include "crypto/hqc/code.h"
#include "crypto/hqc/kernels.h"
#include "crypto/hqc/sample.h"
#include "crypto/keccak/keccak.h"
#include "crypto/machine/secret.h"

enum {
    SEED_LEN = MUCKLE_HQC_SEED_LEN,
    SALT_LEN = MUCKLE_HQC_SALT_LEN,
};

/* Each is a Keccak function of its input followed by one separating byte. */
struct hash {
    enum muckle_keccak_function function;
    uint8_t separator;
};

static const struct hash G = { MUCKLE_SHA3_512, 0 };
static const struct hash H = { MUCKLE_SHA3_256, 1 };
static const struct hash I = { MUCKLE_SHA3_512, 2 };
static const struct hash J = { MUCKLE_SHA3_256, 3 };
static const struct hash XOF = { MUCKLE_SHAKE256, 1 };

/* One piece of a hash's input. A list of them ends with an empty one. */
struct piece {
    const uint8_t *data;
    size_t len;
};

#define JOINED(...) ((const struct piece[]){ __VA_ARGS__, { NULL, 0 } })

struct hqc {
    const struct muckle_hqc_params *params;
    enum muckle_cpu_path path;
    const struct muckle_hqc_kernels *kernels;
};

static struct hqc hqc_on(enum muckle_cpu_path path, const struct muckle_hqc_params *params)
{
    return (struct hqc){ params, path, MUCKLE_CPU_SELECT(path, muckle_hqc) };
}

static void start(const struct hqc *q, struct muckle_keccak *stream, struct hash which, const struct piece *input)
{
    muckle_keccak_init(stream, q->path, which.function);
    for (; input->len != 0; input++) {
        muckle_keccak_absorb(stream, input->data, input->len);
    }
    muckle_keccak_absorb(stream, &which.separator, 1);
    muckle_keccak_finish(stream);
}

static void hash(const struct hqc *q, uint8_t *out, size_t len, struct hash which, const struct piece *input)
{
    struct muckle_keccak stream;

    start(q, &stream, which, input);
    muckle_keccak_squeeze(&stream, out, len);
}

static size_t v_len(const struct muckle_hqc_params *p)
{
    return p->n1 * p->n2 / 8;
}

static void load_poly(struct muckle_hqc_poly *out, const uint8_t *bytes, size_t len)
{
    memcpy(out->bytes, bytes, len);
    memset(out->bytes + len, 0, sizeof out->bytes - len);
}

static void expand_h(const struct hqc *q, struct muckle_hqc_poly *h, const uint8_t *seed_ek)
{
    struct muckle_keccak stream;

    start(q, &stream, XOF, JOINED({ seed_ek, SEED_LEN }));
    muckle_hqc_sample_uniform(q->params, h, &stream);
}

/* out += the next secret of the key from the stream */
static void add_key_sample(const struct hqc *q, struct muckle_hqc_poly *out, struct muckle_keccak *stream)
{
    struct muckle_hqc_support support;

    muckle_hqc_sample_key(q->params, &support, stream);
    q->kernels->add_support(q->params, out, &support);
}

/* out += the next secret of an encryption from the stream */
static void add_enc_sample(const struct hqc *q, struct muckle_hqc_poly *out, struct muckle_keccak *stream)
{
    struct muckle_hqc_support support;

    muckle_hqc_sample_enc(q->params, &support, stream);
    q->kernels->add_support(q->params, out, &support);
}

static MUCKLE_OWN_FRAME void keygen(const struct hqc *q, struct muckle_hqc_private_key *key, const uint8_t *seed_kem)
{
    const struct muckle_hqc_params *p = q->params;
    struct muckle_hqc_public_key *public_key = &key->public_key;
    uint8_t seed_pke[SEED_LEN];
    struct muckle_keccak stream;

    memset(key, 0, sizeof *key);
    public_key->params = p;
    start(q, &stream, XOF, JOINED({ seed_kem, SEED_LEN }));
    muckle_keccak_squeeze(&stream, seed_pke, SEED_LEN);
    muckle_keccak_squeeze(&stream, key->sigma, p->k);
    start(q, &stream, I, JOINED({ seed_pke, SEED_LEN }));
    muckle_keccak_squeeze(&stream, key->seed_dk, SEED_LEN);
    muckle_keccak_squeeze(&stream, public_key->pk, SEED_LEN); /* seed_ek */

    start(q, &stream, XOF, JOINED({ key->seed_dk, SEED_LEN }));
    add_key_sample(q, &key->y, &stream);
    add_key_sample(q, &public_key->s, &stream); /* s = x + h y */
    expand_h(q, &public_key->h, public_key->pk);
    q->kernels->add_product(p, &public_key->s, &public_key->h, &key->y);

    memcpy(public_key->pk + SEED_LEN, public_key->s.bytes, p->n_len);
    hash(q, public_key->pk_hash, SEED_LEN, H, JOINED({ public_key->pk, p->pk_len }));
}

/* Writes u || v. */
static MUCKLE_OWN_FRAME void encrypt(const struct hqc *q, const struct muckle_hqc_public_key *key, uint8_t *ct,
                                     const uint8_t *m, const uint8_t *theta)
{
    const struct muckle_hqc_params *p = q->params;
    _Alignas(64) struct muckle_hqc_poly r2 = { 0 };
    _Alignas(64) struct muckle_hqc_poly sum = { 0 };
    struct muckle_keccak stream;

    start(q, &stream, XOF, JOINED({ theta, SEED_LEN }));
    add_enc_sample(q, &r2, &stream);

    muckle_hqc_encode(p, sum.bytes, m); /* v = Enc(m) + Trunc(e + s r2) */
    add_enc_sample(q, &sum, &stream);
    q->kernels->add_product(p, &sum, &key->s, &r2);
    memcpy(ct + p->n_len, sum.bytes, v_len(p));

    memset(sum.bytes, 0, p->n_len); /* u = r1 + h r2 */
    add_enc_sample(q, &sum, &stream);
    q->kernels->add_product(p, &sum, &key->h, &r2);
    memcpy(ct, sum.bytes, p->n_len);
}

/* m = Dec(v + Trunc(u y)) */
static MUCKLE_OWN_FRAME void decrypt(const struct hqc *q, const struct muckle_hqc_private_key *key, uint8_t *m,
                                     const uint8_t *ct)
{
    const struct muckle_hqc_params *p = q->params;
    _Alignas(64) struct muckle_hqc_poly u;
    _Alignas(64) struct muckle_hqc_poly noisy;

    load_poly(&u, ct, p->n_len);
    u.bytes[p->n_len - 1] &= muckle_hqc_last_byte_mask(p); /* only here: the comparison and J see the spare bits */
    load_poly(&noisy, ct + p->n_len, v_len(p));
    q->kernels->add_product(p, &noisy, &u, &key->y);
    muckle_hqc_decode(q->path, p, m, noisy.bytes);
}

static MUCKLE_OWN_FRAME void encaps(const struct hqc *q, const struct muckle_hqc_public_key *key, uint8_t *ct,
                                    uint8_t *ss, const uint8_t *m, const uint8_t *salt)
{
    const struct muckle_hqc_params *p = q->params;
    uint8_t k_and_theta[2 * SEED_LEN];

    hash(q, k_and_theta, sizeof k_and_theta, G, JOINED({ key->pk_hash, SEED_LEN }, { m, p->k }, { salt, SALT_LEN }));
    encrypt(q, key, ct, m, k_and_theta + SEED_LEN);
    memcpy(ct + p->ct_len - SALT_LEN, salt, SALT_LEN);
    memcpy(ss, k_and_theta, SEED_LEN);
}

static MUCKLE_OWN_FRAME void decaps(const struct hqc *q, const struct muckle_hqc_private_key *key, uint8_t *ss,
                                    const uint8_t *ct)
{
    const struct muckle_hqc_params *p = q->params;
    uint8_t m[MUCKLE_HQC_MAX_K];
    uint8_t honest_ct[MUCKLE_HQC_MAX_CT_LEN];
    uint8_t rejection[SEED_LEN];

    decrypt(q, key, m, ct);
    encaps(q, &key->public_key, honest_ct, ss, m, ct + p->ct_len - SALT_LEN);
    hash(q, rejection, SEED_LEN, J,
         JOINED({ key->public_key.pk_hash, SEED_LEN }, { key->sigma, p->k }, { ct, p->ct_len }));
    muckle_ct_copy_if(muckle_ct_mask_differs(ct, honest_ct, p->ct_len), ss, rejection, SEED_LEN);
}

void muckle_hqc_keygen(enum muckle_cpu_path path, const struct muckle_hqc_params *params,
                       struct muckle_hqc_private_key *key, const uint8_t *seed)
{
    const struct hqc q = hqc_on(path, params);

    keygen(&q, key, seed);
    muckle_wipe_stack();
}

bool muckle_hqc_import(enum muckle_cpu_path path, const struct muckle_hqc_params *params,
                       struct muckle_hqc_public_key *key, const uint8_t *pk)
{
    const struct hqc q = hqc_on(path, params);

    if (pk[params->pk_len - 1] > muckle_hqc_last_byte_mask(params)) {
        return false;
    }
    key->params = params;
    memcpy(key->pk, pk, params->pk_len);
    hash(&q, key->pk_hash, SEED_LEN, H, JOINED({ pk, params->pk_len }));
    expand_h(&q, &key->h, pk);
    load_poly(&key->s, pk + SEED_LEN, params->n_len);
    return true;
}

void muckle_hqc_encaps(enum muckle_cpu_path path, const struct muckle_hqc_public_key *key, uint8_t *ct, uint8_t *ss,
                       const uint8_t *random)
{
    const struct hqc q = hqc_on(path, key->params);

    encaps(&q, key, ct, ss, random, random + key->params->k);
    muckle_wipe_stack();
}

void muckle_hqc_decaps(enum muckle_cpu_path path, const struct muckle_hqc_private_key *key, uint8_t *ss,
                       const uint8_t *ct)
{
    const struct hqc q = hqc_on(path, key->public_key.params);

    decaps(&q, key, ss, ct);
    muckle_wipe_stack();
}

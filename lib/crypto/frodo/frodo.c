/* FrodoKEM's three operations. P is the public matrix A S + E, which the specification calls B. */
#include "crypto/frodo/frodo.h"

#include <string.h>

#include "crypto/frodo/encoding.h"
#include "crypto/frodo/kernels.h"
#include "crypto/machine/endian.h"
#include "crypto/machine/secret.h"
#include "crypto/machine/vector.h"

enum {
    NBAR = MUCKLE_FRODO_NBAR,
    SQUARE = MUCKLE_FRODO_SQUARE,
    SEED_A_LEN = MUCKLE_FRODO_SEED_A_LEN,
    MAX_LEN = MUCKLE_FRODO_MAX_LEN,
    TAG_KEYGEN = 0x5F,
    TAG_ENCAPS = 0x96,
};

struct frodo {
    const struct muckle_frodo_params *params;
    enum muckle_cpu_path path;
    const struct muckle_frodo_kernels *kernels;
};

static struct frodo frodo_on(enum muckle_cpu_path path, const struct muckle_frodo_params *params)
{
    return (struct frodo){ params, path, MUCKLE_CPU_SELECT(path, muckle_frodo) };
}

/* Starts the stream F(a || b). */
static void start_f(const struct frodo *f, struct muckle_keccak *stream, const uint8_t *a, size_t a_len,
                    const uint8_t *b, size_t b_len)
{
    muckle_keccak_init(stream, f->path, f->params->f);
    muckle_keccak_absorb(stream, a, a_len);
    muckle_keccak_absorb(stream, b, b_len);
    muckle_keccak_finish(stream);
}

/* out = F(a || b, out_len) */
static void hash_f(const struct frodo *f, uint8_t *out, size_t out_len, const uint8_t *a, size_t a_len,
                   const uint8_t *b, size_t b_len)
{
    struct muckle_keccak stream;

    start_f(f, &stream, a, a_len, b, b_len);
    muckle_keccak_squeeze(&stream, out, out_len);
}

static void words_from_little_endian(uint16_t *words, size_t count)
{
    for (size_t i = 0; MUCKLE_BIG_ENDIAN && i < count; i++) {
        words[i] = muckle_le16(words[i]);
    }
}

/* The kernels run past column n; with zeros there, that adds nothing to a product. */
static void clear_padding(const struct frodo *f, struct muckle_frodo_matrix *m)
{
    for (size_t i = 0; i < NBAR; i++) {
        memset(&m->row[i][f->params->n], 0, 32 * sizeof(uint16_t));
    }
}

/* The stream of noise, and the hash of pk or ct, which moves on whenever the stream does. */
struct streams {
    struct muckle_keccak noise;
    struct muckle_keccak_passenger hash;
};

static void start_hash(const struct frodo *f, struct streams *streams, const uint8_t *input, size_t ready)
{
    muckle_keccak_init(&streams->hash.sponge, f->path, f->params->f);
    streams->hash.next = input;
    streams->hash.end = input + ready;
}

/* out = F(the hash's input || suffix, L) */
static void finish_hash(const struct frodo *f, struct streams *streams, uint8_t *out, const uint8_t *suffix,
                        size_t suffix_len)
{
    struct muckle_keccak *sponge = muckle_keccak_catch_up(&streams->hash);

    muckle_keccak_absorb(sponge, suffix, suffix_len);
    muckle_keccak_finish(sponge);
    muckle_keccak_squeeze(sponge, out, f->params->len);
}

static void draw_noise(const struct frodo *f, struct streams *streams, uint16_t *out, size_t count)
{
    muckle_keccak_squeeze_with(&streams->noise, (uint8_t *)out, count * sizeof *out, &streams->hash);
    words_from_little_endian(out, count);
    f->kernels->sample(f->params, out, count);
}

static void draw_noise_matrix(const struct frodo *f, struct streams *streams, struct muckle_frodo_matrix *m)
{
    clear_padding(f, m); /* a zero word is zero noise */
    for (size_t i = 0; i < NBAR; i++) {
        draw_noise(f, streams, m->row[i], f->params->n);
    }
}

/* Eight rows of A = Gen(seedA), from row `first`. No more of A ever exists at once. */
static void generate_rows(const struct frodo *f, struct muckle_frodo_matrix *rows, const uint8_t *seed_a, size_t first)
{
    uint8_t inputs[NBAR][MUCKLE_SHAKE128_X8_INPUT_BYTES];

    for (size_t i = 0; i < NBAR; i++) {
        inputs[i][0] = (uint8_t)(first + i);
        inputs[i][1] = (uint8_t)((first + i) >> 8);
        memcpy(&inputs[i][2], seed_a, SEED_A_LEN);
    }
    muckle_shake128_x8(f->path, (uint8_t *)rows, sizeof rows->row[0], 2 * f->params->n, (const uint8_t *)inputs);
    for (size_t i = 0; i < NBAR; i++) {
        words_from_little_endian(rows->row[i], f->params->n);
    }
}

static void unpack_p_transposed(const struct frodo *f, struct muckle_frodo_matrix *out, const uint8_t *pk)
{
    for (size_t first = 0; first < f->params->n; first += NBAR) {
        uint16_t square[SQUARE];

        muckle_frodo_unpack(f->params, square, pk + SEED_A_LEN + first * f->params->d, SQUARE);
        for (size_t i = 0; i < NBAR; i++) {
            UNROLLED
            for (size_t k = 0; k < NBAR; k++) {
                out->row[k][first + i] = square[NBAR * i + k];
            }
        }
    }
}

static MUCKLE_OWN_FRAME void keygen(const struct frodo *f, struct muckle_frodo_private_key *key, const uint8_t *seed)
{
    const struct muckle_frodo_params *p = f->params;
    const uint8_t *seed_se = seed + p->len;
    const uint8_t *z = seed + 3 * p->len;
    uint8_t *pk = key->public_key.pk;
    _Alignas(64) struct muckle_frodo_matrix s_transposed;
    _Alignas(64) struct muckle_frodo_matrix a;
    struct streams streams;

    hash_f(f, pk, SEED_A_LEN, z, SEED_A_LEN, NULL, 0);
    start_hash(f, &streams, pk, SEED_A_LEN);
    start_f(f, &streams.noise, &(const uint8_t){ TAG_KEYGEN }, 1, seed_se, 2 * p->len);
    draw_noise_matrix(f, &streams, &s_transposed);
    clear_padding(f, &a);
    for (size_t first = 0; first < p->n; first += NBAR) { /* eight rows of P = A S + E */
        uint16_t square[SQUARE];

        draw_noise(f, &streams, square, SQUARE);
        generate_rows(f, &a, pk, first);
        f->kernels->add_product_transposed(square, &a, &s_transposed, p->n);
        muckle_frodo_pack(p, pk + SEED_A_LEN + first * p->d, square, SQUARE);
        streams.hash.end += NBAR * p->d;
    }

    key->public_key.params = p;
    finish_hash(f, &streams, key->public_key.pkh, NULL, 0);
    memcpy(key->s, seed, p->len);
    for (size_t i = 0; i < NBAR; i++) {
        memcpy(key->s_transposed.row[i], s_transposed.row[i], p->n * sizeof(uint16_t));
    }
    clear_padding(f, &key->s_transposed);
}

/* Encapsulation up to the last hash, which decapsulation repeats: the ciphertext and k that mu || salt lead to. Each
 * part of the ciphertext that is written makes as many bytes ready for the hash, which the caller has started. */
static MUCKLE_OWN_FRAME void encrypt(const struct frodo *f, struct streams *streams,
                                     const struct muckle_frodo_public_key *key, uint8_t *ct, uint8_t *k,
                                     const uint8_t *mu_and_salt)
{
    const struct muckle_frodo_params *p = f->params;
    const size_t row_len = p->n * p->d / 8;
    _Alignas(64) struct muckle_frodo_matrix s;
    _Alignas(64) struct muckle_frodo_matrix s_a;
    _Alignas(64) struct muckle_frodo_matrix rows;
    uint16_t c2[SQUARE];
    uint8_t seed_se_and_k[3 * MAX_LEN];

    hash_f(f, seed_se_and_k, 3 * p->len, key->pkh, p->len, mu_and_salt, 3 * p->len);
    memcpy(k, seed_se_and_k + 2 * p->len, p->len);
    start_f(f, &streams->noise, &(const uint8_t){ TAG_ENCAPS }, 1, seed_se_and_k, 2 * p->len);
    draw_noise_matrix(f, streams, &s);

    memset(&s_a, 0, sizeof s_a);
    clear_padding(f, &rows);
    for (size_t first = 0; first < p->n; first += NBAR) {
        generate_rows(f, &rows, key->pk, first);
        f->kernels->add_product(&s_a, &s, first, &rows, p->n);
    }
    for (size_t i = 0; i < NBAR; i++, ct += row_len) { /* c1 = S' A + E' */
        draw_noise(f, streams, rows.row[i], p->n);
        for (size_t j = 0; j < p->n; j += LANES_16) {
            *(vec_u16 *)&rows.row[i][j] += *(const vec_u16 *)&s_a.row[i][j];
        }
        muckle_frodo_pack(p, ct, rows.row[i], p->n);
        streams->hash.end += row_len;
    }

    draw_noise(f, streams, c2, SQUARE); /* c2 = S' P + E'' + Encode(mu) */
    unpack_p_transposed(f, &rows, key->pk);
    f->kernels->add_product_transposed(c2, &s, &rows, p->n);
    muckle_frodo_add_encoded(p, c2, mu_and_salt);
    muckle_frodo_pack(p, ct, c2, SQUARE);
    memcpy(ct + NBAR * p->d, mu_and_salt + p->len, 2 * p->len);
    streams->hash.end += NBAR * p->d + 2 * p->len;
}

/* mu = Decode(c2 - c1 S) */
static MUCKLE_OWN_FRAME void decrypt(const struct frodo *f, const struct muckle_frodo_private_key *key, uint8_t *mu,
                                     const uint8_t *ct)
{
    const struct muckle_frodo_params *p = f->params;
    const size_t c1_len = p->n * p->d;
    _Alignas(64) struct muckle_frodo_matrix c1;
    uint16_t c1_s[SQUARE] = { 0 };
    uint16_t c2[SQUARE];

    clear_padding(f, &c1);
    for (size_t i = 0; i < NBAR; i++) {
        muckle_frodo_unpack(p, c1.row[i], ct + i * (c1_len / NBAR), p->n);
    }
    muckle_frodo_unpack(p, c2, ct + c1_len, SQUARE);
    f->kernels->add_product_transposed(c1_s, &c1, &key->s_transposed, p->n);
    for (size_t t = 0; t < SQUARE; t++) {
        c2[t] = (uint16_t)(c2[t] - c1_s[t]);
    }
    muckle_frodo_decode(p, mu, c2);
}

static MUCKLE_OWN_FRAME void encaps(const struct frodo *f, const struct muckle_frodo_public_key *key, uint8_t *ct,
                                    uint8_t *ss, const uint8_t *random)
{
    uint8_t k[MAX_LEN];
    struct streams streams;

    start_hash(f, &streams, ct, 0);
    encrypt(f, &streams, key, ct, k, random);
    finish_hash(f, &streams, ss, k, f->params->len);
}

static MUCKLE_OWN_FRAME void decaps(const struct frodo *f, const struct muckle_frodo_private_key *key, uint8_t *ss,
                                    const uint8_t *ct)
{
    const struct muckle_frodo_params *p = f->params;
    uint8_t mu_and_salt[3 * MAX_LEN];
    uint8_t k[MAX_LEN];
    uint8_t honest_ct[MUCKLE_FRODO_MAX_CT_LEN];
    struct streams streams;

    decrypt(f, key, mu_and_salt, ct);
    memcpy(mu_and_salt + p->len, ct + p->ct_len - 2 * p->len, 2 * p->len);
    start_hash(f, &streams, ct, 0); /* of the ciphertext as received */
    encrypt(f, &streams, &key->public_key, honest_ct, k, mu_and_salt);
    muckle_ct_copy_if(muckle_ct_mask_differs(ct, honest_ct, p->ct_len), k, key->s, p->len); /* implicit rejection */
    finish_hash(f, &streams, ss, k, p->len);
}

void muckle_frodo_keygen(enum muckle_cpu_path path, const struct muckle_frodo_params *params,
                         struct muckle_frodo_private_key *key, const uint8_t *seed)
{
    const struct frodo f = frodo_on(path, params);

    keygen(&f, key, seed);
    muckle_wipe_stack();
}

void muckle_frodo_import(enum muckle_cpu_path path, const struct muckle_frodo_params *params,
                         struct muckle_frodo_public_key *key, const uint8_t *pk)
{
    const struct frodo f = frodo_on(path, params);

    key->params = params;
    memcpy(key->pk, pk, params->pk_len);
    hash_f(&f, key->pkh, params->len, pk, params->pk_len, NULL, 0);
}

void muckle_frodo_encaps(enum muckle_cpu_path path, const struct muckle_frodo_public_key *key, uint8_t *ct, uint8_t *ss,
                         const uint8_t *random)
{
    const struct frodo f = frodo_on(path, key->params);

    encaps(&f, key, ct, ss, random);
    muckle_wipe_stack();
}

void muckle_frodo_decaps(enum muckle_cpu_path path, const struct muckle_frodo_private_key *key, uint8_t *ss,
                         const uint8_t *ct)
{
    const struct frodo f = frodo_on(path, key->public_key.params);

    decaps(&f, key, ss, ct);
    muckle_wipe_stack();
}

/* Times the operations of operations_openssl.c or operations_aws_lc.c, whichever the build has. */
#include "operations.h"

#include <muckle/muckle.h>

#include "contender.h"
#include "crypto/signature.h"
#include "lab/measure/meter.h"

/* Each is timed as a batch, so that reading the clock adds next to nothing. */
#define BATCH 4

static struct sample {
    struct signed_sample parts;
    struct muckle_sig_key *key;
    struct muckle_buffer signature;
} ml_dsa, ed25519;

/* About the mean of what a leaf's and an intermediate's signatures cover. The usual one covers the alternative one. */
#define ALT_SIGNED_LEN 2250
#define USUAL_SIGNED_LEN 6900

static void sign(struct sample *sample, const struct muckle_sig *sig, size_t len)
{
    static const uint8_t seed[MUCKLE_SIG_SEED_LEN], message[USUAL_SIGNED_LEN];

    require(muckle_sig_from_seed(&sample->key, sig, MUCKLE_ARRAY(seed)) == MUCKLE_OK &&
                muckle_sign(sample->key, muckle_bytes_at(message, len), &sample->signature) == MUCKLE_OK,
            sig->name);
    sample->parts = (struct signed_sample){ muckle_sig_public(sample->key), muckle_bytes_at(message, len),
                                            muckle_buffer_bytes(&sample->signature) };
}

const char *contenders_open(const char *argument)
{
    (void)argument;
    sign(&ml_dsa, &muckle_ml_dsa_87, ALT_SIGNED_LEN);
    sign(&ed25519, &muckle_ed25519, USUAL_SIGNED_LEN);
    operations_open(&ml_dsa.parts, &ed25519.parts);
    return muckle_crypto_version();
}

void contenders_close(void)
{
    operations_close();
    muckle_sig_key_free(&ml_dsa.key);
    muckle_sig_key_free(&ed25519.key);
    muckle_buffer_free(&ml_dsa.signature);
    muckle_buffer_free(&ed25519.signature);
}

static struct outcome run(int variant)
{
    static bool (*const operations[])(void) = { kem_generate, kem_encapsulate, kem_decapsulate, curve_generate,
                                                curve_derive, ml_dsa_verify,   ed25519_verify };
    struct muckle_cost start = muckle_meter_start();

    for (int n = 0; n < BATCH; n++)
        require(operations[variant](), contenders[variant].name);
    return (struct outcome){ .cpu_us = muckle_meter_stop(start).cpu_us / BATCH };
}

const struct contender contenders[] = {
    { "ML-KEM-768 key generation", run, 0 }, { "ML-KEM-768 encapsulation", run, 1 },
    { "ML-KEM-768 decapsulation", run, 2 },  { "X25519 key generation", run, 3 },
    { "X25519 derivation", run, 4 },         { "ML-DSA-87 verification", run, 5 },
    { "Ed25519 verification", run, 6 },      { 0 },
};

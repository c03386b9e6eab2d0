/* Times the operations of operations_openssl.c or operations_aws_lc.c, whichever the build has. */
#include "operations.h"

#include <muckle/muckle.h>

#include "contender.h"
#include "crypto/signature.h"
#include "lab/measure/meter.h"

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

/* A Muckle# stage has one ephemeral and two long-term exchanges, and an X25519 encapsulation makes a key and derives.
 * At first contact each end also verifies two certificates. */
static const struct {
    bool (*run)(void);
    size_t count;
} operations[] = { { kem_generate, 1 }, { kem_encapsulate, 3 }, { kem_decapsulate, 3 }, { curve_generate, 4 },
                   { curve_derive, 6 }, { ml_dsa_verify, 4 },   { ed25519_verify, 4 } };
#define MOST 6

/* They take turns, as in a stage. Alone in a loop, one would have its branches learnt by the processor. */
static struct outcome run(int variant)
{
    struct outcome outcome = { 0 };

    for (size_t turn = 0; turn < MOST; turn++) {
        for (size_t i = 0; i < MUCKLE_COUNT(operations); i++) {
            if (turn >= operations[i].count)
                continue;
            struct muckle_cost start = muckle_meter_start();
            require(operations[i].run(), contenders[i].name);
            struct muckle_cost cost = muckle_meter_stop(start), idle = muckle_meter_stop(muckle_meter_start());
            if (i == (size_t)variant)
                outcome = (struct outcome){ outcome.cpu_us + cost.cpu_us - idle.cpu_us, outcome.count + 1 };
        }
    }
    return outcome;
}

const struct contender contenders[] = {
    { "ML-KEM-768 key generation", run, 0 }, { "ML-KEM-768 encapsulation", run, 1 },
    { "ML-KEM-768 decapsulation", run, 2 },  { "X25519 key generation", run, 3 },
    { "X25519 derivation", run, 4 },         { "ML-DSA-87 verification", run, 5 },
    { "Ed25519 verification", run, 6 },      { 0 },
};

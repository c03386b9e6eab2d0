/* AWS-LC's calls, from the keys' bytes. */
#include "aws_lc/sealed.h"
#include "contender.h"
#include "operations.h"

static uint8_t seed[MUCKLE_ML_KEM_SEED_LEN];
static uint8_t ek[1184], dk[2400], ct[1088], point[32], ss[32];
static const struct muckle_ml_kem_lengths lengths = { sizeof ek, sizeof dk, sizeof ct };
static const struct signed_sample *ml_dsa_sample, *ed25519_sample;

bool kem_generate(void)
{
    muckle_copy(seed, MUCKLE_ARRAY(ss)); /* another key each time */
    return muckle_aws_lc_ml_kem_keygen(lengths, ek, dk, seed) == MUCKLE_OK;
}

bool kem_encapsulate(void)
{
    return muckle_aws_lc_ml_kem_encaps(lengths, ct, ss, ek, seed) == MUCKLE_OK;
}

bool kem_decapsulate(void)
{
    return muckle_aws_lc_ml_kem_decaps(lengths, ss, dk, ct) == MUCKLE_OK;
}

bool curve_generate(void)
{
    muckle_aws_lc_x25519_public(point, seed);
    return true;
}

bool curve_derive(void)
{
    return muckle_aws_lc_x25519(ss, seed, point) == MUCKLE_OK;
}

static bool verify(const struct signed_sample *sample)
{
    return muckle_aws_lc_verify(sample->pk, sample->message, sample->signature) == MUCKLE_OK;
}

bool ml_dsa_verify(void)
{
    return verify(ml_dsa_sample);
}

bool ed25519_verify(void)
{
    return verify(ed25519_sample);
}

void operations_open(const struct signed_sample *ml_dsa, const struct signed_sample *ed25519)
{
    ml_dsa_sample = ml_dsa;
    ed25519_sample = ed25519;
    require(kem_generate() && kem_encapsulate() && curve_generate(), "preparing AWS-LC's operations");
}

void operations_close(void)
{
}

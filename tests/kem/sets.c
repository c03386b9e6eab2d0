#include "sets.h"

#include <stdlib.h>
#include <string.h>

const struct set sets[SET_COUNT] = {
    { "FrodoKEM-640-SHAKE", &muckle_frodo_640, NULL, 64, 48, 9616, 9752, 16 },
    { "FrodoKEM-976-SHAKE", &muckle_frodo_976, NULL, 88, 72, 15632, 15792, 24 },
    { "FrodoKEM-1344-SHAKE", &muckle_frodo_1344, NULL, 112, 96, 21520, 21696, 32 },
    { "HQC-1", NULL, &muckle_hqc_1, 32, 32, 2241, 4433, 32 },
    { "HQC-3", NULL, &muckle_hqc_3, 32, 40, 4514, 8978, 32 },
    { "HQC-5", NULL, &muckle_hqc_5, 32, 48, 7237, 14421, 32 },
};

void fill(void *out, size_t len, uint32_t number)
{
    const uint8_t in[] = { (uint8_t)number, (uint8_t)(number >> 8), (uint8_t)(number >> 16), (uint8_t)(number >> 24) };
    struct muckle_keccak stream;

    muckle_keccak_init(&stream, MUCKLE_CPU_PORTABLE, MUCKLE_SHAKE128);
    muckle_keccak_absorb(&stream, in, sizeof in);
    muckle_keccak_finish(&stream);
    muckle_keccak_squeeze(&stream, out, len);
}

void run_init(struct run *run, const struct set *set, enum muckle_cpu_path path, uint32_t number)
{
    memset(run, 0xA5, sizeof *run); /* no operation may count on zeroed memory */
    run->set = set;
    run->path = path;
    fill(run->seed, sizeof run->seed, 2 * number);
    fill(run->random, sizeof run->random, 2 * number + 1);
}

void run_keygen(struct run *run)
{
    if (run->set->frodo != NULL) {
        muckle_frodo_keygen(run->path, run->set->frodo, &run->owner.frodo, run->seed);
        memcpy(run->pk, run->owner.frodo.public_key.pk, run->set->pk_len);
    } else {
        muckle_hqc_keygen(run->path, run->set->hqc, &run->owner.hqc, run->seed);
        memcpy(run->pk, run->owner.hqc.public_key.pk, run->set->pk_len);
    }
}

void run_encaps(struct run *run)
{
    if (run->set->frodo != NULL) {
        muckle_frodo_import(run->path, run->set->frodo, &run->sender.frodo, run->pk);
        muckle_frodo_encaps(run->path, &run->sender.frodo, run->ct, run->sent, run->random);
    } else {
        if (!muckle_hqc_import(run->path, run->set->hqc, &run->sender.hqc, run->pk))
            abort();
        muckle_hqc_encaps(run->path, &run->sender.hqc, run->ct, run->sent, run->random);
    }
}

void run_decaps(struct run *run)
{
    if (run->set->frodo != NULL)
        muckle_frodo_decaps(run->path, &run->owner.frodo, run->received, run->ct);
    else
        muckle_hqc_decaps(run->path, &run->owner.hqc, run->received, run->ct);
}

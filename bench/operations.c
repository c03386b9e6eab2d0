/* The floor under a stage: OpenSSL's own calls, with every context and key ready and the caches warm. */
#include "baselines.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>

/* Each is timed as a batch, so that reading the clock adds next to nothing. */
#define BATCH 8

static EVP_PKEY_CTX *kem_maker, *kem_importer, *encapsulator, *decapsulator, *curve_maker, *deriver;
static uint8_t pk[1184], ct[1088];

static bool generate(EVP_PKEY_CTX *maker)
{
    EVP_PKEY *key = NULL;
    bool made = EVP_PKEY_keygen(maker, &key) > 0;

    EVP_PKEY_free(key);
    return made;
}

static bool kem_generate(void)
{
    return generate(kem_maker);
}

/* The first half of FIPS 203's Encaps: checking the key, hashing it and expanding its matrix. */
static bool kem_import(void)
{
    OSSL_PARAM params[] = { OSSL_PARAM_octet_string(OSSL_PKEY_PARAM_PUB_KEY, pk, sizeof pk), OSSL_PARAM_END };
    EVP_PKEY *key = NULL;
    bool made = EVP_PKEY_fromdata(kem_importer, &key, EVP_PKEY_PUBLIC_KEY, params) > 0;

    EVP_PKEY_free(key);
    return made;
}

static bool kem_encapsulate(void)
{
    uint8_t ss[32];

    return EVP_PKEY_encapsulate(encapsulator, ct, &(size_t){ sizeof ct }, ss, &(size_t){ sizeof ss }) > 0;
}

static bool kem_decapsulate(void)
{
    uint8_t ss[32];

    return EVP_PKEY_decapsulate(decapsulator, ss, &(size_t){ sizeof ss }, ct, sizeof ct) > 0;
}

static bool curve_generate(void)
{
    return generate(curve_maker);
}

static bool curve_derive(void)
{
    uint8_t ss[32];

    return EVP_PKEY_derive(deriver, ss, &(size_t){ sizeof ss }) > 0;
}

/* One ephemeral and two long-term exchanges. An X25519 encapsulation makes a key and derives. */
static const struct {
    const char *name;
    int count;
    bool (*run)(void);
} operations[] = {
    { "ML-KEM-768 key generation", 1, kem_generate },   { "ML-KEM-768 key expansion", 1, kem_import },
    { "ML-KEM-768 encapsulation", 3, kem_encapsulate }, { "ML-KEM-768 decapsulation", 3, kem_decapsulate },
    { "X25519 key generation", 4, curve_generate },     { "X25519 derivation", 6, curve_derive },
};
static struct muckle_costs costs[MUCKLE_COUNT(operations)];

static EVP_PKEY *open_maker(EVP_PKEY_CTX **maker, const char *type)
{
    EVP_PKEY *key = NULL;

    *maker = EVP_PKEY_CTX_new_from_name(NULL, type, NULL);
    require(*maker != NULL && EVP_PKEY_keygen_init(*maker) > 0 && EVP_PKEY_keygen(*maker, &key) > 0, type);
    return key;
}

void operations_open(void)
{
    EVP_PKEY *kem_key = open_maker(&kem_maker, "ML-KEM-768"), *curve_key = open_maker(&curve_maker, "X25519");

    kem_importer = EVP_PKEY_CTX_new_from_name(NULL, "ML-KEM-768", NULL);
    encapsulator = EVP_PKEY_CTX_new_from_pkey(NULL, kem_key, NULL);
    decapsulator = EVP_PKEY_CTX_new_from_pkey(NULL, kem_key, NULL);
    deriver = EVP_PKEY_CTX_new_from_pkey(NULL, curve_key, NULL);
    require(EVP_PKEY_get_raw_public_key(kem_key, pk, &(size_t){ sizeof pk }) &&
                EVP_PKEY_fromdata_init(kem_importer) > 0 && EVP_PKEY_encapsulate_init(encapsulator, NULL) > 0 &&
                EVP_PKEY_decapsulate_init(decapsulator, NULL) > 0 && EVP_PKEY_derive_init(deriver) > 0 &&
                EVP_PKEY_derive_set_peer(deriver, curve_key) > 0,
            "preparing OpenSSL's operations");
    EVP_PKEY_free(kem_key);
    EVP_PKEY_free(curve_key);
}

void operations_run(void)
{
    for (size_t i = 0; i < MUCKLE_COUNT(operations); i++) {
        require(operations[i].run(), operations[i].name);
        struct muckle_cost start = muckle_meter_start();
        for (int n = 0; n < BATCH; n++)
            require(operations[i].run(), operations[i].name);
        muckle_costs_add(&costs[i], muckle_meter_stop(start));
    }
}

json_t *operations_report(double *sum_us)
{
    json_t *report = json_array();

    for (size_t i = 0; i < MUCKLE_COUNT(operations); i++) {
        double us = muckle_costs_median(&costs[i]).cpu_us / BATCH;
        json_t *row =
            json_pack("{s:s, s:i, s:f}", "name", operations[i].name, "count", operations[i].count, "cpu_us", us);
        require(json_array_append_new(report, row) == 0, "making JSON");
        *sum_us += operations[i].count * us;
    }
    return report;
}

void operations_close(void)
{
    EVP_PKEY_CTX *contexts[] = { kem_maker, kem_importer, encapsulator, decapsulator, curve_maker, deriver };

    for (size_t i = 0; i < MUCKLE_COUNT(contexts); i++)
        EVP_PKEY_CTX_free(contexts[i]);
}

/* What an SAE of this node has drawn goes with the certificate or PSK that it showed. */
#include "engine/service/order.h"

#include <sys/stat.h>

#include "config/load.h"
#include "crypto/library.h"
#include "util/file.h"

#define CREDENTIALS_MAX 16 /* of one SAE. The keys of one that drops out are wiped, as nothing could judge them */

static void free_first(struct muckle_credential **list)
{
    struct muckle_credential *credential = *list;

    *list = credential->older;
    muckle_proof_free(&credential->proof);
    muckle_release(credential, sizeof *credential);
}

void muckle_sae_free_credentials(struct muckle_sae *sae)
{
    while (sae->credentials != NULL)
        free_first(&sae->credentials);
}

static void end_credential(struct muckle_service *service, const struct muckle_sae *sae,
                           struct muckle_credential **place)
{
    uint64_t number = (*place)->number;

    MUCKLE_EACH (item, &service->orders) {
        struct muckle_order *order = MUCKLE_OWNER(item, struct muckle_order, in_service);
        if (order->request != NULL && order->credential == number)
            muckle_order_disallow(order);
    }
    if ((*place)->has_drawn)
        muckle_sae_forget(service, sae, number);
    free_first(place);
}

static bool is_same(const struct muckle_proof *a, const struct muckle_proof *b)
{
    if (a->psk != NULL || b->psk != NULL)
        return a->psk != NULL && b->psk != NULL && strcmp(a->psk->name, b->psk->name) == 0 &&
               muckle_equal(muckle_bytes_at(a->psk->psk, a->psk->psk_len),
                            muckle_bytes_at(b->psk->psk, b->psk->psk_len));
    bool same = sk_X509_num(a->chain) == sk_X509_num(b->chain);
    for (int i = 0; same && i < sk_X509_num(a->chain); i++)
        same = X509_cmp(sk_X509_value(a->chain, i), sk_X509_value(b->chain, i)) == 0;
    return same;
}

static struct muckle_credential *new_credential(struct muckle_service *service, const struct muckle_proof *proof)
{
    struct muckle_credential *credential = muckle_alloc(sizeof *credential);

    if (credential == NULL)
        return NULL;
    credential->number = ++service->last_number;
    credential->proof.not_after = proof->not_after;
    if (proof->psk != NULL) {
        credential->psk = *proof->psk;
        credential->proof.psk = &credential->psk;
    } else if ((credential->proof.chain = X509_chain_up_ref(proof->chain)) == NULL) {
        free_first(&credential);
    }
    return credential;
}

bool muckle_sae_note_credential(struct muckle_service *service, struct muckle_sae *sae,
                                const struct muckle_proof *proof)
{
    struct muckle_credential *shown = NULL;
    size_t others = 0;

    for (struct muckle_credential **place = &sae->credentials; shown == NULL && *place != NULL;) {
        if (is_same(&(*place)->proof, proof)) {
            shown = *place;
            *place = shown->older;
        } else if (++others == CREDENTIALS_MAX) {
            end_credential(service, sae, place);
        } else {
            place = &(*place)->older;
        }
    }
    if (shown == NULL && (shown = new_credential(service, proof)) == NULL)
        return false;
    shown->older = sae->credentials;
    sae->credentials = shown;
    return true;
}

void muckle_sae_judge_credentials(struct muckle_service *service, struct muckle_sae *sae)
{
    char id[MUCKLE_SAE_ID_MAX + 1];

    for (struct muckle_credential **place = &sae->credentials; *place != NULL;) {
        if (muckle_tls_identify(service->plan.tls, &(*place)->proof, id, NULL) == MUCKLE_OK &&
            strcmp(id, sae->id) == 0) {
            place = &(*place)->older;
        } else {
            sae->revoked |= place == &sae->credentials;
            end_credential(service, sae, place);
        }
    }
}

/* They have loaded a moment ago. A pipe cannot be read again. */
static muckle_result put_files(struct muckle_buffer *rules, struct muckle_texts paths, muckle_error *err)
{
    for (size_t i = 0; i < paths.count; i++) {
        MUCKLE_BUFFER file = { 0 };
        struct muckle_hash digest;
        struct stat info;

        if (stat(paths.items[i], &info) != 0 || !S_ISREG(info.st_mode))
            continue;
        MUCKLE_TRY(muckle_file_read(&file, "file", paths.items[i], MUCKLE_CRL_FILE_MAX, 0, err));
        MUCKLE_TRY(muckle_explain(err, muckle_digest(&digest, muckle_buffer_bytes(&file))));
        muckle_put(rules, muckle_hash_bytes(&digest));
    }
    return MUCKLE_OK;
}

static void put_sae(struct muckle_buffer *rules, const struct muckle_sae_settings *sae, struct muckle_texts allow)
{
    struct stat info;

    muckle_put_sized(rules, muckle_text(sae->head.name), 2);
    muckle_put_sized(rules, muckle_text(sae->certificate_name), 2);
    muckle_put_int(rules, allow.count, 4);
    for (size_t i = 0; i < allow.count; i++)
        muckle_put_sized(rules, muckle_text(allow.items[i]), 2);
    if (sae->psk_file == NULL || stat(sae->psk_file, &info) != 0)
        return;
    /* The peer gets the digest, and could test guesses of the PSK against anything that was made from it. */
    muckle_put_sized(rules, muckle_text(sae->psk_identity), 2);
    muckle_put_int(rules, info.st_ino, 8);
    muckle_put_int(rules, (uint64_t)info.st_mtim.tv_sec, 8);
    muckle_put_int(rules, (uint64_t)info.st_mtim.tv_nsec, 4);
}

static muckle_result digest_into(uint8_t out[MUCKLE_RULES_LEN], const struct muckle_buffer *rules, muckle_error *err)
{
    struct muckle_hash digest;

    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(rules)));
    MUCKLE_TRY(muckle_explain(err, muckle_digest(&digest, muckle_buffer_bytes(rules))));
    memcpy(out, digest.bytes, MUCKLE_RULES_LEN);
    return MUCKLE_OK;
}

muckle_result muckle_service_digest_rules(struct muckle_service_plan *plan, const struct muckle_settings *settings,
                                          muckle_error *err)
{
    MUCKLE_BUFFER rules = { 0 };
    uint8_t trust[MUCKLE_RULES_LEN];

    if (plan->tls == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(put_files(&rules, settings->key_service->client_ca, err));
    for (size_t i = 0; i < plan->tls->crl_count; i++)
        muckle_put(&rules, muckle_buffer_bytes(&plan->tls->crls[i]->der));
    MUCKLE_TRY(digest_into(trust, &rules, err));
    for (size_t i = 0; i < settings->sae_count; i++) {
        const struct muckle_sae_settings *sae = &settings->saes[i];
        MUCKLE_BUFFER login = { 0 };
        if (sae->peer != NULL)
            continue;
        put_sae(&rules, sae, sae->allow);
        muckle_put(&login, MUCKLE_ARRAY(trust));
        put_sae(&login, sae, (struct muckle_texts){ 0 });
        MUCKLE_TRY(digest_into(plan->saes[i]->login, &login, err));
    }
    return digest_into(plan->rules, &rules, err);
}

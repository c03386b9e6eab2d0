#include "site/init_kme.h"

#include "base/text.h"
#include "config/load.h"
#include "qkd/url.h"
#include "site/draft.h"
#include "util/passphrase.h"
#include "util/path.h"

struct plan {
    const char *config;
    const struct muckle_init_kme *kme;
    struct muckle_init_file *files;
    char network[MUCKLE_NAME_MAX + 1];
    struct muckle_sae_name sae_name;
};

static muckle_result plan_file(struct plan *plan, enum muckle_init_kme_file kind, const char *name, const char *what,
                               muckle_error *err)
{
    struct muckle_init_file *file = &plan->files[kind];

    snprintf(file->name, sizeof file->name, "%s%s%.14s", plan->network, plan->network[0] != '\0' ? "-" : "", name);
    file->what = what;
    /* The SAE's certificate may hold its key in any form, whatever --sae-key says. */
    file->secret = kind != MUCKLE_INIT_KME_CA;
    return muckle_path_beside(file->path, plan->config, file->name, err);
}

static muckle_result plan_copy(struct plan *plan, enum muckle_init_kme_file kind, const char *source, const char *name,
                               const char *what, muckle_error *err)
{
    if (source == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_file_read(&plan->files[kind].content, what, source, MUCKLE_QKD_CREDENTIAL_MAX, 0, err));
    return plan_file(plan, kind, name, what, err);
}

static muckle_result plan_files(struct plan *plan, muckle_error *err)
{
    const struct muckle_init_kme *kme = plan->kme;

    MUCKLE_TRY(plan_copy(plan, MUCKLE_INIT_KME_CA, kme->ca, "kme-ca.pem", "the KME's CA", err));
    MUCKLE_TRY(plan_copy(plan, MUCKLE_INIT_SAE_CERT, kme->sae_cert,
                         kme->sae_key != NULL ? "sae-cert.pem" : "sae-identity", "the SAE's certificate", err));
    MUCKLE_TRY(plan_copy(plan, MUCKLE_INIT_SAE_KEY, kme->sae_key, "sae-key.pem", "the SAE's private key", err));
    if (kme->sae_passphrase_file == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_passphrase_read(&plan->files[MUCKLE_INIT_SAE_PASSPHRASE].content, kme->sae_passphrase_file, err));
    return plan_file(plan, MUCKLE_INIT_SAE_PASSPHRASE, "sae-passphrase", "the passphrase of the SAE's key", err);
}

static muckle_result try_kme(muckle_qkd **qkd, struct plan *plan, muckle_error *err)
{
    const struct muckle_init_kme *kme = plan->kme;
    const struct muckle_buffer *ca = &plan->files[MUCKLE_INIT_KME_CA].content;
    const struct muckle_buffer *cert = &plan->files[MUCKLE_INIT_SAE_CERT].content;
    const struct muckle_buffer *key = &plan->files[MUCKLE_INIT_SAE_KEY].content;
    const char *passphrase = (const char *)plan->files[MUCKLE_INIT_SAE_PASSPHRASE].content.data;
    char advice[MUCKLE_QKD_URL_MAX + 100];

    for (size_t i = 0; i < kme->urls.count; i++) {
        const char *url = kme->urls.items[i];
        MUCKLE_TRY(
            muckle_about("--kme", i == 0 ? muckle_qkd_new(qkd, url, err) : muckle_qkd_add_url(*qkd, url, err), err));
        if (muckle_qkd_url_advice(url, advice, sizeof advice))
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "--kme: the URL %s", advice);
    }
    MUCKLE_TRY(muckle_about(kme->ca, muckle_qkd_add_server_ca(*qkd, ca->data, ca->len, err), err));
    if (kme->server_name != NULL)
        MUCKLE_TRY(muckle_about("--kme-name", muckle_qkd_set_server_name(*qkd, kme->server_name, err), err));
    muckle_result result = muckle_qkd_set_identity(*qkd, cert->data, cert->len, key->data, key->len, passphrase, err);
    if (result != MUCKLE_OK)
        return muckle_fail_in(err, result, "%s with %s", kme->sae_cert,
                              kme->sae_key != NULL ? kme->sae_key : "no --sae-key");
    plan->sae_name = muckle_sae_name(*qkd);
    if (kme->sae_id == NULL && plan->sae_name.text[0] == '\0')
        return muckle_fail(err, MUCKLE_ERR_USAGE, "%s has no common name to take as the SAE ID; give --sae-id ID",
                           kme->sae_cert);
    return muckle_about("--kme", muckle_qkd_check(*qkd, err), err);
}

static muckle_result put_section(struct muckle_buffer *out, const struct plan *plan, const char *sae_id,
                                 muckle_error *err)
{
    const char *const settings[][2] = {
        { "protocol", plan->kme->protocol },
        { "sae_id", sae_id },
        { "ca", plan->files[MUCKLE_INIT_KME_CA].name },
        { "server_name", plan->kme->server_name },
        { "certificate", plan->files[MUCKLE_INIT_SAE_CERT].name },
        { "key", plan->files[MUCKLE_INIT_SAE_KEY].name },
        { "passphrase_file", plan->files[MUCKLE_INIT_SAE_PASSPHRASE].name },
    };

    muckle_put(out, muckle_text(plan->network[0] != '\0' ? "\n[kme " : "\n[kme"));
    muckle_put(out, muckle_text(plan->network));
    muckle_put(out, muckle_text("]\n"));
    for (size_t i = 0; i < plan->kme->urls.count; i++)
        MUCKLE_TRY(muckle_put_setting(out, "url", plan->kme->urls.items[i], err));
    for (size_t i = 0; i < MUCKLE_COUNT(settings); i++)
        if (settings[i][1] != NULL && settings[i][1][0] != '\0')
            MUCKLE_TRY(muckle_put_setting(out, settings[i][0], settings[i][1], err));
    return MUCKLE_OK;
}

/* One URL in two networks would look like two sources of keys, and be one. */
static muckle_result check_apart(const struct muckle_init_kme *kme, const struct muckle_init_kme *other,
                                 muckle_error *err)
{
    if (muckle_same_name(muckle_text(kme->network), other->network))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--network %.80s is given twice", kme->network);
    for (size_t i = 0; i < kme->urls.count; i++)
        for (size_t k = 0; k < other->urls.count; k++)
            if (strcmp(kme->urls.items[i], other->urls.items[k]) == 0)
                return muckle_fail(err, MUCKLE_ERR_USAGE,
                                   "the networks '%.80s' and '%.80s' have the same --kme; give each its own",
                                   other->network, kme->network);
    return MUCKLE_OK;
}

muckle_result muckle_init_plan_kme(struct muckle_init_file files[MUCKLE_INIT_KME_FILES], struct muckle_buffer *section,
                                   struct muckle_card_network *network, struct muckle_arena *arena,
                                   const struct muckle_init_order *order, size_t index, muckle_error *err)
{
    const struct muckle_init_kme *kme = &order->kmes[index];
    struct plan plan = { .config = order->config, .kme = kme, .files = files };
    muckle_qkd *qkd = NULL;

    if (kme->network != NULL && !muckle_is_name(muckle_text(kme->network), MUCKLE_NAME_MAX))
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           "--network: '%.80s' cannot be a name; use up to %d letters, digits, '.', '-' and '_'",
                           kme->network, MUCKLE_NAME_MAX);
    muckle_lower(plan.network, muckle_text(kme->network != NULL ? kme->network : ""));
    for (size_t i = 0; kme->network != NULL && i < index; i++)
        MUCKLE_TRY(check_apart(kme, &order->kmes[i], err));
    MUCKLE_TRY(plan_files(&plan, err));
    muckle_result result = try_kme(&qkd, &plan, err);
    muckle_qkd_free(qkd);
    MUCKLE_TRY(result);
    network->name = muckle_arena_text(arena, muckle_text(plan.network));
    network->sae_id = muckle_arena_text(arena, muckle_text(kme->sae_id != NULL ? kme->sae_id : plan.sae_name.text));
    if (network->name == NULL || network->sae_id == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return put_section(section, &plan, network->sae_id, err);
}

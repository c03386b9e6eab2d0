#include "config/load_key_service.h"

#include <time.h>

static void check_dates(struct muckle_checkup *c, const struct muckle_tls *tls)
{
    for (size_t i = 0; i < tls->date_count; i++) {
        const struct muckle_tls_date *date = &tls->dates[i];
        time_t end = (time_t)date->not_after;
        char day[32] = "";
        struct tm parts;

        if (gmtime_r(&end, &parts) != NULL)
            strftime(day, sizeof day, "%Y-%m-%d", &parts);
        if (date->not_after <= c->horizon)
            muckle_checkup_warn(c, &c->settings->key_service->head, date->setting, "the %s in %s %s on %s; renew it",
                                date->what, date->path, date->not_after < c->now ? "expired" : "expires", day);
    }
}

static void check_ca(struct muckle_checkup *c, const struct muckle_tls *tls, const struct muckle_client_ca *ca)
{
    const struct muckle_ini_head *head = &c->settings->key_service->head;
    struct muckle_label name = muckle_name_label(X509_get_subject_name(ca->cert.x509));
    muckle_error cause;
    muckle_result result = muckle_tls_check_ca(tls, ca, &cause);

    if (result != MUCKLE_OK && result != MUCKLE_ERR_EXPIRED) /* check_dates() tells of expiry */
        muckle_checkup_warn(c, head, "client_ca", "no SAE's certificate can be verified with '%s': %s", name.text,
                            cause.text);
}

static void check_cas(struct muckle_checkup *c, const struct muckle_tls *tls)
{
    const struct muckle_ini_head *head = &c->settings->key_service->head;
    bool any_has_crl = false;

    for (size_t i = 0; i < tls->ca_count; i++)
        any_has_crl = any_has_crl || tls->cas[i]->has_crl;
    if (tls->crl_count > 0 && !any_has_crl)
        muckle_checkup_warn(c, head, "crl",
                            "no CA in 'client_ca' signed this CRL, so the certificates of every CA except its signer "
                            "are refused; give the CRL of the SAEs' CA");
    for (size_t i = 0; i < tls->ca_count; i++)
        check_ca(c, tls, tls->cas[i]);
}

static void check_limits(struct muckle_checkup *c)
{
    const struct muckle_settings *s = c->settings;

    for (const struct muckle_peer_settings *peer = s->peers; peer != NULL && peer < s->peers + s->peer_count; peer++) {
        if (peer->keys_per_stage != 0 && s->key_service == NULL)
            muckle_checkup_warn(c, &peer->head, "keys_per_stage", "this does nothing without a [key_service] section");
        else if (peer->keys_per_stage != 0 && peer->keys_per_stage != MUCKLE_INI_UNLIMITED &&
                 peer->qkd != MUCKLE_REQUIRED)
            muckle_checkup_warn(c, &peer->head, "keys_per_stage",
                                "this limit does not ensure that a stage has a QKD key; set qkd = required");
    }
}

muckle_result muckle_checkup_key_service(struct muckle_checkup *c, muckle_error *err)
{
    const struct muckle_settings *s = c->settings;
    MUCKLE_DEFER(muckle_tls_release) struct muckle_tls *tls = NULL;
    size_t own = 0;

    MUCKLE_TRY(muckle_load_key_service(&tls, s, err));
    check_limits(c);
    if (tls == NULL)
        return MUCKLE_OK;
    fprintf(c->report, "key service: system ID %s; listens on", s->key_service->system_id);
    for (size_t i = 0; i < s->key_service->listen.count; i++)
        fprintf(c->report, "%s %s", i > 0 ? "," : "", muckle_address_text(&s->key_service->listen.items[i]).text);
    fputc('\n', c->report);
    for (size_t i = 0; i < s->sae_count; i++) {
        if (s->saes[i].peer == NULL) {
            fputs("sae ", c->report);
            muckle_describe_sae(c->report, s, &s->saes[i]);
            own++;
        }
    }
    if (own == 0)
        muckle_checkup_warn(c, &s->key_service->head, NULL, "the key service has no routers; run 'muckle sae add'");
    check_cas(c, tls);
    check_dates(c, tls);
    return MUCKLE_OK;
}

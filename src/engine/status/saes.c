#include "engine/status/saes.h"

#include <time.h>

#include "pki/label.h"

static void add_hop(json_t *sae, const struct muckle_callers *callers)
{
    static const char *const kinds[] = {
        [MUCKLE_HOP_CLASSICAL] = "classical", [MUCKLE_HOP_PSK] = "psk", [MUCKLE_HOP_POST_QUANTUM] = "post-quantum"
    };
    const char *name = json_string_value(json_object_get(sae, "name"));
    const struct muckle_caller *caller = name != NULL ? muckle_callers_find(callers, name) : NULL;

    /* clang-format off */
    json_object_update_new(sae, json_pack("{ss? ss? so?}",
        "tls", caller != NULL ? kinds[caller->hop.kind] : NULL,
        "tls_details", caller != NULL ? caller->hop.details : NULL,
        "certificate_expires", caller != NULL && caller->not_after != 0 ? json_integer(caller->not_after) : NULL));
    /* clang-format on */
}

json_t *muckle_saes_status(const struct muckle_service *service)
{
    json_t *status = muckle_service_status(service), *own = json_object_get(status, "saes");

    for (size_t i = 0; i < json_array_size(own); i++)
        add_hop(json_array_get(own, i), &service->server.callers);
    return status;
}

static const char *text_of(const json_t *sae, const char *member)
{
    const char *text = json_string_value(json_object_get(sae, member));

    return text != NULL ? text : "";
}

muckle_result muckle_saes_health(const json_t *status, muckle_error *why)
{
    const json_t *own = json_object_get(status, "saes"), *far = json_object_get(status, "far_saes");
    int64_t now = time(NULL);

    for (size_t i = 0; i < json_array_size(far); i++) {
        const json_t *sae = json_array_get(far, i);
        if (!json_is_true(json_object_get(sae, "ready")))
            return muckle_fail(why, MUCKLE_ERR_BUSY, "no key can be drawn for %s: %s", text_of(sae, "name"),
                               text_of(sae, "reason"));
    }
    for (size_t i = 0; i < json_array_size(own); i++) {
        const json_t *sae = json_array_get(own, i);
        int64_t expires = json_integer_value(json_object_get(sae, "certificate_expires"));
        if (expires != 0 && expires - now <= (int64_t)MUCKLE_SAE_EXPIRY_ALARM_HOURS * 3600)
            return muckle_fail(why, MUCKLE_ERR_EXPIRED, "the certificate of SAE %s %s on %s; renew it",
                               text_of(sae, "name"), expires < now ? "expired" : "expires",
                               muckle_date_label(expires).text);
    }
    return MUCKLE_OK;
}

/* A certificate counts through its last second, and a CRL only until then. So each date is due twice. */
static bool lies_between(int64_t date, int64_t since, int64_t now)
{
    return date != 0 && since <= date && date <= now;
}

void muckle_saes_watch_dates(struct muckle_service *service, int64_t *last)
{
    const struct muckle_service_plan *plan = &service->plan;
    int64_t since = *last, now = *last = time(NULL);
    bool due = false;

    if (plan->tls == NULL || since == now)
        return;
    for (size_t i = 0; i < plan->tls->date_count; i++)
        due |= lies_between(plan->tls->dates[i].not_after, since, now);
    for (size_t i = 0; i < plan->sae_count; i++)
        for (const struct muckle_credential *shown = plan->saes[i]->credentials; shown != NULL; shown = shown->older)
            due |= lies_between(shown->proof.not_after, since, now);
    if (due)
        muckle_service_judge(service);
}

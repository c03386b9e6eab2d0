#include "engine/status/expiry.h"

#include <inttypes.h>
#include <search.h>
#include <sys/stat.h>
#include <time.h>

#include "base/text.h"
#include "engine/link/link.h"
#include "pki/crl.h"
#include "pki/pem.h"
#include "qkd/client.h"
#include "util/file.h"
#include "util/log.h"

#define LINES_MAX 20 /* at one call, so that a hub's thousands do not flood the log */

struct muckle_expiry {
    const char *what, *where;
    int64_t expires;                /* 0 while unknown */
    const muckle_qkd *presented_to; /* for a KME's own certificate, which shows only once we have called */
    struct muckle_notice notice;
};

/* The settings, in any section but a KME's, whose files have dates that count. */
static const char *const dated_settings[] = { "certificate", "signing_certificate", "trust", "crl", "client_ca" };

struct reading {
    struct muckle_expiries *expiries;
    void *seen; /* paths */
};

static muckle_result add(struct muckle_expiries *expiries, struct muckle_expiry expiry)
{
    char where[PATH_MAX];

    muckle_escape(where, sizeof where, muckle_text(expiry.where));
    struct muckle_expiry *items =
        muckle_arena_extend(&expiries->arena, expiries->items, expiries->count, sizeof *items);
    if (items == NULL || (expiry.where = muckle_arena_text(&expiries->arena, muckle_text(where))) == NULL)
        return MUCKLE_ERR_MEMORY;
    expiries->items = items;
    items[expiries->count++] = expiry;
    return MUCKLE_OK;
}

static void take_earlier(int64_t *earliest, const ASN1_TIME *time)
{
    int64_t seconds;

    if (time != NULL && muckle_asn1_seconds(&seconds, time) && (*earliest == 0 || seconds < *earliest))
        *earliest = seconds;
}

static muckle_result read_dates(int64_t *earliest, struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(muckle_objects_read(&objects, file, MUCKLE_ERR_CERTIFICATE, err));
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_CERTIFICATE, &at, &der);) {
        MUCKLE_OWNED(X509) *cert = muckle_asn1_decode(ASN1_ITEM_rptr(X509), der);
        take_earlier(earliest, cert != NULL ? X509_get0_notAfter(cert) : NULL);
    }
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_CRL, &at, &der);) {
        MUCKLE_OWNED(X509_CRL) *crl = muckle_asn1_decode(ASN1_ITEM_rptr(X509_CRL), der);
        take_earlier(earliest, crl != NULL ? X509_CRL_get0_nextUpdate(crl) : NULL);
    }
    return MUCKLE_OK;
}

static int compare_paths(const void *a, const void *b)
{
    return strcmp(a, b);
}

/* The file has loaded a moment ago. One that cannot be read again, such as a pipe, is no reason to refuse it. */
static muckle_result add_file(struct reading *reading, const char *setting, const char *path)
{
    MUCKLE_BUFFER file = { 0 };
    struct stat info;
    int64_t expires = 0;
    muckle_error err = { .text = "it is not a regular file" };

    if (path == NULL || tfind(path, &reading->seen, compare_paths) != NULL)
        return MUCKLE_OK;
    if (tsearch(path, &reading->seen, compare_paths) == NULL)
        return MUCKLE_ERR_MEMORY;
    if (stat(path, &info) != 0 || !S_ISREG(info.st_mode) ||
        muckle_file_read(&file, "file", path, MUCKLE_PKI_FILE_MAX, MUCKLE_READ_PEM, &err) != MUCKLE_OK ||
        MUCKLE_WITH_OPENSSL(&err, read_dates(&expires, muckle_buffer_bytes(&file), &err)) != MUCKLE_OK)
        muckle_log("warning: the expiry of %s will not be announced: %s", path, err.text);
    return add(reading->expiries, (struct muckle_expiry){ setting, path, .expires = expires });
}

static bool is_dated(const struct muckle_ini_setting *setting)
{
    for (size_t i = 0; i < MUCKLE_COUNT(dated_settings); i++)
        if (strcmp(setting->name, dated_settings[i]) == 0)
            return true;
    return false;
}

static muckle_result add_record(struct reading *reading, const struct muckle_ini_head *head)
{
    for (size_t i = 0; i < head->section->setting_count; i++) {
        const struct muckle_ini_setting *setting = &head->section->settings[i];
        const void *member = (const char *)head + setting->offset;
        const struct muckle_texts *paths = member;

        if (setting->type == MUCKLE_INI_PATH && is_dated(setting))
            MUCKLE_TRY(add_file(reading, setting->name, *(const char *const *)member));
        for (size_t k = 0; setting->type == MUCKLE_INI_PATHS && is_dated(setting) && k < paths->count; k++)
            MUCKLE_TRY(add_file(reading, setting->name, paths->items[k]));
    }
    return MUCKLE_OK;
}

static muckle_result add_kme(struct muckle_expiries *expiries, const struct muckle_setup *setup,
                             const struct muckle_kme_settings *kme)
{
    const muckle_qkd *qkd = muckle_setup_client(setup, kme, MUCKLE_FOR_STAGE)->qkd;
    struct muckle_qkd_expiry dates = muckle_qkd_expiry(qkd);
    char where[MUCKLE_NAME_MAX + sizeof "[kme ]"];

    snprintf(where, sizeof where, "[kme%s%s]", kme->head.name[0] != '\0' ? " " : "", kme->head.name);
    MUCKLE_TRY(add(expiries, (struct muckle_expiry){ "certificate", where, .expires = dates.identity }));
    MUCKLE_TRY(add(expiries, (struct muckle_expiry){ "ca", where, .expires = dates.ca }));
    return add(expiries, (struct muckle_expiry){ "server_certificate", where, .presented_to = qkd });
}

static muckle_result add_all(struct reading *reading, const struct muckle_setup *setup)
{
    const struct muckle_settings *settings = setup->settings;

    for (size_t kind = 0; kind < MUCKLE_COUNT(settings->ini.records); kind++) {
        const struct muckle_ini_records *records = &settings->ini.records[kind];
        const struct muckle_ini_head *first = records->items;
        for (size_t i = 0; i < records->count && records->items != settings->kmes; i++)
            MUCKLE_TRY(add_record(reading, (const void *)((const char *)first + i * first->section->record_size)));
    }
    for (size_t i = 0; i < settings->kme_count; i++)
        MUCKLE_TRY(add_kme(reading->expiries, setup, &settings->kmes[i]));
    return MUCKLE_OK;
}

static void keep_path(void *path)
{
    (void)path;
}

muckle_result muckle_expiries_read(struct muckle_expiries *expiries, const struct muckle_setup *setup,
                                   muckle_error *err)
{
    struct reading reading = { .expiries = expiries };
    muckle_result result = add_all(&reading, setup);

    tdestroy(reading.seen, keep_path);
    return muckle_explain(err, result);
}

void muckle_expiries_free(struct muckle_expiries *expiries)
{
    muckle_arena_free(&expiries->arena);
    *expiries = (struct muckle_expiries){ 0 };
}

static int64_t end_of(const struct muckle_expiry *expiry)
{
    return expiry->presented_to != NULL ? muckle_qkd_expiry(expiry->presented_to).server : expiry->expires;
}

static bool is_near(int64_t expires, int64_t now)
{
    return expires != 0 && expires - now <= (int64_t)MUCKLE_EXPIRY_NOTICE_DAYS * MUCKLE_SECONDS_A_DAY;
}

/* True if it logged. */
static bool announce(struct muckle_notice *notice, uint64_t time_now, const char *what, const char *where,
                     int64_t expires)
{
    int64_t now = time(NULL), hours = (expires - now) / 3600;

    if (!is_near(expires, now) ||
        (notice->expires == expires && notice->expired == (now > expires) && time_now < notice->time + MUCKLE_DAY))
        return false;
    *notice = (struct muckle_notice){ expires, time_now, now > expires };
    if (notice->expired)
        muckle_log("warning: %s %s expired on %s; renew it", what, where, muckle_date_label(expires).text);
    else
        muckle_log("warning: %s %s expires in %" PRId64 " %s, on %s; renew it", what, where,
                   hours < 48 ? hours : hours / 24, hours < 48 ? "h" : "days", muckle_date_label(expires).text);
    return true;
}

void muckle_expiries_announce(struct muckle_expiries *expiries, const struct muckle_node *node,
                              struct muckle_callers *saes)
{
    uint64_t now = muckle_node_now(node);
    size_t lines = 0;

    for (size_t i = 0; i < expiries->count && lines < LINES_MAX; i++) {
        struct muckle_expiry *expiry = &expiries->items[i];
        lines += announce(&expiry->notice, now, expiry->what, expiry->where, end_of(expiry));
    }
    for (size_t i = 0; i < node->setup->settings->peer_count && lines < LINES_MAX; i++) {
        struct muckle_link *link = node->remotes[i]->keying;
        lines += announce(&link->expiry_notice, now, "the certificate of peer", link->remote->name,
                          link->keyring->newest.peer_not_after);
    }
    MUCKLE_EACH (item, &saes->all) {
        struct muckle_caller *sae = MUCKLE_OWNER(item, struct muckle_caller, link);
        if (lines < LINES_MAX)
            lines += announce(&sae->notice, now, "the certificate of SAE", sae->sae, sae->not_after);
    }
}

/* False without memory. */
static bool list_date(json_t *list, const char *what, const char *where, int64_t expires)
{
    return expires == 0 ||
           json_array_append_new(list, json_pack("{ss ss sI sb}", "what", what, "where", where, "expires",
                                                 (json_int_t)expires, "soon", is_near(expires, time(NULL)))) == 0;
}

json_t *muckle_expiries_status(const struct muckle_expiries *expiries, const struct muckle_callers *saes)
{
    json_t *list = json_array();
    bool whole = true;

    for (size_t i = 0; i < expiries->count; i++)
        whole &= list_date(list, expiries->items[i].what, expiries->items[i].where, end_of(&expiries->items[i]));
    MUCKLE_EACH (item, &saes->all) {
        const struct muckle_caller *sae = MUCKLE_OWNER(item, struct muckle_caller, link);
        whole &= list_date(list, "sae_certificate", sae->sae, sae->not_after);
    }
    if (whole)
        return list;
    json_decref(list);
    return NULL;
}

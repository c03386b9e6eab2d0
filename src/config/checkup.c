#include "config/checkup.h"

#include <stdarg.h>

#include "util/log.h"
#include "util/path.h"

#define AT(record, setting, call) MUCKLE_TRY(muckle_ini_at(&c->settings->ini, &(record)->head, (setting), (call), err))

static void log_finding(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                        const char *label, const char *text)
{
    muckle_error place = { .text = "" };

    if (head != NULL)
        muckle_ini_locate(&c->settings->ini, head, setting, &place);
    fflush(c->report);
    muckle_log("%s%s%s", label, place.text, text);
}

void muckle_checkup_warn(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                         const char *format, ...)
{
    char text[1024];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    log_finding(c, head, setting, "warning: ", text);
    c->warnings++;
}

void muckle_checkup_fault(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                          const char *format, ...)
{
    char text[1024];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    log_finding(c, head, setting, "", text);
    c->faults++;
}

static void check_service(struct muckle_checkup *c, const struct muckle_service_settings *service)
{
    const struct muckle_peer_settings *peer;
    muckle_error err;

    fprintf(c->report, "service %s: %s\n", service->head.name, muckle_address_text(&service->address).text);
    if (c->settings->node->listen.count == 0)
        muckle_checkup_warn(c, &service->head, NULL, "no peer can reach this service; set 'listen' under [node]");
    for (size_t i = 0; i < service->allow.count; i++)
        if (strcmp(service->allow.items[i], MUCKLE_EVERY_PEER) != 0 &&
            muckle_settings_need_peer(c->settings, service->allow.items[i], &peer, &err) != MUCKLE_OK) {
            muckle_checkup_warn(c, &service->head, "allow", "%s", err.text);
            break;
        }
}

muckle_result muckle_checkup_links(struct muckle_checkup *c, muckle_error *err)
{
    const struct muckle_settings *s = c->settings;

    AT(s->node, "state_dir", muckle_check_folder(s->node->state_dir, err));
    AT(s->node, "control_socket", muckle_check_output_file(s->node->control_socket, err));
    if (s->peer_count == 0)
        muckle_checkup_warn(c, &s->node->head, NULL,
                            "this node has no peer; run 'muckle peer add', or add a [peer NAME] section");
    for (const struct muckle_forward_settings *f = s->forwards; f != NULL && f < s->forwards + s->forward_count; f++)
        fprintf(c->report, "forward %s: %s to service %s at %s\n", f->head.name, muckle_address_text(&f->listen).text,
                f->service, f->peer_name);
    for (size_t i = 0; i < s->service_count; i++)
        check_service(c, &s->services[i]);
    for (size_t i = 0; i < s->bridge_count; i++) {
        muckle_bridge_print(c->report, &s->bridges[i]);
        MUCKLE_TRY(muckle_bridge_check(s, &s->bridges[i], err));
    }
    return MUCKLE_OK;
}

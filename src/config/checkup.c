#include "config/checkup.h"

#include <stdarg.h>

#include "base/text.h"
#include "util/log.h"
#include "util/path.h"

#define AT(record, setting, call) MUCKLE_TRY(muckle_ini_at(&c->settings->ini, &(record)->head, (setting), (call), err))

void muckle_checkup_warn(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                         const char *format, ...)
{
    muckle_error warning;
    va_list args;

    warning.code = MUCKLE_OK;
    warning.from_peer = false;
    va_start(args, format);
    vsnprintf(warning.text, sizeof warning.text, format, args);
    va_end(args);
    muckle_ini_locate(&c->settings->ini, head, setting, &warning);
    fflush(c->report);
    muckle_log("warning: %s", warning.text);
    c->warnings++;
}

static void report_peer(FILE *out, const struct muckle_peer_settings *peer)
{
    char outputs[64] = "";

    if (peer->key_file != NULL)
        muckle_list_add(outputs, sizeof outputs, "file");
    if (peer->key_command.count > 0)
        muckle_list_add(outputs, sizeof outputs, "command");
    if (peer->wireguard_interface != NULL)
        muckle_list_add(outputs, sizeof outputs, peer->wireguard_interface);
    fprintf(out, "peer %s: %s; mode %s; QKD %s; rekey %s, max_key_age %s; keys to: %s\n", peer->head.name,
            peer->address.port != 0 ? muckle_address_text(&peer->address).text : "calls us", peer->mode,
            muckle_policy_names[peer->qkd], muckle_quantity_text(MUCKLE_DURATION, peer->rekey).text,
            muckle_quantity_text(MUCKLE_DURATION, peer->max_key_age).text, outputs[0] != '\0' ? outputs : "none");
}

static muckle_result check_peer(struct muckle_checkup *c, const struct muckle_peer_settings *peer, muckle_error *err)
{
    const struct muckle_node_settings *node = c->settings->node;

    if (peer->key_file != NULL)
        AT(peer, "key_file", muckle_check_output_file(peer->key_file, err));
    if (peer->key_command.count > 0)
        AT(peer, "key_command", muckle_check_program(peer->key_command.items[0], err));
    if (peer->wireguard_interface != NULL)
        AT(peer, "wireguard_interface", muckle_check_program(node->wg_command.items[0], err));
    report_peer(c->report, peer);
    if (peer->address.port == 0 && node->listen.count == 0)
        muckle_checkup_warn(c, &peer->head, NULL,
                            "neither end can call the other; set 'address' here, or 'listen' "
                            "under [node]");
    return MUCKLE_OK;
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
        muckle_checkup_warn(c, &s->node->head, NULL, "this node has no peer; add a [peer NAME] section");
    for (size_t i = 0; i < s->peer_count; i++)
        MUCKLE_TRY(check_peer(c, &s->peers[i], err));
    for (const struct muckle_forward_settings *f = s->forwards; f != NULL && f < s->forwards + s->forward_count; f++)
        fprintf(c->report, "forward %s: %s to service %s at %s\n", f->head.name, muckle_address_text(&f->listen).text,
                f->service, f->peer_name);
    for (size_t i = 0; i < s->service_count; i++)
        check_service(c, &s->services[i]);
    return MUCKLE_OK;
}

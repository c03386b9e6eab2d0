#include "engine/channel/detour.h"

#include <stdio.h>
#include <stdlib.h>

#include "io/interface.h"
#include "io/route.h"

#define STACKED_MAX 8 /* interfaces; the two ends of a veth each name the other as the one below */
#define LEADS_INTO "the route to %s leads into %s, which carries nothing without the key that we make; "

struct kme_host {
    const struct muckle_kme_settings *kme;
    struct muckle_lookup_ask lookup;
};

struct muckle_kme_hosts {
    const struct muckle_settings *settings;
    size_t count;
    struct kme_host items[];
};

static bool keys_an_interface(const struct muckle_settings *settings)
{
    return settings->wireguard_interfaces.count + settings->macsec_interfaces.count > 0;
}

static bool is_among(struct muckle_texts interfaces, const char *interface)
{
    for (size_t i = 0; i < interfaces.count; i++)
        if (strcmp(interfaces.items[i], interface) == 0)
            return true;
    return false;
}

/* Also through a VLAN or the like on top of one. `interface` then becomes the name of the MACsec interface. */
static bool rests_on_macsec(const struct muckle_settings *settings, char interface[IF_NAMESIZE])
{
    for (unsigned depth = 0; depth < STACKED_MAX && settings->macsec_interfaces.count > 0; depth++) {
        if (is_among(settings->macsec_interfaces, interface))
            return true;
        if (!muckle_interface_below(interface))
            break;
    }
    return false;
}

bool muckle_detour_found(const struct muckle_settings *settings, const struct sockaddr *to, muckle_error *why)
{
    uint32_t mark = (uint32_t)settings->node->fwmark;
    char interface[IF_NAMESIZE], host[64] = "?";

    if (!keys_an_interface(settings) || !muckle_route_interface(interface, to, mark))
        return false;
    uv_ip_name(to, host, sizeof host);
    if (is_among(settings->wireguard_interfaces, interface))
        muckle_error_set(
            why, MUCKLE_ERR_CONFIG,
            LEADS_INTO
            "%s 'fwmark' under [node] to what 'wg show %s fwmark' prints, or route that address outside the tunnel",
            host, interface, mark != 0 ? "change" : "set", interface);
    else if (rests_on_macsec(settings, interface))
        muckle_error_set(why, MUCKLE_ERR_CONFIG,
                         LEADS_INTO "use an address outside MACsec, or route this one outside it", host, interface);
    else
        return false;
    return true;
}

bool muckle_detour_blame(const struct muckle_settings *settings, const struct sockaddr *to, muckle_error *err)
{
    muckle_error why, before = *err;

    if (!muckle_detour_found(settings, to, &why))
        return false;
    if (strstr(before.text, why.text) == NULL)
        muckle_error_set(err, before.code, "%.400s; %s", before.text, why.text);
    return true;
}

struct muckle_kme_hosts *muckle_kme_hosts_new(const struct muckle_settings *settings)
{
    size_t kme_count = keys_an_interface(settings) ? settings->kme_count : 0, url_count = 0;

    for (size_t i = 0; i < kme_count; i++)
        url_count += settings->kmes[i].urls.count;
    struct muckle_kme_hosts *hosts = calloc(1, sizeof *hosts + url_count * sizeof *hosts->items);
    if (hosts == NULL)
        return NULL;
    hosts->settings = settings;
    for (size_t i = 0; i < kme_count; i++) {
        for (size_t j = 0; j < settings->kmes[i].urls.count; j++) {
            struct kme_host *host = &hosts->items[hosts->count];
            host->kme = &settings->kmes[i];
            hosts->count += muckle_url_address(&host->lookup.address, host->kme->urls.items[j]);
        }
    }
    return hosts;
}

void muckle_kme_hosts_free(struct muckle_kme_hosts *hosts)
{
    for (size_t i = 0; hosts != NULL && i < hosts->count; i++)
        muckle_ask_clear(&hosts->items[i].lookup.ask);
    free(hosts);
}

void muckle_kme_hosts_look_up(struct muckle_kme_hosts *hosts, const struct muckle_kme_settings *kme,
                              struct muckle_network *network)
{
    for (size_t i = 0; i < hosts->count; i++)
        if (hosts->items[i].kme == kme && !muckle_ask_made(&hosts->items[i].lookup.ask))
            muckle_network_look_up(network, &hosts->items[i].lookup);
}

void muckle_kme_hosts_blame(struct muckle_kme_hosts *hosts, const struct muckle_kme_settings *kme, muckle_error *err)
{
    bool blamed = false;

    for (size_t i = 0; i < hosts->count; i++) {
        struct muckle_lookup_ask *lookup = &hosts->items[i].lookup;
        if (hosts->items[i].kme != kme)
            continue;
        for (size_t j = 0; j < lookup->found.count && !blamed; j++)
            blamed = muckle_detour_blame(hosts->settings, &lookup->found.items[j].any, err);
        /* The KME may have moved, so the next request looks again. */
        lookup->ask.answered = false;
    }
}

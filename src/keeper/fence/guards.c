#include "keeper/fence/guards.h"

#include "io/route.h"

#define GUARD " guard="

void muckle_area_put(struct muckle_buffer *area, const char *before, const struct muckle_buffer *prefixes)
{
    const struct muckle_prefix *all = (const void *)prefixes->data;

    area->failed |= prefixes->failed;
    for (size_t i = 0; i < prefixes->len / sizeof *all; i++) {
        muckle_put(area, muckle_text(before));
        muckle_put(area, muckle_text(muckle_prefix_text(&all[i]).text));
    }
}

bool muckle_area_next(const char **area, const char *before, struct muckle_prefix *prefix)
{
    size_t skip = strlen(before), len = strncmp(*area, before, skip) == 0 ? strcspn(*area + skip, " ") : 0;

    if (len == 0 || !muckle_prefix_parse(prefix, muckle_bytes_at(*area + skip, len)))
        return false;
    *area += skip + len;
    return true;
}

static const char *guards_in(const char *area)
{
    const char *first = area != NULL ? strstr(area, GUARD) : NULL;

    return first != NULL ? first : "";
}

bool muckle_only_guards(const char *rest)
{
    for (struct muckle_prefix guard; muckle_area_next(&rest, GUARD, &guard);)
        continue;
    return rest[0] == '\0';
}

void muckle_guards_read(struct muckle_buffer *guards, const char *area)
{
    const char *rest = guards_in(area);

    for (struct muckle_prefix guard; muckle_area_next(&rest, GUARD, &guard);)
        muckle_put(guards, muckle_bytes_at(&guard, sizeof guard));
}

static void choose(struct muckle_buffer *chosen, const struct muckle_output *output,
                   const struct muckle_buffer *addresses, const struct muckle_tunnel_routes *routes)
{
    const struct muckle_prefix *all = (const void *)addresses->data;
    const char *rest = guards_in(muckle_fence_area(output));

    chosen->failed |= addresses->failed;
    for (size_t i = 0; i < addresses->len / sizeof *all; i++)
        muckle_guards_for(chosen, routes, &all[i]);
    for (struct muckle_prefix guard; muckle_area_next(&rest, GUARD, &guard);)
        if (muckle_guard_stays(&guard, routes, addresses))
            muckle_put(chosen, muckle_bytes_at(&guard, sizeof guard));
    muckle_prefixes_sort(chosen);
}

void muckle_guards_put(struct muckle_buffer *area, const struct muckle_output *output,
                       const struct muckle_buffer *addresses, const struct muckle_tunnel_routes *routes)
{
    MUCKLE_BUFFER chosen = { 0 };

    choose(&chosen, output, addresses, routes);
    muckle_area_put(area, GUARD, &chosen);
}

static bool leads_into(const char *interface, const struct muckle_address *address, uint32_t mark)
{
    struct sockaddr_storage to;
    char found[IF_NAMESIZE];

    return (uv_ip4_addr(address->host, address->port, (struct sockaddr_in *)&to) == 0 ||
            uv_ip6_addr(address->host, address->port, (struct sockaddr_in6 *)&to) == 0) &&
           muckle_route_interface(found, (const struct sockaddr *)&to, mark) && strcmp(found, interface) == 0;
}

/* An address that has a route of its own needs nothing, since a guard gives way to that. The keeper looks up no name.
 */
static void spare(struct muckle_buffer *guards, const struct muckle_output *output, const char *interface,
                  const struct muckle_address *address)
{
    struct muckle_prefix *all = (void *)guards->data, host;
    size_t kept = 0;

    if (guards->len == 0 || !muckle_prefix_parse(&host, muckle_text(address->host)) ||
        !leads_into(interface, address, (uint32_t)output->node->fwmark))
        return;
    for (size_t i = 0; i < guards->len / sizeof *all; i++)
        if (!muckle_prefix_contains(&all[i], &host))
            all[kept++] = all[i];
    guards->len = kept * sizeof *all;
}

void muckle_guards_put_for(struct muckle_buffer *area, const struct muckle_output *output,
                           struct muckle_buffer *addresses, struct muckle_tunnel_routes *routes, const char *interface)
{
    const struct muckle_peer_settings *peer = output->peer;
    unsigned index = if_nametoindex(interface);
    struct muckle_address kme;
    MUCKLE_BUFFER chosen = { 0 };

    if (index != 0)
        muckle_tunnel_routes_read(routes, index, muckle_output_now(output));
    else
        muckle_tunnel_routes_free(routes);
    muckle_prefixes_sort(addresses);
    choose(&chosen, output, addresses, routes);
    for (size_t i = 0; i < peer->addresses.count; i++)
        spare(&chosen, output, interface, &peer->addresses.items[i]);
    for (size_t n = 0; n < peer->network_count; n++)
        for (size_t i = 0; i < peer->networks[n].kme->urls.count; i++)
            if (muckle_url_address(&kme, peer->networks[n].kme->urls.items[i]))
                spare(&chosen, output, interface, &kme);
    muckle_area_put(area, GUARD, &chosen);
}

void muckle_prefixes_put_all(struct muckle_buffer *prefixes)
{
    static const struct muckle_prefix all[] = { { .family = AF_INET }, { .family = AF_INET6 } };

    muckle_put(prefixes, muckle_bytes_at(all, sizeof all));
}

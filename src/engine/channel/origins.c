#include "engine/channel/origins.h"

#include <netinet/in.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>

/* IPv4 in its IPv6 form. One IPv6 customer has a whole /64. */
static struct muckle_prefix prefix_of(const struct sockaddr_storage *from)
{
    struct muckle_prefix prefix = { .bytes = { [10] = 0xff, [11] = 0xff } };

    if (from->ss_family == AF_INET) {
        memcpy(prefix.bytes + 12, &((const struct sockaddr_in *)(const void *)from)->sin_addr, 4);
        return prefix;
    }
    const struct in6_addr *address = &((const struct sockaddr_in6 *)(const void *)from)->sin6_addr;
    memcpy(prefix.bytes, address, sizeof prefix.bytes);
    if (!IN6_IS_ADDR_V4MAPPED(address) && !IN6_IS_ADDR_LOOPBACK(address))
        memset(prefix.bytes + 8, 0, 8);
    return prefix;
}

static int compare_prefixes(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(struct muckle_prefix));
}

struct muckle_origin *muckle_origin_join(struct muckle_origins *origins, const struct sockaddr_storage *from)
{
    struct muckle_origin *made = calloc(1, sizeof *made);

    if (made == NULL)
        return NULL;
    made->prefix = prefix_of(from);
    struct muckle_origin **found = tsearch(made, &origins->tree, compare_prefixes);
    struct muckle_origin *origin = found != NULL ? *found : NULL;
    if (origin != NULL)
        origin->strangers++;
    if (origin != made)
        free(made);
    return origin;
}

static void end_if_empty(struct muckle_origins *origins, struct muckle_origin *origin)
{
    if (origin->strangers > 0 || origin->peers > 0)
        return;
    tdelete(origin, &origins->tree, compare_prefixes);
    free(origin);
}

void muckle_origin_leave(struct muckle_origins *origins, struct muckle_origin *origin)
{
    origin->strangers--;
    end_if_empty(origins, origin);
}

void muckle_origin_settle(struct muckle_origins *origins, struct muckle_origin **home, struct muckle_origin *origin)
{
    origin->peers++;
    if (*home != NULL) {
        (*home)->peers--;
        end_if_empty(origins, *home);
    }
    *home = origin;
}

void muckle_origins_free(struct muckle_origins *origins)
{
    tdestroy(origins->tree, free);
    origins->tree = NULL;
}

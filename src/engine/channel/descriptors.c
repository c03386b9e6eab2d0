#include "engine/channel/descriptors.h"

#include <fcntl.h>
#include <sys/resource.h>

#include "engine/channel/node.h"
#include "io/acceptor.h"
#include "util/file.h"
#include "util/log.h"

#define OWN 32        /* the loop, the state folder, a reload's files, and what is open only within one call */
#define CONTROL 34    /* its socket, its clients and a newcomer */
#define METRICS 64    /* its clients, and those that are displaced but not yet cleared away */
#define DISPLACED 32  /* strangers and refused forwards, until their next turn */
#define PER_FILE 2    /* a draft and its folder */
#define PER_CLIENT 4  /* of a KME, for libcurl's own use and its look-up */
#define PER_FORWARD 2 /* the plain socket and the channel's */
#define INHERITED_SEARCH 4096

#define LINGERING 128
static const struct muckle_caps least = { .forwarded = 8, .strangers = 16, .lingering = 8 };

void muckle_descriptors_init(struct muckle_descriptors *descriptors)
{
    for (int fd = 0; fd < INHERITED_SEARCH; fd++)
        descriptors->inherited += fcntl(fd, F_GETFD) >= 0;
}

static size_t sockets_for(const struct muckle_address *address)
{
    return muckle_is_host_name(address) ? MUCKLE_BOUND_MAX : 1;
}

static size_t for_peers(const struct muckle_settings *settings)
{
    size_t links = 0, names = 0;

    for (size_t i = 0; i < settings->peer_count; i++) {
        const struct muckle_addresses *addresses = &settings->peers[i].addresses;
        /* Our call may be under way while the peer's is the link. */
        links += addresses->count > 0 ? 2 : 1;
        for (size_t j = 0; j < addresses->count; j++)
            names += muckle_is_host_name(&addresses->items[j]);
    }
    for (size_t i = 0; i < settings->kme_count; i++)
        names += settings->kmes[i].urls.count;
    return links + muckle_network_descriptors(names) + PER_FILE * muckle_min(settings->peer_count, MUCKLE_DISK_THREADS);
}

/* Peers and strangers each have a client, and after a reload the old two live until their requests end. */
static size_t for_kmes(const struct muckle_settings *settings)
{
    size_t count = 0;

    for (size_t i = 0; i < settings->kme_count; i++)
        count += 4 * (PER_CLIENT + settings->kmes[i].connections);
    return count;
}

static size_t for_ports(const struct muckle_settings *settings)
{
    const struct muckle_node_settings *node = settings->node;
    size_t count = CONTROL + (node->metrics.port != 0 ? METRICS : 0), names = 0;

    for (size_t i = 0; i < node->listen.count; i++)
        count += sockets_for(&node->listen.items[i]);
    for (size_t i = 0; i < settings->forward_count; i++)
        count += sockets_for(&settings->forwards[i].listen);
    for (size_t i = 0; i < settings->service_count; i++)
        names += muckle_is_host_name(&settings->services[i].address);
    return count + muckle_network_descriptors(names);
}

static size_t cost_of(const struct muckle_caps *caps)
{
    return PER_FORWARD * caps->forwarded + caps->strangers + caps->lingering;
}

static size_t less(size_t a, size_t b)
{
    return a > b ? a - b : 0;
}

static size_t within(size_t share, size_t low, size_t high)
{
    return muckle_min(share > low ? share : low, high);
}

/* Strangers get a quarter, and whatever forwards leave: a peer's call starts as one of them. */
static struct muckle_caps cut_to_fit(const struct muckle_caps *wish, size_t room)
{
    struct muckle_caps caps = { .lingering = within(room / 16, least.lingering, wish->lingering), .cut = true };

    room = less(room, caps.lingering);
    caps.strangers = within(room / 4, least.strangers, wish->strangers);
    caps.forwarded = within(less(room, caps.strangers) / PER_FORWARD, least.forwarded, wish->forwarded);
    caps.strangers = within(less(room, PER_FORWARD * caps.forwarded), caps.strangers, wish->strangers);
    return caps;
}

void muckle_descriptors_share_out(struct muckle_descriptors *descriptors, const struct muckle_settings *settings)
{
    const struct muckle_node_settings *node = settings->node;
    bool forwards = settings->forward_count + settings->service_count > 0;
    const struct muckle_caps wish = {
        .forwarded = forwards ? node->max_forwarded : muckle_min(node->max_forwarded, least.forwarded),
        .strangers = node->max_strangers,
        .lingering = LINGERING,
    };
    struct rlimit limit = { 0 };

    muckle_allow_many_files();
    getrlimit(RLIMIT_NOFILE, &limit);
    descriptors->limit = limit.rlim_cur;
    descriptors->reserve = descriptors->inherited + descriptors->key_service + OWN + DISPLACED + for_peers(settings) +
                           for_kmes(settings) + for_ports(settings);
    descriptors->wanted = descriptors->reserve + cost_of(&wish);
    descriptors->caps = descriptors->wanted <= descriptors->limit
                            ? wish
                            : cut_to_fit(&wish, less(descriptors->limit, descriptors->reserve));
    descriptors->reported = false;
}

void muckle_descriptors_report(struct muckle_descriptors *descriptors)
{
    const struct muckle_caps *caps = &descriptors->caps;

    if (descriptors->reported || !caps->cut)
        return;
    descriptors->reported = true;
    muckle_log("the limit on open files is %zu, and %zu of them are reserved, so only %zu forwarded and %zu "
               "unauthenticated connections are possible; raise the limit to %zu (LimitNOFILE, or ulimit -n)",
               descriptors->limit, descriptors->reserve, caps->forwarded, caps->strangers, descriptors->wanted);
    if (descriptors->reserve + cost_of(caps) > descriptors->limit)
        muckle_log("the limit on open files does not cover that reserve, so rekeying may fail; raise it "
                   "to at least %zu",
                   descriptors->reserve + cost_of(caps));
}

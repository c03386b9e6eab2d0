#include "kme/network.h"

#include <stdlib.h>

#include "crypto/library.h"

/* A node in the graph. A search leaves in each the first step of a way to the route's end. */
struct muckle_kme_site {
    struct edge *edges;
    struct muckle_kme_site *next_in_search, *onward;
    struct muckle_kme_span *over;
    bool reached;
};

struct edge {
    struct edge *next;
    struct muckle_kme_site *to;
    struct muckle_kme_span *span;
};

/* A link at work. Its stock is a count: the bits themselves are made when they are drawn. */
struct muckle_kme_span {
    const struct muckle_kme_link *link;
    struct muckle_kme_figures figures;
    struct edge edges[2];
};

static double bits_of(uint64_t keys)
{
    return (double)keys * MUCKLE_KME_KEY_BITS;
}

static void set_stock(struct muckle_kme_span *span, double bits)
{
    double full = bits_of(span->link->store);

    span->figures.stock = span->link->unlimited || bits > full ? full : bits;
}

static void make_key(struct muckle_kme_span *span, double bits)
{
    double wanted = span->figures.stock + bits;

    set_stock(span, wanted);
    span->figures.made += bits;
    span->figures.spilled += wanted - span->figures.stock;
}

static void take_over(struct muckle_kme_span *span, const struct muckle_kme_network *network)
{
    const struct muckle_kme_link *link = span->link;
    const struct muckle_kme_link *old =
        network->spans != NULL ? muckle_kme_find_link(&network->config, link->head.name) : NULL;
    bool fills = old == NULL || (old->fill != link->fill && muckle_ini_line(&link->head, "fill") != 0);

    if (old != NULL)
        span->figures = network->spans[old - network->config.links].figures;
    set_stock(span, fills ? bits_of(link->fill) : span->figures.stock);
}

const struct muckle_kme_figures *muckle_kme_figures(const struct muckle_kme_network *network, size_t link)
{
    return &network->spans[link].figures;
}

muckle_result muckle_kme_network_configure(struct muckle_kme_network *network, struct muckle_kme_config *config,
                                           muckle_error *err)
{
    struct muckle_kme_site *sites = muckle_arena_alloc(&config->ini.arena, config->node_count * sizeof *sites);
    struct muckle_kme_span *spans = muckle_arena_alloc(&config->ini.arena, (config->link_count + 1) * sizeof *spans);

    if (network->sites != NULL)
        MUCKLE_TRY(muckle_kme_config_may_follow(&network->config, config, err));
    if (network->parties == NULL)
        network->parties = calloc(config->sae_count, sizeof *network->parties);
    if (sites == NULL || spans == NULL || network->parties == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    /* Backwards, so that of two equal routes the one written first wins. */
    for (size_t i = config->link_count; i-- > 0;) {
        const struct muckle_kme_link *link = spans[i].link = &config->links[i];
        take_over(&spans[i], network);
        for (size_t end = 0; end < 2; end++) {
            struct muckle_kme_site *site = &sites[link->ends[end]];
            spans[i].edges[end] = (struct edge){ site->edges, &sites[link->ends[1 - end]], &spans[i] };
            site->edges = &spans[i].edges[end];
        }
    }
    muckle_kme_config_free(&network->config);
    network->config = *config;
    network->sites = sites;
    network->spans = spans;
    *config = (struct muckle_kme_config){ 0 };
    return MUCKLE_OK;
}

void muckle_kme_network_free(struct muckle_kme_network *network)
{
    muckle_waiting_remove_if(&network->waiting, NULL, NULL);
    free(network->parties);
    muckle_kme_config_free(&network->config);
}

void muckle_kme_network_advance(struct muckle_kme_network *network, uint64_t now)
{
    double elapsed = (double)(now - network->now);

    for (size_t i = 0; i < network->config.link_count; i++) {
        struct muckle_kme_span *span = &network->spans[i];
        if (!span->link->down)
            make_key(span, (double)span->link->rate * elapsed / MUCKLE_SECOND);
    }
    network->now = now;
    if (network->parties != NULL)
        muckle_waiting_expire(&network->waiting, now, network->config.limits->key_lifetime);
}

static bool can_carry(const struct muckle_kme_span *span, size_t bits)
{
    return !span->link->down && (span->link->unlimited || span->figures.stock >= (double)bits);
}

/* Breadth first, from the route's end. */
static bool search(struct muckle_kme_network *network, const struct muckle_kme_route *route, size_t bits, bool any_link)
{
    struct muckle_kme_site *last = &network->sites[route->to];

    for (size_t i = 0; i < network->config.node_count; i++)
        network->sites[i] = (struct muckle_kme_site){ .edges = network->sites[i].edges };
    last->reached = true;
    for (struct muckle_kme_site *site = last; site != NULL; site = site->next_in_search) {
        for (const struct edge *edge = site->edges; edge != NULL; edge = edge->next) {
            if (edge->to->reached || !(any_link || can_carry(edge->span, bits)))
                continue;
            edge->to->reached = true;
            edge->to->onward = site;
            edge->to->over = edge->span;
            last = last->next_in_search = edge->to;
        }
    }
    return network->sites[route->from].reached;
}

static uint64_t least(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

muckle_result muckle_kme_find_route(struct muckle_kme_network *network, struct muckle_kme_route *route, size_t bits,
                                    muckle_error *err)
{
    const struct muckle_kme_node *nodes = network->config.nodes;

    *route = (struct muckle_kme_route){ .from = route->from, .to = route->to };
    if (!search(network, route, bits, false) && !search(network, route, bits, true))
        return muckle_fail(err, MUCKLE_ERR_QKD, "no links join node %s to node %s", nodes[route->from].head.name,
                           nodes[route->to].head.name);
    /* Two SAEs of one node need no link, and are bounded only by what may wait undelivered. */
    route->stored = route->capacity = route->from == route->to ? network->config.limits->undelivered : UINT64_MAX;
    for (const struct muckle_kme_site *site = &network->sites[route->from]; site->over != NULL; site = site->onward) {
        const struct muckle_kme_link *link = site->over->link;
        route->stored =
            least(route->stored, link->down ? 0 : (uint64_t)(site->over->figures.stock / MUCKLE_KME_KEY_BITS));
        route->capacity = least(route->capacity, link->store);
        route->delay += link->delay;
        if (route->obstacle == NULL && !can_carry(site->over, bits))
            route->obstacle = site->over;
    }
    if (route->obstacle != NULL)
        return muckle_fail(err, MUCKLE_ERR_QKD, "link %s is %s", route->obstacle->link->head.name,
                           route->obstacle->link->down ? "down" : "empty, or holds too little key");
    return MUCKLE_OK;
}

void muckle_kme_count_refusal(const struct muckle_kme_route *route)
{
    if (route->obstacle != NULL)
        route->obstacle->figures.refused++;
}

/* Takes link key from the stores at both ends. On a corrupt link they disagree. */
static bool draw(struct muckle_kme_span *span, uint8_t *near, uint8_t *far, size_t len)
{
    double bits = 8 * (double)len;

    set_stock(span, span->figures.stock - bits);
    span->figures.made += span->link->unlimited ? bits : 0;
    span->figures.carried += bits;
    span->figures.keys++;
    if (muckle_random(near, len) != MUCKLE_OK)
        return false;
    memcpy(far, near, len);
    return !span->link->corrupt || muckle_random(far, len) == MUCKLE_OK;
}

static void xor_of(uint8_t *out, const uint8_t *a, const uint8_t *b, size_t len)
{
    for (size_t i = 0; i < len; i++)
        out[i] = a[i] ^ b[i];
}

bool muckle_kme_relay(struct muckle_kme_network *network, const struct muckle_kme_route *route, uint8_t *at_start,
                      uint8_t *at_end, size_t len)
{
    uint8_t near[MUCKLE_KME_KEY_MAX], far[MUCKLE_KME_KEY_MAX], sent[MUCKLE_KME_KEY_MAX];
    bool good = muckle_random(at_start, len) == MUCKLE_OK;

    /* `at_end` is the key as the node reached so far holds it: each trusted node sees it in the clear. */
    memcpy(at_end, at_start, len);
    for (const struct muckle_kme_site *site = &network->sites[route->from]; site->over != NULL; site = site->onward) {
        good = good && draw(site->over, near, far, len);
        if (!good)
            break;
        xor_of(sent, at_end, near, len); /* the sender pads it with its link key */
        xor_of(at_end, sent, far, len);  /* the receiver takes the pad off with its own */
    }
    muckle_wipe(near, len);
    muckle_wipe(far, len);
    return good;
}

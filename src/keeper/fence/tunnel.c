/*
 * Each length of prefix has two hash sets: `managed` by the interface's name, and `leased` by its index, so that an
 * interface that is made anew has no lease. One set of intervals would do, but renewing a lease in it takes the kernel
 * as long as the set is large: 4 ms among 10,000, against 0.01 ms.
 */
#include "keeper/fence/tunnel.h"

#include <net/if.h>

#include "base/text.h"
#include "keeper/fence/guards.h"

#define LENGTHS 129
/*
 * nft lists an index as its interface's name, and refuses a whole file with a name that is not there, as at boot. With
 * this bit flipped it lists a number, so a firewall that was saved with our leases in it still loads.
 */
#define INDEX_FLIP 0x40000000U

static const struct {
    int family, version;
    const char *header;
} families[] = { { AF_INET, 4, "ip" }, { AF_INET6, 6, "ip6" } };

/* The output hook would miss packets that a mark reroutes. The priorities are before and behind all the usual ones. */
static const struct {
    const char *hook, *priority, *interface, *address;
} ways[] = { { "prerouting", "-450", "iif", "saddr" }, { "postrouting", "450", "oif", "daddr" } };

struct word {
    char text[64];
};

static size_t family_of(const struct muckle_prefix *prefix)
{
    return prefix->family == AF_INET6;
}

/* nftables does not read every short form of an IPv6 address. */
static struct word address_of(const struct muckle_prefix *prefix)
{
    const uint8_t *a = prefix->address;
    struct word word;

    if (prefix->family == AF_INET)
        snprintf(word.text, sizeof word.text, "%u.%u.%u.%u", a[0], a[1], a[2], a[3]);
    for (size_t i = 0; prefix->family == AF_INET6 && i < 8; i++)
        snprintf(word.text + 5 * i, 6, i < 7 ? "%02x%02x:" : "%02x%02x", a[2 * i], a[2 * i + 1]);
    return word;
}

bool muckle_tunnel_next(const char **area, struct muckle_prefix *prefix)
{
    return muckle_area_next(area, " ", prefix);
}

static bool gather(struct muckle_buffer managed[][LENGTHS], const char *area)
{
    int name_len = (int)strcspn(area, " ");
    const char *rest = area + name_len;
    char element[IF_NAMESIZE + sizeof(struct word) + 8];

    if (!muckle_is_name(muckle_bytes_at(area, (size_t)name_len), IF_NAMESIZE - 1))
        return false;
    for (struct muckle_prefix prefix; muckle_tunnel_next(&rest, &prefix);) {
        snprintf(element, sizeof element, "\"%.*s\" . %s,\n", name_len, area, address_of(&prefix).text);
        muckle_put(&managed[family_of(&prefix)][prefix.bits], muckle_text(element));
    }
    return muckle_only_guards(rest);
}

static void put_interfaces(FILE *out, const struct muckle_list *posts)
{
    const char *before = "";

    fputs("set interfaces { type ifname; elements = {\n", out);
    MUCKLE_EACH (item, posts) {
        const char *area = MUCKLE_FENCE_POST(item)->area;
        size_t len = strcspn(area, " ");
        if (strncmp(area, before, len + 1) != 0)
            fprintf(out, "\"%.*s\",\n", (int)len, area);
        before = area;
    }
    fputs("}; }\n", out);
}

/* False if no interface has been seen. */
static bool put_indexes(FILE *out, const struct muckle_list *posts)
{
    unsigned before = 0;

    MUCKLE_EACH (item, posts) {
        unsigned index = MUCKLE_FENCE_POST(item)->index;
        if (index == 0 || index == before)
            continue;
        fprintf(out, "%s%u,\n", before == 0 ? "set indexes { type iface_index; elements = {\n" : "",
                index ^ INDEX_FLIP);
        before = index;
    }
    fputs(before != 0 ? "}; }\n" : "", out);
    return before != 0;
}

static void put_sets(FILE *out, size_t f, unsigned bits, const struct muckle_buffer *managed)
{
    int v = families[f].version;

    fprintf(out, "set leased%d_%u { type iface_index . ipv%d_addr; flags timeout; }\n", v, bits, v);
    fprintf(out, "set managed%d_%u { type ifname . ipv%d_addr; elements = {\n%.*s}; }\n", v, bits, v, (int)managed->len,
            (const char *)managed->data);
}

static void put_rule(FILE *out, size_t way, bool leased, size_t f, unsigned bits)
{
    struct muckle_prefix mask = { .family = (uint16_t)families[f].family };

    memset(mask.address, 0xff, sizeof mask.address);
    mask = muckle_prefix_cut(&mask, bits);
    if (leased)
        fprintf(out, "%s ^ %u", ways[way].interface, INDEX_FLIP);
    else
        fprintf(out, "%sname", ways[way].interface);
    fprintf(out, " . %s %s & %s @%s%d_%u %s\n", families[f].header, ways[way].address, address_of(&mask).text,
            leased ? "leased" : "managed", families[f].version, bits, leased ? "accept" : "counter drop");
}

#define EACH_LENGTH(f, bits, managed)                        \
    for (size_t(f) = 0; (f) < MUCKLE_COUNT(families); (f)++) \
        for (unsigned(bits) = 0; (bits) < LENGTHS; (bits)++) \
            if ((managed)[f][bits].len > 0 || (managed)[f][bits].failed)

static void put_chain(FILE *out, size_t way, struct muckle_buffer managed[][LENGTHS], bool has_indexes)
{
    const char *in = ways[way].interface;

    fprintf(out, "chain %s { type filter hook %s priority %s;\n", ways[way].hook, ways[way].hook, ways[way].priority);
    /* An interface that is renamed. In a saved firewall, the index may be that of a network card after a boot. */
    if (has_indexes)
        fprintf(out, "%s ^ %u @indexes %sname != @interfaces meta %skind { \"wireguard\", \"tun\" } counter drop\n", in,
                INDEX_FLIP, in, in);
    fprintf(out, "%sname != @interfaces accept\n", in);
    EACH_LENGTH (f, bits, managed)
        put_rule(out, way, true, f, bits);
    EACH_LENGTH (f, bits, managed)
        put_rule(out, way, false, f, bits);
    fputs("}\n", out);
}

static bool build(FILE *out, const struct muckle_list *posts)
{
    struct muckle_buffer managed[MUCKLE_COUNT(families)][LENGTHS] = { 0 };
    bool good = true;

    MUCKLE_EACH (item, posts)
        good = good && gather(managed, MUCKLE_FENCE_POST(item)->area);
    put_interfaces(out, posts);
    bool has_indexes = put_indexes(out, posts);
    EACH_LENGTH (f, bits, managed)
        put_sets(out, f, bits, &managed[f][bits]);
    for (size_t way = 0; way < MUCKLE_COUNT(ways); way++)
        put_chain(out, way, managed, has_indexes);
    EACH_LENGTH (f, bits, managed) {
        good &= !managed[f][bits].failed;
        muckle_buffer_free(&managed[f][bits]);
    }
    return good;
}

static void lease(struct muckle_fence_elements *out, const struct muckle_fence_post *post)
{
    const char *rest = post->area + strcspn(post->area, " ");
    char set[32], key[sizeof(struct word) + 16];

    for (struct muckle_prefix prefix; muckle_tunnel_next(&rest, &prefix);) {
        snprintf(set, sizeof set, "leased%d_%u", families[family_of(&prefix)].version, prefix.bits);
        snprintf(key, sizeof key, "%u . %s", post->index ^ INDEX_FLIP, address_of(&prefix).text);
        muckle_fence_element(out, set, key);
    }
}

const struct muckle_fence_shape muckle_tunnel_shape = { "tunnel", "inet", build, lease };

void muckle_tunnel_claim(struct muckle_output *output, const char *interface, unsigned index,
                         struct muckle_buffer *prefixes, const struct muckle_tunnel_routes *routes)
{
    MUCKLE_BUFFER area = { 0 };

    muckle_prefixes_sort(prefixes);
    muckle_put(&area, muckle_text(interface));
    muckle_area_put(&area, " ", prefixes);
    muckle_guards_put(&area, output, prefixes, routes);
    muckle_put_int(&area, 0, 1);
    if (area.failed)
        muckle_fence_refuse(output, "out of memory");
    else
        muckle_fence_claim(output, &muckle_tunnel_shape, (const char *)area.data, index);
}

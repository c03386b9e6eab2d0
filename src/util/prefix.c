#include "util/prefix.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>

struct muckle_prefix muckle_prefix_cut(const struct muckle_prefix *prefix, unsigned bits)
{
    struct muckle_prefix cut = { .family = prefix->family, .bits = (uint8_t)bits };

    memcpy(cut.address, prefix->address, (bits + 7) / 8);
    if (bits % 8 != 0)
        cut.address[bits / 8] &= (uint8_t)(0xff00 >> bits % 8);
    return cut;
}

bool muckle_prefix_parse(struct muckle_prefix *prefix, struct muckle_bytes text)
{
    char copy[sizeof(struct muckle_prefix_text)] = "", *length = copy;

    if (text.len >= sizeof copy)
        return false;
    muckle_copy(copy, text);
    const char *address = strsep(&length, "/");
    struct muckle_prefix whole = { .family = strchr(address, ':') != NULL ? AF_INET6 : AF_INET };
    unsigned long most = whole.family == AF_INET ? 32 : 128, bits = length != NULL ? strtoul(length, NULL, 10) : most;

    if (inet_pton(whole.family, address, whole.address) != 1 || bits > most ||
        (length != NULL && (length[0] == '\0' || length[strspn(length, "0123456789")] != '\0')))
        return false;
    *prefix = muckle_prefix_cut(&whole, (unsigned)bits);
    return true;
}

struct muckle_prefix_text muckle_prefix_text(const struct muckle_prefix *prefix)
{
    char address[INET6_ADDRSTRLEN] = "";
    struct muckle_prefix_text out;

    inet_ntop(prefix->family, prefix->address, address, sizeof address);
    snprintf(out.text, sizeof out.text, "%s/%u", address, prefix->bits);
    return out;
}

int muckle_prefix_compare(const void *a, const void *b)
{
    const struct muckle_prefix *first = a, *second = b;
    int order = first->family != second->family ? first->family - second->family
                                                : memcmp(first->address, second->address, sizeof first->address);

    return order != 0 ? order : first->bits - second->bits;
}

bool muckle_prefix_contains(const struct muckle_prefix *outer, const struct muckle_prefix *inner)
{
    if (outer->bits > inner->bits)
        return false;
    struct muckle_prefix cut = muckle_prefix_cut(inner, outer->bits);
    return muckle_prefix_compare(&cut, outer) == 0;
}

struct muckle_prefix muckle_prefix_half(const struct muckle_prefix *prefix, bool upper)
{
    struct muckle_prefix half = *prefix;

    half.address[half.bits / 8] |= (uint8_t)(upper ? 0x80 >> half.bits % 8 : 0);
    half.bits++;
    return half;
}

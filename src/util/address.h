/* Network addresses as people write them. Nothing here looks a name up. */
#ifndef MUCKLE_UTIL_ADDRESS_H
#define MUCKLE_UTIL_ADDRESS_H

#include <stdint.h>

#include "base/error.h"

#define MUCKLE_HOST_MAX 253

/* A port of 0 marks an address that was not set. */
struct muckle_address {
    char host[MUCKLE_HOST_MAX + 1]; /* a name, or an IPv4 or IPv6 address, without brackets: ready for getaddrinfo */
    uint16_t port;
};

/* Takes 192.0.2.1:7000, [2001:db8::1]:7000 and name:7000; with a `default_host`, also 7000 and :7000. */
MUCKLE_MUST_USE muckle_result muckle_parse_address(struct muckle_address *address, const char *text,
                                                   const char *default_host, muckle_error *err);
/* The host and port of a URL. False if it is none. */
bool muckle_url_address(struct muckle_address *address, const char *url);
bool muckle_same_address(const struct muckle_address *a, const struct muckle_address *b);
/* 0.0.0.0 or :: */
bool muckle_is_every_address(const struct muckle_address *address);

/* Use it within one expression. */
struct muckle_address_text {
    char text[MUCKLE_HOST_MAX + sizeof "[]:65535"];
};
struct muckle_address_text muckle_address_text(const struct muckle_address *address);

#endif

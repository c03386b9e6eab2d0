/* One address of a KME. */
#ifndef MUCKLE_QKD_URL_H
#define MUCKLE_QKD_URL_H

#include <muckle/qkd.h>

enum {
    MUCKLE_QKD_URL_MAX = 1024,
    MUCKLE_QKD_HOST_MAX = 255,
};

struct muckle_qkd_url {
    char text[MUCKLE_QKD_URL_MAX + 1]; /* without a last slash */
    char host[MUCKLE_QKD_HOST_MAX + 1], port[8];
    size_t path_at; /* within `text` */
    bool plain;     /* http:// */
};

muckle_result muckle_qkd_url_parse(struct muckle_qkd_url *url, const char *text, muckle_error *err);
bool muckle_qkd_url_is_loopback(const struct muckle_qkd_url *url);
/*
 * True if the URL looks like one that other clients take, with the route of one SAE; `advice` then gives the right one.
 * It is no error, as a proxy may serve a KME under any path.
 */
bool muckle_qkd_url_advice(const char *url, char *advice, size_t size);

#endif

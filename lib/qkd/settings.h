/* Where a KME is and how we talk to it. */
#ifndef MUCKLE_QKD_SETTINGS_H
#define MUCKLE_QKD_SETTINGS_H

#include "qkd/credentials.h"
#include "qkd/protocol.h"
#include "qkd/url.h"

enum {
    MUCKLE_QKD_PINS_MAX = 8,
    MUCKLE_QKD_CONNECTIONS_MAX = 64,
    MUCKLE_QKD_CONNECTIONS_DEFAULT = 4,
    MUCKLE_QKD_TIMEOUT_DEFAULT_MS = 5000,
};

struct muckle_qkd_settings {
    const struct muckle_qkd_protocol *protocol;
    struct muckle_qkd_url urls[MUCKLE_QKD_URLS_MAX];
    size_t url_count;
    char server_name[MUCKLE_QKD_HOST_MAX + 1];
    char pins[MUCKLE_QKD_PINS_MAX * (MUCKLE_QKD_PIN_LEN + 1)]; /* between semicolons */
    struct muckle_qkd_pem ca;
    struct muckle_qkd_identity identity;
    int64_t timeout_ms;
    size_t connections;
    uint32_t mark;
    int (*marked_socket)(int family, uint32_t mark); /* optional, for a process that may not set the mark itself */
    bool use_get, insecure_http;
};

muckle_result muckle_qkd_settings_init(struct muckle_qkd_settings *settings, const char *url, muckle_error *err);
void muckle_qkd_settings_free(struct muckle_qkd_settings *settings);

#endif

/* The sections [key_service] and [sae ID] of muckle.conf. docs/key-service-reference.md describes each setting. */
#ifndef MUCKLE_CONFIG_KEY_SERVICE_H
#define MUCKLE_CONFIG_KEY_SERVICE_H

#include <stdio.h>

#include "util/ini.h"

#define MUCKLE_SERVED_ID_MAX 100 /* bytes of an SAE ID or a system ID: two fit in one message of the link */
#define MUCKLE_SERVED_SAES_MAX 16384
#define MUCKLE_SERVED_CONNECTIONS_MAX 4096

struct muckle_settings;

struct muckle_key_service_settings {
    struct muckle_ini_head head;
    struct muckle_addresses listen;
    const char *certificate, *key, *passphrase_file;
    struct muckle_texts client_ca, crl;
    const char *system_id;
    uint64_t timeout, key_lifetime;
    uint64_t max_connections, max_waiting, max_waiting_per_peer;
};

enum muckle_psk_format {
    MUCKLE_PSK_HEX,
    MUCKLE_PSK_TEXT
};

struct muckle_sae_settings {
    struct muckle_ini_head head; /* head.name is its ID, whose letter case counts */
    const char *peer_name;
    const struct muckle_peer_settings *peer; /* NULL for an SAE of this node, which alone has the rest */
    struct muckle_texts allow;               /* sorted; ask muckle_sae_allows() */
    const char *certificate_name, *psk_file, *psk_identity;
    enum muckle_psk_format psk_format;
    bool classical_tls;
};

extern const struct muckle_ini_setting muckle_key_service_table[12], muckle_sae_table[7];
extern const struct muckle_key_service_settings muckle_key_service_defaults;

/* The two rows for the table of sections. */
#define MUCKLE_KEY_SERVICE_SECTION                                                       \
    "key_service", MUCKLE_INI_UNNAMED, 0, 1,                                             \
        MUCKLE_INI_RECORD(struct muckle_key_service_settings, muckle_key_service_table), \
        .defaults = &muckle_key_service_defaults
#define MUCKLE_SAE_SECTION \
    "sae", MUCKLE_INI_NAMED, 0, MUCKLE_SERVED_SAES_MAX, MUCKLE_INI_RECORD(struct muckle_sae_settings, muckle_sae_table)

/* Checks IDs and references, and fills in the defaults that follow from other settings. The peers must be complete. */
MUCKLE_MUST_USE muckle_result muckle_key_service_complete(struct muckle_settings *s, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_check_served_id(const char *id, muckle_error *err);
/* By its exact ID; NULL if there is none. */
const struct muckle_sae_settings *muckle_find_sae(const struct muckle_settings *s, const char *id);
/* For an ID that a user typed: the error suggests the nearest. */
MUCKLE_MUST_USE muckle_result muckle_need_sae(const struct muckle_settings *s, const char *id,
                                              const struct muckle_sae_settings **sae, muckle_error *err);
bool muckle_sae_allows(const struct muckle_sae_settings *sae, const char *far_id);
/* One line on an SAE of this node. */
void muckle_describe_sae(FILE *out, const struct muckle_settings *s, const struct muckle_sae_settings *sae);

#endif

#include "config/digest.h"

/* FNV-1a. */
static void add(uint64_t *digest, struct muckle_bytes bytes)
{
    for (size_t i = 0; i < bytes.len; i++)
        *digest = (*digest ^ bytes.data[i]) * UINT64_C(0x100000001b3);
}

uint64_t muckle_settings_digest(const struct muckle_settings *settings)
{
    uint64_t digest = UINT64_C(0xcbf29ce484222325);

    for (size_t i = 0; i < settings->ini.file_count; i++)
        add(&digest, settings->ini.files[i].content);
    for (size_t i = 0; i < settings->peer_count; i++) {
        const struct muckle_peer_settings *peer = &settings->peers[i];
        add(&digest, muckle_text(peer->head.name));
        /* It may come from a card. */
        if (peer->wireguard_peer_key != NULL)
            add(&digest, muckle_text(peer->wireguard_peer_key));
    }
    return digest;
}

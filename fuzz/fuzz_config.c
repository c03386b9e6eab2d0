/* A node's configuration, and the PSK file. Neither parser opens a file that the input names. */
#include <stdlib.h>

#include "config/psk_file.h"
#include "config/settings.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_promises(const struct muckle_settings *s)
{
    for (size_t i = 0; i < s->peer_count; i++) {
        const struct muckle_peer_settings *peer = &s->peers[i];
        if (muckle_settings_peer(s, peer->head.name) != peer || peer->max_key_age <= peer->rekey ||
            (peer->network_count == 0 && peer->qkd != MUCKLE_OFF) ||
            (peer->key_command.count > 0 && peer->key_command.items[peer->key_command.count] != NULL))
            abort();
    }
    for (size_t i = 0; i < s->service_count; i++)
        if (!muckle_service_allows(&s->services[i], s->services[i].allow.items[0]))
            abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    MUCKLE_SETTINGS *settings = NULL;
    MUCKLE_BUFFER psk = { 0 };
    muckle_error err = { 0 };
    char *text = strndup((const char *)data, size);

    if (muckle_settings_parse(&settings, "/nonexistent/muckle.conf", muckle_bytes_at(data, size), &err) == MUCKLE_OK)
        check_promises(settings);
    else if (strncmp(err.text, "/nonexistent/muckle.conf", strlen("/nonexistent/muckle.conf")) != 0)
        abort();
    if (text != NULL && muckle_psk_parse(&psk, text, &err) == MUCKLE_OK &&
        (psk.len < MUCKLE_PSK_MIN || psk.len > MUCKLE_PSK_MAX))
        abort();
    free(text);
    return 0;
}

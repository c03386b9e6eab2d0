#include "engine/channel/report.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/text.h"

const struct muckle_key_source muckle_key_sources[MUCKLE_KEY_SOURCE_COUNT] = {
    { MUCKLE_SOURCE_CLASSICAL, "classical" },
    { MUCKLE_SOURCE_POST_QUANTUM, "post-quantum" },
    { MUCKLE_SOURCE_QKD, "qkd" },
    { MUCKLE_SOURCE_STATE, "state" },
    { MUCKLE_SOURCE_PSK, "psk" },
    { MUCKLE_SOURCE_RESUMPTION, "resumption" },
};

const char *muckle_peer_kind(const struct muckle_peer_settings *peer)
{
    for (size_t i = 0; peer != NULL && i < peer->network_count; i++)
        if (strcmp(peer->networks[i].kme->kind, MUCKLE_KIND_QKD) == 0)
            return MUCKLE_KIND_QKD;
    return peer != NULL && peer->network_count > 0 ? peer->networks[0].kme->kind : MUCKLE_KIND_QKD;
}

const char *muckle_stage_kind(const muckle_stage *stage, const struct muckle_peer_settings *peer)
{
    const char *kind = NULL;

    for (size_t i = 0; stage != NULL && peer != NULL && i < stage->qkd_key_count; i++) {
        int at = muckle_peer_network(peer, stage->qkd_keys[i].network);
        if (at >= 0 && (kind == NULL || strcmp(peer->networks[at].kme->kind, MUCKLE_KIND_QKD) == 0))
            kind = peer->networks[at].kme->kind;
    }
    return kind != NULL ? kind : muckle_peer_kind(peer);
}

const char *muckle_key_source_name(size_t row, const char *kind)
{
    return muckle_key_sources[row].bit == MUCKLE_SOURCE_QKD ? kind : muckle_key_sources[row].name;
}

struct muckle_stage_text muckle_stage_text(const muckle_stage *stage, const struct muckle_peer_settings *peer)
{
    struct muckle_stage_text out;
    char id[2 * MUCKLE_STAGE_ID_LEN + 1], sources[64 + MUCKLE_KIND_MAX] = "", note[64] = "";
    char networks[MUCKLE_QKD_NETWORKS_MAX * (MUCKLE_NAME_MAX + 2)] = "";
    uint64_t bytes = 0;

    muckle_hex(id, MUCKLE_ARRAY(stage->id));
    for (size_t i = 0; i < MUCKLE_KEY_SOURCE_COUNT; i++)
        if (stage->sources & muckle_key_sources[i].bit)
            muckle_list_add(sources, sizeof sources, muckle_key_source_name(i, muckle_stage_kind(stage, peer)));
    for (size_t i = 0; i < stage->message_count; i++)
        bytes += stage->messages[i].bytes;
    for (size_t i = 0; i < stage->qkd_key_count; i++)
        muckle_list_add(networks, sizeof networks, stage->qkd_keys[i].network);
    if (stage->qkd_time == 0)
        snprintf(note, sizeof note, "; WITHOUT QKD");
    else if (!(stage->sources & MUCKLE_SOURCE_QKD))
        snprintf(note, sizeof note, "; its QKD key is %" PRId64 " s old", stage->time - stage->qkd_time);
    snprintf(out.text, sizeof out.text,
             "stage %" PRIu64 " accepted: id %s, mode %s, %s, %" PRIu64 " bytes; from %s%s%s%s", stage->number, id,
             stage->mode, stage->kem, bytes, sources, networks[0] != '\0' ? "; QKD from " : "", networks, note);
    return out;
}

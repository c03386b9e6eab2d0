#include "engine/channel/hub.h"

#define PEERS_A_PLACE 64 /* so that all are back within about a minute even if a first stage takes a second */
#define GOLDEN_RATIO UINT32_C(0x9e3779b9)

size_t muckle_hub_window(size_t peers)
{
    return peers / PEERS_A_PLACE > MUCKLE_HUB_PEERS ? peers / PEERS_A_PLACE : MUCKLE_HUB_PEERS;
}

unsigned muckle_jitter_for(uint32_t turn)
{
    return (unsigned)((uint64_t)(uint32_t)(turn * (uint64_t)GOLDEN_RATIO) * MUCKLE_JITTER_UNIT >> 32);
}

/* The odd part goes first. That way the rekeys are even from one interval after the rush on. */
unsigned muckle_jitter_take(unsigned *jitter)
{
    unsigned part = *jitter > MUCKLE_JITTER_UNIT / 2 ? *jitter - MUCKLE_JITTER_UNIT / 2 : *jitter;

    *jitter -= part;
    return part;
}

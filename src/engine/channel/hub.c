#include "engine/channel/hub.h"

#define PEERS_A_PLACE 64 /* so that all are back within about a minute even if a first stage takes a second */
#define DOUBT_A_FAILURE 4
#define DOUBT_FADES_MS 250
#define LIMIT_MIN 32  /* with fewer places, a few silent strangers could fill them all and never count as a flood */
#define WINDOWS_MAX 4 /* further callers wait as well in the kernel, and take no memory there */
#define GOLDEN_RATIO UINT32_C(0x9e3779b9)

size_t muckle_hub_window(size_t peers)
{
    return peers / PEERS_A_PLACE > MUCKLE_HUB_PEERS ? peers / PEERS_A_PLACE : MUCKLE_HUB_PEERS;
}

/* Half of the limit is for the connections that are under way when we stop answering. */
enum muckle_intake muckle_hub_intake(size_t places, size_t window, size_t limit)
{
    if (limit < LIMIT_MIN)
        limit = LIMIT_MIN;
    if (places >= limit || places >= WINDOWS_MAX * window)
        return MUCKLE_INTAKE_NONE;
    return places >= window || places >= limit / 2 ? MUCKLE_INTAKE_ANSWERED : MUCKLE_INTAKE_ALL;
}

static void ease(struct muckle_patience *patience, uint64_t by)
{
    patience->doubt -= by < patience->doubt ? by : patience->doubt;
}

void muckle_patience_note(struct muckle_patience *patience, size_t window, bool was_peer)
{
    if (was_peer)
        ease(patience, 1);
    else if (patience->doubt < 3 * window)
        patience->doubt += DOUBT_A_FAILURE;
}

bool muckle_patience_lasts(struct muckle_patience *patience, size_t window, uint64_t now)
{
    ease(patience, now / DOUBT_FADES_MS - patience->time / DOUBT_FADES_MS);
    patience->time = now;
    return patience->doubt < 2 * window;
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

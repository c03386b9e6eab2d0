#include "engine/link/twin.h"

#include <stdio.h>
#include <string.h>

#include "io/acceptor.h"

#define MARGIN_MS 10000

/* A twin that is turned away doubles its wait each time, up to `rekey`, give or take a quarter. */
static uint64_t longest_gap(uint64_t rekey)
{
    return rekey + rekey / 4 + MARGIN_MS;
}

bool muckle_twin_note_connection(struct muckle_twin *twin, const struct sockaddr_storage *from, uint64_t now,
                                 uint64_t rekey)
{
    twin->suspected = twin->connected_at != 0 && now - twin->connected_at < longest_gap(rekey);
    twin->gap = now - twin->connected_at;
    twin->connected_at = now;
    snprintf(twin->newcomer, sizeof twin->newcomer, "%.53s", muckle_sockaddr_text(from).text);
    return twin->suspected;
}

bool muckle_twin_note_answer(struct muckle_twin *twin, const struct sockaddr_storage *from, uint64_t now,
                             uint64_t rekey)
{
    uint64_t next_gap = 4 * twin->gap + MARGIN_MS;

    if (!twin->suspected)
        return false;
    twin->suspected = false;
    twin->known_until = now + (next_gap < longest_gap(rekey) ? next_gap : longest_gap(rekey));
    snprintf(twin->addresses[0], sizeof twin->addresses[0], "%.53s", muckle_sockaddr_text(from).text);
    memcpy(twin->addresses[1], twin->newcomer, sizeof twin->newcomer);
    return true;
}

muckle_result muckle_twin_check(const struct muckle_twin *twin, const char *name, uint64_t now, muckle_error *err)
{
    if (now >= twin->known_until)
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_SUPERSEDED,
                       "duplicate node: two machines run as '%s', at %s and at %s; stop one, or give it a name and "
                       "keys of its own",
                       name, twin->addresses[0], twin->addresses[1]);
}

/* The simulator's file, and a key relayed across whatever network it describes. */
#include "kme/network.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    MUCKLE_DEFER(muckle_kme_config_free) struct muckle_kme_config config = { 0 };
    MUCKLE_DEFER(muckle_kme_network_free) struct muckle_kme_network network = { 0 };
    uint8_t at_start[MUCKLE_QKD_KEY_LEN], at_end[sizeof at_start];
    muckle_error err;

    if (len == 0 || muckle_kme_config_read(&config, "kme.conf", muckle_bytes_at(data, len), &err) != MUCKLE_OK ||
        muckle_kme_network_configure(&network, &config, &err) != MUCKLE_OK)
        return 0;
    struct muckle_kme_route route = { .to = network.config.node_count - 1 };
    muckle_kme_network_advance(&network, MUCKLE_SECOND);
    if (muckle_kme_find_route(&network, &route, 8 * sizeof at_start, &err) == MUCKLE_OK)
        muckle_kme_relay(&network, &route, at_start, at_end, sizeof at_start);
    return 0;
}

#include "sources/source.h"

const char *const muckle_source_names[] = { [MUCKLE_SOURCE_ETSI014] = "etsi014", [MUCKLE_SOURCE_SKIP] = "skip", NULL };

const struct muckle_qkd_protocol *const muckle_sources[] = {
    [MUCKLE_SOURCE_ETSI014] = &muckle_etsi014,
    [MUCKLE_SOURCE_SKIP] = &muckle_skip,
};

void muckle_source_key_wipe(struct muckle_source_key *key)
{
    muckle_wipe(key, sizeof *key);
}

struct muckle_qkd_query muckle_source_key_query(struct muckle_source_key *key, const char *peer)
{
    return (struct muckle_qkd_query){ .call = key->id[0] == '\0' ? MUCKLE_QKD_ENC_KEYS : MUCKLE_QKD_DEC_KEYS,
                                      .peer = peer,
                                      .number = 1,
                                      .key_len = sizeof key->bytes,
                                      .ids = &key->id,
                                      .keys = key->bytes };
}

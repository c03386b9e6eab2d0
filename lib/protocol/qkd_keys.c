/* Asks the application for each network's key in turn, and keeps the policy on going without one. */
#include "crypto/library.h"
#include "protocol/handshake.h"

static bool is_optional(const struct muckle_handshake *hs)
{
    return (hs->flags & MUCKLE_M1_QKD_OPTIONAL) && hs->peer->qkd != MUCKLE_REQUIRED;
}

/* With one network, its name is the operator's own affair: it is neither sent nor remembered. */
static bool has_several(const struct muckle_qkd_keys *keys)
{
    return keys->peer->network_count > 1;
}

static unsigned bit_of(const struct muckle_qkd_keys *keys, const muckle_qkd_network *network)
{
    return 1U << (network - keys->peer->networks);
}

/* Puts the network's name before the cause of a failure, and into its alert. */
static muckle_result blame(struct muckle_handshake *hs, struct muckle_bytes network, muckle_result result)
{
    if (result == MUCKLE_OK || !(has_several(&hs->qkd) || hs->qkd.mixes) || network.len == 0)
        return result;
    muckle_lower(hs->qkd.blamed, network);
    return muckle_fail_in(hs->err, result, "QKD network '%s'", hs->qkd.blamed);
}

static void hold_settings(struct muckle_handshake *hs)
{
    muckle_config_hold(hs->peer->config);
    hs->qkd.peer = hs->peer;
}

void muckle_qkd_keys_free(struct muckle_qkd_keys *keys)
{
    if (keys->peer != NULL)
        muckle_config_free(keys->peer->config);
    keys->peer = NULL;
}

const muckle_qkd_network *muckle_qkd_keys_wanted(const struct muckle_handshake *hs, size_t ahead, const char **id)
{
    const struct muckle_qkd_keys *keys = &hs->qkd;

    *id = NULL;
    if (hs->role == MUCKLE_INITIATOR)
        return ahead < keys->peer->network_count - keys->due ? &keys->peer->networks[keys->due + ahead] : NULL;
    for (size_t i = keys->due; i < keys->count; i++) {
        if (keys->named[i].network != NULL && ahead-- == 0) {
            *id = keys->named[i].id;
            return keys->named[i].network;
        }
    }
    return NULL;
}

static void ask_from(struct muckle_handshake *hs, size_t due)
{
    struct muckle_qkd_keys *keys = &hs->qkd;
    bool initiator = hs->role == MUCKLE_INITIATOR;

    while (!initiator && due < keys->count && keys->named[due].network == NULL)
        due++;
    keys->due = due;
    hs->need = due < (initiator ? keys->peer->network_count : keys->count) ? MUCKLE_NEED_QKD_KEY : MUCKLE_NEED_WORK;
    /* The responder may have fetched the key for the first try and lost it, which must not take QKD out of a stage. */
    if (hs->need == MUCKLE_NEED_WORK && keys->second_try)
        hs->flags &= ~(unsigned)MUCKLE_M1_QKD_OPTIONAL;
}

void muckle_qkd_keys_draw(struct muckle_handshake *hs)
{
    hold_settings(hs);
    ask_from(hs, 0);
}

/* What the state remembers of a key's ID. */
static muckle_result fingerprint(uint8_t out[MUCKLE_UUID_LEN], const char *network, const char *id)
{
    MUCKLE_BUFFER named = { 0 };
    struct muckle_hash hash;
    bool is_uuid = muckle_parse_uuid(out, muckle_text(id));

    if (is_uuid && network[0] == '\0')
        return MUCKLE_OK;
    muckle_put_sized(&named, muckle_text(network), 1);
    muckle_put_int(&named, is_uuid, 1);
    muckle_put(&named, is_uuid ? muckle_bytes_at(out, MUCKLE_UUID_LEN) : muckle_text(id));
    MUCKLE_TRY(muckle_buffer_result(&named));
    MUCKLE_TRY(muckle_digest(&hash, muckle_buffer_bytes(&named)));
    memcpy(out, hash.bytes, MUCKLE_UUID_LEN);
    return MUCKLE_OK;
}

static muckle_result check_unused_in(struct muckle_handshake *hs, const char *network, const char *id)
{
    uint8_t print[MUCKLE_UUID_LEN];

    MUCKLE_TRY(fingerprint(print, network, id));
    if (muckle_state_has_used(hs->claim.state, print))
        return muckle_fail(hs->err, MUCKLE_ERR_QKD_REUSED,
                           "QKD key %s was used before: this is a replay, or the KME hands out keys twice", id);
    return MUCKLE_OK;
}

/* The first network is taken for the one that the peer had alone, before it had several. */
static muckle_result check_unused(struct muckle_handshake *hs, const muckle_qkd_network *network, const char *id)
{
    if (has_several(&hs->qkd))
        MUCKLE_TRY(check_unused_in(hs, network->name, id));
    return network == hs->qkd.peer->networks ? check_unused_in(hs, "", id) : MUCKLE_OK;
}

static const muckle_qkd_network *find_network(const muckle_peer *peer, struct muckle_bytes name)
{
    for (size_t i = 0; i < peer->network_count; i++)
        if (muckle_same_name(name, peer->networks[i].name))
            return &peer->networks[i];
    return NULL;
}

/* Gives a bit for each of our networks in which m1 names a key. Names count only where both ends have them. */
static unsigned match_networks(struct muckle_qkd_keys *keys)
{
    unsigned matched = 0;

    for (size_t i = 0; i < keys->count && keys->mixes; i++)
        if ((keys->named[i].network = find_network(keys->peer, keys->named[i].name)) != NULL)
            matched |= bit_of(keys, keys->named[i].network);
    if (matched != 0 || (keys->mixes && has_several(keys)))
        return matched;
    keys->named[0].network = keys->peer->networks;
    return 1;
}

static muckle_result check_networks(struct muckle_handshake *hs, unsigned matched)
{
    const muckle_peer *peer = hs->peer;

    for (size_t i = 0; i < peer->network_count && peer->qkd == MUCKLE_REQUIRED; i++)
        if (!(matched & 1U << i))
            return blame(hs, muckle_text(peer->networks[i].name),
                         muckle_fail(hs->err, MUCKLE_ERR_QKD_POLICY,
                                     "it is required, but '%s' offers no key from it; check its KME, and that both "
                                     "ends mix the same networks under the same names",
                                     peer->name));
    for (size_t i = 0; i < hs->qkd.count && !(hs->flags & MUCKLE_M1_QKD_OPTIONAL); i++)
        if (hs->qkd.named[i].network == NULL)
            return blame(hs, hs->qkd.named[i].name,
                         muckle_fail(hs->err, MUCKLE_ERR_QKD_POLICY,
                                     "'%s' requires it, but it is not set here; make both ends mix the same networks "
                                     "under the same names",
                                     peer->name));
    return MUCKLE_OK;
}

muckle_result muckle_qkd_keys_fetch(struct muckle_handshake *hs)
{
    struct muckle_qkd_keys *keys = &hs->qkd;

    hold_settings(hs);
    MUCKLE_TRY(check_networks(hs, match_networks(keys)));
    for (const struct muckle_named_key *key = keys->named; key < keys->named + keys->count; key++)
        if (key->network != NULL)
            MUCKLE_TRY(blame(hs, key->name, check_unused(hs, key->network, key->id)));
    ask_from(hs, 0);
    return MUCKLE_OK;
}

static muckle_result check_secret(struct muckle_handshake *hs, size_t index, struct muckle_bytes key)
{
    if (muckle_all_zero(key))
        return muckle_fail(hs->err, MUCKLE_ERR_QKD,
                           "the QKD key for '%s' is all zeros, so it is not secret; check the KME", hs->peer->name);
    for (size_t i = 0; i < index; i++)
        if (muckle_equal(key, muckle_key_bytes(muckle_schedule_k_q(&hs->schedule, i))))
            return muckle_fail(hs->err, MUCKLE_ERR_QKD_REUSED,
                               "its key for '%s' equals that of network '%s', so the two are not independent; check "
                               "both KMEs",
                               hs->peer->name, hs->qkd.named[i].network->name);
    return MUCKLE_OK;
}

static muckle_result take_key(struct muckle_handshake *hs, size_t index, struct muckle_bytes key)
{
    struct muckle_key *k_q = muckle_schedule_k_q(&hs->schedule, index);

    MUCKLE_TRY(check_secret(hs, index, key));
    muckle_copy(k_q->bytes, key);
    k_q->len = key.len;
    return MUCKLE_OK;
}

static muckle_result take_drawn(struct muckle_handshake *hs, const muckle_qkd_network *network, const char *id,
                                struct muckle_bytes key)
{
    struct muckle_qkd_keys *keys = &hs->qkd;

    if (!muckle_is_key_id(muckle_text(id)))
        return muckle_fail(hs->err, MUCKLE_ERR_QKD, "the QKD key's ID is not 1 to %d visible ASCII characters",
                           MUCKLE_QKD_ID_MAX);
    MUCKLE_TRY(take_key(hs, keys->count, key));
    MUCKLE_TRY(check_unused(hs, network, id));
    keys->named[keys->count].network = network;
    muckle_copy(keys->named[keys->count++].id, muckle_text(id));
    keys->mixes = has_several(keys);
    return MUCKLE_OK;
}

static muckle_result take_fetched(struct muckle_handshake *hs, struct muckle_bytes key)
{
    MUCKLE_TRY(take_key(hs, hs->qkd.due, key));
    return muckle_binder_check(hs, hs->qkd.due);
}

/* The name by which the peer knows the network that is due. */
static struct muckle_bytes name_due(const struct muckle_handshake *hs)
{
    const struct muckle_qkd_keys *keys = &hs->qkd;

    if (hs->role == MUCKLE_INITIATOR)
        return muckle_text(keys->peer->networks[keys->due].name);
    return keys->mixes ? keys->named[keys->due].name : muckle_text(keys->named[keys->due].network->name);
}

muckle_result muckle_qkd_keys_give(struct muckle_handshake *hs, const char *id, struct muckle_bytes key)
{
    struct muckle_qkd_keys *keys = &hs->qkd;
    muckle_result result = hs->role == MUCKLE_INITIATOR ? take_drawn(hs, &keys->peer->networks[keys->due], id, key)
                                                        : take_fetched(hs, key);

    if (result != MUCKLE_OK) {
        keys->spent |= 1U << keys->due;
        return blame(hs, name_due(hs), result);
    }
    ask_from(hs, keys->due + 1);
    return MUCKLE_OK;
}

muckle_result muckle_qkd_keys_lack(struct muckle_handshake *hs, const char *network, const char *why)
{
    if (!is_optional(hs))
        return blame(hs, network != NULL ? muckle_text(network) : name_due(hs),
                     muckle_fail(hs->err, MUCKLE_ERR_QKD, "no QKD key for '%s': %s", hs->peer->name, why));
    ask_from(hs, hs->qkd.due + 1);
    return MUCKLE_OK;
}

muckle_result muckle_qkd_keys_follow_m2(struct muckle_handshake *hs, unsigned used)
{
    for (size_t i = 0; i < hs->qkd.count; i++) {
        if (used & 1U << i)
            continue;
        if (!(hs->flags & MUCKLE_M1_QKD_OPTIONAL))
            return blame(hs, muckle_text(hs->qkd.named[i].network->name),
                         muckle_fail(hs->err, MUCKLE_ERR_QKD_POLICY, "QKD is required, but '%s' answered without it%s",
                                     hs->peer->name, i > 0 ? "; its release may be too old to mix networks" : ""));
        muckle_key_wipe(muckle_schedule_k_q(&hs->schedule, i));
    }
    return MUCKLE_OK;
}

/*
 * A responder that was busy or too slow has not judged the keys. One that names a network has judged that key alone,
 * but a second try would insist on all of them, which only `required` may.
 */
void muckle_qkd_keys_refused(struct muckle_handshake *hs, muckle_result code, struct muckle_bytes network)
{
    struct muckle_qkd_keys *keys = &hs->qkd;
    const muckle_qkd_network *named = keys->mixes ? find_network(keys->peer, network) : NULL;

    if (code != MUCKLE_ERR_BUSY && code != MUCKLE_ERR_TIMEOUT)
        keys->spent |= named != NULL && keys->peer->qkd == MUCKLE_REQUIRED ? bit_of(keys, named) : MUCKLE_ALL_NETWORKS;
}

unsigned muckle_qkd_keys_used(const struct muckle_handshake *hs)
{
    unsigned used = hs->schedule.k_q.len > 0;

    for (size_t i = 1; i < hs->qkd.count; i++)
        used |= hs->schedule.further_k_q[i - 1].len > 0 ? 1U << i : 0;
    return used;
}

muckle_result muckle_qkd_keys_record(const struct muckle_handshake *hs, struct muckle_key_ids *ids,
                                     struct muckle_network_set *networks)
{
    const struct muckle_qkd_keys *keys = &hs->qkd;
    unsigned used = muckle_qkd_keys_used(hs);

    for (size_t i = 0; i < keys->count; i++) {
        const struct muckle_named_key *key = &keys->named[i];
        if (!(used & 1U << i))
            continue;
        MUCKLE_TRY(fingerprint(ids->items[ids->count++], has_several(keys) ? key->network->name : "", key->id));
        if (has_several(keys))
            networks->tags[ids->count - 1] = keys->peer->network_set.tags[key->network - keys->peer->networks];
    }
    return MUCKLE_OK;
}

muckle_stage_key *muckle_qkd_keys_report(const struct muckle_handshake *hs, size_t *count)
{
    const struct muckle_named_key *used[MUCKLE_QKD_NETWORKS_MAX];
    size_t size = 0;

    *count = 0;
    for (size_t i = 0; i < hs->qkd.count; i++) {
        if (muckle_qkd_keys_used(hs) & 1U << i) {
            used[(*count)++] = &hs->qkd.named[i];
            size += sizeof(muckle_stage_key) + strlen(hs->qkd.named[i].network->name) + strlen(hs->qkd.named[i].id) + 2;
        }
    }
    muckle_stage_key *report = *count > 0 ? muckle_alloc(size) : NULL;
    char *text = report != NULL ? (char *)(report + *count) : NULL;
    for (size_t i = 0; report != NULL && i < *count; i++) {
        report[i].network = muckle_pack_text(&text, used[i]->network->name);
        report[i].id = muckle_pack_text(&text, used[i]->id);
    }
    return report;
}

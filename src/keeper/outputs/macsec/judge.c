#include "keeper/outputs/macsec/judge.h"

muckle_result muckle_macsec_judge(const struct muckle_macsec_device *device, const char *name, muckle_error *err)
{
    const struct {
        bool holds;
        const char *fault, *repair;
    } rules[] = {
        { device->protects, "sends frames in the clear", "protect on" },
        { device->encrypts, "does not encrypt", "encrypt on" },
        { device->validation == MACSEC_VALIDATE_STRICT, "accepts frames without protection", "validate strict" },
        { device->sends_sci, "leaves out the SCI, by which the peer finds the key", "send_sci on" },
    };

    if (device->suite != MACSEC_CIPHER_ID_GCM_AES_256 && device->suite != MACSEC_CIPHER_ID_GCM_AES_XPN_256)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "%s is unfit: it cannot use a 256-bit key; make it again with 'ip link add ... type "
                           "macsec cipher gcm-aes-256 encrypt on', or with gcm-aes-xpn-256",
                           name);
    if (device->icv_len != MACSEC_STD_ICV_LEN)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "%s is unfit: it shortens each frame's authentication tag; make it again without 'icvlen'",
                           name);
    for (size_t i = 0; i < MUCKLE_COUNT(rules); i++)
        if (!rules[i].holds)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s is unfit: it %s; run: ip link set %s type macsec %s", name,
                               rules[i].fault, name, rules[i].repair);
    return MUCKLE_OK;
}

bool muckle_macsec_is_empty(const struct muckle_macsec_device *device)
{
    for (size_t number = 0; number < MUCKLE_MACSEC_NUMBERS; number++)
        if (device->associations[MUCKLE_MACSEC_OUT][number].present)
            return false;
    return device->channel_count == 0;
}

static const char *compare(const struct muckle_macsec_association *now, const struct muckle_macsec_association *left)
{
    if (!now->present)
        return left->present ? "a key of ours was removed" : NULL;
    if (!left->present || memcmp(now->key_id, left->key_id, sizeof now->key_id) != 0)
        return "the interface has a key that is not ours";
    if (!now->active)
        return "a key of ours was switched off, or has run out of packet numbers";
    return now->next_packet < left->next_packet ? "a key's packet number was set back" : NULL;
}

const char *muckle_macsec_difference(const struct muckle_macsec_device *now, const struct muckle_macsec_device *left)
{
    const char *found = NULL;

    if (muckle_macsec_is_empty(left))
        return muckle_macsec_is_empty(now) ? NULL : "the interface has a key or a channel that is not ours";
    if (now->index != left->index)
        return "the interface was deleted and made again";
    if (memcmp(now->sci, left->sci, sizeof now->sci) != 0)
        return "the interface has another SCI";
    if (now->channel_count != left->channel_count || now->channel_active != left->channel_active ||
        (now->channel_count > 0 && memcmp(now->peer_sci, left->peer_sci, sizeof now->peer_sci) != 0))
        return "the receiving channels were changed";
    if (now->sending != left->sending)
        return "the interface was set to send under another association";
    if (!now->checks_replay)
        return "replay protection was switched off";
    for (size_t way = 0; way < MUCKLE_MACSEC_WAYS; way++)
        for (size_t number = 0; number < MUCKLE_MACSEC_NUMBERS && found == NULL; number++)
            found = compare(&now->associations[way][number], &left->associations[way][number]);
    return found;
}

bool muckle_macsec_is_worn(const struct muckle_macsec_device *device)
{
    unsigned bits = device->suite == MACSEC_CIPHER_ID_GCM_AES_XPN_256 ? 64 : 32;

    return device->associations[MUCKLE_MACSEC_OUT][device->sending].next_packet >> (bits - 1) != 0;
}

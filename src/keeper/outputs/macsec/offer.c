#include "keeper/outputs/macsec/offer.h"

#include <errno.h>
#include <sys/random.h>

#include "crypto/hash.h"

_Static_assert(sizeof(struct muckle_macsec_offer) == 33, "an offer must have no padding");
_Static_assert(MUCKLE_MACSEC_KEY_LEN + MACSEC_SALT_LEN <= MUCKLE_HASH_LEN, "one F must give the key and the salt");

muckle_result muckle_macsec_offer_make(struct muckle_macsec_offer *offer, const struct muckle_macsec_device *device,
                                       muckle_error *err)
{
    memcpy(offer->sci, device->sci, sizeof offer->sci);
    muckle_store_int(offer->suite, device->suite, sizeof offer->suite);
    offer->number = (uint8_t)((device->sending + 1) % MUCKLE_MACSEC_NUMBERS);
    if (getentropy(offer->nonce, sizeof offer->nonce) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot get random bytes: %s", strerror(errno));
    return MUCKLE_OK;
}

muckle_result muckle_macsec_offer_read(struct muckle_macsec_offer *theirs, struct muckle_bytes bytes,
                                       const struct muckle_macsec_offer *ours, muckle_error *err)
{
    if (bytes.len == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "the peer offers no MACsec interface; set 'macsec_interface' there, or see its log");
    if (bytes.len >= sizeof *theirs)
        memcpy(theirs, bytes.data, sizeof *theirs);
    if (bytes.len < sizeof *theirs || theirs->number >= MUCKLE_MACSEC_NUMBERS)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "the peer's offer is malformed");
    if (memcmp(theirs->suite, ours->suite, sizeof ours->suite) != 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "the two interfaces have different cipher suites; make both with the same 'cipher'");
    if (memcmp(theirs->sci, ours->sci, sizeof ours->sci) == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "the two interfaces have the same SCI; make one of them again with another MAC address");
    return MUCKLE_OK;
}

muckle_result muckle_macsec_derive(struct muckle_macsec_key *key, struct muckle_bytes exported,
                                   const struct muckle_macsec_offer *sender, const struct muckle_macsec_offer *receiver)
{
    const struct muckle_macsec_offer both[] = { *sender, *receiver };
    MUCKLE_WIPED struct muckle_key x = { 0 };
    MUCKLE_PRF prf = { 0 };

    MUCKLE_TRY(muckle_f(&prf, &x, exported, "macsec key", MUCKLE_ARRAY(both)));
    memcpy(key->bytes, x.bytes, sizeof key->bytes);
    memcpy(key->salt, x.bytes + sizeof key->bytes, sizeof key->salt);
    key->number = sender->number;
    return MUCKLE_OK;
}

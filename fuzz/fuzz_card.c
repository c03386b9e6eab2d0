/* Cards, as mail brings them, and as a stranger makes them who knows how to take a fingerprint. */
#include <stdlib.h>

#include "base/text.h"
#include "config/card.h"
#include "crypto/hash.h"
#include "util/unmail.h"

#define IN_2030 1900000000

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_promises(struct muckle_card card)
{
    MUCKLE_DEFER(muckle_arena_free) struct muckle_arena arena = { 0 };
    MUCKLE_BUFFER text = { 0 };
    struct muckle_fingerprint before = card.fingerprint;
    struct muckle_cards again;

    if (!muckle_is_name(muckle_text(card.name), MUCKLE_NAME_MAX) || card.addresses.count > MUCKLE_PEER_ADDRESSES_MAX ||
        (card.sae_id != NULL && strpbrk(card.sae_id, "\r\n\033") != NULL) ||
        muckle_card_write(&text, &card, NULL) != MUCKLE_OK ||
        muckle_cards_parse(&again, &arena, muckle_buffer_bytes(&text), NULL) != MUCKLE_OK || again.count != 1 ||
        strcmp(again.items->fingerprint.text, before.text) != 0 || !muckle_same_text(again.items->sae_id, card.sae_id))
        abort();
    /* The seeds hold no certificate but bob's. */
    if (muckle_card_verify(&card, IN_2030, NULL) == MUCKLE_OK && strcmp(card.name, "bob") != 0)
        abort();
}

static void read_cards(struct muckle_bytes text)
{
    MUCKLE_DEFER(muckle_arena_free) struct muckle_arena arena = { 0 };
    struct muckle_cards cards;
    muckle_error err;

    if (muckle_cards_parse(&cards, &arena, text, &err) != MUCKLE_OK)
        return;
    if (!muckle_is_card(text) || cards.count == 0 || cards.count > MUCKLE_CARDS_MAX)
        abort();
    for (size_t i = 0; i < cards.count; i++)
        check_promises(cards.items[i]);
}

static void seal(struct muckle_buffer *card, struct muckle_bytes fields)
{
    MUCKLE_BUFFER bare = { 0 };
    struct muckle_hash hash;
    char group[5];

    muckle_unmail(&bare, fields);
    if (muckle_digest(&hash, muckle_buffer_bytes(&bare)) != MUCKLE_OK)
        abort();
    muckle_put(card, muckle_text("BEGIN MUCKLE CARD-----"));
    muckle_put(card, muckle_buffer_bytes(&bare));
    for (size_t at = 0; at < MUCKLE_FINGERPRINT_LEN; at += 2) {
        muckle_hex(group, muckle_bytes_at(hash.bytes + at, 2));
        muckle_put(card, muckle_text(at == 0 ? "fingerprint:" : "-"));
        muckle_put(card, muckle_text(group));
    }
    muckle_put(card, muckle_text(";END MUCKLE CARD-----"));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    MUCKLE_BUFFER sealed = { 0 };

    read_cards(muckle_bytes_at(data, size));
    seal(&sealed, muckle_bytes_at(data, size));
    read_cards(muckle_buffer_bytes(&sealed));
    return 0;
}

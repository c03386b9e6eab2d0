#include "support/support.h"

#include <stdio.h>

#include "base/text.h"
#include "config/card.h"
#include "crypto/hash.h"
#include "util/unmail.h"

#define ARENA MUCKLE_DEFER(muckle_arena_free) struct muckle_arena
#define WG_KEY "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE="
#define IN_2030 1900000000

static struct muckle_card stored_card(struct muckle_arena *arena, const char *name)
{
    struct muckle_cards cards;

    assert_ok(muckle_cards_read(&cards, arena, source_path(name), NULL));
    assert_int_equal(cards.count, 1);
    return cards.items[0];
}

static muckle_result parse(struct muckle_bytes text, muckle_error *err)
{
    ARENA arena = { 0 };
    struct muckle_cards cards;

    return muckle_cards_parse(&cards, &arena, text, err);
}

static void stored_card_opens_whole(void **state)
{
    ARENA arena = { 0 };
    MUCKLE_BUFFER file = load_file(source_path("tests/stored/v1/card/bob.card")), again = { 0 };
    struct muckle_card card = stored_card(&arena, "tests/stored/v1/card/bob.card");

    (void)state;
    assert_string_equal(card.name, "bob");
    assert_int_equal(card.addresses.count, 2);
    assert_string_equal(muckle_address_text(&card.addresses.items[1]).text, "[2001:db8::2]:7401");
    assert_string_equal(card.sae_id, "SAE B; =#1");
    assert_string_equal(card.wireguard_key, WG_KEY);
    assert_ok(muckle_card_verify(&card, IN_2030, NULL));
    assert_int_equal(muckle_card_verify(&card, INT64_C(2) * IN_2030, NULL), MUCKLE_ERR_EXPIRED);
    assert_ok(muckle_card_write(&again, &card, NULL));
    assert_int_equal(again.len, file.len);
    assert_memory_equal(again.data, file.data, file.len);
}

static void certificate_must_be_the_named_nodes_under_the_cards_root(void **state)
{
    ARENA arena = { 0 };
    struct muckle_card bob = stored_card(&arena, "tests/stored/v1/card/bob.card"), renamed = bob, rooted = bob;

    (void)state;
    renamed.name = "carol";
    assert_int_equal(muckle_card_verify(&renamed, IN_2030, NULL), MUCKLE_ERR_WRONG_PEER);
    MUCKLE_BUFFER other_root = load_file(source_path("tests/stored/v1/pki/root/cert.pem"));
    rooted.root = muckle_buffer_bytes(&other_root);
    assert_int_equal(muckle_card_verify(&rooted, IN_2030, NULL), MUCKLE_ERR_UNTRUSTED);
}

/* Reading does not parse the certificates, so short ones let every byte be tried. */
static void every_cut_and_every_changed_character_is_refused(void **state)
{
    ARENA arena = { 0 };
    struct muckle_card card = stored_card(&arena, "tests/stored/v1/card/bob.card");
    MUCKLE_BUFFER text = { 0 };

    (void)state;
    card.root.len = card.certificate.len = 100;
    assert_ok(muckle_card_write(&text, &card, NULL));
    assert_ok(parse(muckle_buffer_bytes(&text), NULL));
    for (size_t len = 0; len < text.len - 1; len++)
        assert_int_not_equal(parse(muckle_bytes_at(text.data, len), NULL), MUCKLE_OK);
    for (size_t at = strlen("-----"); at < text.len; at++) {
        uint8_t was = text.data[at];
        for (const char *c = "A0;"; *c != '\0' && at < text.len - 1; c++) {
            text.data[at] = (uint8_t)*c;
            assert_int_equal(parse(muckle_buffer_bytes(&text), NULL) == MUCKLE_OK, was == (uint8_t)*c);
        }
        text.data[at] = was;
    }
}

/* As a stranger would make it: with the right fingerprint. */
static muckle_result parse_forged(const char *fields, muckle_error *err)
{
    MUCKLE_BUFFER bare = { 0 };
    struct muckle_hash hash;
    char hex[2 * MUCKLE_FINGERPRINT_LEN + 1], text[1000];

    muckle_unmail(&bare, muckle_text(fields));
    assert_ok(muckle_digest(&hash, muckle_buffer_bytes(&bare)));
    muckle_hex(hex, muckle_bytes_at(hash.bytes, MUCKLE_FINGERPRINT_LEN));
    size_t len = (size_t)snprintf(text, sizeof text, "-----BEGIN MUCKLE CARD-----%sfingerprint:", fields);
    for (size_t at = 0; at < sizeof hex - 1; at += 4)
        len += (size_t)snprintf(text + len, sizeof text - len, "%s%.4s", at > 0 ? "-" : "", hex + at);
    snprintf(text + len, sizeof text - len, ";-----END MUCKLE CARD-----");
    return parse(muckle_text(text), err);
}

#define CARD(fields) "version: 1; " fields " root: AAAA; certificate: AAAA;"
#define CARD_2(fields) "version: 2; name: bob; " fields " root: AAAA; certificate: AAAA;"
#define THREE "address: a:1; address: a:1; address: a:1;"

static void a_stranger_can_say_only_what_a_card_says(void **state)
{
    static const char *const forged[][2] = {
        { "version: 3; anything: new;", "upgrade muckle" },
        { CARD("name: ../bob;"), "cannot be the name" },
        { CARD("name: *;"), "cannot be the name" },
        { CARD("name: Bob;"), "cannot be the name" },
        { CARD(""), "cannot be the name" },
        { CARD("name: bob; name: carol;"), "has one that no card has" },
        { CARD("name: bob; key_command: id;"), "has one that no card has" },
        { CARD("name: bob;") "key_command: id;", "not written as muckle writes" },
        { CARD("name: bob; address: /etc/shadow:1;"), "not a host and port" },
        { CARD("name: bob;" THREE THREE THREE), "at most 8 addresses" },
        { CARD("name: bob; sae-id: a%0Ab;"), "printable" },
        { CARD("name: bob; sae-id: a%00b;"), "not written as muckle writes" },
        { CARD("name: bob; wireguard: -x;"), "44 characters" },
        { CARD("name: bob; network: a:x; network: b:y;"), "not written as muckle writes" },
        { CARD_2("sae-id: x;"), "not written as muckle writes" },
        { CARD_2("network: a:x;"), "2 to 8 networks" },
        { CARD_2("sae-id: x; network: a:x; network: b:y;"), "either one SAE ID" },
        { CARD_2("network: b:x; network: a:y;"), "out of order" },
        { CARD_2("network: a:x; network: a:y;"), "out of order" },
        { CARD_2("network: a:x; network: b,c:y;"), "not a valid name for a network" },
        { CARD_2("network: a:x; network: b;"), "printable" },
        { CARD_2("network: a:x; network: b:y%0A;"), "printable" },
    };
    muckle_error err;

    (void)state;
    assert_ok(parse_forged(CARD("name: bob;"), NULL));
    assert_ok(parse_forged(CARD_2("network: a:x; network: b:y%3Az;"), NULL));
    for (size_t i = 0; i < MUCKLE_COUNT(forged); i++) {
        assert_int_not_equal(parse_forged(forged[i][0], &err), MUCKLE_OK);
        assert_contains(err.text, forged[i][1]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(stored_card_opens_whole),
        cmocka_unit_test(certificate_must_be_the_named_nodes_under_the_cards_root),
        cmocka_unit_test(every_cut_and_every_changed_character_is_refused),
        cmocka_unit_test(a_stranger_can_say_only_what_a_card_says),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

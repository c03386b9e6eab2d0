#include "config/card.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include <openssl/evp.h>

#include "base/base64.h"
#include "base/text.h"
#include "crypto/library.h"
#include "pki/trust.h"
#include "util/file.h"
#include "util/unicode.h"
#include "util/unmail.h"

#define BEGIN "-----BEGIN MUCKLE CARD-----\n"
#define END "-----END MUCKLE CARD-----\n"
#define BARE_BEGIN "BEGINMUCKLECARD-----" /* as muckle_unmail() leaves them */
#define BARE_END "ENDMUCKLECARD-----"
#define BYTES_A_LINE 48
#define SCRAPS_MAX 16
#define SEND_AGAIN "; have it sent again, as an attachment if possible"
#define MISSPELT "the card is not written as muckle writes one" SEND_AGAIN

bool muckle_is_wireguard_key(const char *text)
{
    uint8_t key[MUCKLE_WIREGUARD_KEY_LEN];
    char again[MUCKLE_BASE64_SIZE(sizeof key)];
    size_t len;

    if (!muckle_base64_decode(key, sizeof key, &len, muckle_text(text)) || len != sizeof key)
        return false;
    muckle_base64_encode(again, MUCKLE_ARRAY(key));
    return strcmp(again, text) == 0;
}

static bool is_sae_id(const char *id)
{
    size_t len = 0;

    while (id[len] >= ' ' && id[len] <= '~')
        len++;
    return len > 0 && len <= MUCKLE_SAE_ID_MAX && id[len] == '\0';
}

static bool is_lower_name(const char *name)
{
    return muckle_is_name(muckle_text(name), MUCKLE_NAME_MAX) && strpbrk(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") == NULL;
}

static muckle_result check_sae_id(const char *id, muckle_error *err)
{
    if (!is_sae_id(id))
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "the SAE ID on a card has 1 to %d printable ASCII characters",
                           MUCKLE_SAE_ID_MAX);
    return MUCKLE_OK;
}

static muckle_result check_networks(const struct muckle_card *card, muckle_error *err)
{
    const struct muckle_card_network *networks = card->networks;

    if (card->network_count == 0)
        return card->sae_id != NULL ? check_sae_id(card->sae_id, err) : MUCKLE_OK;
    if (card->sae_id != NULL || card->network_count < 2 || card->network_count > MUCKLE_CARD_NETWORKS_MAX)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "a card has either one SAE ID, or 2 to %d networks",
                           MUCKLE_CARD_NETWORKS_MAX);
    for (size_t i = 0; i < card->network_count; i++) {
        if (!is_lower_name(networks[i].name) || (i > 0 && strcmp(networks[i - 1].name, networks[i].name) >= 0))
            return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                               "'%.80s' is not a valid name for a network, or is out of order", networks[i].name);
        MUCKLE_TRY(check_sae_id(networks[i].sae_id, err));
    }
    return MUCKLE_OK;
}

static muckle_result check_fields(const struct muckle_card *card, muckle_error *err)
{
    if (!is_lower_name(card->name))
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "'%.80s' cannot be the name on a card", card->name);
    if (card->addresses.count > MUCKLE_PEER_ADDRESSES_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "a card has at most %d addresses", MUCKLE_PEER_ADDRESSES_MAX);
    MUCKLE_TRY(check_networks(card, err));
    if (card->wireguard_key != NULL && !muckle_is_wireguard_key(card->wireguard_key))
        return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                           "the WireGuard key on a card is a public key: 44 characters of base64");
    return MUCKLE_OK;
}

static void put_field(struct muckle_buffer *out, const char *field, const char *value, size_t len)
{
    muckle_put(out, muckle_text(field));
    muckle_put(out, muckle_text(": "));
    muckle_put(out, muckle_bytes_at(value, len));
    muckle_put(out, muckle_text(";\n"));
}

static void put_sae_id(struct muckle_buffer *out, const char *network, const char *id)
{
    char escaped[MUCKLE_NAME_MAX + 1 + 3 * MUCKLE_SAE_ID_MAX + 1];
    size_t len = network != NULL ? (size_t)snprintf(escaped, sizeof escaped, "%s:", network) : 0;

    for (; *id != '\0'; id++)
        len += (size_t)snprintf(escaped + len, sizeof escaped - len,
                                isalnum((unsigned char)*id) || strchr("._-", *id) != NULL ? "%c" : "%%%02X", *id);
    put_field(out, network != NULL ? "network" : "sae-id", escaped, len);
}

static void put_der(struct muckle_buffer *out, const char *field, struct muckle_bytes der)
{
    char line[MUCKLE_BASE64_SIZE(BYTES_A_LINE)];

    muckle_put(out, muckle_text(field));
    muckle_put_int(out, ':', 1);
    for (size_t at = 0; at < der.len; at += BYTES_A_LINE) {
        muckle_base64_encode(line, muckle_bytes_at(der.data + at, muckle_min(BYTES_A_LINE, der.len - at)));
        muckle_put_int(out, '\n', 1);
        muckle_put(out, muckle_bytes_at(line, strcspn(line, "=")));
    }
    muckle_put(out, muckle_text(";\n"));
}

/* All but the certificates. */
static void put_values(struct muckle_buffer *out, const struct muckle_card *card)
{
    /* The lowest that can say it all, so that as many releases as possible read the card. */
    put_field(out, "version", card->network_count > 0 ? "2" : "1", 1);
    put_field(out, "name", card->name, strlen(card->name));
    for (size_t i = 0; i < card->addresses.count; i++) {
        struct muckle_address_text address = muckle_address_text(&card->addresses.items[i]);
        put_field(out, "address", address.text, strlen(address.text));
    }
    if (card->sae_id != NULL)
        put_sae_id(out, NULL, card->sae_id);
    for (size_t i = 0; i < card->network_count; i++)
        put_sae_id(out, card->networks[i].name, card->networks[i].sae_id);
    if (card->wireguard_key != NULL)
        put_field(out, "wireguard", card->wireguard_key, strcspn(card->wireguard_key, "="));
}

static muckle_result take_fingerprint(struct muckle_fingerprint *fingerprint, struct muckle_bytes bare_fields)
{
    struct muckle_hash hash;

    MUCKLE_TRY(muckle_digest(&hash, bare_fields));
    for (size_t group = 0; group < MUCKLE_FINGERPRINT_LEN / 2; group++) {
        muckle_hex(fingerprint->text + 5 * group, muckle_bytes_at(hash.bytes + 2 * group, 2));
        if (group > 0)
            fingerprint->text[5 * group - 1] = '-';
    }
    return MUCKLE_OK;
}

bool muckle_same_fingerprint(const struct muckle_fingerprint *a, const struct muckle_fingerprint *b)
{
    return strcmp(a->text, b->text) == 0;
}

const struct muckle_card_network *muckle_card_network(const struct muckle_card *card, const char *name)
{
    for (size_t i = 0; i < card->network_count; i++)
        if (muckle_same_name(muckle_text(name), card->networks[i].name))
            return &card->networks[i];
    return NULL;
}

const char *muckle_card_sae_id(const struct muckle_card *card, const char *network)
{
    const struct muckle_card_network *named = muckle_card_network(card, network);

    if (named != NULL || card->network_count == 0)
        return named != NULL ? named->sae_id : card->sae_id;
    for (size_t i = 1; i < card->network_count; i++)
        if (strcmp(card->networks[i].sae_id, card->networks->sae_id) != 0)
            return NULL;
    return card->networks->sae_id;
}

static int compare_networks(const void *a, const void *b)
{
    return strcmp(((const struct muckle_card_network *)a)->name, ((const struct muckle_card_network *)b)->name);
}

void muckle_card_sort_networks(struct muckle_card *card)
{
    qsort(card->networks, card->network_count, sizeof *card->networks, compare_networks);
}

uint64_t muckle_card_tag(const struct muckle_fingerprint *fingerprint)
{
    uint64_t tag = 0;

    for (size_t group = 0; group < 4; group++)
        tag = tag << 16 | strtoul(fingerprint->text + 5 * group, NULL, 16);
    return tag;
}

bool muckle_fingerprint_matches(const struct muckle_fingerprint *fingerprint, const char *typed)
{
    for (const char *digit = fingerprint->text;; digit++, typed++) {
        digit += *digit == '-';
        typed += strspn(typed, "-: \t\r\n");
        if (*digit == '\0' || *digit != tolower((unsigned char)*typed))
            return *digit == *typed;
    }
}

muckle_result muckle_card_write(struct muckle_buffer *out, struct muckle_card *card, muckle_error *err)
{
    MUCKLE_BUFFER fields = { 0 }, bare = { 0 };

    MUCKLE_TRY(check_fields(card, err));
    put_values(&fields, card);
    put_der(&fields, "root", card->root);
    put_der(&fields, "certificate", card->certificate);
    muckle_unmail(&bare, muckle_buffer_bytes(&fields));
    MUCKLE_TRY(muckle_explain(err, take_fingerprint(&card->fingerprint, muckle_buffer_bytes(&bare))));
    muckle_put(out, muckle_text(BEGIN));
    muckle_put(out, muckle_buffer_bytes(&fields));
    put_field(out, "fingerprint", card->fingerprint.text, strlen(card->fingerprint.text));
    muckle_put(out, muckle_text(END));
    return muckle_explain(err, fields.failed || bare.failed ? MUCKLE_ERR_MEMORY : muckle_buffer_result(out));
}

/* Cuts the value off the front of `*rest`, if this field comes next. */
static char *take_field(char **rest, const char *field)
{
    size_t len = strlen(field);
    char *end = strncmp(*rest, field, len) == 0 && (*rest)[len] == ':' ? strchr(*rest, ';') : NULL;

    if (end == NULL)
        return NULL;
    char *value = *rest + len + 1;
    *end = '\0';
    *rest = end + 1;
    return value;
}

/* In place. */
static const char *unescape(char *text)
{
    char *to = text;

    for (const char *from = text; *from != '\0'; to++) {
        bool escaped = from[0] == '%' && isxdigit((unsigned char)from[1]) && isxdigit((unsigned char)from[2]);
        *to = (char)(escaped ? strtol((char[]){ from[1], from[2], '\0' }, NULL, 16) : from[0]);
        from += escaped ? 3 : 1;
    }
    *to = '\0';
    return text;
}

/* A hub reads thousands, so this takes OpenSSL's base64, which is faster than ours for not being constant in time. */
static bool take_der(struct muckle_bytes *der, struct muckle_arena *arena, const char *text)
{
    size_t digits = text != NULL ? strlen(text) : 0, len = digits * 3 / 4, padded = MUCKLE_BASE64_LEN(len);
    MUCKLE_BUFFER spelt = { 0 };

    if (len == 0 || len > MUCKLE_CERT_MAX || digits > padded)
        return false;
    uint8_t *room = muckle_arena_alloc(arena, padded / 4 * 3), *work = muckle_buffer_grow(&spelt, padded + 1);
    if (room == NULL || work == NULL)
        return false;
    memset(work, 'A', padded);
    muckle_copy(work, muckle_text(text));
    *der = muckle_bytes_at(room, len);
    return EVP_DecodeBlock(room, work, (int)padded) == (int)(padded / 4 * 3) &&
           EVP_EncodeBlock(work, room, (int)len) > 0 && strcspn((const char *)work, "=") == digits &&
           memcmp(work, text, digits) == 0;
}

/* False without memory. */
static bool take_network(struct muckle_card *card, struct muckle_arena *arena, char *value)
{
    size_t len = strcspn(value, ":");
    struct muckle_card_network network = {
        muckle_arena_text(arena, muckle_bytes_at(value, len)),
        muckle_arena_text(arena, muckle_text(unescape(value + len + (value[len] != '\0')))),
    };

    card->networks = muckle_arena_extend(arena, card->networks, card->network_count, sizeof network);
    if (card->networks == NULL || network.name == NULL || network.sae_id == NULL)
        return false;
    card->networks[card->network_count++] = network;
    return true;
}

static muckle_result read_fields(struct muckle_card *card, struct muckle_arena *arena, char *rest, muckle_error *err)
{
    struct muckle_addresses *addresses = &card->addresses;
    char padded[MUCKLE_BASE64_SIZE(MUCKLE_WIREGUARD_KEY_LEN) + 1], *value = take_field(&rest, "name");

    card->name = muckle_arena_text(arena, muckle_text(value != NULL ? value : ""));
    bool good = card->name != NULL;
    while (good && addresses->count <= MUCKLE_PEER_ADDRESSES_MAX && (value = take_field(&rest, "address")) != NULL) {
        addresses->items = muckle_arena_extend(arena, addresses->items, addresses->count, sizeof *addresses->items);
        if ((good = addresses->items != NULL))
            MUCKLE_TRY(muckle_parse_address(&addresses->items[addresses->count++], value, NULL, err));
    }
    if (good && (value = take_field(&rest, "sae-id")) != NULL)
        good = (card->sae_id = muckle_arena_text(arena, muckle_text(unescape(value)))) != NULL;
    while (good && card->network_count <= MUCKLE_CARD_NETWORKS_MAX && (value = take_field(&rest, "network")) != NULL)
        good = take_network(card, arena, value);
    if (good && (value = take_field(&rest, "wireguard")) != NULL) {
        snprintf(padded, sizeof padded, "%.*s=", (int)sizeof padded - 2, value);
        good = (card->wireguard_key = muckle_arena_text(arena, muckle_text(padded))) != NULL;
    }
    if (!good)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(check_fields(card, err));
    if (!take_der(&card->root, arena, take_field(&rest, "root")) ||
        !take_der(&card->certificate, arena, take_field(&rest, "certificate")))
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "the card lacks a field, or has one that no card has");
    if (strncmp(rest, "fingerprint:", strlen("fingerprint:")) != 0)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, MISSPELT);
    return MUCKLE_OK;
}

/* `fields` runs from the version to the end of the fingerprint, and is cut up. */
static muckle_result read_card(struct muckle_card *card, struct muckle_arena *arena, char *fields, muckle_error *err)
{
    char *last = strstr(fields, ";fingerprint:");
    struct muckle_fingerprint found = { "" };
    const char *root = strstr(fields, ";root:");
    MUCKLE_BUFFER values = { 0 }, again = { 0 }, bare = { 0 };

    muckle_put(&values, muckle_bytes_at(fields, root != NULL ? (size_t)(root + 1 - fields) : 0));
    if (last != NULL) {
        last++;
        MUCKLE_TRY(muckle_explain(err, take_fingerprint(&found, muckle_bytes_at(fields, (size_t)(last - fields)))));
    }
    const char *claimed = last != NULL ? take_field(&last, "fingerprint") : NULL;
    bool intact = claimed != NULL && strcmp(claimed, found.text) == 0 && last[strspn(last, "-")] == '\0';
    const char *version = take_field(&fields, "version");
    if (version != NULL && strcmp(version, "1") != 0 && strcmp(version, "2") != 0)
        return muckle_fail(err, MUCKLE_ERR_VERSION,
                           "the card has version '%.20s', and this release reads versions 1 and 2; upgrade muckle",
                           version);
    if (!intact)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                           "the card was altered: it does not match its own fingerprint" SEND_AGAIN);
    MUCKLE_TRY(read_fields(card, arena, fields, err));
    /* One card has one spelling, so nothing can hide in it unread. */
    put_values(&again, card);
    muckle_unmail(&bare, muckle_buffer_bytes(&again));
    if (values.failed || again.failed || bare.failed)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    card->fingerprint = found;
    if (!muckle_equal(muckle_buffer_bytes(&values), muckle_buffer_bytes(&bare)))
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, MISSPELT);
    return MUCKLE_OK;
}

static muckle_result make_bare(struct muckle_buffer *bare, struct muckle_bytes text, muckle_error *err)
{
    muckle_unmail(bare, text);
    MUCKLE_TRY(muckle_end_with_nul(bare, err));
    if (strstr((const char *)bare->data, BARE_BEGIN) == NULL ||
        strcasestr((const char *)bare->data, "-encoding:base64") != NULL)
        muckle_unmail_base64(bare, text);
    return muckle_end_with_nul(bare, err);
}

bool muckle_is_card(struct muckle_bytes text)
{
    MUCKLE_BUFFER bare = { 0 };

    return make_bare(&bare, text, NULL) == MUCKLE_OK && strstr((const char *)bare.data, BARE_BEGIN) != NULL;
}

/* A mail may hold a card twice: as text and as HTML. */
static muckle_result add_card(struct muckle_cards *cards, struct muckle_arena *arena, char *fields, muckle_error *err)
{
    struct muckle_card card = { 0 };

    MUCKLE_TRY(read_card(&card, arena, fields, err));
    for (size_t i = 0; i < cards->count; i++)
        if (strcmp(cards->items[i].fingerprint.text, card.fingerprint.text) == 0)
            return MUCKLE_OK;
    if (cards->count == MUCKLE_CARDS_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "there are more than %d cards; give each a file of its own",
                           MUCKLE_CARDS_MAX);
    cards->items[cards->count++] = card;
    return MUCKLE_OK;
}

muckle_result muckle_cards_parse(struct muckle_cards *cards, struct muckle_arena *arena, struct muckle_bytes text,
                                 muckle_error *err)
{
    MUCKLE_BUFFER bare = { 0 };

    *cards = (struct muckle_cards){ .items = muckle_arena_alloc(arena, MUCKLE_CARDS_MAX * sizeof *cards->items) };
    if (cards->items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(make_bare(&bare, text, err));
    char *rest = (char *)bare.data;
    size_t scraps = 0; /* starts of cards, as a reply quotes them */
    for (char *begin; (begin = strstr(rest, BARE_BEGIN)) != NULL;) {
        /* Only behind the fingerprint, since an SAE ID may spell anything. */
        char *last = strstr(begin, ";fingerprint:"), *end = strstr(last != NULL ? last : begin, BARE_END);
        char *next = strstr(begin + 1, BARE_BEGIN "version:");
        if (end == NULL || (next != NULL && next < end)) {
            if (++scraps > SCRAPS_MAX || end == NULL)
                break;
            rest = next;
            continue;
        }
        *end = '\0';
        rest = end + strlen(BARE_END);
        MUCKLE_TRY(add_card(cards, arena, begin + strlen(BARE_BEGIN), err));
    }
    if (cards->count > 0)
        return MUCKLE_OK;
    if (scraps > 0)
        return muckle_fail(err, MUCKLE_ERR_TRUNCATED, "the card is cut short: its END line is missing" SEND_AGAIN);
    if (strstr(rest, BARE_END) != NULL)
        return muckle_fail(err, MUCKLE_ERR_TRUNCATED, "the card is cut short: its BEGIN line is missing" SEND_AGAIN);
    return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                       "this is not a card; give the file NAME.card that 'muckle init' wrote");
}

muckle_result muckle_cards_read(struct muckle_cards *cards, struct muckle_arena *arena, const char *path,
                                muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 };

    MUCKLE_TRY(muckle_file_read(&text, "card", path, MUCKLE_CARD_FILE_MAX, 0, err));
    return muckle_about(path, muckle_cards_parse(cards, arena, muckle_buffer_bytes(&text), err), err);
}

static void *copy_of(struct muckle_arena *arena, const void *data, size_t len, bool *whole)
{
    void *copy = data != NULL ? muckle_arena_text(arena, muckle_bytes_at(data, len)) : NULL;

    *whole &= data == NULL || copy != NULL;
    return copy;
}

bool muckle_card_copy(struct muckle_card *to, struct muckle_arena *arena, const struct muckle_card *card)
{
    const char **texts[] = { &to->name, &to->sae_id, &to->wireguard_key };
    bool whole = true;

    *to = *card;
    for (size_t i = 0; i < MUCKLE_COUNT(texts); i++)
        *texts[i] = copy_of(arena, *texts[i], *texts[i] != NULL ? strlen(*texts[i]) : 0, &whole);
    to->addresses.items =
        copy_of(arena, card->addresses.items, card->addresses.count * sizeof *card->addresses.items, &whole);
    to->networks = copy_of(arena, card->networks, card->network_count * sizeof *card->networks, &whole);
    for (size_t i = 0; whole && i < card->network_count; i++) {
        const struct muckle_card_network *network = &card->networks[i];
        to->networks[i].name = copy_of(arena, network->name, strlen(network->name), &whole);
        to->networks[i].sae_id = copy_of(arena, network->sae_id, strlen(network->sae_id), &whole);
    }
    to->root.data = copy_of(arena, card->root.data, card->root.len, &whole);
    to->certificate.data = copy_of(arena, card->certificate.data, card->certificate.len, &whole);
    return whole;
}

muckle_result muckle_card_verify(const struct muckle_card *card, int64_t now, muckle_error *err)
{
    MUCKLE_TRUST *trust = NULL;
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_IDENTITY *identity = NULL;

    MUCKLE_TRY(muckle_explain(err, muckle_trust_new(&trust)));
    MUCKLE_TRY(muckle_trust_add_roots(trust, card->root, err));
    MUCKLE_TRY(muckle_explain(err, muckle_chain_add_der(&chain, card->certificate)));
    return muckle_trust_verify(trust, &chain, card->name, now, &identity, err);
}

/*
 * What one run of the key service leaves to the next: the waiting keys, all that is needed to judge them, and the
 * notices that a peer still lacks. It is version u8 || the time u64, and then records of type u8 || body<3>. A reader
 * skips bytes behind the fields that it knows, so a later version may add some.
 */
#include "engine/service/order.h"

#include <stdlib.h>
#include <time.h>

#define VERSION 1
_Static_assert(MUCKLE_QKD_NETWORKS_MAX == 4, "a basis has this many tags");

/* The three after PEER are about the peer that it names. */
enum record {
    PEER = 1,
    BASIS,
    NOTICE,
    NAMED_PAIR,
    KEY
};

/* Unlike the loop's clock, this one means the same in every process. */
static uint64_t since_boot(void)
{
    struct timespec now = { 0 };

    clock_gettime(CLOCK_BOOTTIME, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

static void put_record(struct muckle_buffer *out, enum record type, struct muckle_buffer *body)
{
    out->failed |= body->failed;
    muckle_put_int(out, type, 1);
    muckle_put_sized(out, muckle_buffer_bytes(body), 3);
    muckle_buffer_free(body);
}

static void put_chain(struct muckle_buffer *body, const struct muckle_chain *chain)
{
    muckle_put_int(body, chain->count, 1);
    for (size_t i = 0; i < chain->count; i++)
        muckle_put_sized(body, muckle_cert_der(chain->certs[i]), 2);
}

static void put_basis(struct muckle_buffer *out, const struct muckle_basis *basis)
{
    const struct muckle_standing *standing = &basis->stage.standing;
    struct muckle_buffer body = { 0 };

    muckle_put_int(&body, basis->number, 8);
    muckle_put_int(&body, (uint64_t)basis->not_after, 8);
    muckle_put_sized(&body, muckle_text(basis->stage.own_name), 1);
    muckle_put_int(&body, basis->stage.sources, 4);
    muckle_put_int(&body, standing->mode, 1);
    muckle_put_int(&body, standing->sources, 4);
    for (size_t i = 0; i < MUCKLE_COUNT(standing->networks.tags); i++)
        muckle_put_int(&body, standing->networks.tags[i], 4);
    muckle_put_int(&body, standing->afresh, 1);
    muckle_put_int(&body, (uint64_t)standing->time, 8);
    muckle_put(&body, muckle_hash_bytes(&standing->psk_id));
    put_chain(&body, &standing->chain);
    put_chain(&body, &basis->stage.own_chain);
    put_record(out, BASIS, &body);
}

static void put_named_pairs(struct muckle_buffer *out, const struct muckle_sae *far)
{
    MUCKLE_EACH (item, &far->pairs) {
        const struct muckle_pair *pair = MUCKLE_OWNER(item, struct muckle_pair, of_far);
        struct muckle_buffer body = { 0 };
        if (!muckle_pair_is_named(pair))
            continue;
        muckle_put_sized(&body, muckle_text(far->id), 1);
        muckle_put_sized(&body, muckle_text(pair->own->id), 1);
        put_record(out, NAMED_PAIR, &body);
    }
}

static void put_peer(struct muckle_buffer *out, const struct muckle_supply *supply)
{
    struct muckle_buffer body = { 0 };

    muckle_put_sized(&body, muckle_text(supply->name), 1);
    muckle_put_int(&body, supply->peer_run, 8);
    muckle_put(&body, MUCKLE_ARRAY(supply->peer_rules));
    put_record(out, PEER, &body);
    for (const struct muckle_basis *basis = supply->bases; basis != NULL; basis = basis->older)
        if (basis->used)
            put_basis(out, basis);
    MUCKLE_EACH (item, &supply->unsaid) {
        const struct muckle_supply_notice *notice = MUCKLE_OWNER(item, struct muckle_supply_notice, link);
        muckle_put_int(&body, notice->type, 1);
        muckle_put_sized(&body, muckle_bytes_at(notice->body, notice->len), 1);
        put_record(out, NOTICE, &body);
    }
    MUCKLE_EACH (item, &supply->saes)
        put_named_pairs(out, MUCKLE_OWNER(item, struct muckle_sae, at_peer));
}

static void put_key(struct muckle_buffer *out, const struct muckle_waiting_key *key, uint64_t now)
{
    const struct muckle_sae *master = muckle_sae_of(key->master), *slave = muckle_sae_of(key->slave);
    struct muckle_buffer body = { 0 };

    muckle_put(&body, MUCKLE_ARRAY(key->id));
    muckle_put_sized(&body, muckle_text(master->supply->name), 1);
    muckle_put_sized(&body, muckle_text(master->id), 1);
    muckle_put_sized(&body, muckle_text(slave != NULL ? slave->id : ""), 1);
    muckle_put_int(&body, now - key->drawn_at, 8);
    muckle_put_int(&body, key->trust.basis, 8);
    muckle_put_int(&body, key->trust.run, 8);
    muckle_put_int(&body, key->trust.credential, 8);
    muckle_put_sized(&body, muckle_bytes_at(key->bytes, key->len), 2);
    put_record(out, KEY, &body);
}

/* The links and the server have closed, so every notice is unsaid and every reply is settled. */
void muckle_service_hand_over(struct muckle_service *service, struct muckle_buffer *out)
{
    bool needed = service->waiting.count > 0;

    MUCKLE_EACH (item, &service->supplies) {
        const struct muckle_supply *supply = MUCKLE_OWNER(item, struct muckle_supply, link);
        needed |= supply->peer != NULL && !muckle_list_empty(&supply->unsaid);
    }
    if (!needed)
        return;
    muckle_put_int(out, VERSION, 1);
    muckle_put_int(out, since_boot(), 8);
    MUCKLE_EACH (item, &service->supplies) {
        const struct muckle_supply *supply = MUCKLE_OWNER(item, struct muckle_supply, link);
        if (supply->sae_count > 0 || !muckle_list_empty(&supply->unsaid))
            put_peer(out, supply);
    }
    if (service->waiting.count == 0)
        return;
    MUCKLE_EACH (item, &service->waiting.by_age)
        put_key(out, MUCKLE_OWNER(item, struct muckle_waiting_key, by_age), muckle_now(service->loop));
}

struct reading {
    struct muckle_service *service;
    struct muckle_supply *supply; /* NULL if the settings have lost that peer */
    uint64_t pause;               /* between the two runs */
};

static bool read_name(char name[MUCKLE_NAME_MAX + 1], struct muckle_reader *r)
{
    struct muckle_bytes text = muckle_read_sized(r, 1);

    if (!muckle_is_name(text, MUCKLE_NAME_MAX))
        return false;
    muckle_lower(name, text);
    return true;
}

/* Each gives false for want of memory, or if the record is faulty. What the settings no longer allow is left out. */
static bool read_peer(struct reading *in, struct muckle_reader *r)
{
    const struct muckle_settings *settings = in->service->settings;
    char name[MUCKLE_NAME_MAX + 1];

    if (!read_name(name, r))
        return false;
    const struct muckle_peer_settings *peer = muckle_settings_peer(settings, name);
    if ((in->supply = peer != NULL ? in->service->plan.supplies[peer - settings->peers] : NULL) == NULL)
        return true;
    in->supply->peer_run = muckle_read_int(r, 8);
    muckle_copy(in->supply->peer_rules, muckle_read(r, MUCKLE_RULES_LEN));
    return true;
}

static bool read_chain(struct muckle_chain *chain, struct muckle_reader *r)
{
    for (uint64_t count = muckle_read_int(r, 1); count > 0; count--)
        if (muckle_chain_add_der(chain, muckle_read_sized(r, 2)) != MUCKLE_OK)
            return false;
    return true;
}

static bool read_basis(struct reading *in, struct muckle_reader *r)
{
    struct muckle_basis *basis = in->supply != NULL ? calloc(1, sizeof *basis) : NULL;

    if (basis == NULL)
        return in->supply == NULL;
    struct muckle_standing *standing = &basis->stage.standing;
    basis->used = true;
    basis->number = muckle_read_int(r, 8);
    basis->not_after = (int64_t)muckle_read_int(r, 8);
    muckle_supply_append_basis(in->supply, basis);
    memcpy(basis->stage.peer_name, in->supply->name, sizeof basis->stage.peer_name);
    if (!read_name(basis->stage.own_name, r))
        return false;
    basis->stage.sources = (unsigned)muckle_read_int(r, 4);
    standing->mode = (unsigned)muckle_read_int(r, 1);
    standing->sources = (unsigned)muckle_read_int(r, 4);
    for (size_t i = 0; i < MUCKLE_COUNT(standing->networks.tags); i++)
        standing->networks.tags[i] = (uint32_t)muckle_read_int(r, 4);
    standing->afresh = muckle_read_int(r, 1) != 0;
    standing->time = (int64_t)muckle_read_int(r, 8);
    muckle_copy(standing->psk_id.bytes, muckle_read(r, sizeof standing->psk_id.bytes));
    return read_chain(&standing->chain, r) && read_chain(&basis->stage.own_chain, r);
}

static bool read_notice(struct reading *in, struct muckle_reader *r)
{
    enum muckle_supply_message type = (enum muckle_supply_message)muckle_read_int(r, 1);
    MUCKLE_BUFFER body = { 0 };

    muckle_put(&body, muckle_read_sized(r, 1));
    if (in->supply != NULL && !r->failed)
        muckle_supply_notify(in->supply, type, &body);
    return true;
}

static bool read_named_pair(struct reading *in, struct muckle_reader *r)
{
    struct muckle_sae *far = muckle_service_sae(in->service, muckle_read_sized(r, 1));
    struct muckle_pair *pair =
        muckle_pair_find(in->service, muckle_service_sae(in->service, muckle_read_sized(r, 1)), far);

    if (pair != NULL && far->supply == in->supply)
        pair->naming = far->naming = 1;
    return true;
}

static bool read_key(struct reading *in, struct muckle_reader *r)
{
    struct muckle_service *service = in->service;
    struct muckle_waiting_key head = { 0 };

    muckle_copy(head.id, muckle_read(r, sizeof head.id));
    struct muckle_bytes peer = muckle_read_sized(r, 1);
    struct muckle_sae *master = muckle_service_sae(service, muckle_read_sized(r, 1));
    struct muckle_bytes slave = muckle_read_sized(r, 1);
    struct muckle_pair *pair = muckle_pair_find(service, muckle_service_sae(service, slave), master);
    uint64_t age = muckle_read_int(r, 8) + in->pause, now = muckle_now(service->loop);
    head.trust.basis = muckle_read_int(r, 8);
    head.trust.run = muckle_read_int(r, 8);
    head.trust.credential = muckle_read_int(r, 8);
    struct muckle_bytes key = muckle_read_sized(r, 2);

    if (r->failed || key.len > MUCKLE_REQUEST_BITS_MAX / 8)
        return false;
    if (master == NULL || master->supply == NULL || !muckle_same_name(peer, master->supply->name) ||
        (slave.len > 0 ? pair == NULL : !muckle_sae_has_a_partner(master)) ||
        age >= service->settings->key_service->key_lifetime)
        return true;
    head.master = &master->party;
    head.slave = pair != NULL ? &pair->own->party : NULL;
    head.pile = pair != NULL ? &pair->pile : &master->unnamed;
    head.drawn_at = now > age ? now - age : 0;
    return muckle_waiting_add(&service->waiting, &head, key);
}

bool muckle_service_take_over(struct muckle_service *service, struct muckle_bytes handover)
{
    static bool (*const readers[])(struct reading *, struct muckle_reader *) = {
        [PEER] = read_peer, [BASIS] = read_basis, [NOTICE] = read_notice, [NAMED_PAIR] = read_named_pair,
        [KEY] = read_key,
    };
    struct muckle_reader r = muckle_reader_of(handover);
    bool good = muckle_read_int(&r, 1) == VERSION;
    uint64_t then = muckle_read_int(&r, 8), now = since_boot();
    struct reading in = { .service = service, .pause = now > then ? now - then : 0 };

    while (good && r.left > 0) {
        uint64_t type = muckle_read_int(&r, 1);
        struct muckle_reader body = muckle_reader_of(muckle_read_sized(&r, 3));
        good = !r.failed && type < MUCKLE_COUNT(readers) && readers[type] != NULL && readers[type](&in, &body) &&
               !body.failed;
    }
    if (!good)
        muckle_waiting_remove_if(&service->waiting, NULL, NULL);
    muckle_alarm_ring(service->alarm);
    return good;
}

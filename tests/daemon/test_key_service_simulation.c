/*
 * Two key services under a fake clock, with lost messages, hang-ups, failing KMEs, reloads, restarts and crashes, all
 * chosen by a seed. A key that has reached its master can be fetched once, with the same bytes, and no other key is
 * left waiting. MUCKLE_SEED runs other seeds.
 */
#include "support/support.h"

#include "daemon/fake_clock.h"
#include "daemon/two_services.h"
#include "engine/service/order.h"
#include "support/dice.h"

enum {
    SEEDS = 60,
    STEPS = 1200,
    CALLERS = 6,
    KEYS_MAX = 1 << 15,
    CONFIRM = 1, /* these two stand for the link's own messages */
    REPORT = 2,
};

static const char *const nodes[] = { "alice", "bob" };
static const char *const saes[2][2] = { { "a0", "a1" }, { "b0", "b1" } };
static const char *const kinds[] = { "", DERIVED, "keys_per_stage=3\n" };

/* A key that its master has got. */
struct key {
    char id[MUCKLE_QKD_ID_LEN + 1];
    struct muckle_hash digest;
    size_t at, master, slave;
    bool skip, fetched;
    bool excused; /* a crash or a new rule has come in its way, so it may be gone */
    bool doomed;  /* a new rule forbade it, so it must be */
};

struct caller {
    struct muckle_key_request request;
    struct key terms;
};

static uv_loop_t loop;
static struct world {
    uint64_t random;
    struct network network;
    struct site sites[2];
    size_t kind[2];
    bool forbids[2]; /* the pair of the two second SAEs */
    bool cut, crashed;
    size_t initiator;
    uint8_t stage;
    struct caller callers[CALLERS];
    size_t key_count;
    uint64_t asked; /* the most QKD keys that the requests may cost */
} w;
static struct key keys[KEYS_MAX];
static struct {
    size_t fetched[2], after_restart, doomed, states[MUCKLE_ORDER_STATES];
} seen;

static size_t pick(size_t below)
{
    w.random = w.random * 6364136223846793005U + 1442695040888963407U;
    return (size_t)(w.random >> 33) % below;
}

static void configure(size_t at)
{
    const char *const *own = saes[at], *const *far = saes[!at], *peer = nodes[!at];
    char file[1024];

    snprintf(file, sizeof file,
             "[node]\nname=%s\n[kme]\nurl=https://kme\n[peer %s]\n%s[peer carol]\nqkd=off\n[key_service]\nlisten=1\n"
             "max_waiting=400\n[sae %s]\npsk_file=a\nallow=%s,%s\n[sae %s]\npsk_file=b\nallow=%s%s%s\n"
             "[sae %s]\npeer=%s\n[sae %s]\npeer=%s\n",
             nodes[at], peer, kinds[w.kind[at]], own[0], far[0], far[1], own[1], far[0], w.forbids[at] ? "" : ",",
             w.forbids[at] ? "" : far[1], far[0], peer, far[1], peer);
    site_configure(&w.sites[at], &loop, file);
    w.sites[at].service->logs_no_keys = true;
}

static void confirm(size_t at, uint8_t stage)
{
    site_confirm(&w.sites[at], stage, at == w.initiator);
    site_say(&w.sites[at], REPORT, MUCKLE_NO_BYTES);
}

static void next_stage(void)
{
    if (!w.sites[w.initiator].supplies->talk.up)
        return;
    w.stage++;
    w.sites[w.initiator].stages_wanted = 0;
    site_say(&w.sites[w.initiator], CONFIRM, muckle_bytes_at(&w.stage, 1));
    confirm(w.initiator, w.stage);
}

static void carry(size_t from, size_t count)
{
    struct muckle_buffer *out = &w.sites[from].out;

    for (; count > 0 && out->len > 0 && !w.cut; count--) {
        struct muckle_bytes body = muckle_bytes_at(out->data + 2, out->data[1]);
        if (out->data[0] == CONFIRM)
            confirm(!from, body.data[0]);
        else if (out->data[0] == REPORT)
            muckle_supply_reported(w.sites[!from].supplies);
        else
            muckle_supply_hear(w.sites[!from].supplies, out->data[0], body);
        muckle_buffer_drop(out, 2 + body.len);
    }
    muckle_buffer_free(&w.sites[from].said);
}

static void connect_anew(void)
{
    for (size_t at = 0; at < 2; at++) {
        muckle_supply_lost(w.sites[at].supplies);
        muckle_buffer_free(&w.sites[at].out);
    }
    w.cut = false;
    w.initiator = pick(2);
    w.stage++;
    site_say(&w.sites[w.initiator], CONFIRM, muckle_bytes_at(&w.stage, 1));
    confirm(w.initiator, w.stage);
}

static void pass_time(uint64_t ms)
{
    clock_ms += ms;
    run_due(&loop);
}

static void read_key(struct key *key, const json_t *item)
{
    const char *id = json_string_value(json_object_get(item, key->skip ? "keyId" : "key_ID"));

    snprintf(key->id, sizeof key->id, "%s", id);
    assert_ok(muckle_digest(&key->digest, muckle_text(json_string_value(json_object_get(item, "key")))));
}

/* The caller hangs up, unless it has its reply, which then arrives or is lost. */
static void end_call(struct caller *caller, bool lost)
{
    struct muckle_key_request *request = &caller->request;

    if (request->source != NULL && request->unsettled && !lost) {
        json_t *body = muckle_qkd_json_object(muckle_buffer_bytes(&request->body));
        for (size_t i = 0; i < request->count; i++) {
            assert_true(w.key_count < KEYS_MAX);
            keys[w.key_count] = caller->terms;
            read_key(&keys[w.key_count++], request->skip ? body : json_array_get(json_object_get(body, "keys"), i));
        }
        json_decref(body);
    }
    if (request->source != NULL)
        muckle_request_settle(request, lost);
    site_end_request(request);
}

static void call(struct caller *caller)
{
    struct key *terms = &caller->terms;
    size_t count = pick(40) == 0 ? 128 : 1 + pick(4), bits = pick(4) == 0 ? 64 + 8 * pick(100) : 256;
    char target[200];

    *terms = (struct key){ .at = pick(2) };
    terms->master = pick(2);
    terms->skip = pick(5) == 0;
    terms->slave = terms->skip ? 0 : pick(2);
    if (terms->skip)
        snprintf(target, sizeof target, "/key?remoteSystemID=%s&size=%zu", nodes[!terms->at], bits);
    else if (pick(10) == 0)
        snprintf(target, sizeof target, "/api/v1/keys/%s/status", saes[!terms->at][terms->slave]);
    else
        snprintf(target, sizeof target, "/api/v1/keys/%s/enc_keys?number=%zu&size=%zu", saes[!terms->at][terms->slave],
                 count, bits);
    site_request(&w.sites[terms->at], &caller->request, saes[terms->at][terms->master], target);
    w.asked += caller->request.count + 1;
}

static void fetch(struct key *key, bool lost, bool all_is_said)
{
    struct muckle_key_request request;
    struct key got = *key;
    char target[200];

    if (key->skip)
        snprintf(target, sizeof target, "/key/%s?remoteSystemID=%s", key->id, nodes[key->at]);
    else
        snprintf(target, sizeof target, "/api/v1/keys/%s/dec_keys?key_ID=%s", saes[key->at][key->master], key->id);
    site_request(&w.sites[!key->at], &request, saes[!key->at][key->slave], target);
    if (request.status == 200) {
        json_t *body = muckle_qkd_json_object(muckle_buffer_bytes(&request.body));
        read_key(&got, key->skip ? body : json_array_get(json_object_get(body, "keys"), 0));
        json_decref(body);
        assert_memory_equal(got.digest.bytes, key->digest.bytes, sizeof got.digest.bytes);
        assert_false(key->fetched);
        assert_false(key->doomed && all_is_said);
        key->fetched = !lost;
        seen.fetched[muckle_supply_kind(w.sites->supplies) == MUCKLE_KEYS_PADDED]++;
    } else {
        assert_true(key->fetched || key->excused);
        seen.doomed += key->doomed && !key->fetched;
    }
    muckle_request_settle(&request, lost);
    site_end_request(&request);
}

static void forbid(struct key *key, bool is_made)
{
    bool hit = key->master == 1 && key->slave == 1;

    key->excused |= hit || (key->skip && key->master == 1);
    key->doomed |= hit && is_made;
}

static void reload(size_t at)
{
    if (pick(6) == 0)
        w.kind[0] = w.kind[1] = pick(MUCKLE_COUNT(kinds));
    if (pick(4) == 0 && (w.forbids[at] = !w.forbids[at])) {
        for (size_t i = 0; i < w.key_count; i++)
            forbid(&keys[i], true);
        for (size_t i = 0; i < CALLERS; i++)
            forbid(&w.callers[i].terms, w.callers[i].request.unsettled);
    }
    configure(at);
}

/* A crash loses the keys that wait there, and all that the node had yet to tell its peer. */
static void suffer_crash(struct key *key, size_t at)
{
    key->excused |= key->at != at;
    key->doomed &= key->at != at;
}

static void restart(size_t at, bool orderly)
{
    MUCKLE_BUFFER handover = { 0 };

    for (size_t i = 0; i < CALLERS; i++)
        if (w.callers[i].terms.at == at)
            end_call(&w.callers[i], pick(2));
    for (size_t i = 0; i < w.key_count && !orderly; i++)
        suffer_crash(&keys[i], at);
    for (size_t i = 0; i < CALLERS && !orderly; i++)
        suffer_crash(&w.callers[i].terms, at);
    w.crashed |= !orderly;
    w.cut = true;
    muckle_service_stop(w.sites[at].service, orderly ? &handover : NULL);
    site_free(&w.sites[at]);
    pass_time(pick(3000));
    configure(at);
    assert_true(handover.len == 0 || muckle_service_take_over(w.sites[at].service, muckle_buffer_bytes(&handover)));
    seen.after_restart += w.sites[at].service->waiting.count;
}

static void upset(size_t at, bool may_crash)
{
    switch (pick(12)) {
    case 0:
    case 1:
        w.cut = true;
        break;
    case 2:
        restart(at, !may_crash || pick(2));
        break;
    case 3:
        w.sites[at].kme_is_dead = pick(2);
        break;
    case 4:
        w.sites[at].changed_key = w.network.drawn + 1 + pick(4);
        break;
    case 5:
        w.network.made = pick(2) ? w.network.drawn + 1 + pick(8) : 0;
        break;
    case 6:
        pass_time(pick(6000));
        break;
    case 7:
        end_call(&w.callers[pick(CALLERS)], true);
        break;
    case 8:
        next_stage();
        break;
    default:
        reload(at);
    }
}

static void step(bool may_crash)
{
    struct caller *caller = &w.callers[pick(CALLERS)];
    size_t at = pick(2), what = pick(100);

    if (what < 35)
        carry(at, 1 + pick(6));
    else if (what < 50)
        site_serve(&w.sites[at]);
    else if (what < 70 && caller->request.source == NULL)
        call(caller);
    else if (what < 70 && caller->request.status != 0)
        end_call(caller, pick(8) == 0);
    else if (what < 78 && w.key_count > 0)
        fetch(&keys[w.key_count - 1 - pick(muckle_min(w.key_count, 30))], pick(5) == 0, false);
    else if (what < 82 && w.cut)
        muckle_supply_lost(w.sites[at].supplies);
    else if (what < 86 && w.cut)
        connect_anew();
    else if (what < 90 && w.sites[w.initiator].stages_wanted > 0)
        next_stage();
    else if (what < 95)
        pass_time(pick(50));
    else
        upset(at, may_crash);
    /* A key that has changed at one KME alone must not change at the other later. */
    if (w.sites[0].changed_key == w.sites[1].changed_key)
        w.sites[0].changed_key = 0;
    for (size_t state = 0; state < MUCKLE_ORDER_STATES; state++)
        seen.states[state] += !muckle_list_empty(&w.sites[at].supplies->in_state[state]);
}

static int compare_digests(const void *a, const void *b)
{
    return memcmp(&((const struct key *)a)->digest, &((const struct key *)b)->digest, sizeof(struct muckle_hash));
}

static void come_to_rest(void)
{
    for (size_t i = 0; i < CALLERS; i++)
        end_call(&w.callers[i], false);
    if (w.cut)
        connect_anew();
    do {
        carry(0, SIZE_MAX);
        carry(1, SIZE_MAX);
        pass_time(0);
    } while (w.sites[0].out.len + w.sites[1].out.len > 0);
}

static void run_seed(uint64_t seed)
{
    w = (struct world){ .random = seed, .sites = { { .network = &w.network }, { .network = &w.network } } };
    dice_fix(seed);
    w.kind[0] = w.kind[1] = pick(3) == 0 ? 1 + pick(2) : 0;
    configure(0);
    configure(1);
    connect_anew();
    for (size_t i = 0; i < STEPS; i++)
        step(seed % 4 == 0);
    come_to_rest();
    for (size_t i = 0; i < 2 * w.key_count; i++)
        fetch(&keys[i / 2], false, true);
    qsort(keys, w.key_count, sizeof *keys, compare_digests);
    for (size_t i = 1; i < w.key_count; i++)
        assert_int_not_equal(compare_digests(&keys[i - 1], &keys[i]), 0);
    assert_true(w.network.drawn <= w.asked);
    if (w.crashed)
        pass_time(MUCKLE_HOUR);
    for (size_t at = 0; at < 2; at++) {
        const struct muckle_supply *supply = w.sites[at].supplies;
        assert_int_equal(w.sites[at].service->waiting.count, 0);
        assert_true(muckle_list_empty(&supply->orders) && muckle_list_empty(&w.sites[at].asks));
        assert_true(muckle_list_empty(&supply->unsaid) && muckle_list_empty(&supply->said));
        for (size_t i = 0; i < w.sites[at].service->plan.sae_count; i++)
            assert_int_equal(w.sites[at].service->plan.saes[i]->promised, 0);
    }
    site_free(&w.sites[0]);
    site_free(&w.sites[1]);
    uv_run(&loop, UV_RUN_DEFAULT);
}

static void each_key_reaches_both_ends_once_or_neither(void **state)
{
    const char *given = getenv("MUCKLE_SEED");
    uint64_t first = given != NULL ? strtoull(given, NULL, 10) : 1;

    (void)state;
    for (uint64_t seed = first; seed < first + SEEDS; seed++) {
        fprintf(stderr, "seed %llu\n", (unsigned long long)seed);
        run_seed(seed);
    }
    print_message("fetched %zu derived keys and %zu with pads; %zu outlived a restart; %zu were forbidden\n",
                  seen.fetched[0], seen.fetched[1], seen.after_restart, seen.doomed);
    assert_true(seen.fetched[0] > 0 && seen.fetched[1] > 0 && seen.after_restart > 0 && seen.doomed > 0);
    for (size_t i = MUCKLE_ORDER_UNSENT; i < MUCKLE_ORDER_STATES; i++)
        assert_true(seen.states[i] > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(each_key_reaches_both_ends_once_or_neither) };

    must(uv_loop_init(&loop) == 0);
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    dice_use(NULL);
    return failed != 0 || uv_loop_close(&loop) != 0;
}

/* A first run learns a connection's secrets. A second, with the same randomness, is searched for them. */
#include "support/bare.h"
#include "support/dice.h"
#include "support/heap.h"
#include "support/insider.h"

#include <pthread.h>
#include <stdio.h>
#include <sys/mman.h>

#include "crypto/library.h"

#define STACK_LEN ((size_t)1 << 20)
#define PIECE_LEN 16

struct secret {
    char name[40];
    uint64_t stage;
    bool in_use; /* by the connection or the state, for as long as its stage is the latest */
    uint8_t forms[6][PIECE_LEN];
};

static struct secret secrets[200];
static size_t secret_count, finds;
static uint64_t stage;
static const char *place;

/* As it is, as HMAC pads a key, and each of those as SHA-384 holds words. The middle survives X25519's clamping. */
static void add_secret(const char *name, struct muckle_bytes value, bool in_use)
{
    static const uint8_t pads[] = { 0, 0x36, 0x5c };
    struct secret *secret = &secrets[secret_count];

    if (value.len < 8 + PIECE_LEN || ++secret_count == MUCKLE_COUNT(secrets)) {
        assert_int_equal(value.len, 0);
        return;
    }
    *secret = (struct secret){ .stage = stage, .in_use = in_use };
    snprintf(secret->name, sizeof secret->name, "%s", name);
    for (size_t form = 0; form < MUCKLE_COUNT(secret->forms); form++)
        for (size_t at = 0; at < PIECE_LEN; at++)
            secret->forms[form][at] = value.data[8 + (form % 2 ? at ^ 7 : at)] ^ pads[form / 2];
}

static void add_traffic_secret(const char *name, const struct muckle_key *secret, bool in_use)
{
    MUCKLE_PRF prf = { 0 };
    struct muckle_key key = { 0 }, iv = { 0 };

    if (secret->len == 0)
        return;
    assert_ok(muckle_traffic_keys(&prf, secret, &key, &iv));
    add_secret(name, muckle_key_bytes(secret), in_use);
    add_secret("an AEAD key", muckle_key_bytes(&key), in_use);
}

static struct insider watchers[2];
static struct muckle_buffer wire;

static void start_learning(struct bare *run)
{
    for (size_t side = 0; side < 2; side++) {
        watchers[side] = (struct insider){ .after_message = insider_keep_outbox, .context = &wire };
        insider_join(&watchers[side], &run->ends[side]);
    }
}

static void learn_draw(uint8_t *out, size_t len)
{
    dice_draw(out, len);
    for (size_t at = 0; at + 32 <= len; at += 32)
        add_secret("a random draw", muckle_bytes_at(out + at, 32), false);
}

#define ADD(member, in_use) add_secret(#member, muckle_key_bytes(&k->member), in_use)
#define ADD_TRAFFIC(member, in_use) add_traffic_secret(#member, &k->member, in_use)

static void learn_stage(struct bare *run, uint64_t number)
{
    const struct muckle_schedule *k = &watchers[0].keys;
    bool resumed = run->scene->kind == KIND_RESUMPTION;

    /* The last two draws of a first contact are the token keys, which stay. */
    for (size_t back = 1; back <= 2 && number == 1 && !resumed; back++) {
        secrets[secret_count - back].in_use = true;
        secrets[secret_count - back].stage = 2;
    }
    ADD(ss_c, false), ADD(ss_pq, false), ADD(k_q, false), ADD(ss_I, false), ADD(ss_R, false), ADD(bound_PSK, false);
    if (k->ss_I.len > 0) {
        add_secret("the classical half of ss_I", muckle_bytes_at(k->ss_I.bytes + 32, 32), false);
        add_secret("the classical half of ss_R", muckle_bytes_at(k->ss_R.bytes + 32, 32), false);
    }
    ADD(k_c, false), ADD(k_pq, false), ADD(k0, false), ADD(k1, false), ADD(k2, false), ADD(k3, false), ADD(dHS, false);
    ADD(AHS, false), ADD(dAHS, false), ADD(MS, false), ADD(fk_I, false), ADD(fk_R, false), ADD(RMS, false);
    ADD_TRAFFIC(IHTS, false), ADD_TRAFFIC(RHTS, false), ADD_TRAFFIC(IAHTS, false), ADD_TRAFFIC(RAHTS, false);
    ADD_TRAFFIC(IATS, true), ADD_TRAFFIC(RATS, true), ADD(EMS, true);
    /* The responder keeps a SecState through the next stage. */
    stage = resumed ? number : 2;
    ADD(SecState, !resumed);
    stage = 2;
    add_secret("the data", muckle_text(BARE_TEXT), true);
}

static void learn(struct scene *s)
{
    struct bare run = { .scene = s, .stages = 2, .on_start = start_learning, .on_stage = learn_stage };
    size_t kept = 0;

    secret_count = finds = 0;
    stage = 1;
    dice_fix(1);
    dice_use(learn_draw);
    bare_run(&run);
    assert_true(run.finished);
    /* Two of the draws in each stage are its nonces. */
    for (size_t at = 0; at < secret_count; at++)
        if (memmem(wire.data, wire.len, secrets[at].forms[0], PIECE_LEN) == NULL)
            secrets[kept++] = secrets[at];
    assert_int_equal(secret_count - kept, 4);
    secret_count = kept;
    muckle_buffer_free(&wire);
}

static bool holds(struct muckle_bytes memory, const struct secret *secret)
{
    for (size_t form = 0; form < MUCKLE_COUNT(secret->forms); form++)
        if (memmem(memory.data, memory.len, secret->forms[form], PIECE_LEN) != NULL)
            return true;
    return false;
}

static void search_but_for(struct muckle_bytes memory, uint64_t latest)
{
    for (const struct secret *secret = secrets; secret < secrets + secret_count; secret++) {
        bool due = secret->in_use && latest > 0 && secret->stage >= latest;
        if (!due && holds(memory, secret)) {
            print_error("%s of stage %d is in %s of %zu bytes\n", secret->name, (int)secret->stage, place, memory.len);
            finds++;
        }
    }
}

static void search(struct muckle_bytes memory)
{
    search_but_for(memory, 0);
}

static void search_live(struct muckle_bytes block)
{
    search_but_for(block, stage);
}

static void check_live_heap(struct bare *run, uint64_t number)
{
    (void)run;
    stage = number;
    heap_visit_live(search_live);
}

static void search_freed_blocks_of(struct bare *run)
{
    learn(run->scene);
    place = "a block";
    dice_fix(1);
    heap.on_free = search;
    bare_run(run);
    heap.on_free = NULL;
}

static void secrets_leave_the_heap_as_soon_as_they_are_spent(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        struct bare run = { .scene = &s, .stages = 2, .on_stage = check_live_heap };

        search_freed_blocks_of(&run);
        heap_visit_live(search);
        assert_true(run.finished);
        assert_int_equal(finds, 0);
    }
}

static void flip_last_mac(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body)
{
    (void)in;
    body->data[body->len - 1] ^= hs->later && hs->at + 1 == hs->mode->count;
}

static void start_misbehaving(struct bare *run)
{
    watchers[1] = (struct insider){ .edit = flip_last_mac };
    insider_join(&watchers[1], &run->ends[1]);
}

static void a_failed_stage_leaves_no_secret_either(void **state)
{
    SCENE(s, KIND_KEM);
    struct bare run = { .scene = &s, .stages = 2, .on_start = start_misbehaving };

    (void)state;
    search_freed_blocks_of(&run);
    assert_int_equal(run.errors[0].code, MUCKLE_ERR_AUTH);
    assert_int_equal(finds, 0);
}

static size_t sightings;

static void count_sightings(struct muckle_bytes block)
{
    for (size_t at = 0; at < secret_count; at++)
        sightings += holds(block, &secrets[at]);
}

static void long_term_seeds_leave_the_heap_with_their_configuration(void **state)
{
    static const char *const algorithms[] = { "ML-KEM-768", "HQC-1", "FrodoKEM-640-SHAKE", "ML-DSA-87" };

    (void)state;
    test_intermediate();
    for (size_t i = 0; i < MUCKLE_COUNT(algorithms); i++) {
        muckle_config *config = NULL;
        secret_count = finds = sightings = 0;
        place = algorithms[i];
        dice_fix(100 + i);
        dice_use(learn_draw);
        heap.on_free = search;
        struct muckle_credentials own = test_credentials("carol", algorithms[i]);
        assert_ok(muckle_config_new(&config, "carol", NULL));
        assert_ok(muckle_config_add_identity(config, own.cert.data, own.cert.len, own.key.data, own.key.len, NULL));
        heap_visit_live(count_sightings);
        muckle_config_free(config);
        muckle_credentials_free(&own);
        heap.on_free = NULL;
        heap_visit_live(search);
        assert_true(sightings > 0);
        assert_int_equal(finds, 0);
    }
}

/* The volatile bytes stay where a careless function would leave them. */
static void *leave_secret(void *unused)
{
    volatile uint8_t left[4096];

    for (size_t at = 0; at < sizeof left; at++)
        left[at] = secrets[0].forms[0][at % PIECE_LEN];
    return unused;
}

static void search_stack_of(void *(*function)(void *), void *argument)
{
    uint8_t *stack = mmap(NULL, STACK_LEN, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    pthread_attr_t attributes;
    pthread_t thread;

    assert_true(stack != MAP_FAILED);
    assert_int_equal(pthread_attr_init(&attributes), 0);
    assert_int_equal(pthread_attr_setstack(&attributes, stack, STACK_LEN), 0);
    assert_int_equal(pthread_create(&thread, &attributes, function, argument), 0);
    assert_int_equal(pthread_join(thread, NULL), 0);
    place = "a stack";
    size_t unused = 0;
    while (unused < STACK_LEN - 4096 && muckle_all_zero(muckle_bytes_at(stack + unused, 4096)))
        unused += 4096;
    search(muckle_bytes_at(stack + unused, STACK_LEN - unused));
    pthread_attr_destroy(&attributes);
    munmap(stack, STACK_LEN);
}

/* Each call gets a stack of its own, so that no later call hides what it left. */
static void no_secret_stays_on_the_stack(void **state)
{
    (void)state;
    FOR_EACH_KIND (kind) {
        SCENE(s, kind);
        struct bare run = { .scene = &s, .stages = 2, .call = search_stack_of };

        learn(&s);
        dice_fix(1);
        bare_run(&run);
        assert_int_equal(finds, 0);
        assert_true(run.finished);
    }
}

static void the_search_finds_what_is_left(void **state)
{
    SCENE(s, KIND_PSK);

    (void)state;
    learn(&s);
    place = "a block left so on purpose";
    heap.on_free = search;
    OPENSSL_free(OPENSSL_memdup(watchers[0].keys.MS.bytes, MUCKLE_HASH_LEN));
    heap.on_free = NULL;
    assert_int_equal(finds, 1);
    search_stack_of(leave_secret, NULL);
    assert_int_equal(finds, 2);
}

/* AddressSanitizer would keep variables away from the stack that is searched. */
const char *__asan_default_options(void); /* NOLINT(*-reserved-identifier,cert-dcl*) */
__attribute__((visibility("default"))) const char *__asan_default_options(void)
{
    return "detect_stack_use_after_return=0";
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(secrets_leave_the_heap_as_soon_as_they_are_spent),
        cmocka_unit_test(a_failed_stage_leaves_no_secret_either),
        cmocka_unit_test(long_term_seeds_leave_the_heap_with_their_configuration),
        cmocka_unit_test(no_secret_stays_on_the_stack),
        cmocka_unit_test(the_search_finds_what_is_left),
    };

    heap_install();
    return cmocka_run_group_tests(tests, NULL, NULL);
}

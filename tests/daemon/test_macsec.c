/* Two keepers' MACsec outputs on a kernel that this file plays. tests/kernel/test_macsec.py has the real one. */
#include "support/support.h"

#include <errno.h>
#include <net/if.h>

#include "daemon/due.h"
#include "keeper/outputs/macsec/offer.h"
#include "keeper/peer.h"

#define PEER "qkd = off\nrekey = 1m\nmax_key_age = 3m\n"
#define OUT MUCKLE_MACSEC_OUT
#define IN MUCKLE_MACSEC_IN

static struct site {
    char interface[IF_NAMESIZE];
    struct muckle_macsec_device device;
    struct muckle_macsec_key keys[MUCKLE_MACSEC_WAYS][MUCKLE_MACSEC_NUMBERS];
    int refuses; /* to add a key, with this errno */
    struct muckle_settings *settings;
    struct muckle_keeper_peer peer;
} sites[2];
static struct site *const alice = &sites[0], *const bob = &sites[1];

static uv_loop_t loop;
static struct muckle_outputs outputs;
static struct muckle_buffer sending_keys; /* all that the kernel has ever got */
static size_t kind;
static uint64_t request;
static bool flows; /* each change must then leave a way for frames in both directions */

static bool carries(const struct site *from, const struct site *to)
{
    uint8_t n = from->device.sending;

    return from->device.associations[OUT][n].active && to->device.associations[IN][n].active &&
           memcmp(from->device.sci, to->device.peer_sci, MUCKLE_MACSEC_SCI_LEN) == 0 &&
           memcmp(&from->keys[OUT][n], &to->keys[IN][n], sizeof from->keys[OUT][n]) == 0;
}

static int changed(void)
{
    assert_true(!flows || (carries(alice, bob) && carries(bob, alice)));
    return 0;
}

static struct site *site_at(unsigned index)
{
    return index == alice->device.index ? alice : index == bob->device.index ? bob : NULL;
}

unsigned if_nametoindex(const char *name)
{
    for (struct site *site = sites; site < sites + 2; site++)
        if (strcmp(site->interface, name) == 0)
            return site->device.index;
    errno = ENODEV;
    return 0;
}

int muckle_macsec_get(struct muckle_macsec_device *device, unsigned index)
{
    *device = site_at(index) != NULL ? site_at(index)->device : (struct muckle_macsec_device){ 0 };
    return site_at(index) != NULL ? 0 : ENODEV;
}

int muckle_macsec_add_channel(const struct muckle_macsec_device *device)
{
    struct muckle_macsec_device *real = &site_at(device->index)->device;

    assert_int_equal(real->channel_count, 0);
    real->channel_count = real->channel_active = 1;
    memcpy(real->peer_sci, device->peer_sci, sizeof real->peer_sci);
    return changed();
}

int muckle_macsec_remove_channel(const struct muckle_macsec_device *device)
{
    struct muckle_macsec_device *real = &site_at(device->index)->device;

    real->channel_active = --real->channel_count > 0;
    memset(real->peer_sci, 0, sizeof real->peer_sci);
    memset(real->associations[IN], 0, sizeof real->associations[IN]);
    return changed();
}

int muckle_macsec_add(const struct muckle_macsec_device *device, enum muckle_macsec_way way,
                      const struct muckle_macsec_key *key)
{
    struct site *site = site_at(device->index);
    struct muckle_macsec_association *association = &site->device.associations[way][key->number];

    if (association->present || site->refuses != 0)
        return association->present ? EBUSY : site->refuses;
    *association = (struct muckle_macsec_association){ .present = true, .active = true, .next_packet = 1 };
    memcpy(association->key_id, key->id, sizeof key->id);
    site->keys[way][key->number] = *key;
    for (size_t at = 0; way == OUT && at < sending_keys.len; at += sizeof key->bytes)
        assert_memory_not_equal(sending_keys.data + at, key->bytes, sizeof key->bytes);
    if (way == OUT)
        muckle_put(&sending_keys, MUCKLE_ARRAY(key->bytes));
    return changed();
}

int muckle_macsec_remove(const struct muckle_macsec_device *device, enum muckle_macsec_way way, uint8_t number)
{
    site_at(device->index)->device.associations[way][number] = (struct muckle_macsec_association){ 0 };
    return changed();
}

int muckle_macsec_send_under(const struct muckle_macsec_device *device, uint8_t number)
{
    site_at(device->index)->device.sending = number;
    return changed();
}

int muckle_macsec_check_replay(const struct muckle_macsec_device *device, uint32_t window)
{
    (void)window;
    site_at(device->index)->device.checks_replay = true;
    return changed();
}

static void make_interface(struct site *site)
{
    static unsigned made;

    site->device = (struct muckle_macsec_device){
        .index = ++made,
        .sci = { 2, 0, 0, 0, 0, site == alice, 0, 1 },
        .suite = MACSEC_CIPHER_ID_GCM_AES_256,
        .icv_len = MACSEC_STD_ICV_LEN,
        .validation = MACSEC_VALIDATE_STRICT,
        .protects = true,
        .encrypts = true,
        .sends_sci = true,
    };
}

static unsigned key_count(const struct site *site)
{
    unsigned count = 0;

    for (size_t n = 0; n < MUCKLE_MACSEC_NUMBERS; n++)
        count += site->device.associations[OUT][n].present + site->device.associations[IN][n].present;
    return count;
}

static const char *trouble(const struct site *site)
{
    return muckle_slot_trouble(site->peer.slots[kind]);
}

/* The loop never runs, so its clock is ours to set. */
static void pass(uint64_t ms)
{
    loop.time += ms;
    for (struct site *site = sites; site < sites + 2; site++)
        muckle_keeper_peer_run(&site->peer);
}

static void start_keeper(struct site *site)
{
    site->peer = (struct muckle_keeper_peer){ .outputs = &outputs, .alarm = muckle_alarm_new(&loop, NULL, NULL) };
    muckle_keeper_peer_configure(&site->peer, site->settings->node, site->settings->peers);
    muckle_keeper_peer_run(&site->peer);
}

static void say(struct site *site, enum muckle_say type, struct muckle_bytes first, struct muckle_bytes second)
{
    MUCKLE_BUFFER body = { 0 };

    muckle_put_int(&body, request, 8);
    muckle_put(&body, first);
    muckle_put(&body, second);
    struct muckle_reader reader = muckle_reader_of(muckle_buffer_bytes(&body));
    assert_true(muckle_keeper_peer_hear(&site->peer, type, &reader));
    muckle_keeper_peer_run(&site->peer);
}

static struct muckle_macsec_offer bind_at(struct site *site)
{
    struct muckle_key_facts facts = { .time = muckle_now(&loop), .id = { 7 } };
    struct muckle_macsec_offer offer = { 0 };

    say(site, MUCKLE_SAY_BIND, muckle_bytes_at(&facts, sizeof facts), MUCKLE_NO_BYTES);
    muckle_copy(&offer, muckle_buffer_bytes(&site->peer.slots[kind]->next.context));
    return offer;
}

/* These engines give the same key and stage ID each time, as hostile ones might. */
static void install_at(struct site *site, const struct muckle_macsec_offer *offer, size_t len)
{
    const uint8_t kind_and_key[1 + MUCKLE_OUTPUT_KEY_LEN] = { (uint8_t)kind };

    say(site, MUCKLE_SAY_INSTALL, MUCKLE_ARRAY(kind_and_key), muckle_bytes_at(offer, len));
}

static void activate_at(struct site *site)
{
    say(site, MUCKLE_SAY_ACTIVATE, MUCKLE_NO_BYTES, MUCKLE_NO_BYTES);
}

static void install_at_both(void)
{
    request++;
    struct muckle_macsec_offer alices = bind_at(alice), bobs = bind_at(bob);
    install_at(alice, &bobs, sizeof bobs);
    install_at(bob, &alices, sizeof alices);
}

static void stage(void)
{
    install_at_both();
    for (struct site *site = sites; site < sites + 2; site++)
        activate_at(site);
    for (struct site *site = sites; site < sites + 2; site++)
        assert_null(trouble(site));
    assert_true(carries(alice, bob) && carries(bob, alice));
}

static int start(void **state)
{
    static const char *const texts[] = { "[node]\nname = alice\n[peer bob]\nmacsec_interface = a0\n" PEER,
                                         "[node]\nname = bob\n[peer alice]\nmacsec_interface = b0\n" PEER };

    (void)state;
    while (strcmp(muckle_output_kinds[kind]->name, "macsec") != 0)
        kind++;
    assert_int_equal(uv_loop_init(&loop), 0);
    outputs = (struct muckle_outputs){ .loop = &loop };
    flows = false;
    for (struct site *site = sites; site < sites + 2; site++) {
        *site = (struct site){ .interface = { site == alice ? 'a' : 'b', '0' } };
        make_interface(site);
        assert_ok(
            muckle_settings_parse(&site->settings, "/nonexistent/muckle.conf", muckle_text(texts[site - sites]), NULL));
        start_keeper(site);
    }
    return 0;
}

static int end(void **state)
{
    (void)state;
    for (struct site *site = sites; site < sites + 2; site++) {
        muckle_keeper_peer_clear(&site->peer);
        muckle_settings_free(&site->settings);
    }
    muckle_buffer_free(&sending_keys);
    muckle_outputs_close(&outputs);
    run_due(&loop);
    return uv_loop_close(&loop);
}

static void no_step_of_a_rotation_stops_the_frames_wherever_a_stage_breaks_off(void **state)
{
    (void)state;
    stage();
    flows = true;
    /* Every sequence of three stages, each of which is activated at neither end, at one or at both. */
    for (unsigned plan = 0; plan < 64; plan++) {
        for (unsigned bits = plan, count = 0; count < 3; count++, bits >>= 2) {
            install_at_both();
            for (struct site *site = sites; site < sites + 2; site++)
                if (bits >> (site - sites) & 1)
                    activate_at(site);
            pass(100);
        }
    }
    stage();
    pass(MUCKLE_MINUTE);
    for (struct site *site = sites; site < sites + 2; site++) {
        assert_int_equal(key_count(site), 2);
        assert_int_equal(site->peer.slots[kind]->output->lapses, 0);
        assert_true(site->device.checks_replay);
    }
}

static void an_old_receiving_key_bounds_the_lease_and_goes_before_its_age(void **state)
{
    const struct muckle_output *output = alice->peer.slots[kind]->output;
    uint64_t first = muckle_now(&loop);

    (void)state;
    stage();
    pass(3 * MUCKLE_MINUTE - 4 * MUCKLE_SECOND);
    stage();
    assert_int_equal(key_count(alice), 3);
    assert_int_equal(output->oldest_time, first);
    pass(3 * MUCKLE_SECOND);
    assert_int_equal(key_count(alice), 2);
    assert_int_equal(output->oldest_time, output->key_time);
}

static void an_engine_that_repeats_itself_gets_no_key_in_twice(void **state)
{
    struct muckle_macsec_offer bobs = bind_at(bob);

    (void)state;
    for (size_t round = 0; round < 12; round++) {
        bind_at(alice);
        install_at(alice, &bobs, sizeof bobs);
        install_at(alice, &bobs, sizeof bobs);
        activate_at(alice);
        activate_at(alice);
        assert_int_equal(sending_keys.len, (round + 1) * MUCKLE_MACSEC_KEY_LEN);
        make_interface(alice);
        pass(MUCKLE_READ_EVERY_MS);
        if (round % 2 == 0) {
            muckle_keeper_peer_clear(&alice->peer);
            start_keeper(alice);
        }
    }
}

static void change(unsigned how)
{
    struct muckle_macsec_device *device = &alice->device;
    struct muckle_macsec_association *sending = &device->associations[OUT][device->sending];

    switch (how) {
    case 0:
        make_interface(alice);
        break;
    case 1:
        sending->next_packet = 1;
        break;
    case 2:
        sending->active = false;
        break;
    case 3:
        sending->key_id[0]++;
        break;
    case 4:
        device->sending ^= 2;
        break;
    case 5:
        device->channel_count++;
        break;
    case 6:
        device->channel_active = false;
        break;
    case 7:
        device->associations[IN][bob->device.sending].present = false;
        break;
    case 8:
        device->associations[IN][bob->device.sending ^ 2].present = true;
        break;
    case 9:
        device->checks_replay = false;
        break;
    default:
        device->sci[0] += 2;
    }
}

static void any_change_removes_the_keys_and_asks_for_a_stage(void **state)
{
    (void)state;
    for (unsigned how = 0; how <= 10; how++) {
        stage();
        alice->device.associations[OUT][alice->device.sending].next_packet = 1000;
        pass(MUCKLE_READ_EVERY_MS);
        assert_int_equal(alice->peer.news.wishes, how);
        change(how);
        pass(MUCKLE_READ_EVERY_MS);
        assert_int_equal(alice->peer.news.wishes, how + 1);
        assert_int_equal(key_count(alice) + alice->device.channel_count, 0);
        assert_non_null(trouble(alice));
    }
    stage();
}

static void an_interface_that_is_renamed_loses_its_keys(void **state)
{
    (void)state;
    stage();
    alice->interface[0] = 'x';
    pass(MUCKLE_READ_EVERY_MS);
    assert_int_equal(key_count(alice), 0);
    assert_int_equal(alice->peer.slots[kind]->output->reading, MUCKLE_ABSENT);
}

static void an_unfit_interface_loses_its_keys_and_gets_none(void **state)
{
    struct muckle_macsec_device *device = &alice->device;
    uint8_t *const settings[] = { &device->protects, &device->encrypts, &device->validation, &device->sends_sci,
                                  &device->icv_len };

    (void)state;
    for (size_t i = 0; i <= MUCKLE_COUNT(settings); i++) {
        make_interface(alice);
        stage();
        if (i < MUCKLE_COUNT(settings))
            --*settings[i];
        else
            device->suite = MACSEC_CIPHER_ID_GCM_AES_XPN_128;
        pass(MUCKLE_READ_EVERY_MS);
        assert_contains(trouble(alice), "unfit");
        assert_int_equal(key_count(alice), 0);
        install_at_both();
        assert_contains(alice->peer.news.failure, "unfit");
        assert_int_equal(key_count(alice), 0);
    }
}

static void a_bad_offer_or_a_refusal_fails_the_stage_and_leaves_the_old_key(void **state)
{
    static const char *const causes[] = {
        "offers no", "malformed", "malformed", "suites", "same SCI", "CAP_NET_ADMIN"
    };

    (void)state;
    stage();
    flows = true;
    for (size_t i = 0; i < MUCKLE_COUNT(causes); i++) {
        struct muckle_macsec_offer alices = bind_at(alice), offer = bind_at(bob);
        offer.number += i == 2 ? MUCKLE_MACSEC_NUMBERS : 0;
        offer.suite[7] += i == 3 ? 2 : 0;
        alice->refuses = i == 5 ? EPERM : 0;
        install_at(alice, i == 4 ? &alices : &offer, i == 0 ? 0 : sizeof offer - (i == 1));
        activate_at(alice);
        assert_contains(alice->peer.news.failure, causes[i]);
        assert_int_equal(key_count(alice), 2);
    }
    flows = false;
    pass(3 * MUCKLE_MINUTE);
    assert_int_equal(key_count(alice), 0);
}

static void an_interface_made_anew_during_a_stage_gets_no_key_from_it(void **state)
{
    struct muckle_macsec_offer bobs = bind_at(bob);

    (void)state;
    bind_at(alice);
    make_interface(alice);
    install_at(alice, &bobs, sizeof bobs);
    assert_non_null(alice->peer.news.failure);
    assert_int_equal(key_count(alice), 0);
}

static void a_stage_is_asked_for_once_before_the_packet_numbers_run_out(void **state)
{
    (void)state;
    for (unsigned xpn = 0; xpn < 2; xpn++) {
        stage();
        uint64_t *next = &alice->device.associations[OUT][alice->device.sending].next_packet;
        uint64_t all = xpn ? UINT64_MAX : UINT32_MAX, wishes = alice->peer.news.wishes;
        *next = all / 10;
        pass(MUCKLE_READ_EVERY_MS);
        assert_int_equal(alice->peer.news.wishes, wishes);
        *next = all / 10 * 6;
        pass(MUCKLE_READ_EVERY_MS);
        pass(MUCKLE_READ_EVERY_MS);
        assert_int_equal(alice->peer.news.wishes, wishes + 1);
        assert_true(carries(alice, bob));
        for (struct site *site = sites; site < sites + 2; site++) {
            make_interface(site);
            site->device.suite = MACSEC_CIPHER_ID_GCM_AES_XPN_256;
        }
    }
}

static void the_keys_are_those_of_the_protocols_page(void **state)
{
    json_t *vector = load_json(source_path("tests/vectors/macsec.json"));
    MUCKLE_BUFFER exported = hex_member(vector, "exported");
    struct muckle_macsec_offer offers[2];
    struct muckle_macsec_key key;

    (void)state;
    for (size_t i = 0; i < 2; i++) {
        MUCKLE_BUFFER offer = hex_member(json_array_get(json_object_get(vector, "ends"), i), "offer");
        assert_ok(muckle_macsec_offer_make(&offers[i], &sites[i].device, NULL));
        assert_int_equal(offer.len, sizeof *offers);
        assert_memory_equal(offer.data, &offers[i], offsetof(struct muckle_macsec_offer, nonce));
        memcpy(&offers[i], offer.data, offer.len);
    }
    for (size_t i = 0; i < 2; i++) {
        const json_t *sender = json_array_get(json_object_get(vector, "ends"), i);
        MUCKLE_BUFFER sak = hex_member(sender, "sends_with_sak"), salt = hex_member(sender, "sends_with_salt");
        assert_ok(muckle_macsec_derive(&key, muckle_buffer_bytes(&exported), &offers[i], &offers[1 - i]));
        assert_memory_equal(key.bytes, sak.data, sizeof key.bytes);
        assert_memory_equal(key.salt, salt.data, sizeof key.salt);
    }
    json_decref(vector);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(no_step_of_a_rotation_stops_the_frames_wherever_a_stage_breaks_off, start, end),
        cmocka_unit_test_setup_teardown(an_old_receiving_key_bounds_the_lease_and_goes_before_its_age, start, end),
        cmocka_unit_test_setup_teardown(an_engine_that_repeats_itself_gets_no_key_in_twice, start, end),
        cmocka_unit_test_setup_teardown(any_change_removes_the_keys_and_asks_for_a_stage, start, end),
        cmocka_unit_test_setup_teardown(an_interface_that_is_renamed_loses_its_keys, start, end),
        cmocka_unit_test_setup_teardown(an_unfit_interface_loses_its_keys_and_gets_none, start, end),
        cmocka_unit_test_setup_teardown(a_bad_offer_or_a_refusal_fails_the_stage_and_leaves_the_old_key, start, end),
        cmocka_unit_test_setup_teardown(an_interface_made_anew_during_a_stage_gets_no_key_from_it, start, end),
        cmocka_unit_test_setup_teardown(a_stage_is_asked_for_once_before_the_packet_numbers_run_out, start, end),
        cmocka_unit_test_setup_teardown(the_keys_are_those_of_the_protocols_page, start, end),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

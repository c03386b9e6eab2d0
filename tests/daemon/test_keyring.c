/* The engine's part in the offers that two outputs trade. */
#include "support/support.h"

#include "engine/link/keyring.h"

#define NUMBER 2

static void an_offer_goes_out_once_and_the_key_waits_for_the_peers(void **state)
{
    struct muckle_remote remote = { 0 };
    struct muckle_keyring *keyring = muckle_keyring_new(&remote, NULL, NULL);
    struct muckle_report report = { .bound = 1, .output_count = 1 };
    MUCKLE_BUFFER bytes = { 0 };
    struct muckle_bytes offer;

    (void)state;
    report.outputs[0] = (struct muckle_output_report){
        .check_number = NUMBER, .offers = true, .wants_key = true, .context = muckle_text("ours")
    };
    muckle_put_report(&bytes, &report);
    assert_true(muckle_keyring_take_report(keyring, muckle_buffer_bytes(&bytes)));
    keyring->request = 2;
    assert_int_equal(muckle_keyring_take_offer(keyring, &offer), -1); /* that report is of an earlier stage */
    keyring->request = 1;
    assert_int_equal(muckle_keyring_take_offer(keyring, &offer), NUMBER);
    assert_int_equal(offer.len, 4);
    assert_memory_equal(offer.data, "ours", 4);
    assert_int_equal(muckle_keyring_take_offer(keyring, &offer), -1);

    muckle_keyring_hear_offer(keyring, NUMBER + 1, muckle_text("for another output"));
    muckle_keyring_hear_offer(keyring, NUMBER, MUCKLE_NO_BYTES);
    assert_false(muckle_keyring_export(keyring, NULL, false));
    assert_true(keyring->awaits_offer && !keyring->exported[0]);
    muckle_keyring_free(keyring);
}

static void a_peer_cannot_pile_offers_up(void **state)
{
    struct muckle_keyring *keyring = muckle_keyring_new(NULL, NULL, NULL);
    const uint8_t longest[255] = { 0 };

    (void)state;
    for (unsigned i = 0; i < 4096; i++)
        muckle_keyring_hear_offer(keyring, i % 256, MUCKLE_ARRAY(longest));
    assert_in_range(keyring->offers.len, 1, MUCKLE_OUTPUT_KINDS_MAX * (2 + MUCKLE_OUTPUT_OFFER_MAX));
    muckle_keyring_free(keyring);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_offer_goes_out_once_and_the_key_waits_for_the_peers),
        cmocka_unit_test(a_peer_cannot_pile_offers_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Our Keccak against OpenSSL's. */
#include "support/support.h"

#include "crypto/keccak/keccak.h"
#include "reference.h"
#include "sets.h"

static const char *const names[] = {
    [MUCKLE_SHAKE128] = "SHAKE128",
    [MUCKLE_SHAKE256] = "SHAKE256",
    [MUCKLE_SHA3_256] = "SHA3-256",
    [MUCKLE_SHA3_512] = "SHA3-512",
};

static void check_sponge(enum muckle_cpu_path path, enum muckle_keccak_function function, size_t len)
{
    const size_t out_len = function == MUCKLE_SHA3_256 ? 32 : function == MUCKLE_SHA3_512 ? 64 : len + 1;
    uint8_t in[400], ours[401], theirs[401];
    struct muckle_keccak sponge;

    fill(in, len, (uint32_t)len);
    muckle_keccak_init(&sponge, path, function);
    muckle_keccak_absorb(&sponge, in, len / 3);
    muckle_keccak_absorb(&sponge, in + len / 3, len - len / 3);
    muckle_keccak_finish(&sponge);
    muckle_keccak_squeeze(&sponge, ours, out_len / 2);
    muckle_keccak_squeeze(&sponge, ours + out_len / 2, out_len - out_len / 2);
    reference_hash(names[function], theirs, out_len, muckle_bytes_at(in, len));
    assert_memory_equal(ours, theirs, out_len);
}

static void every_length_hashes_right_in_pieces(void **state)
{
    (void)state;
    FOR_EACH_PATH (path)
        for (enum muckle_keccak_function function = 0; function < MUCKLE_COUNT(names); function++)
            for (size_t len = 0; len <= 400; len++)
                check_sponge(path, function, len);
}

static void a_passenger_changes_neither_hash(void **state)
{
    (void)state;
    uint8_t in[700], ours[500], theirs[500];

    fill(in, sizeof in, 1);
    FOR_EACH_PATH (path) {
        for (size_t ready = 0; ready <= sizeof in; ready += 4) {
            struct muckle_keccak_passenger passenger = { .next = in, .end = in + ready };
            struct muckle_keccak driver;

            muckle_keccak_init(&passenger.sponge, path, MUCKLE_SHAKE256);
            muckle_keccak_init(&driver, path, MUCKLE_SHAKE128);
            muckle_keccak_finish(&driver);
            muckle_keccak_squeeze_with(&driver, ours, sizeof ours, &passenger);
            reference_hash("SHAKE128", theirs, sizeof theirs, MUCKLE_NO_BYTES);
            assert_memory_equal(ours, theirs, sizeof ours);
            assert_int_equal(passenger.next - in, 136 * muckle_min(ready / 136, 3));

            muckle_keccak_finish(muckle_keccak_catch_up(&passenger));
            muckle_keccak_squeeze(&passenger.sponge, ours, 32);
            reference_hash("SHAKE256", theirs, 32, muckle_bytes_at(in, ready));
            assert_memory_equal(ours, theirs, 32);
        }
    }
}

static void eight_streams_are_right_and_keep_to_their_room(void **state)
{
    (void)state;
    enum {
        LEN = 400,
        ROOM = 3 * MUCKLE_SHAKE128_RATE + MUCKLE_SHAKE128_X8_SLACK
    };
    uint8_t in[8][MUCKLE_SHAKE128_X8_INPUT_BYTES], ours[8][ROOM + 1], theirs[LEN];

    fill(in, sizeof in, 2);
    FOR_EACH_PATH (path) {
        memset(ours, 0xA5, sizeof ours);
        muckle_shake128_x8(path, (uint8_t *)ours, sizeof ours[0], LEN, (const uint8_t *)in);
        for (size_t i = 0; i < 8; i++) {
            reference_hash("SHAKE128", theirs, LEN, MUCKLE_ARRAY(in[i]));
            assert_memory_equal(ours[i], theirs, LEN);
            assert_int_equal(ours[i][ROOM], 0xA5);
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_length_hashes_right_in_pieces),
        cmocka_unit_test(a_passenger_changes_neither_hash),
        cmocka_unit_test(eight_streams_are_right_and_keep_to_their_room),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

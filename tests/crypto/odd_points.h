/* Encodings of the points of low order, in hex. */
#ifndef TESTS_CRYPTO_ODD_POINTS_H
#define TESTS_CRYPTO_ODD_POINTS_H

#define ZEROS "000000000000000000000000000000000000000000000000000000000000"
#define ONES "ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff"

#define CANONICAL_ED25519_POINTS 8 /* the first of these */
static const char *const ed25519_points[] = {
    "01" ZEROS "00",
    "ec" ONES "7f",
    "00" ZEROS "00",
    "00" ZEROS "80",
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc85",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac03fa",
    "01" ZEROS "80",
    "ec" ONES "ff",
    "ed" ONES "7f",
    "ed" ONES "ff",
    "ee" ONES "7f",
    "ee" ONES "ff",
};

#endif

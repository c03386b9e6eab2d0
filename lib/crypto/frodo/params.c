#include "crypto/frodo/frodo.h"

const struct muckle_frodo_params muckle_frodo_640 = {
    .n = 640,
    .d = 15,
    .b = 2,
    .len = 16,
    .f = MUCKLE_SHAKE128,
    .cdf_len = 12,
    .cdf = { 4643, 13363, 20579, 25843, 29227, 31145, 32103, 32525, 32689, 32745, 32762, 32766 },
    .pk_len = 9616,
    .ct_len = 9752,
};

const struct muckle_frodo_params muckle_frodo_976 = {
    .n = 976,
    .d = 16,
    .b = 3,
    .len = 24,
    .f = MUCKLE_SHAKE256,
    .cdf_len = 10,
    .cdf = { 5638, 15915, 23689, 28571, 31116, 32217, 32613, 32731, 32760, 32766 },
    .pk_len = 15632,
    .ct_len = 15792,
};

const struct muckle_frodo_params muckle_frodo_1344 = {
    .n = 1344,
    .d = 16,
    .b = 4,
    .len = 32,
    .f = MUCKLE_SHAKE256,
    .cdf_len = 6,
    .cdf = { 9142, 23462, 30338, 32361, 32725, 32765 },
    .pk_len = 21520,
    .ct_len = 21696,
};

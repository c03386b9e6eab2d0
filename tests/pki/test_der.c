#include "support/support.h"

#include <openssl/objects.h>

#include "pki/asn1.h"
#include "pki/der.h"
#include "support/dice.h"

static void oids_read_as_openssl_reads_them(void **state)
{
    size_t read = 0, refused = 0;

    (void)state;
    dice_fix(1);
    for (size_t round = 0; round < 20000; round++) {
        uint8_t der[2 + 31] = { MUCKLE_DER_OID, (uint8_t)(round % 32) };
        char ours[MUCKLE_OID_TEXT_MAX], theirs[2 * MUCKLE_OID_TEXT_MAX] = "";

        dice_draw(der + 2, der[1]);
        for (size_t i = 2; i < sizeof der; i++) /* many short arcs, or one long one */
            der[i] = round % 3 == 0 ? der[i] & 127 : round % 3 == 1 && i > 2 && i <= der[1] ? der[i] | 128 : der[i];
        MUCKLE_OWNED(ASN1_OBJECT) *object =
            muckle_asn1_decode(ASN1_ITEM_rptr(ASN1_OBJECT), muckle_bytes_at(der, 2U + der[1]));
        assert_int_equal(muckle_der_oid_text(ours, muckle_bytes_at(der + 2, der[1])), object != NULL);
        refused += object == NULL;
        if (object != NULL && der[2] < 128)
            read += OBJ_obj2txt(theirs, sizeof theirs, object, 1) > 0;
        assert_string_equal(ours, theirs);
    }
    assert_true(read > 5000 && refused > 5000);
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(oids_read_as_openssl_reads_them) };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

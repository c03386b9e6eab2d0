/* The keeper lends the engine no socket that the settings do not name. Nothing here binds a port. */
#include "support/support.h"

#include <errno.h>
#include <unistd.h>

#include "keeper/sockets.h"

static int refusal(const struct muckle_lender *lender, int family, uint16_t port, uint32_t mark)
{
    const struct muckle_socket_request request = {
        .mark = mark,
        .at.four = { .sin_family = (sa_family_t)family,
                     .sin_port = htons(port),
                     .sin_addr = { htonl(INADDR_LOOPBACK) } },
    };
    int fd = muckle_lender_make(lender, &request);

    return fd < 0 ? errno : close(fd);
}

static void only_what_is_configured_is_lent(void **state)
{
    static struct muckle_lender lender = { .mark = 7 };
    MUCKLE_SETTINGS *first = NULL, *next = NULL;

    (void)state;
    assert_ok(muckle_settings_parse(&first, "/nonexistent/a", muckle_text("[node]\nname = a\nlisten = 443\n"), NULL));
    assert_ok(muckle_settings_parse(&next, "/nonexistent/a", muckle_text("[node]\nname = a\nmetrics = 80\n"), NULL));
    muckle_lender_allow(&lender, first, next);
    assert_true(lender.allowed[443] && lender.allowed[80]);
    muckle_lender_allow(&lender, first, NULL);
    assert_true(lender.allowed[443] && !lender.allowed[80]);
    assert_int_equal(refusal(&lender, AF_INET, 0, 0), 0);
    assert_int_equal(refusal(&lender, AF_INET, 80, 0), EACCES);
    assert_int_equal(refusal(&lender, AF_INET, 65535, 0), EACCES);
    assert_int_equal(refusal(&lender, AF_INET, 0, 8), EACCES);
    assert_int_equal(refusal(&lender, AF_UNIX, 0, 0), EACCES);
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(only_what_is_configured_is_lent) };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

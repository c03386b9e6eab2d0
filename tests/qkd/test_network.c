/* The simulator's model and routes, on a clock of our own. */
#include "base/base64.h"
#include "support/support.h"

#include <stdio.h>

#include "kme/source.h"
#include "qkd/json.h"

#define NODES                                                                                               \
    "[tls]\ncertificate=c\nclient_ca=a\n[node north]\nlisten=0\nsae=alice,carol\n[node middle]\nlisten=0\n" \
    "sae=mike\n[node south]\nlisten=0\nsae=bob,dave\n"
#define UPPER "[link upper]\nfrom=north\nto=middle\n"
#define LOWER "[link lower]\nfrom=south\nto=middle\n"

static struct muckle_kme_network network;
static json_t *answer;
static muckle_error err;

struct key {
    char id[40], text[MUCKLE_BASE64_SIZE(MUCKLE_KME_KEY_MAX)];
};

static muckle_result configure(const char *text)
{
    MUCKLE_DEFER(muckle_kme_config_free) struct muckle_kme_config config = { 0 };

    MUCKLE_TRY(muckle_kme_config_read(&config, "kme.conf", muckle_text(text), &err));
    return muckle_kme_network_configure(&network, &config, &err);
}

static int reset(void **state)
{
    (void)state;
    muckle_kme_network_free(&network);
    network = (struct muckle_kme_network){ 0 };
    muckle_qkd_json_release(&answer);
    return 0;
}

static unsigned ask(const char *caller, const char *route, const char *body)
{
    struct muckle_kme_desk desk = { &network, muckle_kme_find_sae(&network.config, caller)->node };
    struct muckle_key_request request = { .source = &muckle_kme_source, .user = &desk, .caller = caller };
    char target[256];

    snprintf(target, sizeof target, "%s%s", route[0] == '/' ? "" : "/api/v1/keys/", route);
    muckle_request_start(&request, &(struct muckle_http_message){ body != NULL ? "POST" : "GET", target,
                                                                  muckle_text(body != NULL ? body : "") });
    json_decref(answer);
    answer = muckle_qkd_json_object(muckle_buffer_bytes(&request.body));
    muckle_buffer_free(&request.body);
    assert_non_null(answer);
    return request.status;
}

static const char *message(void)
{
    return json_string_value(json_object_get(answer, "message"));
}

static struct key key_at(size_t index)
{
    const json_t *entry = json_array_get(json_object_get(answer, "keys"), index);
    struct key key;

    assert_non_null(entry);
    snprintf(key.id, sizeof key.id, "%s", json_string_value(json_object_get(entry, "key_ID")));
    snprintf(key.text, sizeof key.text, "%s", json_string_value(json_object_get(entry, "key")));
    return key;
}

static struct key draw(void)
{
    assert_int_equal(ask("alice", "bob/enc_keys", NULL), 200);
    return key_at(0);
}

static unsigned fetch(const char *slave, const char *master, struct key key)
{
    char route[128];

    snprintf(route, sizeof route, "%s/dec_keys?key_ID=%s", master, key.id);
    return ask(slave, route, NULL);
}

static bool arrives_intact(struct key key)
{
    assert_int_equal(fetch("bob", "alice", key), 200);
    struct key fetched = key_at(0);
    return strcmp(fetched.text, key.text) == 0;
}

static json_int_t stock(const char *caller, const char *route)
{
    assert_int_equal(ask(caller, route, NULL), 200);
    return json_integer_value(json_object_get(answer, "stored_key_count"));
}

static void a_key_goes_once_to_its_slave_alone(void **state)
{
    (void)state;
    assert_ok(configure(NODES UPPER LOWER));
    struct key key = draw(), other = draw();
    assert_string_not_equal(key.text, other.text);
    assert_int_equal(fetch("dave", "alice", key), 401);
    assert_int_equal(fetch("alice", "bob", key), 401);
    assert_int_equal(fetch("bob", "carol", key), 400);
    assert_true(arrives_intact(key));
    assert_int_equal(fetch("bob", "alice", key), 400);
    assert_string_equal(message(), "one or more keys specified are not found on KME");

    const char *const spoilers[] = { key.id, other.id };
    for (size_t i = 0; i < MUCKLE_COUNT(spoilers); i++) {
        char body[160];
        snprintf(body, sizeof body, "{\"key_IDs\":[{\"key_ID\":\"%s\"},{\"key_ID\":\"%s\"}]}", other.id, spoilers[i]);
        assert_int_equal(ask("bob", "alice/dec_keys", body), 400);
    }
    assert_true(arrives_intact(other));
}

static void a_relayed_key_uses_up_every_link(void **state)
{
    (void)state;
    assert_ok(configure(NODES UPPER "rate=0\nfill=10\n" LOWER "rate=0\nfill=5\n"));
    assert_int_equal(stock("alice", "bob/status"), 5);
    assert_int_equal(ask("alice", "bob/enc_keys", "{\"number\":2,\"size\":512}"), 200);
    assert_int_equal(strlen(key_at(1).text), MUCKLE_BASE64_LEN(64));
    assert_int_equal(ask("bob", "alice/enc_keys?number=2", NULL), 503);
    assert_contains(message(), "link lower is empty");
    assert_int_equal(ask("alice", "carol/enc_keys", NULL), 200);
    assert_int_equal(stock("alice", "mike/status"), 6);
    assert_int_equal(stock("bob", "mike/status"), 1);
}

static void a_link_refills_at_its_rate_up_to_its_store(void **state)
{
    (void)state;
    assert_ok(configure(NODES UPPER "rate=2 kbit/s\nstore=20\nfill=0\n" LOWER));
    muckle_kme_network_advance(&network, 127);
    assert_int_equal(ask("alice", "bob/enc_keys", NULL), 503);
    muckle_kme_network_advance(&network, 128);
    assert_true(arrives_intact(draw()));
    muckle_kme_network_advance(&network, 128 + 1280);
    assert_int_equal(stock("alice", "bob/status"), 10);
    muckle_kme_network_advance(&network, MUCKLE_DAY);
    assert_int_equal(stock("alice", "bob/status"), 20);
}

static void delays_add_up_and_keys_expire(void **state)
{
    (void)state;
    assert_ok(configure(NODES UPPER "delay=30ms\n" LOWER "delay=12ms\n[limits]\nundelivered=2\nkey_lifetime=1s\n"));
    struct key first = draw(), second = draw();
    assert_int_equal(ask("alice", "bob/enc_keys", NULL), 503);
    assert_contains(message(), "undelivered");
    assert_int_equal(ask("carol", "bob/enc_keys", NULL), 200);
    muckle_kme_network_advance(&network, 41);
    assert_int_equal(fetch("bob", "alice", first), 400);
    muckle_kme_network_advance(&network, 42);
    assert_true(arrives_intact(first));
    muckle_kme_network_advance(&network, 1000);
    assert_int_equal(fetch("bob", "alice", second), 400);
    assert_int_equal(ask("alice", "bob/enc_keys?number=2", NULL), 200);
}

static void a_route_goes_around_trouble_and_through_link_keys(void **state)
{
    (void)state;
    assert_ok(configure(NODES UPPER "corrupt=yes\n" LOWER "[link direct]\nfrom=north\nto=south\nrate=0\nfill=1\n"));
    assert_true(arrives_intact(draw()));
    assert_false(arrives_intact(draw()));
    assert_ok(configure(NODES UPPER LOWER "corrupt=yes\n"));
    assert_false(arrives_intact(draw()));
    assert_ok(configure(NODES UPPER));
    assert_int_equal(ask("alice", "bob/enc_keys", NULL), 503);
    assert_string_equal(message(), "no links join node north to node south");
}

static void a_reload_keeps_keys_and_stock(void **state)
{
    (void)state;
    assert_ok(configure(NODES UPPER "rate=256\nfill=5\n" LOWER));
    struct key key = draw();
    assert_ok(configure(NODES LOWER UPPER "rate=256\nfill=5\ndown=yes\n"));
    muckle_kme_network_advance(&network, 9000);
    assert_int_equal(ask("alice", "bob/enc_keys", NULL), 503);
    assert_string_equal(message(), "link upper is down");
    assert_true(arrives_intact(key));
    assert_ok(configure(NODES UPPER "rate=256\nfill=5\n" LOWER));
    assert_int_equal(configure(NODES "sae=eve\n" UPPER), MUCKLE_ERR_CONFIG);
    assert_contains(err.text, "the SAEs changed");
    assert_int_equal(stock("alice", "bob/status"), 4);
    assert_ok(configure(NODES UPPER "rate=256\nfill=0\n" LOWER));
    assert_int_equal(stock("alice", "bob/status"), 0);
}

static void wrong_requests_cost_no_key(void **state)
{
    static const struct {
        const char *route, *body, *message;
        unsigned status;
    } cases[] = {
        { "bob/enc_keys?size=255", NULL, "size shall be a multiple of 8", 400 },
        { "bob/enc_keys?size=4104", NULL, "from 64 to 4096", 400 },
        { "bob/enc_keys?size=32", NULL, "for a key of 32 bytes, ask for 256", 400 },
        { "bob/enc_keys?size=512&key_size=256", NULL, "two different sizes", 400 },
        { "bob/enc_keys", "{\"keyLength\":512}", "'keyLength' is unknown", 400 },
        { "bob/enc_keys?size=%00", NULL, "name=value", 400 },
        { "/key", NULL, "give remoteSystemID", 400 },
        { "/key?remoteSystemID=nowhere", NULL, "no system 'nowhere'", 400 },
        { "/key?remoteSystemID=south&size=32", NULL, "in bits", 400 },
        { "/key?remoteSystemID=south&sise=512", NULL, "'sise' is unknown", 400 },
        { "/key/abc?remoteSystemID=south", NULL, "32 hex digits", 400 },
        { "/key?remoteSystemID=south", "", "GET alone", 405 },
        { "/entropy?minEntropy=512", NULL, "but 'minentropy'", 400 },
        { "bob/enc_keys", "{\"keysize\":512.0}", "'keysize' is unknown", 400 },
        { "/keys", NULL, "the routes are", 404 },
        { "/entropy?minentropy=4097", NULL, "from 1 to 4096", 400 },
        { "bob/enc_keys?number=0", NULL, "from 1 to 128", 400 },
        { "bob/enc_keys?number=one", NULL, "an integer", 400 },
        { "bob/enc_keys?number=1&number=2", NULL, "twice", 400 },
        { "bob/enc_keys?colour=red", NULL, "'colour'", 400 },
        { "bob/enc_keys?number=2", "{\"number\":3}", "differ in number", 400 },
        { "bob/enc_keys", "{\"number\":1.5}", "an integer", 400 },
        { "bob/enc_keys", "[]", "one JSON object", 400 },
        { "bob/enc_keys", "{\"extension_mandatory\":[{\"a\":1}]}", "not all extension_mandatory parameters are", 400 },
        { "bob/enc_keys", "{\"additional_slave_SAE_IDs\":[\"dave\"]}", "max_SAE_ID_count", 400 },
        { "bob%00x/enc_keys", NULL, "no SAE", 400 },
        { "zed/enc_keys", NULL, "no SAE 'zed'", 400 },
        { "alice/enc_keys", NULL, "the other SAE", 400 },
        { "bob/dec_keys", NULL, "give key_ID", 400 },
        { "bob/dec_keys", "{\"key_IDs\":[\"00000000-1111-2222-3333-444444444444\"]}", "an object of its own", 400 },
        { "bob/status", "{}", "takes GET", 405 },
        { "bob/keys", NULL, "the routes are", 404 },
    };

    (void)state;
    assert_ok(configure(NODES UPPER "rate=0\nfill=9\n" LOWER));
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        assert_int_equal(ask("alice", cases[i].route, cases[i].body), cases[i].status);
        assert_contains(message(), cases[i].message);
    }
    assert_int_equal(stock("alice", "%62ob/status"), 9);
    assert_int_equal(ask("alice", "bob/enc_keys", "{\"extension_optional\":[{\"a\":1}],\"size\":null}"), 200);
}

static void what_real_clients_add_is_taken(void **state)
{
    static const char *const cases[][2] = {
        { "bob/enc_keys?key_size=4096", NULL },
        { "bob/enc_keys?number=1&key_length=4096", NULL },
        { "bob/enc_keys?size=4096", "" },
        { "bob/enc_keys?number=1", "{\"number\":1,\"size\":\"4096\",\"vendor\":{\"a\":1}}" },
        { "//api/v1/keys/bob/enc_keys?size=4096", NULL },
    };
    char text[256];

    (void)state;
    assert_ok(configure(NODES UPPER LOWER));
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        assert_int_equal(ask("alice", cases[i][0], cases[i][1]), 200);
        assert_int_equal(strlen(key_at(0).text), MUCKLE_BASE64_LEN(512));
        assert_true(arrives_intact(key_at(0)));
    }
    struct key key = draw();
    snprintf(text, sizeof text, "alice/dec_keys?key_ID=%s&key_size=512", key.id);
    assert_int_equal(ask("bob", text, NULL), 400);
    assert_contains(message(), "has 256 bits, and not 512");
    snprintf(text, sizeof text, "{\"key_IDs\":[{\"key_ID\":\"%s\",\"master_SAE_ID\":\"alice\"}]}", key.id);
    assert_int_equal(ask("bob", "alice/dec_keys?key_size=256", text), 200);
}

static void skip_gives_a_key_to_any_sae_of_the_far_node(void **state)
{
    char route[128];

    (void)state;
    assert_ok(configure(NODES UPPER LOWER));
    assert_int_equal(ask("alice", "/key?remoteSystemID=south", NULL), 200);
    json_t *drawn = json_incref(answer);
    snprintf(route, sizeof route, "/key/%s?remoteSystemID=north", json_string_value(json_object_get(drawn, "keyId")));
    assert_int_equal(ask("mike", route, NULL), 401);
    assert_int_equal(ask("dave", route, NULL), 200);
    assert_true(json_equal(answer, drawn));
    assert_int_equal(ask("bob", route, NULL), 400);
    json_decref(drawn);
}

static void wrong_files_name_line_and_mend(void **state)
{
    static const char *const cases[][2] = {
        { NODES "[link a]\nfrom=north\nto=suoth\n", "kme.conf:15: there is no node 'suoth'; did you mean 'south'?" },
        { NODES "[link a]\nfrom=north\nto=NORTH\n", "two different nodes" },
        { NODES UPPER "fill=3\n", "with rate = 0" },
        { NODES UPPER "rate=1\nstore=2\nfill=3\n", "holds only 2 keys" },
        { NODES "sae=alice\n", "SAE 'alice' is already listed" },
        { NODES "[node east]\nsae=eve\n", "listen = " },
        { "[tls]\ncertificate=c\nclient_ca=a\n[node a]\n", "no node has an SAE" },
    };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        assert_int_equal(configure(cases[i][0]), MUCKLE_ERR_CONFIG);
        assert_contains(err.text, cases[i][1]);
    }
}

static void the_stored_file_still_opens(void **state)
{
    MUCKLE_DEFER(muckle_kme_config_free) struct muckle_kme_config config = { 0 };

    (void)state;
    assert_ok(muckle_kme_config_read(&config, source_path("tests/stored/v1/kme/kme.conf"), MUCKLE_NO_BYTES, NULL));
    const struct muckle_kme_link *city = &config.links[0], *country = &config.links[1];
    assert_contains(config.tls->passphrase_file, "v1/kme/server.passphrase");
    assert_true(config.limits->connections == 100 && config.limits->undelivered == 50);
    assert_int_equal(config.limits->key_lifetime, 120000);
    assert_int_equal(config.sae_count, 4);
    assert_true(config.nodes[0].address.port == 8443 && config.nodes[2].address.port == 0);
    assert_string_equal(config.nodes[2].address.host, "::1");
    assert_true(city->rate == 2000 && city->store == 500 && city->fill == 20 && city->delay == 15 && !city->unlimited);
    assert_true(country->unlimited && country->down && country->corrupt);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(a_key_goes_once_to_its_slave_alone, reset),
        cmocka_unit_test_teardown(a_relayed_key_uses_up_every_link, reset),
        cmocka_unit_test_teardown(a_link_refills_at_its_rate_up_to_its_store, reset),
        cmocka_unit_test_teardown(delays_add_up_and_keys_expire, reset),
        cmocka_unit_test_teardown(a_route_goes_around_trouble_and_through_link_keys, reset),
        cmocka_unit_test_teardown(a_reload_keeps_keys_and_stock, reset),
        cmocka_unit_test_teardown(wrong_requests_cost_no_key, reset),
        cmocka_unit_test_teardown(what_real_clients_add_is_taken, reset),
        cmocka_unit_test_teardown(skip_gives_a_key_to_any_sae_of_the_far_node, reset),
        cmocka_unit_test_teardown(wrong_files_name_line_and_mend, reset),
        cmocka_unit_test(the_stored_file_still_opens),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

#include "support/support.h"

#include <stdio.h>

#include "config/psk_file.h"
#include "config/settings.h"

#define NODE "[node]\nname = alice\n"
#define BOB NODE "[kme]\nurl = https://kme\n[peer bob]\n" /* five lines */
#define WG_KEY "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE="

static struct muckle_settings *parse_bytes(struct muckle_bytes content)
{
    struct muckle_settings *s;
    muckle_error err;

    if (muckle_settings_parse(&s, "site/muckle.conf", content, &err) != MUCKLE_OK)
        fail_msg("%s", err.text);
    return s;
}

static struct muckle_settings *parse(const char *text)
{
    return parse_bytes(muckle_text(text));
}

static void assert_texts(struct muckle_texts texts, const char *expected)
{
    char joined[400] = "";

    for (size_t i = 0; i < texts.count; i++)
        snprintf(joined + strlen(joined), sizeof joined - strlen(joined), "<%s>", texts.items[i]);
    assert_string_equal(joined, expected);
}

static void assert_sample_node(const struct muckle_node_settings *node)
{
    assert_string_equal(node->name, "alice");
    assert_int_equal(node->listen.count, 2);
    assert_string_equal(muckle_address_text(&node->listen.items[0]).text, "0.0.0.0:7000");
    assert_string_equal(muckle_address_text(&node->listen.items[1]).text, "[::1]:7001");
    assert_string_equal(node->key, "site/private/node.key");
    assert_texts(node->trust, "<site/../root.pem></etc/muckle/other root.pem>");
    assert_string_equal(node->control_socket, "/run/muckle/control.sock");
    assert_string_equal(muckle_address_text(&node->metrics).text, "127.0.0.1:9100");
    assert_int_equal(node->handshake_timeout, 20000);
    assert_texts(node->wg_command, "<sudo><-n><wg>");
}

static void assert_sample(const struct muckle_settings *s)
{
    const struct muckle_peer_settings *bob = muckle_settings_peer(s, "BOB");
    const struct muckle_service_settings *ssh = muckle_settings_service(s, "ssh");

    assert_sample_node(s->node);
    assert_string_equal(bob->kem, "HQC-1, ML-KEM-1024");
    assert_true(bob->hybrid_only && !bob->remember_certificates);
    assert_true(bob->qkd == MUCKLE_PREFERRED && bob->continuity == MUCKLE_REQUIRED);
    assert_string_equal(bob->networks->kme->sae_id, "SAE 1");
    assert_true(bob->networks->kme->method == MUCKLE_KME_GET && bob->networks->kme->timeout == 2500);
    assert_true(bob->rekey == 90000 && bob->rekey_volume == 1 << 30 && bob->max_key_age == 300000);
    assert_texts(bob->key_command, "<site/./set-key><--peer><bob at home>");
    assert_null(bob->key_command.items[3]);
    assert_string_equal(bob->wireguard_peer_key, WG_KEY);
    assert_int_equal(muckle_settings_peer(s, "carol")->network_count, 0);
    assert_ptr_equal(s->forwards[0].peer, bob);
    assert_string_equal(s->forwards[0].listen.host, "127.0.0.1");
    assert_int_equal(s->forwards[0].stage, MUCKLE_RESUME_WITH_QKD);
    assert_true(muckle_service_allows(ssh, "bob") && muckle_service_allows(ssh, "carol"));
    assert_false(muckle_service_allows(ssh, "bo"));
    assert_int_equal(ssh->idle_timeout, 86400000);
}

static void stored_sample_opens_however_it_is_saved(void **state)
{
    static const struct {
        const char *mark, *line_end;
        size_t width;
    } forms[] = { { "", "\n", 1 },           { "\xef\xbb\xbf", "\r\n", 1 },   { "", "\r", 1 },
                  { "\xfe\xff", "\r\n", 2 }, { "", " \t; a \"note\n\t ", 1 }, { "", "  # it's = [so]\n", 1 },
                  { "", "\xc2\xa0\n", 1 } };
    MUCKLE_BUFFER sample = load_file(source_path("tests/stored/v1/config/muckle.conf"));

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(forms); i++) {
        MUCKLE_BUFFER saved = { 0 };
        muckle_put(&saved, muckle_text(forms[i].mark));
        for (size_t at = 0; at < sample.len; at++) {
            char same[] = { (char)sample.data[at], '\0' };
            for (const char *c = same[0] == '\n' ? forms[i].line_end : same; *c != '\0'; c++)
                muckle_put_int(&saved, (uint8_t)*c, forms[i].width);
        }
        MUCKLE_SETTINGS *s = parse_bytes(muckle_buffer_bytes(&saved));
        assert_sample(s);
    }
}

static void names_quotes_and_comments(void **state)
{
    MUCKLE_SETTINGS *s = parse("[ NODE ] ; us\nName: 'Alice'\nState-Dir = \"my ; state\" # why\n"
                               "certificate = O'Brien #1.pem\nKEY = a#b;c\nTrust = \"a, b\", \xe2\x80\x9c"
                               "c\xe2\x80\x9d\n"
                               "trust = d e,\nwg_command = \"ip netns exec 'n 1' wg\"\nlisten = \"1, 2\"\n"
                               "[Peer \"Bob\"]\nQKD = Off\nMaxKeyAge = 4 min\nkem = \"a\",'b'\naead = \"c,d\"");

    (void)state;
    assert_string_equal(s->node->name, "alice");
    assert_string_equal(s->node->control_socket, "site/my ; state/control.sock");
    assert_string_equal(s->node->certificate, "site/O'Brien");
    assert_string_equal(s->node->key, "site/a#b;c");
    assert_texts(s->node->trust, "<site/a, b><site/c><site/d e>");
    assert_texts(s->node->wg_command, "<ip><netns><exec><n 1><wg>");
    assert_int_equal(s->node->listen.count, 2);
    assert_string_equal(s->peers[0].head.name, "bob");
    assert_int_equal(s->peers[0].max_key_age, 240000);
    assert_string_equal(s->peers[0].kem, "a, b");
    assert_string_equal(s->peers[0].aead, "c, d");
}

static void defaults_hang_together(void **state)
{
    MUCKLE_SETTINGS *s = parse(BOB "[peer carol]\nrekey = 2\n[peer dave]\nresumption_age = 0\n"
                                   "[service web]\naddress = 80\nallow = bob, *");
    const struct muckle_peer_settings *bob = &s->peers[0];

    (void)state;
    assert_string_equal(s->node->state_dir, "site/state");
    assert_texts(s->node->wg_command, "<wg>");
    assert_true(bob->qkd == MUCKLE_REQUIRED && bob->continuity == MUCKLE_REQUIRED);
    assert_true(bob->rekey == 120000 && bob->max_key_age == 360000 && bob->resumption_age == 360000);
    assert_string_equal(bob->sae_id, "bob");
    assert_string_equal(bob->networks->kme->sae_id, "alice");
    assert_int_equal(s->peers[1].max_key_age, 32000);
    assert_int_equal(s->peers[2].resumption_age, 0);
    assert_true(muckle_service_allows(&s->services[0], "dave"));
}

static void marks_and_lists_of_addresses(void **state)
{
    MUCKLE_SETTINGS *hex = parse(NODE "fwmark = 0xCa6c\n[peer bob]\nqkd = off\naddress = a:1, b:2\naddress = [::1]:3");
    MUCKLE_SETTINGS *decimal = parse(NODE "fwmark = 4294967295");

    (void)state;
    assert_int_equal(hex->node->fwmark, 51820);
    assert_int_equal(decimal->node->fwmark, UINT32_MAX);
    assert_int_equal(hex->peers[0].addresses.count, 3);
    assert_string_equal(hex->peers[0].addresses.items[2].host, "::1");
}

static void peers_inherit_from_the_star(void **state)
{
    MUCKLE_SETTINGS *s = parse(NODE "[kme]\nurl = https://a/x,y, https://b\nurl = https://c\n"
                                    "[peer *]\nrekey = 10s\ntrust = a, b\nhybrid_only = yes\nkey_command = c\n"
                                    "resumption_age = 0\nwireguard_interface = wg0\nwireguard_own_key = " WG_KEY "\n"
                                    "[peer bob]\nwireguard_interface =\n"
                                    "[peer carol]\nwireguard_interface = # none\nrekey =\ntrust = c\ntrust = d\n"
                                    "hybrid_only = no\nkey_command = d e\n"
                                    "[peer dave]\nwireguard_interface =\ncard = dave.card");
    const struct muckle_peer_settings *bob = &s->peers[0], *carol = &s->peers[1];

    (void)state;
    assert_int_equal(s->peer_count, 3);
    assert_true(bob->rekey == 10000 && bob->max_key_age == 40000 && bob->resumption_age == 0 && bob->hybrid_only);
    assert_texts(bob->trust, "<site/a><site/b>");
    assert_texts(bob->key_command, "<c>");
    assert_null(bob->wireguard_interface);
    assert_true(carol->rekey == 120000 && !carol->hybrid_only);
    assert_texts(carol->trust, "<site/c><site/d>");
    assert_texts(carol->key_command, "<d><e>");
    assert_texts(s->peers[2].trust, "");
    assert_texts(s->kmes->urls, "<https://a/x,y><https://b><https://c>");
}

static const char *const mistakes[][2] = {
    { BOB "[peer *]", ":6: [peer *] may appear only once, before every other" },
    { NODE "[peer *]\nkey_file = a", ":4: 'key_file' differs for each peer" },
    { NODE "[peer *]\nqkd = off\nmax_key_age = 1m\n[peer bob]", ":5: for [peer bob]: every key would expire" },
    { NODE "[peer *]\nqkd = off\n[peer bob]\nrekey =", ":6: rekey: the value is empty" },
    { NODE "[peer *]\nqkd = off\nwireguard_interface = wg0\n[peer bob]", ":6: [peer *] gives this peer a" },
    { BOB "crl = a", ":6: there is a CRL, but no root" },
    { BOB "macsec_interface = m\n[peer c]\nmacsec_interface = m",
      ":8: macsec_interface: the MACsec interface m is in" },
    { BOB "ipsec_socket = s", ":6: ipsec_socket needs 'ipsec_connection'" },
    { BOB "ipsec_connection = a b", ":6: 'a b' is not the name of a connection" },
    { BOB "ipsec_connection = a\n[peer c]\nipsec_connection = a", ":8: ipsec_connection: the IPsec connection a at" },
    { NODE "fwmark = 0x", ":3: fwmark: '0x' is not a mark" },
    { NODE "fwmark = 0x100000000", ":3: fwmark: '0x100000000' is too large" },
    { BOB "address = a:1,a:2,a:3,a:4,a:5,a:6,a:7,a:8,a:9", ":6: address: there are more than 8 items" },
    { "", "muckle.conf: there is no [node] section" },
    { "version = 2\n" NODE, ":1: this file has version '2'" },
    { "name = alice", ":1: unknown setting 'name' in this place; it belongs under [node]" },
    { "[node]\n", ":1: [node] needs the setting 'name'" },
    { "[node\n", ":1: a heading must be alone" },
    { "[node] name = a\n", ":1: a heading must be alone" },
    { "[node]\nname = ../a", ":2: '../a' cannot be a name" },
    { NODE "\r\n\r\ncertifcate = a", ":5: unknown setting 'certifcate'; did you mean 'certificate'?" },
    { NODE "NAME = b", ":3: 'name' is already set on line 2" },
    { NODE "key =  ; none", ":3: key: the value is empty" },
    { NODE "key = \"a", ":3: key: the quotes do not enclose" },
    { NODE "key = a", ":3: there is a key, but no 'certificate'" },
    { NODE "state_dir = ~/state", ":3: state_dir: '~' and '$' are not expanded" },
    { NODE "trust = ,", ":3: trust: the list is empty" },
    { NODE "just words\nkey = a", ":3: this line is not a setting" },
    { NODE "last words", ":3: this line is not a setting" },
    { NODE WG_KEY, ":3: this line is not a setting" },
    { NODE "[peers bob]", ":3: unknown section [peers]; did you mean [peer]?" },
    { NODE "[peer]", ":3: this section needs a name" },
    { NODE "[node]", ":3: too many [node] sections" },
    { NODE "[peer Alice]", ":3: 'alice' is this node's own name" },
    { NODE "[peer bob]", ":3: peer 'bob' uses QKD, but there is no [kme] section" },
    { NODE "[kme a]\nurl=u\n[kme b]\nurl=u\n[peer bob]",
      ":7: peer 'bob' must name its KME; set 'kme' to one of: a, b" },
    { NODE "listen = 1\nmetrics = 0.0.0.0:1", ":4: metrics: the IPv4 port 1 is in use by 'listen' on line 3" },
    { BOB "[peer BOB]", ":6: this heading is also on line 5" },
    { BOB "kme = east", ":6: there is no section [kme east]" },
    { BOB "qkd = yes", ":6: qkd: 'yes' is not one of: required, preferred, off" },
    { BOB "continuity = off", ":6: continuity: 'off' is not one of: required, preferred" },
    { BOB "hybrid_only = maybe", ":6: hybrid_only: 'maybe' is neither yes nor no" },
    { BOB "rekey = 0", ":6: rekey: '0' is too small; the least is 100ms" },
    { BOB "max_key_age = 2m", ":6: every key would expire before the next" },
    { BOB "address = bob.example", ":6: address: 'bob.example' is not a host and port" },
    { BOB "psk_file = a", ":6: only mode psk uses this key" },
    { NODE "listen = 1, [::]:1", ":3: listen: the IPv4 port 1 is in use by 'listen' on line 3" },
    { NODE "listen = 1\nmetrics = 1", ":4: metrics: the IPv4 port 1 is in use by 'listen' on line 3" },
    { NODE "listen = [::]:1\nmetrics = [::1]:1", ":4: metrics: the IPv6 port 1 is in use by 'listen' on line 3" },
    { BOB "key_command = tee > key", ":6: key_command: no shell runs this command" },
    { BOB "key_command = load 2>log", ":6: key_command: no shell runs this command" },
    { BOB "key_command = cat | load", ":6: key_command: no shell runs this command" },
    { BOB "key_command = tee key; reload", ":6: key_command: no shell runs this command" },
    { BOB "key_command = tee>key", ":6: key_command: no shell runs this command" },
    { BOB "key_command = tee ~/key", ":6: key_command: no shell runs this command" },
    { BOB "key_command = tee keys/$MUCKLE_PEER", ":6: key_command: no shell runs this command" },
    { BOB "psk_file = muckle-psk-v1:abcd", ":6: psk_file: this looks like a key" },
    { BOB "psk_file = " WG_KEY, ":6: psk_file: this looks like a key" },
    { "version = 1.0\n" NODE, ":1: a version is a whole number" },
    { BOB "key_command = ''", ":6: key_command: the command is empty" },
    { BOB "key_file = k\n[peer carol]\nkey_file = k",
      ":8: key_file: the file site/k is in use by 'key_file' on line 6" },
    { BOB "key_file = k\nmode = psk\npsk_file = k", ":8: psk_file: the file site/k is in use by 'key_file'" },
    { BOB "key_file = muckle.conf", ":6: key_file: the file site/muckle.conf is in use as the configuration itself" },
    { BOB "wireguard_interface = wg0", ":6: set 'wireguard_peer_key' too" },
    { BOB "wireguard_peer_key = " WG_KEY, ":6: wireguard_peer_key needs 'wireguard_interface' too" },
    { BOB "wireguard_interface = -h\nwireguard_peer_key = " WG_KEY, ":6: '-h' is not the name of an interface" },
    { BOB "wireguard_interface = wg0\nwireguard_peer_key = A" WG_KEY, ":7: wireguard_peer_key is not a WireGuard" },
    { BOB "[forward a]\nlisten = 1\npeer = bib", ":8: unknown peer 'bib'; did you mean 'bob'?" },
    { BOB "[forward a]\nlisten = 1\npeer = bob",
      ":8: a forward connects to its peer, so [peer bob] needs an 'address'" },
    { BOB "address = b:1\nresumption_age = 1m\n[forward a]\nlisten = 1\npeer = bob", ":8: there would not always be" },
    { BOB "[service a]\naddress = 1", ":6: [service a] needs the setting 'allow'" },
    { BOB "[service muckle-link]\naddress = 1\nallow = bob", ":6: service names that start with 'muckle-'" },
};

static void mistakes_name_their_line_and_cause(void **state)
{
    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(mistakes); i++) {
        struct muckle_settings *s;
        muckle_error err = { 0 };
        muckle_result result = muckle_settings_parse(&s, "site/muckle.conf", muckle_text(mistakes[i][0]), &err);

        assert_contains(err.text, mistakes[i][1]);
        assert_int_not_equal(result, MUCKLE_OK);
        assert_null(s);
        assert_null(strstr(err.text, "AQEBAQEB"));
    }
}

/* Empty sections whose names differ only past their 50th character, and one line that lists thousands of them. */
static void the_most_peers_with_the_longest_names(void **state)
{
    MUCKLE_BUFFER text = { 0 };
    char line[100];
    muckle_error err;

    (void)state;
    muckle_put(&text, muckle_text(NODE "[kme]\nurl = u\n[service web]\naddress = 80\nallow = "));
    for (int i = 0; i < MUCKLE_NODE_PEERS_MAX; i += 2)
        muckle_put(&text, muckle_bytes_at(line, (size_t)snprintf(line, sizeof line, "%064d, ", i)));
    for (int i = 0; i < MUCKLE_NODE_PEERS_MAX; i++)
        muckle_put(&text, muckle_bytes_at(line, (size_t)snprintf(line, sizeof line, "\n[peer %064d]", i)));
    MUCKLE_SETTINGS *s = parse_bytes(muckle_buffer_bytes(&text));
    for (int i = 0; i < MUCKLE_NODE_PEERS_MAX; i++) {
        snprintf(line, sizeof line, "%064d", i);
        assert_ptr_equal(muckle_settings_peer(s, line), &s->peers[i]);
        assert_int_equal(muckle_service_allows(&s->services[0], line), i % 2 == 0);
    }
    muckle_settings_free(&s);
    muckle_put(&text, muckle_text("\n[peer one-more]"));
    assert_int_equal(muckle_settings_parse(&s, "f", muckle_buffer_bytes(&text), &err), MUCKLE_ERR_CONFIG);
    assert_contains(err.text, "too many [peer] sections; the limit is 16384");
}

static void assert_documented(const struct muckle_ini_head *head, const char *manual)
{
    char wanted[80];

    snprintf(wanted, sizeof wanted, "\n## `[%s", head->section->name);
    const char *start = strstr(manual, wanted), *end = start != NULL ? strstr(start + 1, "\n## ") : NULL;
    for (size_t i = 0; i < head->section->setting_count; i++) {
        snprintf(wanted, sizeof wanted, " `%s`", head->section->settings[i].name);
        if (end == NULL || memmem(start, (size_t)(end - start), wanted, strlen(wanted)) == NULL)
            fail_msg("docs/configuration.md lacks%s under [%s]", wanted, head->section->name);
    }
}

static void every_setting_is_documented(void **state)
{
    MUCKLE_BUFFER manual = load_file(source_path("docs/configuration.md"));
    MUCKLE_SETTINGS *s = NULL;

    (void)state;
    muckle_put_int(&manual, 0, 1);
    assert_ok(muckle_settings_read(&s, source_path("tests/stored/v1/config/muckle.conf"), NULL));
    for (size_t kind = 0; kind < MUCKLE_INI_SECTION_KINDS; kind++)
        if (s->ini.records[kind].count > 0)
            assert_documented(s->ini.records[kind].items, (const char *)manual.data);
}

static void psk_files(void **state)
{
    static const char *const bad[][2] = {
        { " \r\n# a note\n", "is empty" },
        { "muckle-psk-v1:", "too short, with 0" },
        { "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHg==", "too short, with 31" },
        { "correct horse, battery staple", "not 32 to 256 bytes in base64" },
        { "muckle-psk-v2:" WG_KEY, "later format" },
        { "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n", "looks like hex" },
        { WG_KEY "\n" WG_KEY, "in base64" },
        { WG_KEY " # old\n" WG_KEY, "in base64" },
    };
    MUCKLE_BUFFER sample = load_file(source_path("tests/stored/v1/psk/sample.psk"));
    MUCKLE_BUFFER expected = from_hex("000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f");
    muckle_error err;

    (void)state;
    muckle_put_int(&sample, 0, 1);
    const char *good[] = { (const char *)sample.data,
                           "# bob\r\n AAECAwQFBgcICQoLDA0O\r\nDxAREhMUFRYXGBkaGxwdHh8= # new\r\n" };
    for (size_t i = 0; i < MUCKLE_COUNT(good); i++) {
        MUCKLE_BUFFER psk = { 0 };
        assert_ok(muckle_psk_parse(&psk, good[i], NULL));
        assert_int_equal(psk.len, expected.len);
        assert_memory_equal(psk.data, expected.data, expected.len);
    }
    for (size_t i = 0; i < MUCKLE_COUNT(bad); i++) {
        MUCKLE_BUFFER psk = { 0 };
        assert_int_not_equal(muckle_psk_parse(&psk, bad[i][0], &err), MUCKLE_OK);
        assert_contains(err.text, bad[i][1]);
        assert_int_equal(psk.len, 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(stored_sample_opens_however_it_is_saved),
        cmocka_unit_test(names_quotes_and_comments),
        cmocka_unit_test(defaults_hang_together),
        cmocka_unit_test(peers_inherit_from_the_star),
        cmocka_unit_test(marks_and_lists_of_addresses),
        cmocka_unit_test(mistakes_name_their_line_and_cause),
        cmocka_unit_test(the_most_peers_with_the_longest_names),
        cmocka_unit_test(every_setting_is_documented),
        cmocka_unit_test(psk_files),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

"""The README and the guides to a site, as typed, on the machines of machines.py."""
import re
import shutil

import pytest

from harness import configure, wait_until
from machines import NEEDS_MACHINES
from pages import Page, for_site
from sites import fingerprint_in

pytestmark = NEEDS_MACHINES
SIMULATOR = "https://192.0.2.1:7404 --kme-name localhost"


def test_the_readmes_network_on_one_machine(machine):
    page, here = Page("README.md"), machine("alice")
    here.run("ln -s /usr/local/bin build")
    assert "hello" in here.run(page.block("muckle lab") + "\nwait $!").splitlines()
    for name in "alice", "bob":
        here.run(page.inline("muckle daemon").replace("FILE", f"lab/{name}/muckle.conf") + " &")
    here.wait_for(" ".join(["cmp", page.inline("keys/bob.key"), page.inline("keys/alice.key")]))


def test_the_readmes_three_commands(two_machines):
    sites, script = two_machines, Page("README.md").block("muckle init")
    init, add, start = script.replace("\\\n", "").replace("https://kme.example", SIMULATOR).splitlines()
    sites.make_tunnel()
    sites.start_simulator()
    for site in sites:
        sites.hand_out_credentials(site)
        site.run(for_site(site, init))
        site.send(f"/etc/muckle/{site.name}.card", site.other)
    for site in sites:
        site.ask(for_site(site, add), "yes")
    sites.follow(start)
    sites.wait_until_up()


@pytest.mark.parametrize("user", ["root", "muckle"])
def test_two_sites_with_wireguard_go(two_machines, user):
    sites, page = two_machines, Page("docs/two-sites.md")
    if sites.alice.attempt("ip link add probe type wireguard")[0] == 0:
        pytest.skip("this kernel has WireGuard, so wg-quick starts no wireguard-go")
    if user == "muckle":
        sites.follow(page.block("wireguard-go-muckle"))
    printed, _ = sites.set_up()
    assert sites.alice.run("stat -c %U /run/wireguard/wg0.sock") == user
    unit = sites.alice.run("cat /etc/systemd/system/muckle.service.d/*")
    assert ("CAP_DAC_OVERRIDE" in printed) == ("CAP_DAC_OVERRIDE" in unit) == (user == "root")
    assert " 3 received" in sites.alice.run(page.block("muckle status"))
    assert sites.alice.run(page.block("muckle check --live")).endswith("\nok")


def test_a_reload_with_an_error_and_a_restart_after_an_upgrade(two_sites):
    alice, reload = two_sites.alice, Page("docs/two-sites.md").inline("systemctl reload")
    configure(alice.file("/etc/muckle/muckle.conf"), "node", no_such_setting="yes")
    assert "no_such_setting" in alice.run(reload, status=1) and two_sites.carries()
    configure(alice.file("/etc/muckle/muckle.conf"), "node", no_such_setting=None)
    alice.run(reload)

    before = alice.wireguard_key()
    alice.run(Page("docs/install.md").block("try-restart"))
    two_sites.wait_until_up()
    assert before != alice.wireguard_key() == two_sites.bob.wireguard_key()


def test_sites_with_a_ca_and_one_crl_that_revokes(two_machines, machine):
    sites, page, office = two_machines, Page("docs/two-sites.md"), machine("office")
    sites.make_tunnel()
    sites.start_simulator()
    office.ask(page.block("muckle pki root"), "the office's passphrase")
    for site in sites:
        sites.init(site)
        site.send(f"/etc/muckle/{site.name}.card", office)
        assert site.fingerprint in office.ask(for_site(site, page.block("muckle pki issue")), "the office's passphrase")
        for path, name in [(f"{site.name}-cert.pem", f"{site.name}-cert.pem"), ("root-ca/cert.pem", "root.pem"),
                           ("root-ca/crl.pem", "root-crl.pem"), ("issuing-ca/crl.pem", "crl.pem")]:
            office.send(path, site, f"/etc/muckle/{name}")
        settings = dict(line.split(" = ") for line in for_site(site, page.block("trust = ")).splitlines())
        configure(site.file("/etc/muckle/muckle.conf"), "node", card=None, **settings)
        section = for_site(site, page.block("[peer bob]"))
        site.file(for_site(site, page.inline("peers/bob.conf"))).write_text(
            section.replace("BOBS_WIREGUARD_PUBLIC_KEY", site.other.run("wg show wg0 public-key")))
    sites.start()

    office.ask("muckle pki revoke --ca issuing-ca --name bob", "the office's passphrase")
    office.send("issuing-ca/crl.pem", sites.alice, "/etc/muckle/crl.pem")
    wait_until(lambda: "revoked" in (sites.alice.peer()["reason"] or "") and not sites.carries(), "bob's revocation")


def test_troubleshooting_starts_with_three_commands(two_sites):
    printed = two_sites.alice.run(Page("docs/troubleshooting.md").block("journalctl"))
    assert "bob: up" in printed and "\nok\n" in printed and re.search(r"stage \d+ ", printed.partition("\nok\n")[2])


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_looking_at_a_handshake(two_sites):
    alice, page = two_sites.alice, Page("docs/troubleshooting.md")
    capture, show = page.block("tshark -i").splitlines()
    show += " " + page.inline("-X lua_script")
    alice.run("mkdir packaging; cp $(find /usr/local -name muckle.lua) packaging")
    # Without job control, the shell would let the capture ignore Ctrl-C.
    alice.run(f"set -m; {capture} 2>log & echo $! >pid")
    alice.wait_for("grep 'Capture started' log")
    alice.run("systemctl try-restart muckle")
    two_sites.wait_until_up()
    alice.wait_for(f"{show} | grep -w m8")
    alice.run("kill -INT $(cat pid)")
    alice.wait_for("grep 'packets captured' log")
    # Both sites may call at once, and then two handshakes are mixed in the capture.
    frames = re.findall(r"(?m)^(\d+)\t(.*)", alice.run(f"{show} -T fields -e tcp.stream -e _ws.col.Info"))
    keyed = next(stream for stream, info in frames if "m8" in info)
    shown = " ".join(info for stream, info in frames if stream == keyed)
    assert re.findall(r"\bm(\d)\b", shown) == list("12345678"), frames


def cards_at_alice(sites):
    return sites.alice.run("muckle peer list")


def make_new_card(sites, command):
    fingerprint = fingerprint_in(sites.bob.run(command))
    sites.bob.send("/etc/muckle/bob.card.next", sites.alice)
    return fingerprint


def private_keys(site):
    return site.run("cd /etc/muckle; grep -l 'PRIVATE KEY' bob.*").split()


def test_adding_a_card_from_a_mail_and_replacing_its_keys(two_machines):
    sites, page = two_machines, Page("docs/cards.md")
    alice, bob = sites
    sites.make_tunnel()
    sites.start_simulator()
    for site in sites:
        sites.init(site)
    mail = alice.file("bob.card")
    mail.write_text(f"From: bob\nSubject: my card\n\nHere it is.\n\n{mail.read_text()}\nRegards\n")
    assert bob.fingerprint in bob.run(page.inline("muckle card show"))
    assert alice.ask(page.block("muckle peer add"), "yes").count(bob.fingerprint) >= 2
    sites.add_peer(bob)
    sites.start()

    new = make_new_card(sites, page.inline("muckle card new"))
    alice.ask(page.inline("muckle peer add bob.card.next"), "yes")
    assert new in cards_at_alice(sites) and bob.fingerprint in cards_at_alice(sites) and sites.carries()
    wait_until(lambda: bob.run(page.inline("muckle card use")) and private_keys(bob) == ["bob.key"], "the erasure")
    assert new in bob.run("muckle card show") and sites.carries()
    wait_until(lambda: bob.fingerprint not in alice.run(page.inline("muckle peer list")), "the old card's end")
    assert alice.file("/etc/muckle/peers/bob.card").read_text() == bob.file("/etc/muckle/bob.card").read_text()
    assert "retired" in alice.run("muckle peer add bob.card --yes", status=1)
    sites.wait_until_up()
    assert [site.peer()["lapses"] for site in sites] == [0, 0]


def test_replacing_stolen_keys(two_sites):
    page, (alice, bob) = Page("docs/cards.md"), two_sites
    new = make_new_card(two_sites, page.inline("muckle card new"))
    alice.ask(page.inline("muckle peer add bob.card.next") + " " + page.inline("--replace"), "yes")
    assert new in cards_at_alice(two_sites) and bob.fingerprint not in cards_at_alice(two_sites)
    wait_until(lambda: not two_sites.carries(), "the end of the old keys' tunnel")
    bob.run(page.inline("muckle card use") + " " + page.inline("--force"))
    assert private_keys(bob) == ["bob.key"]
    two_sites.wait_until_up()


def test_removing_a_peer_and_adding_it_again(two_sites):
    page, (alice, bob) = Page("docs/cards.md"), two_sites
    alice.run(page.block("muckle peer remove"))
    assert not two_sites.carries() and "bob" not in cards_at_alice(two_sites)
    assert alice.run("find /etc/muckle /var/lib/muckle -name bob.card -o -name bob.conf -o -name bob.state") == ""
    two_sites.add_peer(alice)
    wait_for_no_common_state(two_sites)
    bob.run(page.inline("muckle reset") + " alice")
    two_sites.wait_until_up()
    assert "wg0" in alice.run("nft list ruleset")
    alice.run(page.block("muckle peer remove") + " " + page.inline("--release"))
    assert "wg0" not in alice.run("nft list ruleset")


def wait_for_no_common_state(sites):
    for site in sites:
        site.wait_for("muckle status | grep 'no common state'")
    assert not sites.carries()


def test_a_site_that_has_lost_its_state_and_one_whose_state_is_damaged(two_sites):
    page, (alice, bob) = Page("docs/state.md"), two_sites
    bob.run("systemctl stop muckle; rm -r /var/lib/muckle; systemctl start muckle")
    wait_for_no_common_state(two_sites)
    alice.run(page.block("muckle reset"))
    two_sites.wait_until_up()

    bob.run("systemctl stop muckle; truncate -s 20 /var/lib/muckle/alice.state; systemctl start muckle")
    bob.wait_for("muckle status | grep damaged")
    alice.run(page.block("muckle reset"))
    bob.run(page.inline("muckle reset alice") + "\n" + page.inline("muckle reload"))
    two_sites.wait_until_up()


def test_replacing_a_dead_machine_from_a_backup(two_sites, machine):
    page, (alice, old), new = Page("docs/state.md"), two_sites, machine("bob")
    old.run(" ".join(["tar -cf backup.tar /etc/wireguard", page.inline("/etc/muckle"), page.inline("service.d")]))
    old.send("backup.tar", new)
    old.switch_off()
    two_sites.plug_in(new)
    new.run("tar -xf backup.tar -C /; systemctl start wg-quick@wg0; systemctl start muckle")
    wait_for_no_common_state(two_sites)
    alice.run(page.inline("muckle reset bob"))
    two_sites.wait_until_up()


def test_replacing_a_dead_machine_with_no_backup(two_sites, machine):
    page, (alice, old), new = Page("docs/state.md"), two_sites, machine("bob")
    old_key = old.run("wg show wg0 public-key")
    old.switch_off()
    two_sites.plug_in(new)
    new_key = two_sites.make_wireguard_key(new)
    two_sites.make_interface(new, alice.run("wg show wg0 public-key"))
    two_sites.init(new)
    alice.send("/etc/muckle/alice.card", new)
    two_sites.add_peer(new)
    new.run("systemctl enable --now muckle")
    alice.ask(page.inline("muckle peer add --replace"), "yes")
    alice.run(f"sed -i 's|{old_key}|{new_key}|' /etc/wireguard/wg0.conf; wg syncconf wg0 <(wg-quick strip wg0)")
    two_sites.wait_until_up()
    assert old.fingerprint not in cards_at_alice(two_sites)

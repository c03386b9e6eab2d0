"""docs/key-service.md, as typed, on the machines of machines.py."""
import json
import textwrap

from harness import wait_until
from machines import NEEDS_MACHINES
from pages import Page

pytestmark = NEEDS_MACHINES
PAGE = Page("docs/key-service.md")


def answer(site, script):
    return json.loads(site.run(f"({script}) 2>/dev/null"))


def service(site):
    return answer(site, "muckle status --json || true")["key_service"]


def test_the_lab_and_the_commands_that_it_prints(machine):
    here = machine("alice")
    printed = here.run(PAGE.inline("muckle lab").replace("DIR", "lab"))
    commands = [line.strip() for line in printed.splitlines() if line.startswith("  ")]
    for command in commands:
        if command.startswith(("muckle kme", "muckle daemon")):
            here.run(f"{command} &")
    *_, status, draw, fetch = commands
    here.wait_for(status)
    drawn = answer(here, draw)
    assert answer(here, fetch.replace("=ID", f"={drawn['keys'][0]['key_ID']}")) == drawn


def test_a_router_from_its_first_key_to_its_removal(two_sites):
    alice, bob = two_sites
    draw = PAGE.block("enc_keys")

    def exchange():
        drawn = answer(alice, draw)
        assert answer(bob, f"ID={drawn['keys'][0]['key_ID']}\n" + PAGE.block("dec_keys")) == drawn

    def kept_credentials_work():
        asks_status = draw.replace("/etc/muckle/sae", "kept").replace("enc_keys", "status")
        return "stored_key_count" in alice.attempt(asks_status)[1]

    two_sites.follow("ip address add 10.1.0.1/32 dev lo")
    assert textwrap.indent(PAGE.block("server's CA"), "    ") in alice.run(PAGE.block("sae add router-a"))
    bob.run(PAGE.block("sae add router-b"))
    two_sites.wait_until_up()
    exchange()
    printed = alice.run(PAGE.block("sae list"))
    assert "its TLS is" in printed and "a QKD key in each" in printed and "shares keys with router-b at bob" in printed

    alice.run("cp -r /etc/muckle/sae kept; rm /etc/muckle/sae/router-a/{cert,key}.pem")
    alice.run(PAGE.inline("muckle sae client"))
    assert kept_credentials_work()
    alice.run(PAGE.inline("muckle sae revoke") + " /etc/muckle/sae kept/router-a/cert.pem")
    wait_until(lambda: not kept_credentials_work(), "the revocation")
    exchange()

    answer(alice, draw)
    assert service(bob)["waiting"] == 1
    alice.run(PAGE.block("sae purge"))
    wait_until(lambda: service(bob)["waiting"] == 0, "the purge")
    alice.run("cp -rT /etc/muckle/sae kept")
    assert kept_credentials_work()
    alice.run(PAGE.block("sae remove"))
    assert service(alice)["saes"] == [] and not kept_credentials_work()

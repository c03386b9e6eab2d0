"""key-service.md, under the packaged unit and its user."""
import json

from guest import at_each
from manual import installed, wait_for_tunnel
from pages import for_site


def test_a_key_that_waits_outlives_a_restart_of_the_far_service(sites):
    alice, bob = sites
    page = installed(alice, "docs/key-service.md")
    add, draw, fetch = page.block("sae add router-a"), page.block("enc_keys"), page.block("dec_keys")
    at_each(sites, lambda guest: guest.run(for_site(guest, "ip address replace 10.1.0.1/32 dev lo")))
    alice.run(add)
    bob.run(page.block("sae add router-b"))
    at_each(sites, lambda guest: guest.wait_for("muckle status"))

    drawn, = json.loads(alice.run(f"({draw}) 2>/dev/null"))["keys"]
    bob.run("systemctl restart muckle")
    wait_for_tunnel(sites)
    assert json.loads(bob.run(f"ID={drawn['key_ID']}; ({fetch}) 2>/dev/null"))["keys"] == [drawn]

    alice.run("muckle sae remove router-a")
    bob.run("muckle sae remove router-b")
    at_each(sites, lambda guest: guest.wait_for("muckle status"))

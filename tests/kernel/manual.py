"""Follows the manual in two guests. The commands come from the pages that the installed package brought."""
import json
import re

from guest import at_each, wait_until
from pages import Page, for_site

# The one step that is not in the manual: on a busy machine, emulation misses the default deadlines.
BE_PATIENT = (r"sed -i -e '/^.node.$/a handshake_timeout = 2m\ncommand_timeout = 2m' -e '/^.kme.$/a timeout = 1m' "
              "/etc/muckle/muckle.conf")
# With this route, a ping that IPsec does not catch goes out in the clear.
PING_IPSEC = "ip route replace 10.2.0.0/16 via 192.0.2.2; ping -c 1 -W 5 -I 10.1.0.1 10.2.0.1"


def installed(guest, path):
    return Page(path, guest.run(f"cat /usr/share/doc/muckle/{path}"))


def follow(guests, script):
    return at_each(guests, lambda guest: guest.run(for_site(guest, script)))


def install(guest, package):
    guest.run("rm -f muckle_*.deb")
    guest.give(package)
    guest.run(Page("docs/two-sites.md").block("apt install ./"))


def start_simulator(alice):
    """Again, after a boot."""
    alice.run(installed(alice, "docs/two-sites.md").block("muckle lab").splitlines()[-1])


def make_nodes(guests, init, add_peer):
    printed = dict(zip(guests, follow(guests, init)))
    for guest in guests:
        guest.run(BE_PATIENT)
        guest.other.write(f"{guest.name}.card", guest.run(f"cat /etc/muckle/{guest.name}.card") + "\n")
    at_each(guests, lambda guest: guest.run(
        for_site(guest, add_peer) + f" --fingerprint '{fingerprint_in(printed[guest.other])}'"))


def follow_two_sites(guests, package):
    alice, bob = guests
    at_each(guests, lambda guest: install(guest, package))
    page = installed(alice, "docs/two-sites.md")

    keys = dict(zip((bob, alice), follow(guests, page.block("wg genkey"))))
    at_each(guests, lambda guest: guest.run(f"PEER_KEY={keys[guest]}\n" + for_site(guest, page.block("[Interface]"))))

    alice.run(page.block("muckle lab"))
    for guest in guests:
        guest.write("kme-ca.pem", alice.run("cat sim/kme/server-ca.pem") + "\n")
        for name in "sae-cert.pem", "sae-key.pem":
            guest.write(name, alice.run(f"cat sim/{guest.name}/{name}") + "\n")
        guest.run("chmod 600 sae-key.pem")

    make_nodes(guests, page.block("muckle init"), page.block("muckle peer add"))
    follow(guests, page.block("systemctl enable --now muckle"))
    wait_for_tunnel(guests)
    at_each(guests, lambda guest: guest.wait_for(for_site(guest, page.block("muckle status"))))


def follow_ipsec(guests):
    page = installed(guests[0], "docs/ipsec.md")

    def prepare(guest):
        secret = 'secrets {\n ike {\n secret = "the site\'s own pre-shared key"\n }\n}\n'
        guest.write("/etc/swanctl/swanctl.conf", for_site(guest, page.block("connections {")) + "\n" + secret)
        guest.write("/etc/systemd/network/lan.network",
                    for_site(guest, "[Match]\nName=lo\n[Network]\nKeepConfiguration=yes\nAddress=10.1.0.1/32\n"))
        guest.run("networkctl reload; systemctl enable strongswan")
        guest.run("systemctl start strongswan\n" + for_site(guest, page.block("swanctl --load-conns")))
        guest.run(for_site(guest, page.block("muckle peer add")))
        guest.run(for_site(guest, page.block("systemctl restart")).splitlines()[0])
    at_each(guests, prepare)
    at_each(guests, wait_until_up)
    guests[0].wait_for(PING_IPSEC)


def fingerprint_in(text):
    return re.search(r"fingerprint is (\S+)", text)[1]


def peer_status(guest):
    """What the daemon says of the other site, or nothing if it does not answer."""
    _, said = guest.attempt("muckle status --json 2>/dev/null")
    return next(peer for peer in json.loads(said)["peers"] if peer["name"] == guest.other.name) if said else {}


def wait_until_up(guest):
    wait_until(lambda: peer_status(guest).get("state") == "up", lambda: f"up: {peer_status(guest)}", pause=2)


def wait_for_tunnel(guests):
    at_each(guests, wait_until_up)
    guests[0].wait_for("ping -c 1 -W 5 10.9.0.2")


def wireguard_key(guest):
    return guest.run("wg show wg0 preshared-keys | cut -f 2")


def wait_for_new_key(guests):
    alice, bob = guests
    before = wireguard_key(alice)
    wait_until(lambda: before != wireguard_key(alice) == wireguard_key(bob), lambda: "a new key at both ends", pause=2)


def set_for_peer(guest, **settings):
    """In place of what the section has, and with a reload. None gives a setting its default again."""
    file = f"/etc/muckle/peers/{guest.other.name}.conf"
    guest.run("".join(f"sed -i '/^{name} *=/d' {file}\n" + (f"echo '{name} = {value}' >>{file}\n" if value else "")
                      for name, value in settings.items()) + "systemctl reload muckle")


def rekey_often(guest):
    set_for_peer(guest, rekey="10s", max_key_age="1h")

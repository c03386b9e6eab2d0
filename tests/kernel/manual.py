"""Follows the manual in two guests. The commands come from the pages that the installed package brought."""
import json
import re
import textwrap
from pathlib import Path

from guest import at_each, wait_until

# The pages show alice's side. bob swaps each of these pairs.
PAIRS = [("https://192.0.2.1:7404", "https://192.0.2.1:7405"), ("alice-bob", "alice-bob"), ("alice", "bob"),
         ("192.0.2.1", "192.0.2.2"), ("10.9.0.1", "10.9.0.2"), ("10.8.0.1", "10.8.0.2"), ("10.1.0.", "10.2.0."),
         ("fd00:9::1", "fd00:9::2"), ("fd00:1::", "fd00:2::"), ("2001:db8::1", "2001:db8::2")]
PAIRS += [("02:00:0a:08:00:01", "02:00:0a:08:00:02"), ("52:54:00:00:00:01", "52:54:00:00:00:02")]
SWAPS = dict(PAIRS + [pair[::-1] for pair in PAIRS])
# The one step that is not in the manual: on a busy machine, emulation misses the default deadlines.
BE_PATIENT = (r"sed -i -e '/^.node.$/a handshake_timeout = 2m\ncommand_timeout = 2m' -e '/^.kme.$/a timeout = 1m' "
              "/etc/muckle/muckle.conf")
# With this route, a ping that IPsec does not catch goes out in the clear.
PING_IPSEC = "ip route replace 10.2.0.0/16 via 192.0.2.2; ping -c 1 -W 5 -I 10.1.0.1 10.2.0.1"


def for_site(guest, text):
    """A text of alice's, as this guest would type it."""
    return text if guest.name == "alice" else re.sub("|".join(map(re.escape, SWAPS)), lambda it: SWAPS[it[0]], text)


class Page:
    def __init__(self, text):
        self.blocks = [textwrap.dedent(block) for block in re.findall(r"(?ms)^ *```\w*\n(.*?)^ *```$", text)]

    @classmethod
    def installed(cls, guest, name):
        return cls(guest.run(f"cat /usr/share/doc/muckle/docs/{name}"))

    def block(self, guest, words):
        """The first block of code that has these words, as this guest would type it."""
        found = [block for block in self.blocks if words in block]
        assert found, f"the page has no block with {words!r}"
        return for_site(guest, found[0]).strip()

    def follow(self, guests, words):
        return at_each(guests, lambda guest: guest.run(self.block(guest, words)))


def install(guest, package, status=0):
    page = Page((Path(__file__).parents[2] / "docs/two-sites.md").read_text())
    guest.run("rm -f muckle_*.deb")
    guest.give(package)
    return guest.run(page.block(guest, "apt install ./"), status)


def start_simulator(alice):
    """Again, after a boot."""
    alice.run(Page.installed(alice, "two-sites.md").block(alice, "muckle lab").splitlines()[-1])


def make_nodes(guests, page):
    """The page's `init` and `peer add`."""
    printed = dict(zip(guests, page.follow(guests, "muckle init")))
    for guest in guests:
        guest.run(BE_PATIENT)
        guest.other.write(f"{guest.name}.card", guest.run(f"cat /etc/muckle/{guest.name}.card") + "\n")
    at_each(guests, lambda guest: guest.run(
        page.block(guest, "muckle peer add") + f" --fingerprint '{fingerprint_in(printed[guest.other])}'"))


def follow_two_sites(guests, package):
    alice, bob = guests
    at_each(guests, lambda guest: install(guest, package))
    page = Page.installed(alice, "two-sites.md")

    keys = dict(zip((bob, alice), page.follow(guests, "wg genkey")))
    at_each(guests, lambda guest: guest.run(f"PEER_KEY={keys[guest]}\n" + page.block(guest, "[Interface]")))

    alice.run(page.block(alice, "muckle lab"))
    for guest in guests:
        guest.write("kme-ca.pem", alice.run("cat sim/kme/server-ca.pem") + "\n")
        for name in "sae-cert.pem", "sae-key.pem":
            guest.write(name, alice.run(f"cat sim/{guest.name}/{name}") + "\n")
        guest.run("chmod 600 sae-key.pem")

    make_nodes(guests, page)
    page.follow(guests, "systemctl enable --now muckle")
    wait_for_tunnel(guests)
    at_each(guests, lambda guest: guest.wait_for(page.block(guest, "muckle status")))


def follow_ipsec(guests):
    page = Page.installed(guests[0], "ipsec.md")

    def prepare(guest):
        secret = 'secrets {\n ike {\n secret = "the site\'s own pre-shared key"\n }\n}\n'
        guest.write("/etc/swanctl/swanctl.conf", page.block(guest, "connections {") + "\n" + secret)
        guest.write("/etc/systemd/network/lan.network",
                    for_site(guest, "[Match]\nName=lo\n[Network]\nKeepConfiguration=yes\nAddress=10.1.0.1/32\n"))
        guest.run("networkctl reload; systemctl enable strongswan")
        guest.run("systemctl start strongswan\n" + page.block(guest, "swanctl --load-conns"))
        guest.run(page.block(guest, "muckle peer add"))
        guest.run(page.block(guest, "systemctl restart").splitlines()[0])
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

"""Packets that flow all the time through both tunnels, and counts of them that owe nothing to the daemons."""
import re
from collections import Counter

from guest import at_each, wait_until
from pages import for_site

# For each flow: its port, and where alice sends it. The name is also the packet's content.
FLOWS = {"wireguard_ipv4": (9001, "10.9.0.2"), "wireguard_ipv6": (9002, "fd00:9::2"),
         "esp_ipv4": (9003, "10.2.0.1"), "esp_ipv6": (9004, "fd00:2::1")}
# The last hook before a program would get the packet. The file begins with a flush, as Debian's does.
RULES = ("flush ruleset\ntable inet observer {\n chain input {\n  type filter hook input priority 1000\n"
         + "".join(f"  udp dport {port} counter drop\n" for port, _ in FLOWS.values()) + " }\n}\n")
# It starts no process, so it is cheap under emulation, and no error ends it.
SENDER = ("#!/bin/bash\nexec 2>/dev/null 3<> <(:)\nwhile :; do\n"
          + "".join(f" echo {name} >/dev/udp/{address}/{port}\n" for name, (port, address) in FLOWS.items())
          + " echo >>/run/rounds; read -rt 0.1 -u 3\ndone\n")
UNIT = ("[Unit]\nDefaultDependencies=no\nAfter=local-fs.target\n[Service]\nExecStart=/bin/bash /root/sender\n"
        "[Install]\nWantedBy=sysinit.target\n")


class Observer:
    """It goes on across a reboot, from before the network is up until the last moment."""

    def __init__(self, guests):
        self.guests, self.earlier_boots = guests, Counter()
        at_each(guests, self.start)

    @staticmethod
    def start(guest):
        guest.write("/etc/nftables.conf", RULES)
        guest.write("sender", for_site(guest, SENDER))
        guest.write("/etc/systemd/system/sender.service", UNIT)
        guest.run("systemctl enable --now nftables sender")

    def stop(self):
        at_each(self.guests, lambda guest: guest.run("systemctl disable --now sender"))

    @staticmethod
    def arrived_at(guest):
        counts = dict(re.findall(r"dport (\d+) counter packets (\d+)", guest.run("nft list table inet observer")))
        return Counter({(guest.name, name): int(counts[str(port)]) for name, (port, _) in FLOWS.items()})

    def arrived(self):
        """For each guest and flow."""
        return sum(at_each(self.guests, self.arrived_at), self.earlier_boots.copy())

    def reboot(self):
        self.earlier_boots = self.arrived()
        at_each(self.guests, lambda guest: guest.reboot())

    def in_the_clear(self):
        wire = (self.guests[0].folder / "wire.pcap").read_bytes()
        return +Counter({name: wire.count(name.encode() + b"\n") for name in FLOWS})

    def wait_for_rounds(self, count):
        """Until both guests have tried each flow so many more times."""
        at_each(self.guests, lambda guest: guest.run(
            f"end=$(($(wc -c </run/rounds) + {count})); until (($(wc -c </run/rounds) >= end)); do sleep 0.5; done"))

    def wait_for_every_flow(self):
        before = self.arrived()
        wait_until(lambda: len(self.arrived() - before) == 2 * len(FLOWS),
                   lambda: f"every flow; these arrive: {self.arrived() - before}", pause=1)

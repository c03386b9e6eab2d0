"""
Two daemons under a seeded mix of faults, watched from outside. MUCKLE_SOAK_SECONDS and MUCKLE_SOAK_SEED choose the
run; pytest -s prints its figures.
"""
import collections
import os
import random
import signal
import threading
import time

from harness import configure, wait_until
from nodes import ask, configure_both, hang, key_files, read_key, shimmed
from wireguard import NEEDS_WIREGUARD, join_sites

pytestmark = NEEDS_WIREGUARD
SECONDS, SEED = float(os.environ.get("MUCKLE_SOAK_SECONDS", 45)), int(os.environ.get("MUCKLE_SOAK_SEED", 1))
REKEY, MAX_KEY_AGE, UP_MAY_BE_WRONG = 2, 6, 5
FOREIGN = "not a key of the daemon's\n"


class Node:
    """Does what the systemd unit does: after a death it withdraws, and then starts the daemon again."""

    def __init__(self, site, key_file):
        self.site, self.key_file, self.folder = site, key_file, site.config.parent
        self.hang_file, self.held, self.cleaner = self.folder / "hang", False, None
        self.daemon, self.killed = self.run("daemon"), False

    def run(self, command):
        return self.site.spawn(command, "-c", self.site.config, prefix=self.site.prefix,
                               env=shimmed(hang=self.hang_file))

    def supervise(self):
        if self.daemon.poll() is None:
            return
        assert self.killed, self.daemon.log()
        self.cleaner = self.cleaner or self.run("withdraw")
        if self.cleaner.poll() is not None and not self.held:
            self.daemon, self.cleaner, self.killed = self.run("daemon"), None, False

    def is_up(self):
        return bool((status := ask(self.site.config, timeout=2)) and status["healthy"])


class Observer(threading.Thread):
    """Each span runs from just after the first sample that showed it to just before the last, so none is overstated."""

    def __init__(self, nodes):
        super().__init__(daemon=True)
        self.nodes, self.done = nodes, threading.Event()
        self.first_seen, self.real, self.wrong_since = {}, set(), {}
        self.oldest = self.longest_wrong = 0
        self.samples = self.samples_up = 0

    def keys(self):
        return [read_key(node.key_file) for node in self.nodes], [node.site.key() for node in self.nodes]

    @staticmethod
    def agree(files, psks):
        return files[0] == files[1] and psks[0] == psks[1] and not {None, FOREIGN, "(none)"} & {files[0], psks[0]}

    def sample(self):
        before = time.monotonic()
        (files, psks), ups = self.keys(), [node.is_up() for node in self.nodes]
        after = time.monotonic()
        # A withdrawal leaves a random key in WireGuard. A real one is at both ends at some time.
        self.real |= ({*files} | ({psks[0]} & {psks[1]})) - {None, FOREIGN, "(none)"}
        for key in *files, *psks:
            born = self.first_seen.setdefault(key, after)
            if key in self.real:
                self.oldest = max(self.oldest, before - born)
        for node, up in zip(self.nodes, ups):
            if up and not self.agree(files, psks):
                self.longest_wrong = max(self.longest_wrong, before - self.wrong_since.setdefault(node, after))
            else:
                self.wrong_since.pop(node, None)
        self.samples += 1
        self.samples_up += all(ups)

    def run(self):
        while not self.done.wait(0.1):
            self.sample()


class Faults:
    """Each method brings a fault about, and ends it after the yield."""

    def __init__(self, lab, nodes):
        self.lab, self.nodes = lab, nodes
        self.start_kme()

    def start_kme(self):
        west = self.nodes[0].site
        self.kme = west.spawn("kme", "-c", self.lab.kme, prefix=west.prefix)

    def killed_daemon(self, node):
        node.held = node.killed = True
        node.daemon.kill()
        yield
        node.held = False

    def lost_kme(self, node):
        self.kme.stop(signal.SIGKILL)
        yield
        self.start_kme()

    def frozen_kme(self, node):
        self.kme.send_signal(signal.SIGSTOP)
        yield
        self.kme.send_signal(signal.SIGCONT)

    def hung_state_disk(self, node):
        hang(node.hang_file, node.folder / "state")
        yield
        node.hang_file.unlink()

    def hung_key_writes(self, node):
        hang(node.hang_file, node.key_file.parent, ["fsync", "rename"])
        yield
        node.hang_file.unlink()

    def reload(self, node):
        ask(node.site.config, b"reload\n", 2)
        yield

    def faulty_reload(self, node):
        configure(node.site.config, "node", max_strangers="many")
        ask(node.site.config, b"reload\n", 2)
        configure(node.site.config, "node", max_strangers=None)
        yield

    def removed_file(self, node):
        node.key_file.unlink(missing_ok=True)
        yield

    def overwritten_file(self, node):
        node.key_file.parent.mkdir(exist_ok=True)
        (draft := node.folder / "foreign").write_text(FOREIGN)
        draft.replace(node.key_file)
        yield

    def cleared_psk(self, node):
        node.site.run(f"wg set wg0 peer {node.site.other.public} preshared-key /dev/null")
        yield

    def removed_peer(self, node):
        node.site.run(f"wg set wg0 peer {node.site.other.public} remove")
        yield
        node.site.sync()

    def interface_down(self, node):
        node.site.down()
        yield
        node.site.up()


# Two faults of one group do not overlap at one node; the KME is shared.
GROUPS = {"process": ["killed_daemon"], "kme": ["lost_kme", "frozen_kme"],
          "disk": ["hung_state_disk", "hung_key_writes"], "reload": ["reload", "faulty_reload"],
          "file": ["removed_file", "overwritten_file"], "wireguard": ["cleared_psk", "removed_peer", "interface_down"]}


def plan(dice, seconds):
    """Gives (time, fault, node) for each beginning and end, in order."""
    events, free_at, now = [], collections.defaultdict(float), 0
    while (now := now + dice.uniform(0.5, 6)) < seconds:
        group, node = dice.choice(list(GROUPS)), dice.randrange(2)
        place = group if group == "kme" else (group, node)
        if free_at[place] < now:
            fault, free_at[place] = dice.choice(GROUPS[group]), now + dice.uniform(0.2, 1.6 * MAX_KEY_AGE)
            events += [(now, fault, node), (free_at[place], fault, node)]
    return sorted(events)


def test_soak(lab, spawn):
    sites = join_sites(lab, spawn)
    configure_both(lab, rekey=REKEY, max_key_age=MAX_KEY_AGE)
    nodes = [Node(site, path) for site, path in zip(sites, key_files(lab))]
    faults, observer, dice, counts = Faults(lab, nodes), Observer(nodes), random.Random(SEED), collections.Counter()

    def supervised(condition):
        for node in nodes:
            node.supervise()
        return condition()

    def has_healed():
        return all(node.is_up() for node in nodes) and observer.agree(*observer.keys()) and sites[0].reaches(sites[1])

    wait_until(has_healed)
    observer.start()
    end, slowest_healing = time.monotonic() + SECONDS, 0
    while (began := time.monotonic()) < end:
        under_way = {}
        for at, fault, node in plan(dice, min(end - began, 90)):
            wait_until(lambda: supervised(lambda: time.monotonic() >= began + at))
            if running := under_way.pop((fault, node), None):
                next(running, None)
            else:
                next(under_way.setdefault((fault, node), getattr(faults, fault)(nodes[node])))
                counts[fault] += 1
        calm = time.monotonic()
        wait_until(lambda: supervised(has_healed), "equal keys at both ends, once the faults have stopped")
        slowest_healing = max(slowest_healing, time.monotonic() - calm)
    assert observer.is_alive()
    observer.done.set()
    observer.join()

    print(f"seed {SEED}, {SECONDS:.0f} s, {counts.total()} faults: {dict(counts)}\n"
          f"{observer.samples} samples, {observer.samples_up} with both up; {len(observer.real)} keys, the oldest "
          f"{observer.oldest:.2f} s of {MAX_KEY_AGE}; 'up' wrong for at most {observer.longest_wrong:.2f} s; "
          f"healed within {slowest_healing:.2f} s")
    assert len(observer.real) > 2 and 0 < observer.samples_up < observer.samples
    assert observer.oldest <= MAX_KEY_AGE and observer.longest_wrong <= UP_MAY_BE_WRONG

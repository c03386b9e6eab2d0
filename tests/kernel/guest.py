"""Debian guests under QEMU, in pairs. A wire joins the two, and leads nowhere else.

As a program, this runs a command in a guest that `--keep` has left running: guest.py FOLDER COMMAND
"""
import shutil
import socket
import struct
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PATIENCE = 900  # seconds; only a failing test waits this long
# These would only slow the boot.
IDLE_MODULES = "ata_generic ata_piix cfg80211 dm_mod drm evdev floppy fuse i2c_piix4 kvm_amd pcspkr psmouse serio_raw"
IDLE_UNITS = ("dev-hugepages.mount dev-mqueue.mount sys-kernel-debug.mount sys-kernel-tracing.mount "
              "sys-kernel-config.mount systemd-binfmt.service")
KERNEL_WORDS = ["root=/dev/vda rw console=ttyS0 quiet net.ifnames=0 mitigations=off no_timer_check cryptomgr.notests",
                "modprobe.blacklist=" + ",".join(IDLE_MODULES.split()),
                *(f"systemd.mask={unit}" for unit in IDLE_UNITS.split())]


def wait_until(condition, what, pause=0.05):
    """Gives the first true value of condition(). `what` is called on failure."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what()}"
        time.sleep(pause)
    return value


def at_each(guests, action):
    """Runs action(guest) for all at once, since each has a core of its own, and gives the results."""
    with ThreadPoolExecutor() as pool:
        return list(pool.map(action, guests))


class Guest:
    """Its files are in `folder`, and it sees `share` as /host. The other end of its wire is `other`."""

    def __init__(self, folder):
        self.folder, self.name, self.share = folder, folder.name, folder / "share"
        self.qemu = self.other = None

    def start(self, image, number):
        """Boots from a disk of its own, with the address 192.0.2.`number`."""
        self.share.mkdir(parents=True)
        subprocess.run(["qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", image / "disk", "disk"],
                       cwd=self.folder, check=True)
        options = [
            ("-accel", "tcg"), ("-cpu", "qemu64,+rdrand"), ("-m", "768"), ("-display", "none"),
            ("-kernel", image / "kernel"), ("-initrd", image / "initrd"),
            ("-append", " ".join([*KERNEL_WORDS, f"systemd.hostname={self.name}"])),
            ("-drive", "file=disk,if=virtio,cache=unsafe"),
            ("-device", "virtio-rng-pci"),
            ("-virtfs", "local,path=share,mount_tag=host,security_model=none"),
            ("-serial", "file:console"), ("-serial", "unix:agent,server=on,wait=off"),
            ("-netdev", "dgram,id=wire,local.type=unix,local.path=wire,"
                        f"remote.type=unix,remote.path=../{self.other.name}/wire"),
            ("-device", f"virtio-net-pci,netdev=wire,romfile=,mac=52:54:00:00:00:0{number}"),
            ("-object", "filter-dump,id=capture,netdev=wire,file=wire.pcap"),
        ]
        # The guest ends with the tests, even if they are killed.
        self.qemu = subprocess.Popen(["setpriv", "--pdeathsig", "KILL", "qemu-system-x86_64", "-nodefaults",
                                      *(word for option in options for word in option)],
                                     cwd=self.folder, stdin=subprocess.DEVNULL)

    def stop(self):
        if self.qemu:
            self.qemu.kill()
            self.qemu.wait()

    def console(self):
        return (self.folder / "console").read_text(errors="replace")[-4000:]

    def wait_for_file(self, path, what):
        def written():
            assert not self.qemu or self.qemu.poll() is None, f"QEMU of {self.name} has ended"
            return path.exists() and (path.name == "ready" or path.read_text().endswith("\n"))
        wait_until(written, lambda: f"{what} at {self.name}:\n{self.console()}")

    def wait_for_boot(self):
        self.wait_for_file(self.share / "ready", "the boot")

    def attempt(self, script):
        """Runs a script as root in /root, under `bash -e`. Gives its exit status, and its output with its errors."""
        job = self.share / f"job-{uuid.uuid4().hex[:8]}"
        job.write_text(script + "\n")
        with socket.socket(socket.AF_UNIX) as port:
            port.connect(str(self.folder / "agent"))
            port.sendall(f"{job.name}\n".encode())
            self.wait_for_file(job.with_suffix(".status"), repr(script))
        return int(job.with_suffix(".status").read_text()), job.with_suffix(".output").read_text(errors="replace")

    def run(self, script, status=0):
        """Asserts the exit status, and gives the output."""
        ended, output = self.attempt(script)
        assert ended == status, f"exit status {ended} at {self.name} of:\n{script}\n---\n{output}"
        return output.strip()

    def wait_for(self, script):
        """Runs a script until it succeeds, and gives its output."""
        last = []

        def succeeds():
            last[:] = self.attempt(script)
            return last[0] == 0
        wait_until(succeeds, lambda: f"success at {self.name} of:\n{script}\n---\n{last[1]}", pause=1)
        return last[1].strip()

    def write(self, path, text):
        (self.share / "file").write_text(text)
        self.run(f"cat /host/file >{path}")

    def give(self, file):
        """Copies a file of this machine into /root."""
        shutil.copy(file, self.share)
        self.run(f"cp '/host/{file.name}' .")

    def reboot(self):
        (self.share / "ready").unlink()
        self.run("systemd-run --on-active=3 --timer-property AccuracySec=1 systemctl reboot")
        self.wait_for_boot()

    def packets(self):
        """Every IPv4 packet that has crossed the wire since the guest started. tcpdump can read wire.pcap too."""
        capture, at, found = (self.folder / "wire.pcap").read_bytes(), 24, []
        while at + 16 <= len(capture):
            length, = struct.unpack_from("=I", capture, at + 8)
            frame, at = capture[at + 16:at + 16 + length], at + 16 + length
            if len(frame) == length and frame[12:14] == b"\x08\x00":
                found.append(frame[14:])
        return found


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    code, said = Guest(Path(sys.argv[1])).attempt(sys.argv[2])
    print(said, end="")
    sys.exit(code)

"""The Wireshark dissector, in tshark, on captures of real connections."""
import json
import re
import shutil
import struct
import subprocess

import pytest

from harness import SOURCE, configure
from network import ALERT, RECORD, Relay
from nodes import connect, listen

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
DISSECTOR = SOURCE / "packaging/muckle.lua"
SYN, ACK = 2, 16
CONTENTS = {"kem": "certificate ciphertexts certificate ciphertexts MAC MAC", "psk": "MAC MAC MAC",
            "signature": "certificate signatures MAC certificate signatures MAC MAC"}


def record(lab, status=0):
    """The frames of one connection, each with whether alice sent it."""
    frames, listener = [], listen(lab)
    with Relay(lab.port, lambda frame, upstream: frames.append((upstream, frame)) or frame) as relay:
        configure(lab.alice, "peer bob", address=relay.address)
        connect(lab, input=b"x" * 3000, status=status)
    listener.kill()
    return frames


def capture(path, frames, segment, port):
    """Each flight is cut into TCP segments of this size, wherever its frames end."""
    flights = []
    for upstream, frame in frames:
        if not flights or flights[-1][0] != upstream:
            flights.append((upstream, bytearray()))
        flights[-1][1].extend(frame)
    segments = [(True, SYN, b""), (False, SYN | ACK, b"")]
    segments += [(up, ACK, flight[at:at + segment]) for up, flight in flights for at in range(0, len(flight), segment)]
    sent, packets = {True: 0, False: 0}, []
    for upstream, flags, data in segments:
        ends = [(1, 50001), (2, port)][::1 if upstream else -1]
        ip = struct.pack(">HH5xB2xII", 0x4500, 40 + len(data), 6, *(0xc0000200 + host for host, _ in ends))
        tcp = struct.pack(">HHIIBBH4x", ends[0][1], ends[1][1], sent[upstream], sent[not upstream], 0x50, flags, 65535)
        sent[upstream] += len(data) or 1
        packets.append(struct.pack("<4I", len(packets), 0, 40 + len(data), 40 + len(data)) + ip + tcp + data)
    path.write_bytes(struct.pack("<IHH8xII", 0xa1b2c3d4, 2, 4, 1 << 18, 101) + b"".join(packets))
    return path


def tshark(path, *options):
    done = subprocess.run(["tshark", "-X", f"lua_script:{DISSECTOR}", "-r", path, *options], capture_output=True,
                          text=True, env={"HOME": str(path.parent), "PATH": "/usr/bin"})
    assert done.returncode == 0 and "Lua" not in done.stderr + done.stdout, done.stderr + done.stdout
    return done.stdout


def dissect(path):
    """For each of our fields, its values in order. "info" has the summaries."""
    names = [name for pair in re.findall(r'(?m)^define\("\w+", "(\w+)"|\b(\w+) = "[^"]+",', DISSECTOR.read_text()
                                         .partition("local f =")[2].partition("muckle.fields")[0])
             for name in pair if name] + ["malformed"]
    fields = {f"muckle.{name}": name for name in names} | {"_ws.col.Info": "info", "_ws.lua.error": "error"}
    shown = tshark(path, "-Y", "muckle || _ws.lua.error", "-T", "json", *(f"-e{field}" for field in fields))
    found, names = {}, {field.lower(): name for field, name in fields.items()}
    for packet in json.loads(shown):
        for field, values in packet["_source"]["layers"].items():
            found.setdefault(names[field.lower()], []).extend(values)
    assert "error" not in found
    return found


def numbers(texts):
    return [int(text, 0) for text in texts]


@pytest.mark.parametrize("mode, segment, port", [("kem", 1448, 7400), ("signature", 37, 20123), ("psk", 1000, 443)])
def test_each_frame_has_its_name_wherever_the_segments_end(strict_lab, tmp_path, mode, segment, port):
    frames = record(strict_lab("--mode", mode))
    found = dissect(capture(tmp_path / "pcap", frames, segment, port))

    assert numbers(found["type"]) == [frame[0] for _, frame in frames] and "malformed" not in found
    assert found["content"] == CONTENTS[mode].split()
    assert re.findall(r"\bm\d", " ".join(found["info"])) == [f"m{frame[0]}" for _, frame in frames if frame[0] < ALERT]
    assert found["info"][0].startswith(f"m1 (from alice, {mode}, ML-KEM-768, with QKD)")
    sizes = numbers(found["payload_size"])
    assert 3000 in sizes and len(sizes) == sum(frame[0] == RECORD for _, frame in frames)

    m1, m2 = (frame.hex() for _, frame in frames[:2])
    assert found["key_id"][0].encode().hex() in m1 and len(found["key_id"][0]) == 36 and m1.endswith(found["binder"][0])
    assert [len(found[name][0]) // 2 for name in ("pk_pq", "pk_c", "c_pq", "c_c")] == [1184, 32, 1088, 32]
    assert m2[10:].startswith(found["n_r"][0]) and len(found.get("psk_mac", [])) == (2 if mode == "psk" else 0)
    assert "extension_value" not in found


def test_an_alert_has_its_cause(strict_lab, tmp_path):
    lab = strict_lab()
    configure(lab.bob, "peer alice", kem="ML-KEM-1024")
    found = dissect(capture(tmp_path / "pcap", record(lab, status=1), 1448, 20123))
    assert found["info"][-1].strip() == "alert (suite)" and "ML-KEM-1024" in found["alert_text"][0]


def test_the_alerts_are_those_of_the_library():
    codes = re.findall(r"MUCKLE_ERR_(\w+) = \d+", (SOURCE / "include/muckle/error.h").read_text())
    ours = re.findall(r'"([^"]+)"', re.search(r"(?s)local alerts = {(.*?)}", DISSECTOR.read_text())[1])
    assert ours == [code.lower().replace("_", " ") for code in codes]


def test_a_damaged_frame_is_marked_and_the_next_is_shown(tmp_path):
    m1 = bytes.fromhex("0100000b" "01" "01" "0102" "0001" "01" "00" "aabbcc")
    frames = [(True, m1), (False, bytes([RECORD, 0, 0, 3, 1, 2, 3])), (False, bytes([ALERT, 0, 0, 1, 10]))]
    found = dissect(capture(tmp_path / "pcap", frames, 1448, 20123))
    assert [it.strip() for it in found["info"]] == ["m1 (malformed)", "record (malformed) alert (malformed)"]
    assert len(found["malformed"]) == 2 and numbers(found["alert"]) == [10]


def test_another_protocol_keeps_its_port(tmp_path):
    head = b"POST / HTTP/1.1\r\nContent-Length: 5\r\n\r\n"
    shown = tshark(capture(tmp_path / "pcap", [(True, head + bytes([RECORD, 0, 0, 1, 0]))], len(head), 80))
    assert "POST / HTTP/1.1" in shown and "Muckle" not in shown

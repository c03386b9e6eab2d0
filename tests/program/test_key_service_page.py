"""tests/vectors/key_service.json, rebuilt from the formulas in the docs with none of the program's code."""
import base64
import hashlib
import hmac
import json
import uuid

from harness import SOURCE


def F(key, label, x):
    return hmac.digest(key, label.encode() + b"\0" + x, "sha384")


def sized(text):
    return bytes([len(text)]) + text.encode()


def number(value, width):
    return value.to_bytes(width, "big")


def message(kind, body):
    return bytes([kind, len(body)]) + body


def secret_of(EMS):
    return F(F(EMS, "export", sized("muckle key service 1") + number(0, 2) + number(48, 2)), "expand", b"\1")


def rebuild(S, stage_id, serial, seed, count, size, slave):
    keys, first = [], number(serial, 8)
    for i in range(count):
        key_id = uuid.UUID(bytes=hashlib.sha384(b"muckle key id 1\0" + bytes.fromhex(seed) + bytes([i])).digest()[:16],
                           version=4)
        terms = first + key_id.bytes + number(size, 2) + b"".join(map(sized, ["alice", "bob", "router-a", slave]))
        key = b"".join(F(S, "key", terms + bytes([j])) for j in range(1, 12))[:size]
        keys.append({"key_ID": str(key_id), "key": base64.b64encode(key).decode()})
    partners = b"" if slave else message(24, first + sized("router-a") + sized("router-b"))
    saes = sized("router-a") + sized(slave)
    offer = message(17, first + bytes.fromhex(seed) + bytes([count]) + number(size, 2) + saes)
    assign = message(19, first + b"\0" + stage_id + bytes([count]))
    answers = message(18, first + number(300 - count, 4) + number(300, 4)) + message(20, first)
    return {"serial": serial, "seed": seed, "count": count, "size": size, "slave": slave,
            "from_alice": (partners + offer + assign).hex(), "from_bob": answers.hex(), "keys": keys}


def test_the_vectors_follow_the_formulas():
    file = json.loads((SOURCE / "tests/vectors/key_service.json").read_text())
    S = secret_of(bytes.fromhex(file["EMS"]))
    assert S.hex() == file["S"] and len(file["orders"]) == 3
    for order in file["orders"]:
        inputs = [order[name] for name in ("serial", "seed", "count", "size", "slave")]
        assert rebuild(S, bytes.fromhex(file["stage_id"]), *inputs) == order

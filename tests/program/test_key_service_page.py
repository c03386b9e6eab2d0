"""The key service's vectors, rebuilt from docs/protocol-key-service.md with none of the program's code."""
import base64
import hashlib
import hmac
import json
import uuid

from harness import SOURCE


def F(key, label, x):
    return hmac.digest(key, label.encode() + b"\0" + x, "sha384")


def number(value, width):
    return value.to_bytes(width, "big")


def sized(text, width=1):
    data = text.encode() if isinstance(text, str) else text
    return number(len(data), width) + data


def message(kind, body):
    return bytes([kind, len(body)]) + body


def xor(a, b):
    return bytes(x ^ y for x, y in zip(a, b, strict=True))


def secret_of(EMS):
    return F(F(EMS, "export", sized("muckle key service 1") + number(0, 2) + number(48, 2)), "expand", b"\1")


def expand(secret, x, size):
    return b"".join(F(secret, "key", x + bytes([j])) for j in range(1, 12))[:size]


def id_of(seed, i):
    return uuid.UUID(bytes=hashlib.sha384(b"muckle key id 1\0" + bytes.fromhex(seed) + bytes([i])).digest()[:16],
                     version=4)


def parties(slave):
    return b"".join(map(sized, ["alice", "bob", "router-a", slave]))


def served(key_id, key):
    return {"key_ID": str(key_id), "key": base64.b64encode(key).decode()}


def messages(stage_id, serial, seed, count, size, slave, padded):
    """Those that the two kinds share."""
    first = number(serial, 8)
    partners = b"" if slave else message(24, first + sized("router-a") + sized("router-b"))
    saes = sized("router-a") + sized(slave)
    offer = message(27 if padded else 17, first + bytes.fromhex(seed) + bytes([count]) + number(size, 2) + saes)
    assign = message(19, first + b"\0" + stage_id + bytes([0 if padded else count]))
    answers = message(18, first + number(300 - count, 4) + number(300, 4)) + message(20, first)
    return {"serial": serial, "seed": seed, "count": count, "size": size, "slave": slave,
            "from_alice": (partners + offer + assign).hex(), "from_bob": answers.hex()}


def derived(S, stage_id, serial, seed, count, size, slave):
    ids = [id_of(seed, i) for i in range(count)]
    keys = [served(ID, expand(S, number(serial, 8) + ID.bytes + number(size, 2) + parties(slave), size)) for ID in ids]
    return messages(stage_id, serial, seed, count, size, slave, False) | {"keys": keys}


def padded(S, stage_id, serial, seed, count, size, slave, qkd_keys):
    *pads, A = (bytes.fromhex(key["key"]) for key in qkd_keys)
    names = [sized(sized("") + number(len(key["key"]) // 2, 2) + sized(key["ID"]), 2) for key in qkd_keys]
    K = F(S, "order", number(serial, 8) + bytes.fromhex(seed) + bytes([count]) + number(size, 2) + parties(slave))
    keys = [served(ID := id_of(seed, i), xor(Q, expand(K, ID.bytes + names[i], size))) for i, Q in enumerate(pads)]
    whole = b"".join(names)
    check = xor(F(K, "check", whole + b"".join(pads))[:32], A)
    more = b"".join(message(28, whole[at:at + 255]) for at in range(0, len(whole), 255))
    order = messages(stage_id, serial, seed, count, size, slave, True)
    order["from_alice"] += (more + message(29, number(serial, 8) + check)).hex()
    return order | {"qkd_keys": qkd_keys, "K": K.hex(), "check": check.hex(), "keys": keys}


def check_file(name, rebuild, *more):
    file = json.loads((SOURCE / "tests/vectors" / name).read_text())
    S = secret_of(bytes.fromhex(file["EMS"]))
    assert S.hex() == file["S"] and len(file["orders"]) == 3
    for order in file["orders"]:
        inputs = [order[name] for name in ("serial", "seed", "count", "size", "slave", *more)]
        assert rebuild(S, bytes.fromhex(file["stage_id"]), *inputs) == order


def test_the_vectors_follow_the_formulas():
    check_file("key_service.json", derived)
    check_file("key_service_pads.json", padded, "qkd_keys")

"""A second implementation, from docs/protocol.md, that must rebuild tests/vectors. It shares no code with the first.

Python has no ML-KEM or ML-DSA here, so their keys, ciphertexts, secrets and signatures are taken from the vector.
"""
import base64
import hashlib
import hmac
import json
import re
import uuid

import pytest

from harness import SOURCE

pytest.importorskip("cryptography")
from cryptography import x509  # noqa: E402
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey  # noqa: E402
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305  # noqa: E402
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat  # noqa: E402

TESTS = SOURCE / "tests"
I, R = "initiator", "responder"
OTHER = {I: R, R: I}
MODES = {"kem": 1, "signature": 2, "psk": 3}
AEADS = {"AES-256-GCM": (1, AESGCM), "ChaCha20-Poly1305": (2, ChaCha20Poly1305)}
CLASSICAL_KEMS = {"none": 0, "X25519": 1}
KEMS = {"ML-KEM-512": (0x0101, 800, 768), "ML-KEM-768": (0x0102, 1184, 1088), "ML-KEM-1024": (0x0103, 1568, 1568)}
VECTORS = [*(f"binding-{mode}" for mode in MODES), "seeding", "mixing"]
DATA, CLOSE, CLOSE_ACK, STAGE, SWITCH, RECEIPT = 1, 2, 3, 5, 6, 8
FLIGHTS = {"kem": [[1], [2, 3], [4, 5], [6], [7], [8]], "signature": [[1], [2, 3, 4, 5], [6, 7, 8], [9]],
           "psk": [[1], [2, 3], [4], [5]]}


def u(value, width):
    return value.to_bytes(width, "big")


def sized(data, width):
    data = data.encode() if isinstance(data, str) else data
    return u(len(data), width) + data


def extension(number, value, due):
    return u(number, 2) + sized(value, 2) if due else b""


def H(data):
    return hashlib.sha384(data).digest()


def MAC(key, data):
    return hmac.digest(key, data, "sha384")


def F(key, label, data=b""):
    return MAC(key, label.encode() + b"\0" + data)


def chain_of(node):
    return [base64.b64decode(block) for block in re.findall("-----BEGIN CERTIFICATE-----([^-]*)", node["chain"])]


def raw(public_key):
    return public_key.public_bytes(Encoding.Raw, PublicFormat.Raw)


class Traffic:
    def __init__(self, aead, secret):
        self.aead, self.secret, self.counter = aead, secret, 0

    def seal(self, plaintext, associated):
        nonce = int.from_bytes(F(self.secret, "iv")[:12], "big") ^ self.counter
        self.counter += 1
        return AEADS[self.aead][1](F(self.secret, "key")[:32]).encrypt(u(nonce, 12), plaintext, associated)

    def record(self, kind, payload=b""):
        header = b"\x41" + u(len(payload) + 17, 3)
        return header + self.seal(payload + u(kind, 1), header)


class Stage:
    """Builds each message, and compares it at once. `before` is the last full stage, or None."""

    def __init__(self, inputs, given, before):
        self.inputs, self.given, self.before = inputs, given, before
        self.resumes = given["stage"] == "resumed"
        self.mode = "psk" if self.resumes else inputs["mode"]
        self.frames, self.traffic = [], {}
        self.k = dict.fromkeys(given["keys"], b"")
        self.networks = inputs.get("networks", []) if given["key_id"] else []
        self.further = [f"k_q{number}" for number in range(2, len(self.networks) + 1)]
        self.k.update({name: bytes.fromhex(given["keys"][name]) for name in ("ss_pq", "k_q", *self.further)})
        self.binds = "binding" in inputs and not self.resumes
        self.U = before.k["next SecState"] if before and not self.resumes else b""
        self.W = F(self.U, "seed") if self.U and self.binds else b""
        self.k["SecState"] = F(self.U, "both chains", self.W) if self.W else self.U
        self.token_keys = dict(before.token_keys) if before else {}
        if self.mode == "psk":
            psk = before.k["RMS"] if self.resumes else bytes.fromhex(inputs["psk"])
            self.k["PSK'"] = F(psk, "psk", sized(inputs[I]["name"], 1) + sized(inputs[R]["name"], 1))
        self.hellos()
        {"kem": self.kem, "signature": self.signature, "psk": self.psk}[self.mode]()
        self.derive("MS", self.hash(), RATS="r app traffic", EMS="exporter", RMS="resumption",
                    **{"next SecState": "secstate"})
        self.k["stage ID"] = F(self.k["RMS"], "stage id")[:16]

    def hash(self):
        return H(b"".join(self.frames))

    def derive(self, key, data, **labels):
        self.k.update({name: F(self.k[key], label, data) for name, label in labels.items()})

    def drawn(self, label):
        [draw] = [d for d in self.given["randomness"] if (d["message"], d["label"]) == (len(self.frames) + 1, label)]
        return bytes.fromhex(draw["bytes"])

    def taken(self, start, length):
        """Post-quantum bytes of the message that is due."""
        return bytes.fromhex(self.given["messages"][len(self.frames)]["plaintext"])[start:][:length]

    def send(self, sender, plaintext, secret=None):
        given, number = self.given["messages"][len(self.frames)], len(self.frames) + 1
        body = plaintext = (sized(b"", 2) if number == 3 else b"") + plaintext
        if secret:
            traffic = self.traffic.setdefault(secret, Traffic(self.inputs["aead"], self.k[secret]))
            body = traffic.seal(plaintext, b"Message %d" % number)
        self.frames.append(u(number, 1) + sized(body, 3))
        assert (given["from"], given["plaintext"], given["frame"]) == (sender, plaintext.hex(), self.frames[-1].hex())

    def known(self, role):
        chain = chain_of(self.inputs[role]) if self.before and not self.resumes else []
        return u(len(chain), 1) + b"".join(map(H, chain))

    def ephemeral(self):
        if self.inputs["classical_kem"] == "none":
            return None, b""
        key = X25519PrivateKey.from_private_bytes(self.drawn("X25519 private key"))
        return key, raw(key.public_key())

    def binder(self, key, initiator, responder, before):
        return MAC(F(self.k[key], "qkd binder"), sized(initiator, 1) + sized(responder, 1) + before)

    def with_extensions(self, b, others):
        """m1 up to the end of its extensions. That for mixing goes last."""
        if not self.networks:
            return b + sized(others, 2)
        first = sized(self.networks[0]["name"], 1)
        entries = [sized(network["name"], 1) + sized(self.given["key_id"], 1) for network in self.networks[1:]]
        length = len(first) + sum(len(entry) + 48 for entry in entries)
        b += u(len(others) + 4 + length, 2) + others + u(0x12, 2) + u(length, 2) + first
        for entry, key, network in zip(entries, self.further, self.networks[1:]):
            b += entry
            b += self.binder(key, network["initiator_sae_id"], network["responder_sae_id"], b)
        return b

    def hellos(self):
        inputs, k, key_id = self.inputs, self.k, self.given["key_id"]
        kem, pk_len, ct_len = KEMS[inputs["kem"]]
        later = self.given["stage"] == "later"
        self.answered = not self.before

        b = u(1, 1) + u(MODES[self.mode], 1) + u(kem, 2) + u(CLASSICAL_KEMS[inputs["classical_kem"]], 2)
        flags = (not key_id) + 2 * (self.binds and not self.before) + 4 * self.resumes + 8 * later
        b += u(AEADS[inputs["aead"]][0], 1) + u(flags, 1)
        b += self.drawn("n_I") + sized(inputs[I]["name"], 1) + sized(inputs["purpose"], 1)
        b += self.before.k["stage ID"] if self.resumes else F(self.U, "state id")[:16]
        b += (self.before.k["stage ID"] if later else b"") + sized(key_id, 1) + self.known(R)
        own, pk_c = self.ephemeral()
        b += sized(self.taken(len(b) + 2, pk_len), 2) + sized(pk_c, 2)
        b = self.with_extensions(b, extension(0x10, u(0 if self.before else 1, 1), not self.resumes) +
                                 extension(0x11, 2 * F(self.W, "state id")[:16], self.binds))
        if not self.resumes:
            b += MAC(F(self.U, "state mac"), b)
        if self.mode == "psk":
            b += MAC(F(k["PSK'"], "i psk mac"), b)
        if key_id:
            b += self.binder("k_q", inputs[I]["sae_id"], inputs[R]["sae_id"], b)
        self.send(I, b)

        b = u(1 if key_id else 0, 1) + self.drawn("n_R")
        c_c = self.ephemeral()[1]
        b += sized(self.taken(len(b) + 2, ct_len), 2) + sized(c_c, 2)
        b += sized(extension(0x10, u(0, 1), self.answered) + extension(0x11, u(0, 1), self.binds) +
                   extension(0x12, u(2 ** len(self.further) - 1, 1), self.networks), 2)
        if self.mode == "psk":
            b += MAC(F(k["PSK'"], "r psk mac"), H(self.frames[0]) + b)
        self.send(R, b)

        k["ss_c"] = own.exchange(X25519PublicKey.from_public_bytes(c_c)) if own else b""
        self.derive("ss_c", self.hash(), k_c="derive k c")
        self.derive("ss_pq", self.hash(), k_pq="derive k pq")
        self.derive("k_pq", self.hash(), k0="first ck")
        self.derive("k_c", k["k0"], k1="second ck")
        self.derive("k_q", k["k1"], k2="third ck")
        for key in self.further:
            self.derive(key, k["k2"], k2="third ck")
        self.derive("SecState", k["k2"], k3="fourth ck")
        self.derive("k3", self.hash(), IHTS="i hs traffic", RHTS="r hs traffic")
        self.derive("k3", H(b""), dHS="hs derived")

    def certificate(self, sender, secret):
        chain = chain_of(self.inputs[sender])
        entries = [b"\1" + H(der) if self.before else b"\0" + sized(der, 2) for der in chain]
        self.send(sender, (self.known(I) if sender == R else b"") + u(len(chain), 1) + b"".join(entries), secret)

    def classical_key(self, role):
        return x509.load_der_x509_certificate(chain_of(self.inputs[role])[0]).public_key()

    def ciphertexts(self, sender, secret, name):
        own, c_c = self.ephemeral()
        self.k[name] = bytes.fromhex(self.given["keys"][name])[:32] + own.exchange(self.classical_key(OTHER[sender]))
        self.send(sender, self.taken(0, KEMS["ML-KEM-768"][2]) + c_c, secret)

    def signatures(self, sender, secret):
        ml_dsa_44, ed25519 = self.taken(0, 2420), self.taken(2420, 64)
        self.classical_key(sender).verify(ed25519, b"Muckle+ " + sender.encode() + b"\0" + self.hash())
        self.send(sender, ml_dsa_44 + ed25519, secret)

    def token(self, issuer):
        """That of the stage after the one which made the key."""
        return u(self.inputs["time"], 8) + u(1, 8) + F(self.token_keys[issuer], "token", u(1, 8))[:16]

    def note(self, sender):
        if not self.binds or len(self.frames) < len(self.given["messages"]) - 2:
            return b""
        if sender in self.token_keys:
            return sized(self.token(sender), 2)
        self.token_keys[sender] = self.drawn("token key")
        return sized(b"", 2)

    def mac(self, sender, secret):
        note = self.note(sender)
        self.send(sender, note + MAC(self.k["fk_I" if sender == I else "fk_R"], self.hash() + note), secret)
        if sender == I:
            self.derive("MS", self.hash(), IATS="i app traffic")

    def master(self, key, label, data):
        self.derive(key, data, MS=label)
        self.derive("MS", self.hash(), fk_I="derive i fk", fk_R="derive r fk")

    def kem(self):
        self.certificate(R, "RHTS")
        self.ciphertexts(I, "IHTS", "ss_I")
        self.derive("dHS", self.k["ss_I"], AHS="first ak")
        self.derive("AHS", self.hash(), IAHTS="i ahs traffic", RAHTS="r ahs traffic")
        self.derive("AHS", H(b""), dAHS="ahs derived")
        self.certificate(I, "IAHTS")
        self.ciphertexts(R, "RAHTS", "ss_R")
        self.master("dAHS", "second ak", self.k["ss_R"])
        self.mac(I, "IAHTS")
        self.mac(R, "RAHTS")

    def signature(self):
        self.master("dHS", "master", b"")
        for sender, secret in (R, "RHTS"), (I, "IHTS"):
            self.certificate(sender, secret)
            self.signatures(sender, secret)
            self.mac(sender, secret)
        self.mac(R, "RHTS")

    def psk(self):
        self.master("dHS", "master", self.k["PSK'"])
        for sender, secret in (R, "RHTS"), (I, "IHTS"), (R, "RHTS"):
            self.mac(sender, secret)

    def directions(self):
        return {I: Traffic(self.inputs["aead"], self.k["IATS"]), R: Traffic(self.inputs["aead"], self.k["RATS"])}


def stages_of(mode):
    vector = json.loads((TESTS / "vectors" / f"{mode}.json").read_text())
    stages = []
    for given in vector["stages"]:
        stages.append(Stage(vector["inputs"], given, stages[-1] if stages else None))
    return stages


def assert_records(stage, made):
    for role in I, R:
        assert [r["frame"] for r in stage.given["records"] if r["from"] == role] == [f.hex() for f in made[role]]


@pytest.mark.parametrize("mode", VECTORS)
def test_the_page_gives_every_message_key_and_export(mode):
    stages = stages_of(mode)
    assert [stage.given["stage"] for stage in stages] == ["first", "later", "resumed"]
    for stage in stages:
        assert len(stage.frames) == len(stage.given["messages"])
        assert {name: key.hex() for name, key in stage.k.items()} == stage.given["keys"]
        export = stage.given["export"]
        E = F(stage.k["EMS"], "export", sized(export["label"], 1) + sized(export["context"], 2) + u(64, 2))
        assert (F(E, "expand", b"\1") + F(E, "expand", b"\2"))[:64].hex() == export["key"]


@pytest.mark.parametrize("mode", VECTORS)
def test_the_page_gives_every_record(mode):
    first, later, resumed = stages_of(mode)
    words = {I: b"ping", R: b"pong"}

    old = first.directions()
    made = {I: [old[I].record(RECEIPT)] if first.answered else [], R: []}
    assert_records(first, {role: made[role] + [old[role].record(DATA, words[role])] for role in (I, R)})

    made, new = {I: [], R: []}, later.directions()
    for turn, flight in enumerate(FLIGHTS[first.mode]):
        role = (I, R)[turn % 2]
        made[role].append(old[role].record(STAGE, u(1, 4) + b"".join(later.frames[number - 1] for number in flight)))
    for role in I, R:
        made[role] += [old[role].record(SWITCH), new[role].record(DATA, words[role]), new[role].record(CLOSE),
                       new[role].record(CLOSE_ACK)]
    assert_records(later, made)

    assert_records(resumed, {role: [resumed.directions()[role].record(DATA, words[role])] for role in (I, R)})
    ratcheted = Traffic(resumed.inputs["aead"], F(resumed.k["IATS"], "ratchet"))
    assert ratcheted.record(DATA, b"ping").hex() == resumed.given["ratcheted_record"]


def used_id(network, key_id):
    is_uuid = re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", key_id, re.IGNORECASE) is not None
    value = uuid.UUID(key_id).bytes if is_uuid else key_id.encode()
    return value if is_uuid and not network else H(sized(network, 1) + u(is_uuid, 1) + value)[:16]


def stored_state(vector, role):
    """By the layout at the top of lib/protocol/state_format.c."""
    first, later, _ = stages_of(vector)
    inputs, names = first.inputs, [network["name"] for network in first.networks]
    own, peer = inputs[role], inputs[OTHER[role]]
    newer, older, seed = later.k["next SecState"], first.k["next SecState"], later.W
    psk = bytes.fromhex(inputs["psk"])
    tags = b"".join(u(int.from_bytes(H(name.encode())[:4], "big") | 1, 4) for name in names)

    b = b"MUCKLEST" + u(3 if names else 2, 2) + sized(own["name"], 1) + sized(peer["name"], 1)
    b += b"".join(sized(state, 1) for state in ((newer, seed, seed, older) if role == I else (seed, newer, older, b"")))
    b += u(1, 1) + sized(later.token_keys[role], 1) + u(inputs["time"], 8) + u(1, 8)
    b += u(1, 1) + later.token(OTHER[role])
    b += sized(b"".join(used_id(name, stage.given["key_id"]) for stage in (first, later) for name in names or [""]), 2)
    b += u(len(chain_of(peer)), 1) + b"".join(sized(der, 3) for der in chain_of(peer))
    for stage in later, first:
        sources = bool(stage.k["ss_c"]) + 2 + 4 + 8 * (stage is later) + 16 * bool(psk)
        b += stage.k["stage ID"] + sized(stage.k["RMS"], 1) + u(MODES[inputs["mode"]], 1) + u(sources, 1)
        b += (tags.ljust(16, b"\0") if names else b"") + u(0, 1)
        b += u(inputs["time"], 8) + (F(psk, "psk id") if psk else bytes(48)) + b"\xff"
    return b + H(b)


@pytest.mark.parametrize("vector, folder", [("binding-kem", "v2"), ("mixing", "v3")])
@pytest.mark.parametrize("role, name", [(I, "alice"), (R, "bob")])
def test_the_page_gives_the_stored_state(vector, folder, role, name):
    assert stored_state(vector, role) == (TESTS / "stored" / folder / "secstate" / f"{name}.state").read_bytes()

"""Checks FrodoKEM and HQC on every code path of a build of driver.c, which may run under an emulator.

    known_answers.py seeded|vectors COMMAND...

`seeded` compares digests of seeded runs. `vectors` compares liboqs's vectors, from the folder MUCKLE_VECTORS.
"""
import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

SKIPPED = 77

# Bytes of the seed, the random input of encapsulation, pk, sk, ct and the secret.
SIZES = {
    "FrodoKEM-640-SHAKE": (64, 48, 9616, 19888, 9752, 16),
    "FrodoKEM-976-SHAKE": (88, 72, 15632, 31296, 15792, 24),
    "FrodoKEM-1344-SHAKE": (112, 96, 21520, 43088, 21696, 32),
    "HQC-1": (32, 32, 2241, 2321, 4433, 32),
    "HQC-3": (32, 40, 4514, 4602, 8978, 32),
    "HQC-5": (32, 48, 7237, 7333, 14421, 32),
}

# The numbers of the runs, and SHA-256 of all their output. Each HQC set's runs hold both skips of the key sampler and a
# collision in the encryption sampler; in the last, the honest ciphertext needs Reed-Solomon correction.
SEEDED = {
    "FrodoKEM-640-SHAKE": (range(4), "c8b7dc901efc922da23386a0c892e8189845bd2a0c2f0770f2d8d058dec588d6"),
    "FrodoKEM-976-SHAKE": (range(3), "64b18266ffb81765ed9610eb300076535dce6762a6321686f43d375d576b78aa"),
    "FrodoKEM-1344-SHAKE": (range(2), "481d970aa9ee3ebc3a201a2d55feb7ac9a0c5d64de6d45bfe399dc8ba5b323c3"),
    "HQC-1": ([*range(40), 63], "3bfe11c9f0cd27c8535cb8de68414a3ce3cc3994dec541c3f508496c53681205"),
    "HQC-3": ([*range(40), 2754], "4694efef9402fb83ca7350d1c82bb6ac6190f5cb4b16b967eb38bbc89a4dd55f"),
    "HQC-5": ([*range(40), 150], "fa1750b0495ff6eed1b2711bc2a6c2528ea870c81c59d9890ef9f9da8216e36f"),
}


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def record(random, offset, xor):
    return random + offset.to_bytes(2, "big") + bytes([xor])


def seeded_record(name, index):
    seed_len, random_len, _, _, ct_len, _ = SIZES[name]
    stream = hashlib.shake_256(f"{name} {index}".encode()).digest(seed_len + random_len + 4)
    return record(stream[:-4], int.from_bytes(stream[-4:], "big") % ct_len, 1 << index % 8)


def vector_record(case):
    random = bytes.fromhex(case["keygen_random"] + case["encaps_random"])
    return record(random, case["reject"]["offset"], case["reject"]["xor"])


def run(command, records=b""):
    return subprocess.run(command, input=records, stdout=subprocess.PIPE, check=True).stdout


def seeded_faults(command, name):
    numbers, digest = SEEDED[name]
    found = sha256(run(command, b"".join(seeded_record(name, index) for index in numbers)))
    return len(numbers), [] if found == digest else [f"digest {found}"]


def load_sets(file):
    return json.loads((Path(os.environ["MUCKLE_VECTORS"]) / "kem" / file).read_text())["sets"]


def vector_faults(command, name):
    cases = load_sets("vectors.json")[name]["cases"] + load_sets("full-cases.json")[name]["cases"]
    _, _, pk_len, sk_len, ct_len, ss_len = SIZES[name]
    lengths = {"pk": pk_len, "sk": sk_len, "ct": ct_len, "sent": ss_len, "received": ss_len, "rejected": ss_len}
    output = run(command, b"".join(vector_record(case) for case in cases))
    faults = []
    for case in cases:
        wanted = {**case, "sent": case["ss"], "received": case["ss"], "rejected": case["reject"]["ss"]}
        for part, length in lengths.items():
            value, output = output[:length], output[length:]
            if not (value.hex() == wanted[part] if part in wanted else sha256(value) == wanted[part + "_sha256"]):
                faults.append(f"{part} of case {case['id']}")
    return len(cases), faults


def main(mode, *command):
    find_faults = {"seeded": seeded_faults, "vectors": vector_faults}[mode]
    if mode == "vectors" and not Path(os.environ.setdefault("MUCKLE_VECTORS", "../shared")).is_dir():
        print(f"skipped: no outside vectors at {os.environ['MUCKLE_VECTORS']}; set MUCKLE_VECTORS")
        return SKIPPED
    paths = run(command).decode().split()
    passed = "portable" in paths
    for path in paths:
        for name in SIZES:
            count, faults = find_faults([*command, name, path], name)
            print(f"{name}, {path}, {count} cases ({mode}):", "WRONG " + ", ".join(faults) if faults else "right")
            passed = passed and count > 0 and not faults
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

"""Credentials for TLS, laid out as a lab's. Each chain is a root, an intermediate and a leaf, as ours are."""
import os
import shutil
from pathlib import Path

from rig import output_of


def make_classical_chains(folder: Path, *key: str) -> Path:
    """`key` is what follows -newkey in `openssl req`."""
    for name, issuer in ("root", None), ("ca", "root"), ("alice", "ca"), ("bob", "ca"):
        (folder / name).mkdir(parents=True)
        signer = ["-CA", f"{folder}/{issuer}/cert.pem", "-CAkey", f"{folder}/{issuer}/key.pem"] if issuer else []
        output_of("openssl", "req", "-x509", "-config", os.devnull, "-newkey", *key,
                  "-noenc", "-subj", f"/CN={name}", "-days", 2, *signer, "-addext",
                  f"subjectAltName=DNS:{name}" if issuer == "ca" else "basicConstraints=critical,CA:TRUE",
                  "-keyout", folder / name / "key.pem", "-out", folder / name / "cert.pem")
        if issuer == "ca":
            with (folder / name / "cert.pem").open("a") as chain:
                chain.write((folder / "ca/cert.pem").read_text())
    shutil.copy(folder / "root/cert.pem", folder / "root.pem")
    return folder


def make_ml_dsa_chains(muckle: Path, folder: Path) -> Path:
    output_of(muckle, "lab", folder, "--mode", "signature", "--plain")
    return folder

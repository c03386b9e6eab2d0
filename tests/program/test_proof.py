"""The ProVerif model has the code's labels and key schedule, and proof/prove.py passes only the expected results."""
import re
import subprocess
import sys

import pytest

from harness import SOURCE

sys.path.insert(0, str(SOURCE / "proof"))
import claims  # noqa: E402
import prove as runner  # noqa: E402

MODEL = "".join(re.sub(r"\(\*.*?\*\)", "", path.read_text(), flags=re.S)
                for path in sorted((SOURCE / "proof" / "proverif").iterdir()))
# proof/README.md lists these as left out: tokens, an AEAD's IV, the records' ratchet, and a ticket's note of its PSK.
NOT_MODELLED = {"token", "token proof", "iv", "ratchet", "psk id"}


def code(*patterns):
    return "".join(path.read_text() for pattern in patterns for path in sorted(SOURCE.glob(pattern)))


def spelt(label):
    """As the model must write it: _ for a space, and behind a word that ProVerif has taken."""
    return re.sub(r"\+? ", "_", label) + ("_" if label in ("expand", "key") else "")


def test_the_model_has_the_labels_of_the_code():
    text = code("lib/protocol/*.c", "lib/crypto/aead.c", "src/engine/service/*.c")
    in_code = {label for call in re.findall(r"\b(?:muckle_f|f_hash|f_key|mac_under)\([^;{]*;", text)
               for label in re.findall(r'"([^"]+)"', call)}
    in_code |= set(re.findall(r'\] = "([^"]+)"', code("lib/protocol/hello_macs.c")))
    declared = {label for labels in re.findall(r"const ([\w, ]+): label\.", MODEL) for label in labels.split(", ")}
    assert declared == {spelt(label) for label in in_code - NOT_MODELLED}
    assert NOT_MODELLED <= in_code
    assert [label for label in declared if len(re.findall(rf"\b{label}\b", MODEL)) < 2] == []


def test_the_model_has_the_texts_that_are_signed_and_exported():
    texts = re.findall(r'"(Muckle\+ \w+|muckle key [\w ]+)"',
                       code("lib/protocol/mode_signature.c", "src/engine/service/derive.?"))
    assert len(texts) == 4
    assert {spelt(text) for text in texts} == set(re.findall(r"\b[Mm]uckle_\w+", MODEL))


def test_each_step_of_the_schedule_has_the_same_output_key_label_and_input():
    steps = re.findall(r'f_(?:hash|key)\(s, &s->(\w+), &s->(\w+), "([^"]+)", &(?:s->)?(\w+)\)',
                       code("lib/protocol/schedule.c"))
    in_model = re.findall(r"let(?:fun)? (\w+?)(?:_kem|_other)?(?:\([^)]*\))? = F\((\w+), (\w+), (?:bytes\()?(\w+)\)",
                          MODEL)
    assert len(steps) >= 22
    assert {(out, key, spelt(label), x) for out, key, label, x in steps} <= set(in_model)


@pytest.mark.parametrize("cell", claims.CELLS, ids=lambda cell: cell.name)
def test_each_cell_fits_the_model_and_the_page_names_it(cell):
    assert all(query in runner.model_of(cell) for claim in cell.claims for query in claim.queries)
    assert f"`{cell.name}`" in (SOURCE / "proof" / "README.md").read_text()


def prove(tmp_path, script):
    """With a stand-in for ProVerif. The cell has two queries, and expects an attack on each."""
    if script is not None:
        (tmp_path / "proverif").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "proverif").chmod(0o755)
    return subprocess.run([sys.executable, "-B", SOURCE / "proof" / "prove.py", "key-service-unbound"],
                          env={"PATH": str(tmp_path)}, capture_output=True, text=True)


FALSE = "echo 'RESULT q is false.'"


@pytest.mark.parametrize("script, status, said", [
    (f"{FALSE}; echo 'RESULT (but q is true.)'; {FALSE}", 0, "1 of 1 rows"),
    (f"{FALSE}; echo 'RESULT q is true.'", 1, "proved (query 2); EXPECTED attack"),
    (f"echo 'RESULT q cannot be proved.'; {FALSE}", 1, "undecided (query 1); EXPECTED attack"),
    (FALSE, 1, "no result"),
    (f"{FALSE}; {FALSE}; exit 2", 1, "no result"),
    (None, 77, "proverif is not on PATH, so the ProVerif model was NOT RUN"),
])
def test_only_the_expected_results_pass(tmp_path, script, status, said):
    done = prove(tmp_path, script)
    assert done.returncode == status and said in done.stdout

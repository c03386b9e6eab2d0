"""muckle init, peer and card, with no daemon."""
import base64
import html
import os
import pty
import quopri
import textwrap
from email.message import EmailMessage

import pytest

from harness import configure
from sites import Node, kme_flags, make_node

WG_KEY = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE="


@pytest.fixture
def alice(tmp_path):
    return Node(tmp_path / "alice", "alice", "--no-qkd", "--address", "192.0.2.1")


@pytest.fixture(scope="module")
def bob(tmp_path_factory):
    return Node(tmp_path_factory.mktemp("site") / "bob", "bob", "--no-qkd", "--address", "[2001:db8::2]:7401")


def typing(text):
    """A terminal on which the text has been typed."""
    ours, theirs = pty.openpty()
    os.write(ours, text.encode())
    return theirs


def test_init_makes_a_node_that_passes_its_check(muckle, lab, bob, tmp_path):
    (lab.dir / "alice/sae-key.pem").chmod(0o644)
    node = Node(tmp_path / "new folder #1/etc", "site-a", *kme_flags(lab, "alice"), "--address", "a.example", umask=0)
    for path in node.dir.rglob("*"):
        secret = path.name in ("site-a.key", "sae-key.pem", "sae-cert.pem")
        assert path.stat().st_mode & 0o077 == (0 if secret else 0o055 if path.is_dir() else 0o044), path
        assert path.is_dir() or f"wrote {path}: " in node.printed
    assert sum(b"PRIVATE KEY" in (content or b"") for content in node.files().values()) == 2
    assert (node.dir / "site-a.key").read_text().count("BEGIN") == 2, "the root's keys are gone"
    shown = muckle("card", "show", "-c", node.config).stdout
    assert "a.example:7400\n  SAE ID       alice\n" in shown and node.fingerprint in shown
    assert "give --no-qkd" in node.add(bob.card, "--yes", status=1).stderr
    node.add(bob.card, "--yes", "--no-qkd")
    assert "listens on 0.0.0.0:7400" in muckle("check", "--strict", "-c", node.config).stdout
    muckle("check", "--strict", "--warn-days", 7300, "-c", node.config)


def test_init_overwrites_nothing_and_leaves_nothing_half_made(muckle, lab, alice, tmp_path):
    before = alice.files()
    assert "overwrites nothing" in muckle("init", "-c", alice.config, "--name", "a", "--no-qkd", status=1).stderr
    second = alice.dir / "second.conf"
    assert "another's peers" in muckle("init", "-c", second, "--name", "alice", *kme_flags(lab, "alice"),
                                       status=1).stderr
    assert alice.files() == before
    good = kme_flags(lab, "alice")
    for flags, status, message in [
        ([], 2, "--kme URL is missing"),
        ([*good, "--no-qkd"], 2, "does not go with"),
        (["--no-qkd", "--address", "0.0.0.0:1"], 2, "peers cannot connect"),
        (["--no-qkd", "--listen", "nonsense"], 1, "not a host and port"),
        (["--no-qkd", "--wireguard", "wg-absent"], 1, "cannot read the public key of wg-absent"),
        (["--kme", "https://kme/api/v1/keys/bob", *good[2:]], 1, "write https://kme\n"),
        ([*good[:-1], lab.dir / "bob/sae-key.pem"], 1, "bob/sae-key.pem"),
        ([*good, "--kme-name", "a\n[peer x]"], 1, ""),
        ([*good, "--sae-id", "a\n[peer x]"], 1, "control character"),
    ]:
        done = muckle("init", "-c", tmp_path / "a/b/muckle.conf", "--name", "a", *flags, status=status)
        assert message in done.stderr and not (tmp_path / "a").exists()


def test_a_terminal_is_asked_for_what_is_missing(muckle, bob, tmp_path):
    config = tmp_path / "muckle.conf"
    muckle("init", "-c", config, stdin=typing("\nCarol\nc.example:1\nnone\n\n"))
    assert "card of carol\n  address      c.example:1\n" in muckle("card", "show", tmp_path / "carol.card").stdout
    for answer, status in ("", 1), ("1234", 1), ("yes", 0):
        muckle("peer", "add", "-c", config, bob.card, stdin=typing(answer + "\n"), status=status)
        assert (tmp_path / "peers/bob.conf").exists() == (status == 0)


@pytest.mark.parametrize("last, setting", [("kme.example\n", ["server_name = kme.example"]), ("\n", []), ("\x04", [])])
def test_the_last_question_is_the_kmes_name_and_needs_no_answer(muckle, lab, tmp_path, last, setting):
    config = tmp_path / "carol/muckle.conf"
    answers = "carol", "", *kme_flags(lab, "alice")[1::2], "", last
    muckle("init", "-c", config, stdin=typing("\n".join(map(str, answers))))
    assert [line for line in config.read_text().splitlines() if line.startswith("server_name")] == setting


def test_a_peer_is_added_only_under_its_fingerprint(muckle, alice, bob):
    before = alice.files()
    assert bob.fingerprint in alice.add(bob.card, status=2).stdout
    for wrong in alice.fingerprint, bob.fingerprint[:-1], bob.fingerprint + "0", "-":
        alice.add(bob.card, f"--fingerprint={wrong}", status=1)
    assert "own name" in alice.add(alice.card, "--yes", status=1).stderr
    assert "is in use" in alice.add(bob.card, "--yes", "--key-file", alice.dir / "alice.key", status=1).stderr
    assert alice.files() == before
    alice.add(bob.card, "--fingerprint", bob.fingerprint.upper().replace("-", " "), "--key-file", "a 'key' #1",
              cwd=alice.dir)
    assert alice.peers() == (f"bob: [2001:db8::2]:7401; QKD off; keys to: key_file {alice.dir}/a 'key' #1; "
                             f"card {bob.fingerprint}\n")
    assert "already" in alice.add(bob.card).stdout
    assert "did you mean 'bob'" in muckle("peer", "remove", "-c", alice.config, "bib", status=1).stderr
    muckle("peer", "remove", "-c", alice.config, "Bob")
    assert alice.files() == before


def test_only_the_first_peer_comes_with_the_command_that_starts_the_daemon(alice, bob, tmp_path):
    carol = Node(tmp_path / "carol", "carol", "--no-qkd")
    assert f"muckle daemon -c {alice.config}\n" in alice.add(bob.card, "--yes").stdout
    said = alice.add(carol.card, "--yes").stdout
    assert "not running" in said and "muckle daemon" not in said


def as_mail(text, **encoding):
    mail = EmailMessage()
    mail["Subject"] = "card"
    mail.set_content(text, **encoding)
    return bytes(mail)


def test_a_card_survives_mail(muckle, alice, bob, tmp_path):
    card = bob.card.read_text()
    quoted = textwrap.indent(card, "> ")
    page = "<p>" + html.escape(quoted).replace("\n", "<br>\n").replace(" ", "&nbsp;").replace("+", "&#43;")
    forms = [
        f"Grüße, 1 < 2 & a=b\n\n{quoted}\n-- \nBob".encode("latin-1"),
        textwrap.indent(textwrap.fill(quoted, 37), ">> ").encode(),
        card.replace("\n", " ").encode(),
        card.replace("\n", "\r\n\r\n").replace(" ", "\u00a0").encode("utf-16"),
        card.replace("-----B", "- -----B").replace("-----E", "- -----E").encode(),
        quopri.encodestring(card.replace("\n", " ").encode(), quotetabs=True),
        as_mail(card, cte="base64"),
        as_mail(page, cte="quoted-printable", subtype="html") + as_mail(card),
        base64.b64encode(card.encode("utf-16")),
        (card + textwrap.indent(alice.card.read_text(), "| ")).encode(),
        (card + "> " + alice.card.read_text()[:300] + " [snip]").encode(),
        ("Copy from -----BEGIN MUCKLE CARD----- on:\n" + card).encode(),
        as_mail(textwrap.indent(alice.card.read_text(), "> ")) + as_mail(card, cte="base64"),
    ]
    for form in forms:
        alice.add("-", "--fingerprint", bob.fingerprint, input=form)
    assert (alice.dir / "peers/bob.card").read_text() == card


def test_a_card_gives_values_and_never_settings(muckle, lab, tmp_path):
    sae_id = "x\" ; [peer evil] key_command = 'id' #"
    assert muckle("init", "-c", tmp_path / "x/c", "--name", "x", *kme_flags(lab, "bob"), "--sae-id", sae_id, status=1)
    odd = Node(tmp_path / "odd", "odd", *kme_flags(lab, "bob"), "--sae-id", sae_id.replace("'", ""),
               "--wireguard", "wg-absent", "--wireguard-key", WG_KEY)
    alice = make_node(lab, "alice")
    assert "key_command" in alice.add(odd.card, "--yes").stdout
    assert alice.peers() == f"odd: connects to us; QKD required; keys to: none; card {odd.fingerprint}\n"
    assert "set 'macsec_interface'" in alice.add("odd", "--macsec", "macsec0", status=1).stderr
    assert "key_command" not in (alice.dir / "peers/odd.conf").read_text()
    configure(alice.config, "peer bob", card="peers/odd.card")
    assert "not that of 'bob'" in muckle("check", "-c", alice.config, status=1).stderr


def test_init_puts_back_the_modes_of_files_in_place(muckle, lab, tmp_path):
    flags = kme_flags(lab, "alice")
    (cert := lab.dir / "alice/sae-cert.pem").chmod(0o644)
    muckle("init", "-c", lab.dir / "alice/new", "--name", "a", *flags, "--listen", "nonsense", status=1)
    assert cert.stat().st_mode & 0o777 == 0o644
    muckle("init", "-c", lab.dir / "alice/new", "--name", "a", *flags[:-2], stdin=typing(f"{flags[-1]}\n"))
    assert cert.stat().st_mode & 0o777 == 0o600


def test_a_card_cannot_take_an_sae_id_or_shed_qkd(lab, bob, tmp_path):
    alice = make_node(lab, "alice")
    alice.add(make_node(lab, "bob").card, "--yes")
    twin = Node(tmp_path / "twin", "twin", *kme_flags(lab, "bob"))
    assert "claims the SAE ID of peer 'bob'" in alice.add(twin.card, "--yes", status=1).stderr
    assert "has no QKD" in alice.add(bob.card, "--yes", "--replace", status=1).stderr


def test_new_keys_behind_a_link_and_a_note_that_is_no_file(muckle, alice, bob, tmp_path):
    old = (key := alice.dir / "alice.key").read_text()
    key.rename(vault := tmp_path / "vault")
    key.symlink_to(vault)
    assert "does not listen on port 9" in muckle("card", "new", "-c", alice.config, "--address", "a:9").stderr
    carol = Node(tmp_path / "carol", "carol", "--no-qkd")
    for card in alice.card, alice.dir / "alice.card.next":
        carol.add(card, "--yes")
    (carol.dir / "state/alice.card-used").unlink()
    os.mkfifo(carol.dir / "state/alice.card-used")
    muckle("peer", "remove", "-c", carol.config, "alice")
    configure(alice.config, "node", certificate=bob.dir / "bob.pem")
    assert "not the card's certificate" in muckle("card", "use", "-c", alice.config, status=1).stderr
    configure(alice.config, "node", certificate="alice.pem")
    muckle("card", "use", "-c", alice.config)
    assert key.is_symlink() and old not in vault.read_text()
    muckle("check", "-c", alice.config)


def test_a_card_joins_a_node_of_a_ca_and_a_ca_takes_a_card(muckle, lab, alice, bob):
    muckle("peer", "add", "-c", lab.bob, alice.card, "--yes", "--no-qkd", status=1)
    muckle("peer", "add", "-c", lab.alice, Node(lab.dir / "c", "carol", "--no-qkd").card, "--yes", "--no-qkd")
    assert "peer carol: connects to us" in muckle("check", "--strict", "-c", lab.alice).stdout
    assert alice.fingerprint in muckle("pki", "show", alice.card).stdout
    muckle("pki", "issue", "--ca", lab.dir / "ca", "--name", "alice", alice.card, "--out", alice.dir / "issued.pem")
    configure(lab.alice, "node", certificate=alice.dir / "issued.pem", key=alice.dir / "alice.key")
    muckle("check", "--strict", "-c", lab.alice)


def test_drop_ins_name_their_own_file_and_line(muckle, lab):
    (folder := lab.alice.with_name("peers")).mkdir()
    configure(lab.alice, "node", peer_dir="peers")
    for name in ".hidden.conf", "carol.conf~", "carol.conf.dpkg-old":
        (folder / name).write_text("nonsense")
    for text, message in [
        ("\n[peer carol]\nrekey = soon", f"{folder}/carol.conf:3: rekey: 'soon'"),
        ("[peer bob]", f"{folder}/carol.conf:1: this heading is also on line "),
        ("[peer carol]\nkey_file = ../key.pem", "carol.conf:2: key_file: the file"),
        ("rekey = 1m", "carol.conf:1: unknown setting 'rekey' in this place"),
        ("[node]\nname = b", "carol.conf:1: too many [node] sections"),
    ]:
        (folder / "carol.conf").write_text(text)
        assert message in muckle("check", "-c", lab.alice, status=1).stderr
    configure(lab.alice, "node", peer_dir="absent")
    assert "cannot read the folder" in muckle("check", "-c", lab.alice, status=1).stderr


def test_a_key_under_a_passphrase(muckle, lab):
    (phrase := lab.dir / "phrase").write_text("open sesame\n")
    phrase.chmod(0o600)
    key = lab.dir / "locked/key.pem"
    muckle("pki", "root", key.parent, "--passphrase-file", phrase)
    public = muckle("pki", "public", key, "--passphrase-file", phrase).stdout
    muckle("pki", "issue", "--ca", lab.dir / "ca", "--name", "alice", "-", "--out", lab.dir / "a.pem", input=public)
    configure(lab.alice, "node", signing_certificate=lab.dir / "a.pem", signing_key=key)
    assert "key_passphrase_file" in muckle("check", "-c", lab.alice, status=1).stderr
    configure(lab.alice, "node", key_passphrase_file=phrase)
    muckle("check", "-c", lab.alice)

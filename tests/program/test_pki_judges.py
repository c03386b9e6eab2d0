"""The handshake and the key service judge chains alike, and as `openssl verify -crl_check_all` does.

One hybrid hierarchy serves all three: `pki verify` checks both signatures, and the other two the classical one.
MUCKLE_SEED chooses other mixes of it, and MUCKLE_ROUNDS how many.

Muckle differs from `openssl verify -crl_check_all -policy_check -policy anyPolicy` in these cases alone. It accepts:
- a CA with no CRL, if nothing says that the CA revokes;
- a CRL that names its distribution point, for a certificate that names none;
- a CA with two keys or certificates, of which the first is the wrong one (OpenSSL may refuse);
- an issuing CA in `client_ca` without its root (OpenSSL needs -partial_chain).
It refuses:
- a `trust` file with an intermediate, and a file with a delta, indirect or partial CRL beside a full one;
- a certificate that only an older CRL lists, and a CA of which only an older CRL is current;
- a revoking CA's new key with no CRL, where OpenSSL takes that of the old key higher in the chain;
- a use that the root's own policy constraints, a CA's extended key usage or a critical nsCertType forbid.
"""
import functools
import os
import random
import ssl
import subprocess
from types import SimpleNamespace

import pytest

from harness import PATIENCE, configure, run
from nodes import reload, start_daemon
from pki_outside import CA, FROM, UNTIL, Holder
from pki_tools import OpenSSL, pki, private
from routers import Router

POINT = "crlDistributionPoints=URI:http://ca.example/1.crl\n"
KEY_ID = "authorityKeyIdentifier=keyid\n"
NEWER, EXPIRED, FUTURE = ("20210101000000Z", UNTIL), ("20190101000000Z", FROM), ("20890101000000Z", UNTIL)


class World:
    """`new` is the root `old` with a new key, which `link` certifies. `ca2` is `ca1` with a new key, and `cross` is
    `ca1` as another root certifies it. All leaves have one serial number, so a CRL of the wrong key would show."""

    def __init__(self, folder):
        self.folder, self.count = folder, 0
        self.old, self.new, self.other = self.ca("Root"), self.ca("Root"), self.ca("Other")
        self.link = self.ca("Root", self.old, keys_of=self.new)
        self.ca1, self.ca2 = self.ca("CA", self.old), self.ca("CA", self.new)
        self.cross, self.sub = self.ca("CA", self.other, keys_of=self.ca1), self.ca("Sub", self.ca1)
        self.router = self.make("router-a", None, "")

    def make(self, subject, issuer, extensions, **options):
        self.count += 1
        return Holder(self.folder, f"n{self.count}", "P-256", issuer=issuer, extensions=extensions, subject=subject,
                      **options)

    def ca(self, subject, issuer=None, extensions="", **options):
        return self.make(subject, issuer, CA + (POINT if issuer else "") + extensions, **options)

    @functools.cache
    def leaf(self, issuer, extensions=POINT, subject="router-a"):
        return self.make(subject, issuer, extensions, serial=7, keys_of=self.router)

    @functools.cache
    def crl(self, ca, *revoked, dates=(FROM, UNTIL), extensions=KEY_ID, scope=""):
        return ca.crl(*revoked, dates=dates, extensions=extensions, scope=scope)

    def clean(self, *cas):
        return [self.crl(ca) for ca in cas]


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return World(tmp_path_factory.mktemp("world"))


def joined(path, files):
    return private(path, "".join(getattr(file, "cert", file).read_text() for file in files))


class Judges:
    """Each takes a chain, leaf first; the trusted certificates; and CRLs. It gives None, or why it refuses."""

    def __init__(self, lab):
        self.lab, self.daemon, self.count = lab, start_daemon(lab, lab.alice), 0

    def file(self, files):
        self.count += 1
        return joined(self.lab.dir / f"{self.count}.pem", files)

    def openssl(self, chain, trusted, crls, *flags):
        command = ["verify", "-crl_check_all", "-no-CApath", "-no-CAstore", "-CAfile", self.file(trusted), *flags,
                   *(["-CRLfile", self.file(crls)] if crls else []), "-untrusted", self.file(chain), chain[0].cert]
        done = subprocess.run([*OpenSSL(False).command, *command], capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode in (0, 2), done.stderr
        return done.stderr if done.returncode else None

    def handshake(self, chain, trusted, crls):
        roots = [ca for ca in trusted if ca.issuer is ca]
        flags = ["--crl", crls if crls == "none" else self.file(crls)] if crls else []
        done = pki("verify", "--trust", self.file(roots), *flags, self.file(chain), status=None)
        assert done.returncode in (0, 1), done.stderr
        return done.stderr if done.returncode or "would refuse" in done.stderr else None

    def configure(self, trusted, crls):
        configure(self.lab.alice, "key_service", client_ca=self.file(trusted),
                  crl=crls if crls == "none" else self.file(crls) if crls else None)

    def router(self, chain):
        folder = self.lab.dir / "router-a"
        joined(folder / "cert.pem", chain)
        private(folder / "key.pem", chain[0].file("usual").read_text())
        return Router(self.lab, "router-a", self.lab.port + 6, "router-b", "bob")

    def ask(self, router):
        code, answer = router.ask("router-b/status")
        assert code in (200, 401), answer
        return answer["message"] if code == 401 else None

    def key_service(self, chain, trusted, crls):
        self.configure(trusted, crls)
        reload(self.daemon)
        router = self.router(chain)
        try:
            return self.ask(router)
        finally:
            router.http.close()

    def both(self, *case, refusal=None):
        for verdict in self.handshake(*case), self.key_service(*case):
            assert verdict is None if refusal is None else refusal in (verdict or ""), verdict

    def all(self, *case, refusal=None, flags=()):
        assert (self.openssl(*case, *flags) is None) == (refusal is None)
        self.both(*case, refusal=refusal)

    def check(self, trusted, crls, status=0):
        self.configure(trusted, crls)
        return run("check", "-c", self.lab.alice, status=status).stderr


@pytest.fixture
def judges(make_lab):
    return Judges(make_lab("--key-service"))


def draw_case(w, dice):
    """Where the three are meant to differ, the tests below take over."""
    cas = dice.choice([[w.old], [w.new], [w.ca1, w.old], [w.ca2, w.new], [w.cross, w.other], [w.sub, w.ca1, w.old],
                       [w.sub, w.cross, w.other], [w.link, w.old], [w.ca2, w.link, w.old]])
    key_of = {w.cross: w.ca1, w.link: w.new}
    path = [w.leaf(key_of.get(cas[0], cas[0])), *cas]
    roots = [root for root in (w.old, w.new, w.other) if dice.random() < (0.9 if root is cas[-1] else 0.5)] or [w.other]
    bundled = cas[dice.randrange(len(cas)):-1] if cas[-1] in roots and w.link not in cas else []
    below = {key_of.get(ca, ca): cert for cert, ca in zip(path, cas)}
    crls = []
    for ca in w.old, w.new, w.other, w.ca1, w.ca2, w.sub:
        clean, listing = w.crl(ca), w.crl(ca, below.get(ca) or w.leaf(ca), dates=NEWER)
        if ca not in below:
            crls += dice.choice([[], [clean], [listing]]) if w.link not in cas or ca is not w.new else [clean]
            continue
        choices = [[clean]] * 8 + [[listing], [clean, listing], [w.crl(ca, dates=EXPIRED), clean],
                                   [clean, w.crl(ca, dates=FUTURE)]]
        if ca is not w.new or w.link not in cas:  # OpenSSL would take the old key's CRL in place of the new key's
            choices += [[], [w.crl(ca, dates=EXPIRED)], [w.crl(ca, dates=FUTURE)]]
        crls += dice.choice(choices)
    trusted = roots + bundled
    return path[:-1], dice.sample(trusted, len(trusted)), dice.sample(crls, len(crls))


def test_all_three_agree_on_random_hierarchies(world, judges):
    seed, accepted = int(os.environ.get("MUCKLE_SEED", 1)), []
    dice = random.Random(seed)
    for number in range(int(os.environ.get("MUCKLE_ROUNDS", 30))):
        case = draw_case(world, dice)
        verdicts = [judge(*case) for judge in (judges.openssl, judges.handshake, judges.key_service)]
        assert len({verdict is None for verdict in verdicts}) == 1, f"seed {seed}, case {number}: {verdicts}"
        accepted.append(verdicts[0] is None)
    assert 0.2 < sum(accepted) / len(accepted) < 0.8


def test_a_root_revokes_an_issuing_ca_that_stands_beside_it(world, judges):
    w, leaf = world, world.leaf(world.ca1)
    crls = [w.crl(w.old, w.ca1, dates=NEWER), w.crl(w.ca1)]
    judges.all([leaf, w.ca1], [w.ca1, w.old], crls, refusal="'CA' was revoked")
    for trusted in [w.old, w.ca1], [w.ca1], [w.cross, w.ca1, w.old]:
        assert "'CA' was revoked" in judges.key_service([leaf], trusted, crls)
        assert "'CA' was revoked" in judges.check(trusted, crls)
    judges.all([w.leaf(w.sub), w.sub, w.ca1], [w.old, w.sub], [*crls, w.crl(w.sub)], refusal="'CA' was revoked")
    assert "is not a root" in pki("verify", "--trust", judges.file([w.old, w.ca1]), leaf.cert, status=1).stderr
    assert judges.key_service([leaf], [w.ca1], w.clean(w.ca1)) is None
    assert judges.check([w.old, w.ca1], w.clean(w.old, w.ca1)) == ""
    judges.all([w.leaf(w.old)], [w.old], [w.crl(w.old, w.old)], refusal="'Root' was revoked")


def test_one_good_path_is_enough_in_any_order(world, judges):
    w = world
    crls = [w.crl(w.old, w.ca1, dates=NEWER), *w.clean(w.other, w.ca1)]
    for cas in [w.ca1, w.cross], [w.cross, w.ca1]:
        assert judges.key_service([w.leaf(w.ca1)], [*cas, w.old, w.other], crls) is None
    plain = w.leaf(w.new, POINT + "authorityKeyIdentifier=none\n")
    for roots in [w.old, w.new], [w.new, w.old]:
        judges.both([plain], roots, w.clean(w.old, w.new))


def test_a_crl_is_matched_by_its_key(world, judges):
    w = world
    first, second = [w.leaf(w.ca1), w.ca1], [w.leaf(w.ca2), w.ca2]
    roots, above = [w.old, w.new], w.clean(w.old, w.new)
    listing = w.crl(w.ca1, first[0], dates=NEWER)
    judges.all(first, roots, [*above, listing, w.crl(w.ca2)], refusal="was revoked")
    judges.all(second, roots, [*above, listing, w.crl(w.ca2)])
    judges.all(second, roots, [*above, w.crl(w.ca1)], refusal="another key")
    for chain in first, second:
        judges.both(chain, roots, [*above, w.crl(w.ca1, extensions=""), w.crl(w.ca2, extensions="")])
    # The new key signs one list for both, and the CA's certificates name no CRL.
    judges.all([w.leaf(w.old, "")], roots, [w.crl(w.new, w.leaf(w.new), dates=NEWER)], refusal="is listed")


def test_an_older_crl_undoes_no_newer_one_and_no_entry_is_undone(world, judges):
    w, leaf = world, world.leaf(world.old)
    for crls, refusal in [([w.crl(w.old), w.crl(w.old, dates=(NEWER[0], "20220101000000Z"))], "expired"),
                          ([w.crl(w.old, leaf), w.crl(w.old, dates=NEWER)], "was revoked")]:
        assert judges.openssl([leaf], [w.old], crls) is None
        judges.both([leaf], [w.old], crls, refusal=refusal)


def test_a_ca_that_revokes_needs_its_crl(world, judges):
    w = world
    marked = w.ca("Marked", extensions="nsCaRevocationUrl=crl.pem\n", keys_of=w.other)
    judges.all([w.leaf(w.old)], [w.old], [], refusal="crl = none")
    for case in ([w.leaf(marked, "")], [marked]), ([w.leaf(w.old)], [w.old]):
        assert "crl = none" in judges.handshake(*case, [])
        assert judges.key_service(*case, "none") is None
        assert judges.handshake(*case, "none") is None
    assert "crl = none" in judges.check([marked], [], status=1)
    judges.both([w.leaf(w.old, "")], [w.old], [])


@pytest.mark.parametrize("name, options", [
    ("delta", {"extensions": "2.5.29.27=critical,DER:020101\n"}), ("delta", {"extensions": "2.5.29.27=DER:020101\n"}),
    ("indirect", {"scope": "indirectCRL=TRUE"}), ("onlySomeReasons", {"scope": "onlysomereasons=keyCompromise"})])
def test_neither_loads_a_crl_that_is_not_complete(world, make_lab, name, options):
    lab, crl = make_lab("--key-service"), world.crl(world.old, **options)
    assert name in pki("verify", "--trust", world.old.cert, "--crl", crl, world.leaf(world.old).cert, status=1).stderr
    configure(lab.alice, "key_service", client_ca=world.old.cert, crl=crl)
    assert name in run("check", "-c", lab.alice, status=1).stderr


def test_a_crl_needs_the_right_scope_and_signer(world, judges):
    w = world
    judges.all([w.leaf(w.old)], [w.old], [w.crl(w.old, scope="onlyCA=TRUE")], refusal="not covered")
    limited = w.make("Other", None, CA.replace(",cRLSign", ""), keys_of=w.other)
    judges.all([w.leaf(w.other)], [limited], w.clean(w.other), refusal="cRLSign")


REQUIRE = "policyConstraints=critical,requireExplicitPolicy:0\n"
ONE, TWO, ANY = (f"certificatePolicies={policy}\n" for policy in ("1.2.3.1", "1.2.3.2", "anyPolicy"))
MAP = "policyMappings=critical,1.2.3.1:1.2.3.2\n"


def test_what_a_ca_forbids_is_refused(world, judges):
    w = world
    for above, below, refusal in [
        (REQUIRE + ONE, ONE, None), (REQUIRE + ONE, "", "requireExplicitPolicy"),
        (REQUIRE + ONE, TWO, "requireExplicitPolicy"), (REQUIRE + ONE + MAP, TWO, None), (REQUIRE + ONE, ANY, None),
        (REQUIRE + ONE + "inhibitAnyPolicy=critical,0\n", ANY, "requireExplicitPolicy"),
        ("extendedKeyUsage=critical,codeSigning\n", "", "'CA'"), ("nsCertType=critical,sslCA\n", "", None),
        ("nameConstraints=critical,permitted;DNS:b.example\n", "subjectAltName=DNS:a.example\n", "subtree"),
        ("1.2.3.4=critical,DER:0500\n", "", "critical extension"),
    ]:
        ca, leaf = w.ca("CA", w.old, above, keys_of=w.ca1), w.leaf(w.ca1, below)
        judges.all([leaf, ca], [w.old], w.clean(w.old, w.ca1), refusal=refusal,
                   flags=["-policy_check", "-policy", "anyPolicy", "-purpose", "sslclient"])
    judges.both([w.leaf(w.ca1, ""), w.ca("CA", w.old, "nsCertType=critical,objCA\n", keys_of=w.ca1)], [w.old],
                w.clean(w.old, w.ca1), refusal="nsCertType")


def test_a_root_binds_by_its_own_policy_constraints(world, judges):
    w = world
    root = w.ca("Other", extensions=REQUIRE + ONE, keys_of=w.other)
    for below, refusal in (ONE, None), (TWO, "requireExplicitPolicy"), ("", "requireExplicitPolicy"):
        judges.both([w.leaf(w.other, below)], [root], [], refusal=refusal)


def test_name_constraints_hold_for_the_name_that_a_router_is_known_by(world, judges):
    w = world
    root = w.ca("Other", extensions="nameConstraints=critical,permitted;DNS:a.example\n", keys_of=w.other)
    for name, refused in ("r.a.example", False), ("r.b.example", True):
        configure(judges.lab.alice, "sae router-a", certificate_name=name)
        verdict = judges.key_service([w.leaf(w.other, "subjectAltName=DNS:r.a.example\n", name)], [root], [])
        assert "name constraints" in verdict if refused else verdict is None


def test_routers_keep_their_old_kinds_of_certificate(world, judges, tmp_path):
    """RSA, version 1, a CRL with no extensions, and a certificate that is trusted by itself."""
    openssl, router, ca, own, issued = OpenSSL(False), world.router, *(tmp_path / name for name in "abc")
    openssl("req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=Old", "-keyout", tmp_path / "k", "-out", ca)
    for path, signer in (own, ["-key", router.file("usual")]), (issued, [
            "-force_pubkey", router.file("usual.pub"), "-CA", ca, "-CAkey", tmp_path / "k"]):
        openssl("x509", "-new", "-subj", "/CN=router-a", "-set_serial", 16, *signer, "-out", path)

    def ask(cert, trusted, *index):
        crls = [tmp_path / "crl"][:len(index)]
        for crl in crls:
            database = private(tmp_path / "index", index[0])
            openssl("ca", "-gencrl", "-cert", ca, "-keyfile", tmp_path / "k", "-md", "sha256", "-crldays", 1, "-out",
                    crl, "-config", private(tmp_path / "cnf", f"[ca]\ndefault_ca=x\n[x]\ndatabase={database}\n"))
        return judges.key_service([SimpleNamespace(cert=cert, file=router.file)], [trusted], crls)

    assert [ask(own, own), ask(issued, issued), ask(issued, ca), ask(issued, ca, "")] == [None] * 4
    assert "was revoked" in ask(issued, ca, f"R\t{UNTIL}\t200101000000Z\t10\tunknown\t/CN=x\n")
    assert ask(own, ca) is not None


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_no_connection_or_session_outlives_its_ca(world, judges, version):
    w = world
    for trusted, crls in ([w.old, w.ca1], [w.crl(w.old, w.ca1, dates=NEWER), w.crl(w.ca1)]), ([w.other], []):
        judges.configure([w.old, w.ca1], w.clean(w.old, w.ca1))
        reload(judges.daemon)
        router = judges.router([w.leaf(w.ca1)])
        router.context.maximum_version = version
        assert judges.ask(router) is None
        session = router.http.sock.session
        assert not session.has_ticket and not session.id
        judges.configure(trusted, crls)
        reload(judges.daemon)
        assert judges.ask(router) is not None
        router.http.close()

"""Someone else's CA: hybrid certificates and CRLs that OpenSSL signs, with any algorithm."""
import itertools

from pki_tools import OpenSSL, blocks, der, private

KEYS = {
    "P-256": "EC ec_paramgen_curve:P-256", "P-384": "EC ec_paramgen_curve:P-384", "P-521": "EC ec_paramgen_curve:P-521",
    "brainpool": "EC ec_paramgen_curve:brainpoolP256r1", "explicit": "EC ec_paramgen_curve:P-256 ec_param_enc:explicit",
    "RSA": "RSA rsa_keygen_bits:2048", "RSA-1024": "RSA rsa_keygen_bits:1024", "RSA-2047": "RSA rsa_keygen_bits:2047",
    "RSA-PSS": "RSA-PSS rsa_keygen_bits:2048",
}
PSS = "-sigopt", "rsa_padding_mode:pss"
ML_DSA_44 = "300b0609608648016503040311"
CA = "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign,cRLSign\n"
FROM, UNTIL = "20200101000000Z", "20900101000000Z"
serials = itertools.count(0x1000)


def tlv(tag, content):
    size = len(content).to_bytes(4, "big").lstrip(b"\0")
    return bytes([tag]) + (bytes([len(content)]) if len(content) < 128 else bytes([128 + len(size)]) + size) + content


def split(data):
    """The elements inside one, each whole."""
    def bounds(at):
        width = max(data[at + 1] - 128, 0)
        start = at + 2 + width
        return start, start + (int.from_bytes(data[at + 2:start], "big") if width else data[at + 1])

    at, end = bounds(0)
    while at < end:
        yield data[at:(at := bounds(at)[1])]


class Holder:
    """Keys, and a certificate in `cert`. `signing` is how its issuer signs; a root is its own.
    With `keys_of`, it is another certificate for that holder's keys."""

    def __init__(self, folder, name, classical, post_quantum="ML-DSA-44", issuer=None, extensions=CA, signing=(),
                 alternative=ML_DSA_44, subject=None, serial=None, keys_of=None):
        self.openssl, self.stem, self.issuer = OpenSSL(True), folder / name, issuer or self
        self.serial, self.cert = serial or next(serials), self.file("pem")
        for half, algorithm in ("usual", classical), ("alt", post_quantum):
            if keys_of is not None:
                for suffix in half, half + ".pub":
                    private(self.file(suffix), keys_of.file(suffix).read_text())
                continue
            kind, *options = KEYS.get(algorithm, algorithm).split()
            self.openssl("genpkey", "-algorithm", kind, *(word for option in options for word in ("-pkeyopt", option)),
                         "-out", self.file(half), "-outpubkey", self.file(half + ".pub"))
        self.key = private(self.file("key"), self.file("usual").read_text() + self.file("alt").read_text())
        signer = ["-key", self.file("usual")] if issuer is None else [
            "-force_pubkey", self.file("usual.pub"), "-CA", issuer.cert, "-CAkey", issuer.file("usual")]
        extensions += f"2.5.29.72=DER:{der(blocks(self.file('alt.pub'))[0]).hex()}\n"
        self.issuer.sign_twice(self.cert, extensions, alternative, lambda listed: self.openssl(
            "x509", "-new", "-subj", f"/CN={subject or name}", "-set_serial", self.serial, "-not_before", FROM,
            "-not_after", UNTIL, *signer, *signing, "-extfile", private(self.file("cnf"), listed), "-out", self.cert))

    def file(self, suffix):
        return self.stem.with_name(f"{self.stem.name}.{suffix}")

    def sign_twice(self, path, extensions, alternative, make):
        """The first pass only gives what the alternative signature covers."""
        extensions += f"2.5.29.73=DER:{alternative}\n"
        make(extensions)
        fields = list(split(next(split(der(blocks(path)[0])))))
        fields.remove(next(field for field in fields if field[0] == 0x30))
        message, signature = private(self.file("tbs"), tlv(0x30, b"".join(fields))), self.file("sig")
        self.openssl("pkeyutl", "-sign", "-rawin", "-inkey", self.file("alt"), "-in", message, "-out", signature)
        make(extensions + f"2.5.29.74=DER:{tlv(3, bytes(1) + signature.read_bytes()).hex()}\n")

    def node(self, name, classical="P-384", post_quantum="ML-KEM-768", extensions="", **options):
        node = Holder(self.stem.parent, name, classical, post_quantum, self,
                      f"subjectAltName=DNS:{name}\n{extensions}", **options)
        node.chain = private(node.file("chain"), node.cert.read_text() + self.cert.read_text())
        return node

    def crl(self, *revoked, scope="", extensions="", signing=("-md", "sha384"), dates=(FROM, UNTIL)):
        path = self.file(f"{next(serials)}.crl")
        index = private(self.file("index"), "".join(
            f"R\t{UNTIL}\t200101000000Z\t{one.serial:04X}\tunknown\t/CN={one.serial}\n" for one in revoked))
        extensions += "issuingDistributionPoint=critical,@scope\n" if scope else ""
        self.sign_twice(path, extensions, ML_DSA_44, lambda listed: self.openssl(
            "ca", "-gencrl", "-cert", self.cert, "-keyfile", self.file("usual"), *signing, "-crl_lastupdate", dates[0],
            "-crl_nextupdate", dates[1], "-out", path, "-config", private(self.file("cnf"), (
                f"[ca]\ndefault_ca=x\n[x]\ndatabase={index}\ncrl_extensions=e\n[e]\n{listed}[scope]\n{scope}\n"))))
        return path

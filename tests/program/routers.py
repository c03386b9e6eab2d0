"""A lab with a key service, and the routers that call it."""
import base64
import http.client
import json
import shutil
import ssl
import subprocess
from pathlib import Path

from harness import PATIENCE, configure, run, wait_until
from nodes import start_daemon, status


class Router:
    """One SAE on one connection, which it makes anew when the server has closed it."""

    def __init__(self, lab, name, port, far, system, folder=None):
        self.lab, self.name, self.port, self.far, self.system = lab, name, port, far, system
        self.folder = folder or lab.dir / name
        self.context = ssl.create_default_context(cafile=lab.dir / "service-ca.pem")
        self.context.load_cert_chain(self.folder / "cert.pem", self.folder / "key.pem")
        self.http = http.client.HTTPSConnection("127.0.0.1", port, context=self.context, timeout=PATIENCE)

    def again(self):
        """The same SAE, on another connection."""
        return Router(self.lab, self.name, self.port, self.far, self.system, self.folder)

    def send(self, route, body=None, method=None):
        path = route if route.startswith("/") else f"/api/v1/keys/{route}"
        self.http.request(method or ("GET" if body is None else "POST"), path, body and json.dumps(body))

    def receive(self):
        reply = self.http.getresponse()
        return reply.status, json.loads(reply.read())

    def ask(self, route, body=None, method=None):
        self.send(route, body, method)
        return self.receive()

    def get(self, route, body=None):
        code, answer = self.ask(route, body)
        assert code == 200, answer
        return answer

    def refusal(self, route, body=None):
        code, answer = self.ask(route, body)
        assert list(answer) == ["message"]
        return f"{code} {answer['message']}"

    def draw(self, **body):
        return self.get(f"{self.far}/enc_keys", body or None)["keys"]

    def claim(self, keys, master=None):
        return f"{master or self.far}/dec_keys", {"key_IDs": [{"key_ID": key["key_ID"]} for key in keys]}

    def fetch(self, keys):
        return self.get(*self.claim(keys))["keys"]

    def by_psk(self, route, *flags, key=None, identity=None, command=("openssl",)):
        """What `openssl s_client` prints on its two streams."""
        key = key or (self.folder / "psk").read_text().strip()
        psk = () if "-psk_session" in flags else ("-psk", key)
        done = subprocess.run([*map(str, command), "s_client", "-connect", f"127.0.0.1:{self.port}", "-brief",
                               "-ign_eof", *psk, "-psk_identity", identity or self.name, *map(str, flags)],
                              input=f"GET {route} HTTP/1.0\n\n", capture_output=True, text=True, timeout=PATIENCE)
        return done.stdout, done.stderr

    def curl(self, route, *flags):
        command = [shutil.which("curl"), "-q", "-sSf", "--noproxy", "*", "--cacert", self.lab.dir / "service-ca.pem",
                   "--cert", self.folder / "cert.pem", "--key", self.folder / "key.pem", *flags,
                   f"https://127.0.0.1:{self.port}{route}"]
        return json.loads(subprocess.check_output(command, timeout=PATIENCE))


class Sites:
    """alice with router `a`, and bob with router `b`. bob cannot call alice, as if she were behind NAT."""

    def __init__(self, lab):
        self.lab = lab
        self.a = Router(lab, "router-a", lab.port + 6, "router-b", "bob")
        self.b = Router(lab, "router-b", lab.port + 7, "router-a", "alice")
        configure(lab.alice, "node", listen=None)
        configure(lab.bob, "peer alice", address=None)
        self.configure(timeout=f"{PATIENCE // 2}s")

    def configure(self, **settings):
        for node in self.lab.alice, self.lab.bob:
            configure(node, "key_service", **settings)

    def add_router(self, name, at, allow):
        """It is known at its own node alone."""
        like = self.a if at == self.lab.alice else self.b
        run("sae", "client", self.lab.dir / "service", name, "--out", self.lab.dir / name)
        configure(at, f"sae {name}", allow=allow)
        return Router(self.lab, name, like.port, allow, like.system)

    def start(self):
        self.kme = self.lab.start_kme()
        self.bob = start_daemon(self.lab, self.lab.bob)
        self.alice = start_daemon(self.lab, self.lab.alice)
        return self.wait()

    def wait(self):
        ends = (self.lab.alice, "router-b"), (self.lab.bob, "router-a")
        wait_until(lambda: all(far_sae(*end)["ready"] for end in ends), "both key services")
        return self

    def exchange(self, **body):
        for master, slave in (self.a, self.b), (self.b, self.a):
            keys = master.draw(**body)
            assert slave.fetch(keys) == keys


def service(config):
    return status(config)["key_service"]


def far_sae(config, name):
    return next(sae for sae in service(config)["far_saes"] if sae["name"] == name)


def remove_section(path, section):
    head, _, rest = path.read_text().partition(f"[{section}]\n")
    path.write_text(head + "".join(rest.partition("\n[")[1:]))


def raw(key):
    return base64.b64decode(key["key"])


def traces(process, keys):
    """The keys of which 16 bytes or more lie in the process's writable memory: raw, in base64 or in hex."""
    forms = {key["key_ID"]: [form[at:at + size] for form, size in
                             [(raw(key), 16), (key["key"].encode(), 20), (raw(key).hex().encode(), 32)]
                             for at in (0, size)] for key in keys}
    found = set()
    with open(f"/proc/{process.pid}/mem", "rb", buffering=0) as memory:
        for line in Path(f"/proc/{process.pid}/maps").read_text().splitlines():
            start, end = (int(bound, 16) for bound in line.split()[0].split("-"))
            if line.split()[1].startswith("rw"):
                memory.seek(start)
                content = memory.read(end - start)
                found |= {name for name, pieces in forms.items() if any(piece in content for piece in pieces)}
    return found

"""The two KMEs of a QKD network, with the habits of real ones. They speak ETSI 014 and SKIP, in plain HTTP."""
import base64
import http.server
import json
import os
import threading
import time
import uuid
from urllib.parse import parse_qsl, urlsplit

from harness import configure
from nodes import start_daemon


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1

    def do_GET(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with self.server.lock:
            status, reply = self.server.answer(url.path, {**dict(parse_qsl(url.query)), **json.loads(body or "{}")})
        text = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", len(text))
        self.end_headers()
        self.wfile.write(text)

    do_POST = do_GET

    def log_message(self, *line):
        pass


class KmePair(http.server.ThreadingHTTPServer):
    """
    It refuses more than `batch` keys or a size outside `sizes`, and its status admits that if it `tells`. With `shrugs`
    it gives fewer keys, or keys of 256 bits, in place of a refusal. `stock` is None for no limit, and `count` is what
    its status says in place of the truth.
    """
    batch, sizes, tells, shrugs, stock, count, delay, constant = 128, range(64, 4097), True, False, None, None, 0, None
    broken = False

    def __init__(self, **habits):
        super().__init__(("127.0.0.1", 0), Handler)
        self.__dict__.update(habits)
        self.lock, self.waiting, self.drawn, self.refused = threading.Lock(), {}, [], 0

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()
        return self

    def __exit__(self, *failure):
        self.shutdown()
        self.server_close()

    def handle_error(self, *request):
        pass

    def serve(self, lab, section="kme", **settings):
        for node in lab.alice, lab.bob:
            configure(node, section, url=f"http://127.0.0.1:{self.server_port}", insecure_http="yes", **settings)
        return self

    def refuse(self, status):
        self.refused += 1
        return status, {"message": "no"}

    def draw(self, number, bits, name):
        if self.broken:
            return 500
        if self.shrugs:
            number, bits = min(number, self.batch), bits if bits in self.sizes else 256
        if number > self.batch or bits not in self.sizes:
            return 400
        if self.stock is not None:
            if number * bits > 256 * self.stock:
                return 503
            self.stock -= number * bits / 256
        keys = {name(): (self.constant or os.urandom(bits // 8)) for _ in range(number)}
        self.waiting.update({key_id: (key, time.monotonic() + self.delay) for key_id, key in keys.items()})
        self.drawn += keys.values()
        return keys

    def fetch(self, ids):
        ids = ids[:self.batch] if self.shrugs else ids
        if len(ids) > self.batch or not all(i in self.waiting and self.waiting[i][1] <= time.monotonic() for i in ids):
            return 400
        return {key_id: self.waiting.pop(key_id)[0] for key_id in ids}

    def status(self):
        limits = {"max_key_per_request": self.batch, "min_key_size": min(self.sizes), "max_key_size": max(self.sizes)}
        count = next(count for count in (self.count, self.stock, 100000) if count is not None)
        return dict(limits if self.tells else {}, key_size=256, stored_key_count=int(count), max_key_count=100000)

    def answer(self, path, asked):
        route = path.rsplit("/", 1)[1]
        if route == "status":
            return 200, self.status()
        if route == "capabilities":
            return 200, {"key": True, "algorithm": "QKD", "localSystemID": "here", "remoteSystemID": ["*"]}
        if route == "enc_keys":
            keys = self.draw(int(asked["number"]), int(asked["size"]), lambda: str(uuid.uuid4()))
        elif route == "dec_keys":
            keys = self.fetch([entry["key_ID"] for entry in asked.get("key_IDs", [asked])])
        elif route == "key":
            # Like the example in SKIP's draft: 48 digits, in both cases.
            keys = self.draw(1, int(asked["size"]), lambda: os.urandom(12).hex() + os.urandom(12).hex().upper())
        else:
            keys = self.fetch([route])
        if isinstance(keys, int):
            return self.refuse(keys)
        if path.startswith("/key"):
            return 200, next({"keyId": key_id, "key": key.hex().upper()} for key_id, key in keys.items())
        return 200, {"keys": [{"key_ID": key_id, "key": base64.b64encode(key).decode()}
                              for key_id, key in keys.items()]}


def start_both(lab):
    configure(lab.bob, "peer alice", address=None)
    return [start_daemon(lab, node) for node in (lab.bob, lab.alice)]


def stack(lab, sites):
    """Makes the key services of `sites` the KMEs of `lab`."""
    start_both(sites.lab)
    sites.wait()
    for node, name, router in (lab.alice, "bob", sites.a), (lab.bob, "alice", sites.b):
        configure(node, "kme", url=f"https://127.0.0.1:{router.port}", sae_id=router.name,
                  ca=sites.lab.dir / "service-ca.pem", certificate=router.folder / "cert.pem",
                  key=router.folder / "key.pem")
        configure(node, f"peer {name}", sae_id=router.far)

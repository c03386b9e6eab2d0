"""A key manager that follows a script, and TLS credentials made by the openssl command."""
import base64
import http.server
import json
import ssl
import subprocess
import threading
from collections import namedtuple

KEY_ID = "0A1B2C3D-0000-f000-0000-00000000abcd"
KEY = bytes(range(100, 132))
Request = namedtuple("Request", "method path version headers body")


def key_reply(key_id=KEY_ID, key=KEY):
    return 200, json.dumps({"keys": [{"key_ID": key_id, "key": base64.b64encode(key).decode()}]})


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        requests, script = self.server.requests, self.server.script
        if self.server.status and self.path.endswith("/status"):
            step = self.server.status
        else:
            requests.append(Request(self.command, self.path, self.request_version, self.headers, body))
            step = script[min(len(requests), len(script)) - 1]
        if callable(step):
            self.close_connection = True
            return step(self)
        status, text, *headers = step
        self.send_response(status)
        for header in (*headers, ("Content-Length", len(text.encode()))):
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(text.encode())

    do_POST = do_GET

    def log_message(self, *line):
        pass


class Mock(http.server.ThreadingHTTPServer):
    """Each step is (status, body, headers...) or a function of the handler. The last step repeats.

    `status` is a step for all requests for the status, which then take none from the script."""

    def __init__(self, *script, tls=None, status=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.script, self.tls, self.requests, self.connections = script, tls, [], 0
        self.status = status
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()
        return self

    def __exit__(self, *failure):
        self.shutdown()
        self.server_close()

    def finish_request(self, plain, address):
        self.connections += 1
        try:
            with self.tls.wrap_socket(plain.dup(), server_side=True) if self.tls else plain.dup() as connection:
                super().finish_request(connection, address)
        except OSError:
            # Closing with unread input would reset the connection, and could lose our TLS alert.
            while plain.recv(4096):
                pass

    def handle_error(self, *request):
        pass


class Credentials:
    """Two CAs, a server and its clients, as NAME.pem and NAME.key in one folder."""

    def __init__(self, folder):
        self.dir = folder
        for ca in "server-ca", "client-ca", "other-ca":
            self.issue(ca, None)
        self.issue("server", "server-ca", "subjectAltName=IP:127.0.0.1")
        self.issue("named", "server-ca", "subjectAltName=DNS:kme.example")
        self.issue("sub-ca", "client-ca", ca=True)
        for sae in "alice", "bob", "mallory":
            self.issue(sae, "client-ca")
        self.issue("odd", "client-ca", name="site 2\\/é?#")
        self.issue("deep", "sub-ca", name="alice", algorithm=("rsa:2048",))
        self.issue("forged", "other-ca", name="alice")
        self.issue("server-only", "client-ca", "extendedKeyUsage=serverAuth", name="alice")
        self.issue_expired("alice", "client-ca")
        self.issue_expired("server", "server-ca")

    def __truediv__(self, name):
        return self.dir / name

    def openssl(self, *args):
        return subprocess.run(["openssl", *args], cwd=self.dir, check=True, capture_output=True, umask=0o077).stdout

    def issue(self, stem, issuer, *extensions, name=None, ca=False,
              algorithm=("ec", "-pkeyopt", "ec_paramgen_curve:P-256")):
        extensions += (f"basicConstraints=critical,CA:{'TRUE' if ca or not issuer else 'FALSE'}",)
        self.openssl("req", "-x509", "-config", "/dev/null", "-newkey", *algorithm, "-nodes", "-utf8",
                     "-subj", f"/CN={name or stem}", "-keyout", f"{stem}.key", "-out", f"{stem}.pem",
                     *(("-CA", f"{issuer}.pem", "-CAkey", f"{issuer}.key") if issuer else ()),
                     *(word for extension in extensions for word in ("-addext", extension)))

    def issue_expired(self, stem, issuer):
        """Only `openssl ca` takes dates in every release."""
        (self / "index").write_text("")
        (self / "ca.cnf").write_text("[old]\ndatabase=index\nserial=serial\nnew_certs_dir=.\npolicy=any\n"
                                     "default_md=sha256\n[any]\ncommonName=supplied\n")
        self.openssl("req", "-new", "-key", f"{stem}.key", "-subj", f"/CN={stem}", "-out", "request")
        self.openssl("ca", "-batch", "-config", "ca.cnf", "-name", "old", "-rand_serial", "-in", "request",
                     "-cert", f"{issuer}.pem", "-keyfile", f"{issuer}.key", "-out", f"{stem}-expired.pem",
                     "-startdate", "200101000000Z", "-enddate", "210101000000Z")

    def flags(self, sae="alice"):
        return "--cert", self / f"{sae}.pem", "--key", self / f"{sae}.key"

    def server(self, stem="server", version=None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self / f"{stem}.pem", self / f"{stem.removesuffix('-expired')}.key")
        context.load_verify_locations(self / "client-ca.pem")
        context.verify_mode = ssl.CERT_REQUIRED
        if version:
            context.minimum_version = context.maximum_version = version
        return context

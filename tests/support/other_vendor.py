"""Another vendor's link, written from ETSI GS QKD 014 on the standard library. No code of qke.

Like many devices, it speaks only TLS 1.2 and has one key size.
"""

import base64
import json
import os
import ssl
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

KEY_BITS, MOST_KEYS = 256, 50


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        self.answer({})

    def do_POST(self):
        self.answer(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def answer(self, body):
        *_, other, route = map(unquote, self.path.split("/"))
        caller = dict(part[0] for part in self.connection.getpeercert()["subject"])["commonName"]
        with self.server.link.lock:
            status, fields = getattr(self.server.link, route)(caller, other, body)
        content = json.dumps(fields).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


class VendorLink:
    def __init__(self):
        self.lock, self.waiting, self.spent_bits = threading.Lock(), {}, 0

    @contextmanager
    def serving(self, address, certificate, key, authority):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.maximum_version, tls.verify_mode = ssl.TLSVersion.TLSv1_2, ssl.CERT_REQUIRED
        tls.load_cert_chain(certificate, key)
        tls.load_verify_locations(authority)
        with ThreadingHTTPServer(tuple(address), _Handler) as server:
            server.socket, server.link = tls.wrap_socket(server.socket, server_side=True), self
            # A client that is killed is no error.
            server.handle_error = lambda *_: None
            threading.Thread(target=server.serve_forever, daemon=True).start()
            try:
                yield
            finally:
                server.shutdown()

    def status(self, master, slave, _body):
        return 200, {
            "source_KME_ID": "near",
            "target_KME_ID": "far",
            "master_SAE_ID": master,
            "slave_SAE_ID": slave,
            **dict.fromkeys(("key_size", "min_key_size", "max_key_size"), KEY_BITS),
            "stored_key_count": 1000,
            "max_key_count": 100_000,
            "max_key_per_request": MOST_KEYS,
            "max_SAE_ID_count": 0,
        }

    def enc_keys(self, master, slave, body):
        number = body.get("number", 1)
        if body.get("size", KEY_BITS) != KEY_BITS or number > MOST_KEYS:
            return 400, {"message": "not supported"}
        keys = [
            {"key_ID": str(uuid.uuid4()), "key": base64.b64encode(os.urandom(32)).decode()}
            for _ in range(number)
        ]
        self.waiting |= {(master, slave, key["key_ID"]): key for key in keys}
        self.spent_bits += number * KEY_BITS
        return 200, {"keys": keys, "key_container_extension": {"vendor": "other"}}

    def dec_keys(self, slave, master, body):
        wanted = [(master, slave, entry["key_ID"]) for entry in body["key_IDs"]]
        if len(wanted) > MOST_KEYS or not all(each in self.waiting for each in wanted):
            return 400, {"message": "one or more keys specified are not found on KME"}
        return 200, {"keys": [self.waiting.pop(each) for each in wanted]}

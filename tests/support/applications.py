"""Applications of a running link, written on the standard library's HTTP client."""

import base64
import http.client
import json
import ssl
from contextlib import closing

from support.services import wait_until

PARTIES = ("alice", "bob")
OTHER = {"alice": "bob", "bob": "alice"}
# Small rounds and a small pool, so that the link soon rests.
SMALL = {"round_bits": 1 << 17, "pool_capacity_bits": 1 << 18}


def credentials(link, name, folder="apps"):
    """The certificate, its key, and the authority."""
    return [str(link.folder / folder / file) for file in (f"{name}.crt", f"{name}.key", "ca.crt")]


def client_tls(link, name, folder="apps"):
    certificate, key, authority = credentials(link, name, folder)
    context = ssl.create_default_context(cafile=authority)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.load_cert_chain(certificate, key)
    return context


def exchange(connection, method, path, body=None, headers=None):
    """The response, with its body read into `content`."""
    with closing(connection):
        payload = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection.request(method, path, payload, headers or {})
        response = connection.getresponse()
        response.content = response.read()
        return response


class Application:
    """Calls the key API of `side`, about the application `other`."""

    def __init__(self, link, side, name=None, other=None, folder="apps"):
        self.address = link.ports.api(side)
        self.tls = client_tls(link, name or f"{side}-app", folder)
        self._other = other or f"{OTHER[side]}-app"

    def call(self, route, body=None, method=None, headers=None):
        """The status and the JSON. Every error is checked to carry a message."""
        response = exchange(
            http.client.HTTPSConnection(*self.address, context=self.tls, timeout=30),
            method or ("GET" if body is None else "POST"),
            route if route.startswith("/") else f"/api/v1/keys/{self._other}/{route}",
            body,
            headers,
        )
        assert response.headers.get_content_type() == "application/json"
        answer = json.loads(response.content or b'{"message": "HEAD has no body"}')
        assert response.status == 200 or answer["message"].strip()
        return response.status, answer

    def take(self, **request):
        return keys_of(*self.call("enc_keys", request))

    def ask_for(self, key_ids):
        return self.call("dec_keys", {"key_IDs": [{"key_ID": key_id} for key_id in key_ids]})

    def get(self, key_ids):
        return keys_of(*self.ask_for(key_ids))


def keys_of(status, container):
    assert status == 200, container
    return {e["key_ID"]: base64.b64decode(e["key"], validate=True) for e in container["keys"]}


def consumed(link):
    """For each party: the bits drawn, and those that wait to be collected."""
    states = [link.status(role) for role in PARTIES]
    return [(state["totals"]["drawn_bits"], state["waiting_bits"]) for state in states]


def wait_until_full(link):
    """Until both parties are connected, and the link rests."""

    def is_full(role):
        if not link.monitor(role, "ready"):
            return False
        status = Application(link, role).call("status")[1]
        return status["stored_key_count"] == status["max_key_count"]

    wait_until(lambda: all(map(is_full, PARTIES)))

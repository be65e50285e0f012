"""Two applications that keep drawing keys from a link, whatever happens to its services."""

import base64
import http.client
import json
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from qke.common.bits import Bits
from qke.common.keys.state import POOLS
from qke.common.keys.store import KeyStore
from support.services import wait_until

OTHER = {"alice": "bob", "bob": "alice"}


class Application:
    def __init__(self, link, side):
        apps = link.folder / "apps"
        context = ssl.create_default_context(cafile=apps / "ca.crt")
        context.load_cert_chain(apps / f"{side}-app.crt", apps / f"{side}-app.key")
        self._http = http.client.HTTPSConnection(*link.ports.api(side), context=context, timeout=60)
        self._prefix = f"/api/v1/keys/{OTHER[side]}-app/"
        self.unanswered = 0  # requests that reached a service which then died

    def close(self):
        self._http.close()

    def take(self, number=1, size=256):
        """Keys by their IDs, or None."""
        return self._call("enc_keys", {"number": number, "size": size}) or None

    def get(self, key_ids):
        """None if the service cannot answer now, and {} if it refuses."""
        return self._call("dec_keys", {"key_IDs": [{"key_ID": each} for each in key_ids]})

    def _call(self, route, body):
        try:
            self._http.request("POST", self._prefix + route, json.dumps(body))
            answer = self._http.getresponse()
            keys = json.load(answer).get("keys", [])
        except (OSError, http.client.HTTPException) as error:
            self._http.close()
            self.unanswered += not isinstance(error, ConnectionRefusedError)
            return None
        if answer.status == 503:
            return None
        return {each["key_ID"]: base64.b64decode(each["key"]) for each in keys}


class Consumer:
    """Draws on both sides, and collects each key on the other. Use it with `with`."""

    def __init__(self, link, number=2, size=256, pause=0.02):
        self.drawn, self.collected = [], []
        self._link, self._order, self._pause = link, (number, size), pause
        self._stop = threading.Event()
        self._threads = ThreadPoolExecutor(2)

    def __enter__(self):
        self._work = [self._threads.submit(self._consume, master) for master in OTHER]
        return self

    def __exit__(self, *_error):
        self._stop.set()
        self._threads.shutdown()
        self.check()

    def check(self):
        for work in self._work:
            if work.done():
                work.result()

    def _consume(self, side):
        master, slave = Application(self._link, side), Application(self._link, OTHER[side])
        with closing(master), closing(slave):
            while not self._stop.wait(self._pause):
                if keys := master.take(*self._order):
                    self.drawn.extend(keys.values())
                    self._collect(slave, keys)
                else:
                    self._stop.wait(0.1)

    def _collect(self, slave, keys):
        def answer():
            copies = slave.get(keys)
            return copies is not None and [copies]

        unanswered = slave.unanswered
        (copies,) = wait_until(answer)
        # A service that dies between its write and its answer must not give the key again.
        may_be_lost = slave.unanswered > unanswered
        assert copies == keys or (may_be_lost and not copies), "a key is missing, or differs"
        self.collected.extend(copies.values())


def pools(link, role):
    """Where each pool of a party's store begins, and its key."""
    with closing(KeyStore.inspect(link.folder / role / "keys.db")) as store:
        heads, level = store.state.heads, store.state.level
        return {pool: (heads[pool], store.read(pool, heads[pool], level(pool))) for pool in POOLS}


def has_repeat(strings):
    """Whether some 64 bits in a row occur twice. It finds any repeat of 128 bits, at any offset."""
    joined = Bits.join(strings)
    words = joined.words()[: len(joined) // 64]
    aligned = np.sort(words)
    for shift in map(np.uint64, range(1, 64)):
        shifted = np.sort(words[:-1] >> shift | words[1:] << np.uint64(64) - shift)
        if (aligned[np.searchsorted(aligned, shifted) % len(aligned)] == shifted).any():
            return True
    return bool((aligned[1:] == aligned[:-1]).any())

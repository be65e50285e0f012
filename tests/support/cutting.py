"""A plain TCP relay with no certificate. It knows a message by the size of its TLS record."""

import contextlib
import socket
import threading
import time

from qke.common.protocol import wire

# A record's type and authenticator, and a short websocket frame's header. Callers add a mask.
_OVERHEAD = {"alice": 17 + 2 + 4, "bob": 17 + 2}


def record_sizes(sender, kind):
    """Of a `tag` or a `commit`, whatever the round's number."""
    frames = (wire.encode(kind(round=number, tag=bytes(16))) for number in (1, 200, 1000))
    return {len(frame) + _OVERHEAD[sender] for frame in frames}


class CuttingRelay:
    """Between Alice and Bob. `targets` yields, for each cut, a sender and the sizes to cut at."""

    def __init__(self, bob_port, targets, least_seconds=0.0):
        self.cuts = 0
        self._bob_port, self._targets, self._least_seconds = bob_port, targets, least_seconds
        self._target = next(targets, None)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_error):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                alice, _address = self._listener.accept()
                threading.Thread(target=self._connect, args=(alice,), daemon=True).start()

    def _connect(self, alice):
        bobs = ("127.0.0.1", self._bob_port)
        with alice, contextlib.suppress(OSError), socket.create_connection(bobs) as bob:
            for end in (alice, bob):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            terms = (self._target, time.monotonic() + self._least_seconds)
            back = threading.Thread(target=self._carry, args=("bob", bob, alice, *terms))
            back.start()
            self._carry("alice", alice, bob, *terms)
            back.join()

    def _carry(self, sender, source, sink, target, not_before):
        with contextlib.suppress(OSError), source.makefile("rb") as records:
            while len(header := records.read(5)) == 5:
                body = records.read(int.from_bytes(header[3:]))
                if target and target[0] == sender and len(body) in target[1]:
                    time.sleep(max(0, not_before - time.monotonic()))
                    self._target = next(self._targets, None)
                    self.cuts += 1
                    break
                sink.sendall(header + body)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

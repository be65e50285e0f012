"""Listening in between real nodes, with their own certificates."""

import contextlib
import ssl
import threading

import msgpack
from websockets.exceptions import WebSocketException
from websockets.sync.client import connect
from websockets.sync.server import serve

from qke.node.network import read_network


def _tls(folder, site, protocol):
    home, tls = folder / "sites" / site, ssl.SSLContext(protocol)
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.load_cert_chain(home / f"{site}-node.crt", home / f"{site}-node.key")
    tls.load_verify_locations(home / "ca.crt")
    return tls


@contextlib.contextmanager
def tapping(folder, site, hops):
    """Neighbours that dial this site reach the tap, which appends each hop to `hops`."""
    file = folder / "network.toml"
    address = next(each.address for each in read_network(file).sites if each.name == site)

    def copy(source, target):
        with contextlib.suppress(WebSocketException, OSError), target:
            for frame in source:
                if (message := msgpack.unpackb(frame))["type"] == "hop":
                    hops.append(message)
                target.send(frame)

    def relay(caller):
        name = caller.socket.getpeercert()["subject"][-1][0][1].removesuffix("-node")
        tls = _tls(folder, name, ssl.PROTOCOL_TLS_CLIENT)
        with (
            contextlib.suppress(WebSocketException, OSError),
            connect(f"wss://{address}/", ssl=tls, proxy=None, close_timeout=0.1) as node,
        ):
            threading.Thread(target=copy, args=(node, caller), daemon=True).start()
            copy(caller, node)

    tls = _tls(folder, site, ssl.PROTOCOL_TLS_SERVER)
    with serve(relay, "127.0.0.1", 0, ssl=tls, close_timeout=0.1) as server:
        port = server.socket.getsockname()[1]
        file.write_text(file.read_text().replace(f'"{address}"', f'"127.0.0.1:{port}"'))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield

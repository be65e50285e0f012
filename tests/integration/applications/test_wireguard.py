"""The manual's recipe keys wireguard-go, between two network namespaces of this test's own."""

import os
import re
import secrets
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from support.services import wait_until

MANUAL = Path(__file__).parents[3] / "docs" / "key-delivery.md"
TOOLS = ("ip", "ping", "wg", "wireguard-go")


def call(*command, check=True, **options):
    return subprocess.run(command, capture_output=True, text=True, check=check, **options)


def require(*command):
    if (result := call(*command, check=False)).returncode:
        pytest.skip(f"no network namespaces, veth or TUN here: {result.stderr.strip()}")


class End:
    """A namespace, whose WireGuard interface has the same name."""

    def __init__(self, number, folder, cleanup):
        self.name, self.number, self._folder = f"qke{secrets.token_hex(4)}", number, folder
        self._inside = ("ip", "netns", "exec", self.name)
        require("ip", "netns", "add", self.name)
        cleanup.callback(call, "ip", "netns", "delete", self.name)
        require(*self._inside, "ip", "tuntap", "add", "probe", "mode", "tun")
        daemon = cleanup.enter_context(
            subprocess.Popen(
                [*self._inside, "wireguard-go", "--foreground", self.name],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
        )
        cleanup.callback(daemon.terminate)
        wait_until(lambda: self.name in call("wg", "show", "interfaces").stdout, timeout=60)
        private = call("wg", "genkey").stdout
        self.public = call("wg", "pubkey", input=private).stdout.strip()
        call(
            "wg",
            "set",
            self.name,
            "listen-port",
            "51820",
            "private-key",
            "/dev/stdin",
            input=private,
        )

    def join(self, other):
        self.other = other
        route = (
            "allowed-ips",
            f"10.9.0.{other.number}",
            "endpoint",
            f"10.8.0.{other.number}:51820",
        )
        call("wg", "set", self.name, "peer", other.public, *route)
        for device, network in (("wire", "10.8.0"), (self.name, "10.9.0")):
            call(
                *self._inside, "ip", "address", "add", f"{network}.{self.number}/24", "dev", device
            )
            call(*self._inside, "ip", "link", "set", device, "up")

    def preshared_key(self):
        return call("wg", "show", self.name, "preshared-keys").stdout.split()[1]

    def end_session(self):
        """A session outlives a change of the preshared key. Setting the config anew ends it."""
        (saved := self._folder / self.name).write_text(call("wg", "showconf", self.name).stdout)
        call("wg", "setconf", self.name, saved)

    def pings(self, network="10.9.0", seconds=60):
        ping = ("ping", "-c", "1", "-w", str(seconds), f"{network}.{self.other.number}")
        return call(*self._inside, *ping, check=False).returncode == 0


@pytest.fixture
def ends(tmp_path):
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)}, which .ci/run installs")
    with ExitStack() as cleanup:
        left, right = End(1, tmp_path, cleanup), End(2, tmp_path, cleanup)
        peer = ("peer", "name", "wire", "netns", right.name)
        require("ip", "-netns", left.name, "link", "add", "wire", "type", "veth", *peer)
        left.join(right)
        right.join(left)
        yield left, right


@pytest.mark.slow
def test_a_tunnel_passes_survives_a_rotation_and_fails_with_a_wrong_key(ends, link):
    (script,) = re.findall(r"```sh\n(set -eu\n.*?)```", MANUAL.read_text(), re.DOTALL)
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    left, right = ends

    def rekey(end, action, *key_id, check=True):
        words = (end.name, end.other.public, action, link.folder, *key_id)
        return call("sh", "-c", script, "rekey.sh", *words, env=os.environ | path, check=check)

    def passes_after_a_handshake(seconds=60):
        for end in ends:
            end.end_session()
        return left.pings(seconds=seconds)

    key_id = rekey(left, "take").stdout.strip()
    rekey(right, "get", key_id)
    first = left.preshared_key()
    assert len(first) == 44 and passes_after_a_handshake()
    assert rekey(right, "get", key_id, check=False).returncode and right.preshared_key() == first

    key_id = rekey(left, "take").stdout.strip()
    assert left.pings()
    rekey(right, "get", key_id)
    assert left.pings() and left.preshared_key() != first and passes_after_a_handshake()

    key_id = rekey(left, "take").stdout.strip()
    assert not passes_after_a_handshake(seconds=3) and left.pings("10.8.0")
    rekey(right, "get", key_id)
    assert passes_after_a_handshake()

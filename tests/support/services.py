"""The real services as processes, on free loopback ports."""

import json
import subprocess
import sys
import time
import urllib.request
from contextlib import closing

from qke.common.keys.store import KeyStore
from qke.common.monitoring.status import status
from qke.common.service.setup import SEED_BITS, Blueprint, create_link
from qke.lab.link import free_ports

QKE = [sys.executable, "-P", "-m", "qke"]
# Long enough for a first start, which compiles, on a busy machine.
PATIENCE = 240
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def qke(*arguments, **options):
    command = [*QKE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)


def wait_until(condition, timeout=PATIENCE):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


class Services:
    """A new link in `folder`, with these config keys. Leaving the `with` block kills what runs."""

    def __init__(self, folder, seed_bits=SEED_BITS, **settings):
        self.folder, self.ports, self.processes = folder, free_ports(), {}
        create_link(folder, Blueprint(self.ports, settings, seed_bits=seed_bits))

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        for role in self.processes:
            self.kill(role)

    def config(self, role):
        return self.folder / role / "config.toml"

    def start(self, role, *flags, **options):
        command = [*QKE, role, "--supervised", f"--config={self.config(role)}", *map(str, flags)]
        with (self.folder / f"{role}.log").open("a") as log:
            self.processes[role] = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, **options
            )
        return self.processes[role]

    def start_all(self):
        for role in ("channel", "bob", "alice"):
            self.start(role)
        return self

    def kill(self, role):
        self.processes[role].kill()
        self.processes[role].wait()
        self.processes[role].stdin.close()

    def stop(self, role):
        self.processes[role].terminate()
        return self.processes[role].wait(30)

    def log(self, role):
        return (self.folder / f"{role}.log").read_text()

    def status(self, role):
        with closing(KeyStore.inspect(self.folder / role / "keys.db")) as store:
            return status(store)

    def monitor(self, role, route):
        """The body of a monitor's route, or None while it is down or not ready."""
        try:
            with _DIRECT.open(f"http://{self.ports.monitor(role)}/{route}", timeout=5) as answer:
                body = answer.read().decode()
        except OSError:
            return None
        return body if route == "metrics" else json.loads(body)

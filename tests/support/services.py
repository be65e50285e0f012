"""The real services as processes, on free loopback ports."""

import json
import subprocess
import sys
import time
import urllib.request
from collections import defaultdict
from contextlib import closing

from qke.common.delivery.client import credentials_in
from qke.common.files.config import ConfigFile
from qke.common.keys.store import KeyStore
from qke.common.monitoring.status import status
from qke.common.service.setup import SEED_BITS
from qke.common.settings import CONFIGS
from qke.lab.link import LocalLink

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


class Services(LocalLink):
    """A new link in `folder`, with these config keys. It keeps what its services print."""

    def __init__(self, folder, seed_bits=SEED_BITS, **settings):
        self._printed = defaultdict(list)
        super().__init__(settings, folder=folder, seed_bits=seed_bits)

    def hear(self, name, line):
        self._printed[name].append(line.decode())

    def stop(self, *roles):
        """The last one's exit status. A busy machine gets time for a clean end."""
        for role in roles:
            self.processes[role].terminate()
            status = self.processes[role].wait(30)
            self.kill(role)
        return status

    def __exit__(self, *_error):
        self.kill(*self.processes)

    def log(self, role):
        if self.processes[role].poll() is not None:
            self.kill(role)  # which waits for its last words
        return "".join(self._printed[role])

    def settings(self, role, **overrides):
        return ConfigFile(self.config(role)).load(role, CONFIGS[role], overrides)

    def credentials(self, folder, name):
        return credentials_in(self.folder / folder, name)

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

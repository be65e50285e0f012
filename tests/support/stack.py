"""The project's docker-compose.yml as a stack of its own, on free loopback ports."""

import json
import os
import secrets
import shlex
import ssl
import subprocess
import urllib.request

from qke.lab.link import free_ports
from support.base_image import PROJECT, run
from support.services import wait_until

PARTIES = ("alice", "bob")
SERVICES = (*PARTIES, "channel", "web")
# A few short rounds fill the pool, and the link then idles.
_SMALL = {"QKE_POOL_CAPACITY_BITS": "131072", "QKE_ROUND_BITS": "100000"}
_PUBLISHED = ("alice_api", "bob_api", "alice_monitor", "bob_monitor", "channel_monitor", "web")


def compose_command():
    if chosen := os.environ.get("QKE_COMPOSE"):
        return shlex.split(chosen)
    plugin = subprocess.run(["docker", "compose", "version"], capture_output=True)
    return ["docker-compose"] if plugin.returncode else ["docker", "compose"]


class Stack:
    def __init__(self, folder, base_image, file="docker-compose.yml", published=_PUBLISHED):
        self.folder, self.name = folder, f"qke-test-{secrets.token_hex(4)}"
        self.ports = dict(zip(published, free_ports(), strict=False))
        # In place of the checkout's own .env, if it has one.
        (folder / ".env").touch()
        self._command = [
            *compose_command(),
            *("--project-name", self.name, "--file", PROJECT / file),
            *("--env-file", folder / ".env"),
        ]
        self._environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("QKE_")},
            **{f"QKE_{name.upper()}_PORT": str(port) for name, port in self.ports.items()},
            **_SMALL,
            "QKE_BASE_IMAGE": base_image,
            "COMPOSE_HTTP_TIMEOUT": "240",
        }

    def compose(self, *arguments, **variables):
        return run(*self._command, *arguments, env=self._environment | variables)

    def up(self, **variables):
        self.compose("up", "--detach", **variables)
        self.wait_until_ready()

    def fetch_certificates(self, service="web", folder="/link"):
        """As docs/containers.md does it."""
        compose = shlex.join(map(str, self._command))
        fetch = f"{compose} exec -T {service} tar -c -C {folder} apps | tar -x"
        run("bash", "-o", "pipefail", "-c", fetch, env=self._environment, cwd=self.folder)

    def container(self, service):
        labels = (f"project={self.name}", f"service={service}", "oneoff=False")
        filters = (f"--filter=label=com.docker.compose.{label}" for label in labels)
        (container,) = run("docker", "ps", "--all", "--quiet", *filters).split()
        return container

    def inspect(self, service):
        return json.loads(run("docker", "inspect", self.container(service)))[0]

    def python(self, service, program, check=True):
        return run("docker", "exec", self.container(service), "python", "-c", program, check=check)

    def logs(self, service):
        return run("docker", "logs", self.container(service)).splitlines()

    def show_logs(self):
        print(self.compose("logs", "--no-color", "--tail", "30"))

    def get(self, port, route):
        """A published port's answer, or None while it is down or not ready."""
        try:
            return _fetch(f"http://127.0.0.1:{self.ports[port]}/{route}")
        except OSError:
            return None

    def post(self, port, route):
        url, kind = f"http://127.0.0.1:{self.ports[port]}/{route}", "application/json"
        return json.loads(_fetch(urllib.request.Request(url, b"{}", {"Content-Type": kind})))

    def state(self, role):
        return json.loads(wait_until(lambda: self.get(f"{role}_monitor", "state")))

    def wait_until_ready(self):
        for role in (*PARTIES, "channel"):
            wait_until(lambda role=role: self.get(f"{role}_monitor", "ready"))
        wait_until(lambda: self.get("web", "health"))

    def wait_until_full(self):
        """The state that both parties share once the link idles."""

        def agreed():
            hers, his = (state_of(self.state(role)) for role in PARTIES)
            stored = [self.api(role, "status") for role in PARTIES]
            is_full = all(each["stored_key_count"] == each["max_key_count"] for each in stored)
            return is_full and hers == his == state_of(self.state("alice")) and hers

        return wait_until(agreed)

    def api(self, role, route, caller=None):
        apps, caller = self.folder / "apps", caller or f"{role}-app"
        other = "bob-app" if role == "alice" else "alice-app"
        tls = ssl.create_default_context(cafile=apps / "ca.crt")
        tls.load_cert_chain(apps / f"{caller}.crt", apps / f"{caller}.key")
        url = f"https://127.0.0.1:{self.ports[f'{role}_api']}/api/v1/keys/{other}/{route}"
        return json.loads(_fetch(url, tls))

    def take(self, role, bits=256):
        return self.api(role, f"enc_keys?size={bits}")["keys"][0]

    def collect(self, role, key):
        return self.api(role, f"dec_keys?key_ID={key['key_ID']}")["keys"][0]

    def drain(self):
        """Draw all the key that Alice holds, so that rounds run. Bob must hold the same."""
        for _ in range(self.api("alice", "status")["stored_key_count"] // 128):
            key = self.take("alice", 128 * 256)
            assert self.collect("bob", key) == key

    def check_makes_key(self):
        """Drains until a new round has replaced it, then checks that key too."""
        before = self.wait_until_full()["last_round"]

        def has_run_a_round():
            self.drain()
            return self.wait_until_full()["last_round"] > before

        wait_until(has_run_a_round)
        key = self.take("bob")
        assert self.collect("alice", key) == key


def state_of(state):
    names = ("link", "last_round", "pool_bits", "preshared_bits", "auth_bits", "rounds_in_doubt")
    return {name: state[name] for name in names}


def _fetch(url, tls=None):
    handlers = (urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls))
    with urllib.request.build_opener(*handlers).open(url, timeout=30) as answer:
        return answer.read().decode()

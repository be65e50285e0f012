"""The image and docker-compose.yml, really built and run."""

import json
import re
import urllib.error
import urllib.request

import pytest

from support.base_image import run
from support.services import wait_until
from support.stack import PARTIES, SERVICES, state_of

# The first test also waits for the base image, the build and the compiler.
pytestmark = pytest.mark.timeout(1800)

_LIST_SECRETS = """
import pathlib
for path in pathlib.Path("/link").rglob("*"):
    if path.is_file():
        print(path.relative_to("/link"), oct(path.stat().st_mode & 0o777))
"""
_DIGEST_SECRETS = """
import hashlib, pathlib
for path in sorted(pathlib.Path("/link").rglob("*")):
    print(path, path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest())
"""
# A kernel that is compiled again is a new file.
_LIST_KERNELS = """
import pathlib
print(sorted((str(p), p.stat().st_ino) for p in pathlib.Path("/cache/kernels").iterdir()))
"""
# `docker kill` would count as a wish to keep the container stopped.
_KILL_SERVICE = """
import os, pathlib, signal
for status in pathlib.Path("/proc").glob("[0-9]*/status"):
    if "\\nPPid:\\t1\\n" in status.read_text():
        os.kill(int(status.parent.name), signal.SIGKILL)
        break
"""


def test_up_makes_key_that_both_sides_deliver(stack):
    stack.check_makes_key()
    for role in PARTIES:
        assert any(re.search(rf"{role}: round \d+: .* key bits", line) for line in stack.logs(role))


def test_every_service_becomes_healthy(stack):
    def health(service):
        return stack.inspect(service)["State"]["Health"]["Status"]

    wait_until(lambda: all(health(service) == "healthy" for service in SERVICES), timeout=60)


def test_metrics_are_published(stack):
    for role in (*PARTIES, "channel"):
        assert "qke_ready 1.0" in stack.get(f"{role}_monitor", "metrics")


def test_the_page_reaches_all_three_services(stack):
    assert "<html" in stack.get("web", "")
    wait_until(lambda: not json.loads(stack.get("web", "api/state"))["problems"], timeout=60)
    stack.wait_until_full()
    drawn = stack.post("web", "api/draw")
    assert drawn["alice"] == drawn["bob"] and len(drawn["alice"]) == 64


@pytest.mark.parametrize("service", SERVICES)
def test_a_container_is_confined(stack, service):
    report = "import os; print(os.getuid(), os.statvfs('/').f_flag & os.ST_RDONLY)"
    assert stack.python(service, report).split() == ["10001", "1"]
    files = dict(line.split() for line in stack.python(service, _LIST_SECRETS).splitlines())
    own = {"apps", "operator"} if service == "web" else {service}
    assert {name.split("/")[0] for name in files} == own
    assert set(files.values()) == {"0o600"}
    ports = stack.inspect(service)["NetworkSettings"]["Ports"]
    assert {binding["HostIp"] for each in ports.values() for binding in each} == {"127.0.0.1"}


def test_the_image_holds_no_secret(stack):
    image = stack.inspect("alice")["Image"]
    find = ("/link", "/cache", "-type", "f")
    assert not run("docker", "run", "--rm", "--network=none", "--entrypoint=find", image, *find)


def test_only_the_classical_network_joins_alice_and_bob(stack):
    alice, bob, channel = (
        set(stack.inspect(role)["NetworkSettings"]["Networks"]) for role in (*PARTIES, "channel")
    )
    assert alice & bob == {f"{stack.name}_classical"}
    assert not alice & bob & channel


def test_a_second_up_changes_nothing(stack):
    before = stack.wait_until_full(), _start_times(stack), stack.python("web", _DIGEST_SECRETS)
    stack.up()
    assert stack.logs("init")[-1] == "Kept the link in /link."
    after = stack.wait_until_full(), _start_times(stack), stack.python("web", _DIGEST_SECRETS)
    assert after == before


@pytest.mark.parametrize("service", SERVICES)
def test_a_killed_service_comes_back(stack, service):
    stack.wait_until_full()
    promised, restarts = stack.take("alice"), stack.inspect(service)["RestartCount"]
    stack.drain()
    stack.python(service, _KILL_SERVICE, check=False)
    wait_until(lambda: stack.inspect(service)["RestartCount"] > restarts, timeout=60)
    stack.wait_until_ready()
    assert stack.collect("bob", promised) == promised
    stack.check_makes_key()


def test_the_classical_network_is_cut_and_restored(stack):
    stack.wait_until_full()
    promised = stack.take("bob")
    network, alice = f"{stack.name}_classical", stack.container("alice")
    starts = _start_times(stack)
    run("docker", "network", "disconnect", network, alice)
    try:
        with pytest.raises(urllib.error.HTTPError, match="503"):
            stack.take("alice")
        wait_until(lambda: stack.state("alice")["missing"] == ["peer"], timeout=60)
        assert stack.collect("alice", promised) == promised
    finally:
        run("docker", "network", "connect", "--alias=alice", network, alice)
    stack.wait_until_ready()
    stack.check_makes_key()
    assert _start_times(stack) == starts


def test_down_and_up_keep_the_pools_even_with_new_certificates(stack):
    stack.wait_until_full()
    promised = stack.take("alice")
    state, kernels = stack.wait_until_full(), stack.python("bob", _LIST_KERNELS)
    stack.compose("stop")
    assert [stack.inspect(service)["State"]["ExitCode"] for service in SERVICES] == [0] * 4
    stack.compose("down")
    stack.compose("run", "--rm", "-T", "init", "cert", "issue", "/link", "backup")
    stack.compose("run", "--rm", "-T", "init", "cert", "renew", "/link")
    stack.up()
    assert [state_of(stack.state(role)) for role in PARTIES] == [state, state]
    assert stack.collect("bob", promised) == promised
    assert "/cache/kernels/" in kernels and stack.python("bob", _LIST_KERNELS) == kernels
    stack.fetch_certificates()
    assert stack.api("alice", "status", caller="backup")["master_SAE_ID"] == "backup"
    stack.compose("run", "--rm", "-T", "init", "cert", "revoke", "/link", "backup")
    with pytest.raises(OSError):
        stack.api("alice", "status", caller="backup")
    wait_until(lambda: any("'backup' is revoked" in line for line in stack.logs("alice")))


def test_an_eavesdropper_stops_the_key(stack):
    stack.wait_until_full()
    stack.up(QKE_EVE="100%")
    made = stack.state("alice")["totals"]["key_bits"]
    stack.drain()
    wait_until(lambda: stack.state("alice")["abort_reasons"].get("too_many_errors"), timeout=60)
    assert stack.state("alice")["totals"]["key_bits"] == made


def test_code_conditions_and_log_format_change_on_an_existing_stack(stack):
    # This code's c is too small for an ε, and the link gives its ε up only when told to.
    code = {"QKE_CODE": "pg1-2-5", "QKE_EPSILON": "none"}
    stack.up(**code, QKE_QBER="0.5%", QKE_LOSS="50%", QKE_LOG_FORMAT="json")
    stack.check_makes_key()
    events = [json.loads(line) for line in stack.logs("alice")]
    last = [event for event in events if event.get("outcome") == "committed"][-1]
    assert last["code"] == "PG1(2,5)"
    assert last["qber"] < 0.012
    assert last["qubits_detected"] / last["qubits_sent"] == pytest.approx(0.5, abs=0.02)


def test_the_protocol_changes_on_an_existing_stack(stack):
    stack.up(QKE_PROTOCOL="finite-key", QKE_ROUND_BITS="400000")
    stack.check_makes_key()
    assert stack.state("bob")["pool_by_protocol"]["finite-key"]["bits"] > 0


def _start_times(stack):
    return [stack.inspect(service)["State"]["StartedAt"] for service in SERVICES]

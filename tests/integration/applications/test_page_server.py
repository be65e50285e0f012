"""`qke web` in front of a running link: its routes, and whom it refuses."""

import http.client
import json
import shutil
import subprocess

import pytest

from qke.lab.link import free_ports
from support.applications import PARTIES, consumed, exchange
from support.services import QKE, qke, wait_until

pytestmark = pytest.mark.slow

JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def port(shared_link, tmp_path_factory):
    """Started as in a container: with no config, and no secret of Alice's or Bob's."""
    folder, ports, port = tmp_path_factory.mktemp("web"), shared_link.ports, free_ports().bob
    for name in ("apps", "operator"):
        shutil.copytree(shared_link.folder / name, folder / name)
    flags = [f"--listen=127.0.0.1:{port}", f"--channel=127.0.0.1:{ports.channel}"]
    for role in PARTIES:
        flags += [f"--{role}-api={ports.api(role)}", f"--{role}-monitor={ports.monitor(role)}"]
    with subprocess.Popen([*QKE, "web", folder, *flags], stdout=subprocess.PIPE) as server:
        try:
            assert f"http://127.0.0.1:{port}/".encode() in server.stdout.readline()
            yield port
        finally:
            server.terminate()
    assert server.returncode == 0


def ask(port, path, body=None, headers=JSON):
    method = "GET" if body is None else "POST"
    return exchange(http.client.HTTPConnection("127.0.0.1", port), method, path, body, headers)


def view(port):
    return json.loads(ask(port, "/api/state").content)


def test_watching_consumes_nothing_and_a_full_pool_is_reported(link, port):
    before = consumed(link)
    wait_until(lambda: view(port)["pool_is_full"] and len(view(port)["history"]) > 3)
    state = view(port)
    assert (state["problems"], state["keep_busy"], consumed(link)) == ({}, False, before)
    senders = [message["sender"] for message in state["round"]["messages"]]
    assert senders[:5] == ["alice", "bob", "alice", "bob", "channel"]


def test_kept_busy_the_link_goes_on_past_a_full_pool(link, port):
    made, waiting = link.status("alice")["totals"]["key_bits"], consumed(link)[0][1]
    ask(port, "/api/busy", {"keep_busy": True})
    try:
        wait_until(lambda: link.status("alice")["totals"]["key_bits"] > made + (1 << 19))
    finally:
        ask(port, "/api/busy", {"keep_busy": False})
    wait_until(lambda: view(port)["pool_is_full"] and consumed(link)[0][1] == waiting)
    # The page owns up to the falls in the pool that it has caused.
    wait_until(lambda: any(sample.get("was_used_up") for sample in view(port)["history"]))
    assert 0 < view(port)["used_up_bits"] <= consumed(link)[0][0]


def test_eve_shows_in_the_metrics_as_aborts(link, port, alice, bob):
    counted = 'qke_aborts_total{reason="too_many_errors"} 0.0'
    assert counted in link.monitor("bob", "metrics")
    try:
        assert ask(port, "/api/conditions", {"eve": 1}).status == 200
        assert link.monitor("channel", "state")["eve"] == 1
        bob.get(alice.take(number=2, size=65536))
        wait_until(lambda: counted not in link.monitor("bob", "metrics"))
    finally:
        ask(port, "/api/conditions", {"eve": 0})


def test_other_sites_and_bad_values_change_nothing(link, port):
    before, rebound = consumed(link), f"rebound.example:{port}"
    for headers, status in (
        (JSON | {"Origin": "http://other.example"}, 403),
        (JSON | {"Origin": "null"}, 403),
        (JSON | {"Origin": f"http://127.0.0.1:{port + 1}"}, 403),
        (JSON | {"Host": rebound, "Origin": f"http://{rebound}"}, 403),
        (JSON | {"Host": "127.0.0.1.rebound.example"}, 403),
        (JSON | {"Host": "localhost.rebound.example"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ):
        for route, body in (
            ("conditions", {"eve": 1}),
            ("busy", {"keep_busy": True}),
            ("source", {"source": "decoy"}),
            ("protocol", {"protocol": "original"}),
            ("draw", {}),
        ):
            assert ask(port, f"/api/{route}", body, headers).status == status
    assert ask(port, "/api/state", headers={"Host": rebound}).status == 403
    assert ask(port, "/api/draw").status == 405
    assert ask(port, "/../web.py").status == 404
    for body in ({"eve": 2}, {"qber": 0.6}, {"eve": "1"}, {"evil": 1}, b'{"eve": NaN}', b"{"):
        answer = ask(port, "/api/conditions", body)
        assert answer.status == 400 and json.loads(answer.content)["message"]
    assert link.monitor("channel", "state")["eve"] == 0
    assert (consumed(link), view(port)["keep_busy"]) == (before, False)


def test_the_source_of_a_running_link_is_shown_but_not_switched(link, port):
    alice = wait_until(lambda: view(port)["alice"])
    assert (alice["source"], alice["protocol"], view(port)["switch"]) == ("qubit", "improved", None)
    for source, cause in (("decoy", "set it in her config"), ("laser", "source")):
        answer = ask(port, "/api/source", {"source": source})
        assert answer.status == 400 and cause in json.loads(answer.content)["message"]
    for protocol, cause in (("original", "set it in her config"), ("bb84", "one of")):
        answer = ask(port, "/api/protocol", {"protocol": protocol})
        assert answer.status == 400 and cause in json.loads(answer.content)["message"]


def test_a_round_from_before_a_change_is_marked(link, port):
    def shows_the_last_round():
        last = link.monitor("alice", "state")["recent_rounds"][-1]
        return (view(port)["round"] or {}).get("finished") == last["finished"]

    wait_until(shows_the_last_round)
    try:
        assert ask(port, "/api/conditions", {"distance": 5}).status == 200
        assert link.monitor("channel", "state")["distance"] == 5
        assert view(port)["round_is_stale"]
        ask(port, "/api/busy", {"keep_busy": True})
        wait_until(lambda: not view(port)["round_is_stale"])
    finally:
        ask(port, "/api/busy", {"keep_busy": False})
        ask(port, "/api/conditions", {"distance": 0})
    wait_until(lambda: view(port)["pool_is_full"])


def test_a_published_port_may_differ_from_the_servers_own(link, port):
    for host in ("localhost:18080", "127.0.0.1:18080", "[::1]:18080"):
        answer = ask(port, "/api/draw", {}, JSON | {"Host": host, "Origin": f"http://{host}"})
        key = json.loads(answer.content)
        assert key["alice"] == key["bob"] and len(key["bob"]) == 64
    assert ask(port, "/health").status == 200


def test_the_page_may_not_be_framed_or_load_from_elsewhere(port):
    policy = ask(port, "/").headers["Content-Security-Policy"]
    rules = dict(rule.split(maxsplit=1) for rule in policy.split(";"))
    assert rules["default-src"] == rules["frame-ancestors"] == "'none'"
    assert set(rules.values()) == {"'none'", "'self'"}


def test_a_port_that_is_taken_gets_one_line(link, port):
    result = qke("web", link.folder, f"--listen=127.0.0.1:{port}")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "the port is taken" in result.stderr and "--listen" in result.stderr

"""Health, readiness, metrics and logs of a running link."""

import base64
import http.client
import json
import re
from contextlib import closing
from pathlib import Path

import pytest
from prometheus_client.openmetrics import parser as openmetrics
from prometheus_client.parser import text_string_to_metric_families

from qke.common.keys.store import KeyStore
from support.applications import PARTIES, exchange, wait_until_full
from support.services import wait_until

SERVICES = (*PARTIES, "channel")
MANUAL = Path(__file__).parents[3] / "docs" / "monitoring.md"


def metrics(link, role):
    """By name, or by name and label."""
    families = text_string_to_metric_families(link.monitor(role, "metrics"))
    return {
        (sample.name, *sample.labels.values()) if sample.labels else sample.name: sample.value
        for family in families
        for sample in family.samples
    }


def logged_rounds(link, role):
    events = map(json.loads, link.log(role).splitlines())
    return [e for e in events if e["event"] == "round" and e["outcome"] != "calibrated"]


def test_every_service_is_healthy_and_ready(link):
    for role in SERVICES:
        assert link.monitor(role, "health") == {"healthy": True}
        assert link.monitor(role, "ready") == {"ready": True, "missing": []}
        assert metrics(link, role)["qke_ready"] == 1


def test_the_metrics_agree_with_the_log(link):
    for role in PARTIES:
        wait_until(
            lambda role=role: (
                metrics(link, role)["qke_rounds_total"] == len(logged_rounds(link, role))
            ),
            timeout=30,
        )
        found, rounds = metrics(link, role), logged_rounds(link, role)
        for name in ("key_bits", "preshared_bits_spent", "auth_bits_spent"):
            assert found[f"qke_{name}_total"] == sum(each[name] for each in rounds) > 0
        assert found["qke_qber"] == rounds[-1]["qber"] < found["qke_qber_threshold"]
        for stage in ("qubits", "sifting", "sampling", "correction", "check", "commit"):
            assert found["qke_stage_seconds_total", stage] > 0
    channel = metrics(link, "channel")
    assert channel["qke_channel_qber"] == 0.02
    assert channel["qke_qubits_total"] >= sum(each["qubits_sent"] for each in rounds)


def test_a_draw_shows_in_the_metrics_and_the_link_makes_up_for_it(link, alice, bob):
    before = metrics(link, "bob")
    keys = alice.take(number=2, size=65536)
    assert metrics(link, "bob")["qke_waiting_bits"] == before["qke_waiting_bits"] + 131072
    bob.get(keys)
    wait_until(lambda: metrics(link, "alice")["qke_key_rate_bits_per_second"] > 0)
    wait_until_full(link)
    after = metrics(link, "bob")
    assert after["qke_drawn_bits_total"] == before["qke_drawn_bits_total"] + 131072
    assert after["qke_rounds_total"] > before["qke_rounds_total"]
    pools = after["qke_pool_bits", "alice"] + after["qke_pool_bits", "bob"]
    assert pools == link.status("bob")["pool_bits"]


def test_the_audit_trail_and_the_metrics_name_the_application(link, alice, bob):
    before = {role: metrics(link, role) for role in PARTIES}
    keys = alice.take(number=3, size=64)
    bob.get(keys)
    assert bob.ask_for(keys)[0] == 400

    def trail(role):
        events = map(json.loads, link.log(role).splitlines())
        fields = ("event", "application", "partner", "sizes")
        return [[e[name] for name in fields] for e in events if e.get("key_IDs") == list(keys)]

    def growth(role, name, label):
        sample = f"qke_application_{name}_total", *label
        return metrics(link, role)[sample] - before[role].get(sample, 0)

    # A refusal does not wait for its line, and a thread here reads the logs.
    wait_until(lambda: trail("alice") and len(trail("bob")) >= 3)
    assert trail("alice") == [["draw", "alice-app", "bob-app", [64] * 3]]
    assert trail("bob") == [
        ["set_aside", "bob-app", "alice-app", [64] * 3],
        ["collection", "bob-app", "alice-app", [64] * 3],
        ["refusal", "bob-app", "alice-app", []],
    ]
    assert growth("alice", "keys", ("draw", "alice-app")) == 3
    assert growth("bob", "bits", ("collection", "bob-app")) == 192
    assert growth("bob", "refusals", ("bob-app", "400")) == 1


@pytest.mark.parametrize(
    ("accept", "given"),
    [
        ("*/*", "text/plain; version=0.0.4"),
        ("text/plain;version=0.0.4;q=1,*/*;q=0.1", "text/plain; version=0.0.4"),
        ("application/openmetrics-text;version=1.0.0", "application/openmetrics-text; version=1"),
    ],
)
def test_metrics_come_in_the_version_that_is_asked_for(link, accept, given):
    connection = http.client.HTTPConnection(*link.ports.monitor("alice"))
    response = exchange(connection, "GET", "/metrics", headers={"Accept": accept})
    assert response.headers["Content-Type"].startswith(given)
    parser = openmetrics.text_string_to_metric_families
    parse = parser if "openmetrics" in given else text_string_to_metric_families
    names = {
        sample.name for family in parse(response.content.decode()) for sample in family.samples
    }
    assert {"qke_rounds_total", "qke_epsilon_sum", "qke_accumulated_epsilon"} <= names


def test_the_manual_lists_exactly_the_metrics(link, alice, bob):
    bob.get(alice.take())
    assert alice.call("enc_keys?size=7")[0] == 400
    served = {
        name if isinstance(name, str) else name[0]
        for role in SERVICES
        for name in metrics(link, role)
    }
    listed = set(re.findall(r"`(qke_\w+)", MANUAL.read_text()))
    assert listed == {name for name in served if name.startswith("qke_")}


def test_no_monitor_or_log_holds_a_secret(link, alice, bob):
    keys = alice.take()
    assert bob.get(keys) == keys
    wait_until_full(link)
    with closing(KeyStore.inspect(link.folder / "alice" / "keys.db")) as store:
        pooled = [store.read(pool, head, 128).data for pool, head in store.state.heads.items()]
        secrets = [*keys.values(), *pooled, bytes.fromhex(store.state.secret)]
    for role in SERVICES:
        state = json.dumps(link.monitor(role, "state"))
        shown = link.monitor(role, "metrics") + state + link.log(role)
        for secret in secrets:
            for form in (secret.hex(), base64.b64encode(secret).decode(), repr(secret)[2:]):
                assert form[:16] not in shown
        assert not re.search(r"[A-Za-z0-9+/]{32}", shown)

"""Real processes, behind a relay that cuts the link at one tag after another."""

import itertools
import json

import pytest

from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol.messages import Commit, Tag
from support.consumer import pools
from support.cutting import CuttingRelay, record_sizes
from support.services import PATIENCE, Services, qke, wait_until


@pytest.mark.slow
def test_cuts_at_the_tags_cost_no_preshared_key(request, tmp_path):
    cuts = request.config.getoption("cuts")
    places = [("alice", record_sizes("alice", Tag)), ("bob", record_sizes("bob", Commit))]
    targets = itertools.islice(itertools.cycle(places), cuts)
    settings = {"code": "EG1(2,4)", "qber": 0.01, "round_bits": 10_000, "round_interval": 0.05}
    with (
        Services(tmp_path, 10_000, pool_capacity_bits=1 << 30, **settings) as link,
        # After a connection that has lasted a second, Alice dials again without backing off.
        CuttingRelay(link.ports.bob, targets, least_seconds=1.1 * (cuts > 10)) as relay,
    ):
        link.start("channel"), link.start("bob"), link.start("alice", f"--bob={relay.address}")
        for count in range(1, cuts + 1):
            wait_until(lambda count=count: relay.cuts >= count)
            if count % 25 == 0:
                void = link.status("alice")["totals"]["rounds_void"]
                print(f"{count} cuts, {void} void rounds", flush=True)
        last_round = link.status("alice")["last_round"]
        wait_until(lambda: link.status("alice")["last_round"] > last_round + 3)
        resumed = link.log("alice").count("committed after reconnecting")
        # One more greeting settles the rounds that Alice leaves in doubt as she stops.
        assert link.stop("alice") == 0
        assert link.start("alice", "--rounds", 1).wait(PATIENCE) == 0

    assert resumed >= cuts, "the relay did not hit the tags"
    assert pools(link, "alice") == pools(link, "bob")
    for role in ("alice", "bob"):
        totals = link.status(role)["totals"]
        committed = totals["rounds"] - totals["rounds_aborted"]
        assert totals["auth_bits_spent"] == TAG_KEY_BITS * committed
        assert totals["rounds_void"] == totals["refilled_bits"] == 0
    print(f"{cuts} cuts: {resumed} rounds in doubt, all committed, of {committed}. None is void.")


@pytest.mark.slow
@pytest.mark.parametrize(("sender", "kind"), [("alice", Tag), ("bob", Commit)])
def test_a_run_reports_and_writes_the_key_that_a_greeting_commits(tmp_path, sender, kind):
    with (
        Services(tmp_path, round_bits=1 << 17) as link,
        CuttingRelay(link.ports.bob, iter([(sender, record_sizes(sender, kind))])) as relay,
    ):
        link.start("channel"), link.start("bob", f"--key-out={tmp_path / 'his'}")
        flags = ("--rounds=1", "--json", f"--bob={relay.address}", f"--key-out={tmp_path / 'hers'}")
        alice = qke("alice", "--config", link.config("alice"), *flags)

    summary, totals = json.loads(alice.stdout), link.status("bob")["totals"]
    assert (relay.cuts, alice.returncode, summary["last_abort_detail"]) == (1, 0, None)
    for name in ("rounds", "rounds_aborted", "key_bits", "net_key_bits", "sample_bits"):
        assert summary[name] == totals[name], name
    assert (tmp_path / "hers").read_bytes() == (tmp_path / "his").read_bytes() != b""
